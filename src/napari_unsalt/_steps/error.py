"""The expected error of the repaired pixels, by cross-validation on a plane's sample."""

from collections.abc import Sequence

import numpy as np

from .._base.layout import Index
from .._base.threads import Tick, parallel_map
from ..core._types import Floats
from ..core.inpainting.tuning import hide
from .repair import Fill, Filler
from .sample import Sample

_HIDDEN_SHARE = 0.04
_HIDDEN_WANTED = 4000
_MOST_FOLDS = 8


def expected_error(
    tick: Tick, planes: Sequence[Index], filler: Filler | None, samples: Sequence[Sample]
) -> float:
    """Hide good pixels of the first of `samples`, fill them, and return the RMS error."""
    if filler is None:
        return 0.0
    used = [samples[planes.index(plane)] for plane in filler.planes]
    errors = [
        _error(filler, fill, [s.of_colour(colour) for s in used[: len(fill.scales)]], tick)
        for colour, fill in zip(filler.colours, filler.fills, strict=True)
    ]
    return float(np.hypot.reduce(np.divide(errors, len(errors) ** 0.5)))


def _error(filler: Filler, fill: Fill, samples: Sequence[Sample], tick: Tick) -> float:
    own, scale, trusted = samples[0], fill.scales[0], ~samples[0].untrusted
    x, missing = fill.reduce([s.values for s in samples], [s.kinds for s in samples])
    # Where few pixels are good, hiding many would make the task harder than it was.
    good = max(int(np.count_nonzero(trusted)), 1)
    folds = min(int(np.ceil(_HIDDEN_WANTED / (_HIDDEN_SHARE * good))), _MOST_FOLDS)

    def fold(seed: int) -> Floats:
        tick(0)
        hidden = hide(missing, _HIDDEN_SHARE, seed) & trusted
        lost = missing | hidden
        filled = fill.apply(x * ~lost, lost, tick)[hidden[0]]
        return scale.reduce(filler.restore(fill, filled, own.values.dtype)) - x[0][hidden[0]]

    errors = np.concatenate(parallel_map(fold, range(100, 100 + folds)))
    if not len(errors):  # too few good pixels to hide any: their spread is all that we know
        errors = x[0][trusted]
    return scale.unit * float(np.sqrt(np.square(errors, dtype=float).sum() / max(len(errors), 1)))
