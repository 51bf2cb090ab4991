"""The expected error of the repaired pixels, by cross-validation on a plane's sample."""

from collections.abc import Sequence

import numpy as np

from .._base.findings import Kind
from .._base.threads import Tick, parallel_map
from ..core._types import Floats
from ..core.inpainting.rehearsal import activity, matched_mean, stand_ins
from .borrow import Frame, borrow
from .fill import Fill, Filler
from .sample import Sample
from .survey import Survey

_HIDDEN_SHARE = 0.04
_HIDDEN_WANTED = 4000
_FEWEST_FOLDS, _MOST_FOLDS = 2, 8


def expected_error(
    filler: Filler, used: Sequence[Sample], neighbours: Sequence[Survey], tick: Tick
) -> float:
    """Hide good pixels of a plane's sample, which its helpers' follow, and return the RMS error."""
    others = [Frame(survey.values, survey.marks) for survey in neighbours]
    errors = []
    for colour, fill in zip(filler.colours, filler.fills, strict=True):
        own = [sample.of_colour(colour) for sample in used[: len(fill.scales)]]
        near = [other.cut(colour) for other in others if len(own) == 1]
        errors.append(_error(filler, fill, own, near, tick))
    return float(np.hypot.reduce(np.divide(errors, len(errors) ** 0.5)))


def _error(
    filler: Filler, fill: Fill, samples: Sequence[Sample], others: Sequence[Frame], tick: Tick
) -> float:
    own, scale, trusted = samples[0], fill.scales[0], ~samples[0].untrusted
    x, missing = fill.reduce([s.values for s in samples], [s.kinds for s in samples])
    # Where few pixels are good, hiding many would make the task harder than it was.
    good = max(int(np.count_nonzero(trusted)), 1)
    folds = int(
        np.clip(np.ceil(_HIDDEN_WANTED / (_HIDDEN_SHARE * good)), _FEWEST_FOLDS, _MOST_FOLDS)
    )
    busy = activity(fill.apply(x, missing, tick))

    def fold(seed: int) -> tuple[Floats, Floats]:
        tick(0)
        hidden = stand_ins(missing, busy, _HIDDEN_SHARE, seed) & trusted
        lost, sites = missing | hidden, np.flatnonzero(hidden[0])
        filled = fill.apply(x * ~lost, lost, tick)
        seen = activity(filled).take(sites)
        borrow(
            filled,
            own.values,
            own.kinds + Kind.GIVEN.at(hidden[0]) * (own.kinds == 0),
            others,
            scale,
            sites,
        )
        values = scale.restore(filled.take(sites), own.low, own.high, own.values.dtype)
        return scale.reduce(values) - x[0].take(sites), seen

    errors, seen = map(
        np.concatenate, zip(*parallel_map(fold, range(100, 100 + folds)), strict=True)
    )
    if not len(errors):  # too few good pixels to hide any: their spread is all that we know
        return scale.unit * float(np.sqrt(np.square(x[0][trusted], dtype=float).sum() / good))
    return scale.unit * matched_mean(np.square(errors, dtype=float), seen, busy[missing[0]]) ** 0.5
