"""The expected error of the repaired pixels, by cross-validation on a plane's sample."""

import math
from collections.abc import Sequence

import numpy as np

from ..._base.findings import Kind
from ..._base.threads import Tick, mapper_for
from ..._base.types import Floats, Mask
from ..detect.chain import Pixels
from ..neighbours import Neighbours
from ..sample import Sample
from ..survey import Survey
from ..windows import opening
from .cross_validation import activity, are_lone, holdout_mask, matched_mean, peaked_activity
from .filler import Fill, Filler
from .inpaint import fill_sites

# Unless a comment derives them, these values were tuned on the benchmark images.
_HIDDEN_SHARE = 0.04  # of the good pixels, in each fold
_HIDDEN_WANTED = 4000  # pixels, in all folds together
_HIDDEN_PER_REPAIR = 25  # the true error of a few repairs varies too much to be worth more
_FIRST_SEED = 100  # arbitrary; it keeps these folds apart from those that tuned the fill
_MAX_FOLDS = 8  # bounds the time
_HOLE = (16, 16)  # the size from which a bad area counts as a large hole
_HOLE_FOLDS = 4  # the fewest folds then, since one fold has room for few copies of it


def expected_error(
    filler: Filler, used: Sequence[Sample], neighbours: Sequence[Survey], tick: Tick
) -> float:
    """Hide and refill good pixels of a sample, and return the RMS error.

    `used` holds the plane's sample, followed by those of its helpers.
    """
    near, errors = Neighbours.of_surveys(neighbours), []
    for colour, fill in zip(filler.colours, filler.fills, strict=True):
        samples = [sample.of_colour(colour) for sample in used[: len(fill.scales)]]
        errors.append(_error(fill, samples, near.of_colour(colour), tick))
    return float(np.hypot.reduce(np.divide(errors, len(errors) ** 0.5)))


def _error(fill: Fill, samples: Sequence[Sample], near: Neighbours, tick: Tick) -> float:
    sample, scale, trusted = samples[0], fill.scales[0], ~samples[0].untrusted
    x, missing = fill.reduce([s.values for s in samples], [s.kinds for s in samples])
    whole = slice(0, x.shape[1]), slice(0, x.shape[2])

    def filled_without(hidden: Mask) -> Floats:
        planes = [
            Pixels(s.values, np.where(lost, np.uint8(Kind.GIVEN), s.kinds), s.confidence)[None]
            for s, lost in zip(samples, hidden & ~missing, strict=True)
        ]
        filled, sites = x[0].copy(), np.flatnonzero(missing[0] | hidden[0])
        filled.put(sites, fill_sites(fill, planes, near, sites, whole, None, tick))
        return filled

    # Where few pixels are good, hiding many would make the task harder than it was.
    good = max(int(np.count_nonzero(trusted)), 1)
    wanted = min(
        _HIDDEN_PER_REPAIR * np.count_nonzero(missing[0]) or _HIDDEN_WANTED, _HIDDEN_WANTED
    )
    folds = min(math.ceil(wanted / (_HIDDEN_SHARE * good)), _MAX_FOLDS)
    if wanted == _HIDDEN_WANTED:
        folds = max(folds, _HOLE_FOLDS if opening(missing[0], [_HOLE]).any() else 2)
    difficulty = peaked_activity if are_lone(missing[0]) else activity
    busy = difficulty(filled_without(np.zeros_like(missing)))

    def fold(seed: int) -> tuple[Floats, Floats]:
        tick(0)
        hidden = holdout_mask(missing, busy, _HIDDEN_SHARE, seed) & trusted
        filled, sites = filled_without(hidden), np.flatnonzero(hidden[0])
        activities = difficulty(filled).take(sites)
        values = scale.restore(filled.take(sites), sample.low, sample.high, sample.values.dtype)
        return scale.reduce(values) - x[0].take(sites), activities

    errors, activities = map(
        np.concatenate,
        zip(*mapper_for(x[0].size)(fold, range(_FIRST_SEED, _FIRST_SEED + folds)), strict=True),
    )
    if not len(errors):  # too few good pixels to hide any: their spread is all that we know
        return scale.unit * float(np.sqrt(np.square(x[0][trusted], dtype=float).sum() / good))
    return (
        scale.unit
        * matched_mean(np.square(errors, dtype=float), activities, busy[missing[0]]) ** 0.5
    )
