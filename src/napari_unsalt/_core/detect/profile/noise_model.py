"""A Poisson-Gaussian noise model, fitted to a plane with little influence from outliers.

The network was trained on the output of this fit, so changing it needs new weights.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...._base.types import Floats
from ...windows import spaced

_SAMPLED_SITES = 6000  # bounds the time of the fit
# The edges of the brightness bins. They are finer at the ends, where the line is least certain.
_LEVEL_QUANTILES = np.array([0, 0.03, 0.1, 0.25, 0.4, 0.55, 0.7, 0.85, 0.93, 0.97, 0.99, 1])
_LOWER_HALF_MEAN = 0.3247  # the mean of the smaller half of |x|, for a standard normal x
_MIN_SIGMA = 2e-5  # on a unit range, so that float32 rounding never looks like an outlier
_ROUNDING_SLOPE = 0.6  # tuned: noise in steps, over the square root of the differing share
_MAX_ROUNDING = 0.43  # tuned: the most noise, in steps, that is put down to rounding
_MIN_STEPS = 200  # to estimate a quantile from a subset of the lines
# The levels at which shot noise may equal read noise, eight to a decade; on a unit range.
_KNEES = np.geomspace(1e2, 1e-6, 65)
_MIN_BIN_SITES = 30  # to estimate the noise of one brightness bin
_SMALL_STEP_DIVISOR = 5  # tuned: one step in this many is smaller than `Steps.small`
_MIN_SITES = 8  # with fewer, the noise is put down to rounding
_EXCESS_WEIGHT = 0.5  # tuned: of a bin above the line, relative to one below


class NoiseFloor(NamedTuple):
    """``variance = read + shot * (level - dark)``, for levels above `dark`."""

    read: float
    shot: float
    dark: float

    def sigma(self, level: Floats) -> Floats:
        """Return the standard deviation at each `level`."""
        result: Floats = np.sqrt(self.read + self.shot * np.maximum(level - self.dark, 0))
        return result


class Steps(NamedTuple):
    """The differences between neighbours."""

    small: float  # a low quantile of those that are not zero: one count, in coarse data
    share: float  # of the pairs of neighbours that differ at all

    @property
    def rounding(self) -> float:
        """The noise that rounding to such steps causes, where most neighbours are equal."""
        return max(self.small * min(_ROUNDING_SLOPE * self.share**0.5, _MAX_ROUNDING), _MIN_SIGMA)


def steps_of(plane: Floats) -> Steps:
    """Measure the differences along the rows and the columns."""
    for stride in (plane.size // _SAMPLED_SITES | 1, 1):  # read all lines if steps are rare
        lines = (x[spaced(len(x), stride)] for x in (plane, plane.T))
        steps = np.abs(np.concatenate([np.diff(each, axis=1).ravel() for each in lines]))
        if len(nonzero := steps[steps > 0]) >= _MIN_STEPS:
            break
    if not len(nonzero):
        return Steps(0.0, 0.0)
    rank = len(nonzero) // _SMALL_STEP_DIVISOR
    share = len(nonzero) / np.count_nonzero(steps >= 0)
    return Steps(float(np.partition(nonzero, rank)[rank]), float(share))


def fit_noise(plane: Floats, steps: Steps | None = None) -> NoiseFloor:
    """Fit the variance of the second differences against the local median.

    Only the smaller half of the differences count, so a fifth of the pixels may be hot. The plane
    has about unit range, and is at least 3 x 3. Give its `steps`, if they are at hand.
    """
    min_sigma = (steps or steps_of(plane)).rounding
    stride = max(round((plane.size / _SAMPLED_SITES) ** 0.5 + 0.2), 1)
    sites = np.ix_(*(spaced(length - 2, stride) for length in plane.shape))
    patches = sliding_window_view(plane, (3, 3))[sites].reshape(-1, 9)
    ordered = np.sort(patches, axis=1)
    level = ordered[:, 4]
    second_differences = (
        patches[:, [3, 1]] + patches[:, [5, 7]] - 2 * patches[:, 4:5]
    ) / np.float32(6**0.5)
    # A flat patch is clipped or drawn, and shows no noise.
    usable = np.isfinite(second_differences.sum(axis=1) + level) & (ordered != ordered[:, :1]).any(
        axis=1
    )
    if np.count_nonzero(usable) < _MIN_SITES:
        return NoiseFloor(min_sigma**2, 0.0, 0.0)
    # Break ties by the distance from the centre, so that a flipped image gives the same fit.
    down, across = (2 * at - (n - 3) for at, n in zip(sites, plane.shape, strict=True))
    order = np.lexsort(((down**2 + across**2).ravel()[usable], level[usable]))
    level, second_differences = level[usable][order], np.abs(second_differences[usable][order])
    edges = (_LEVEL_QUANTILES * len(level)).astype(int)
    bins = [(a, b) for a, b in pairwise(edges) if b - a >= _MIN_BIN_SITES]
    bins = bins if len(bins) > 3 else [(0, len(level))]
    levels = np.array([level[(a + b) // 2] for a, b in bins], np.float64)
    lower = [
        np.sort(second_differences[a:b], axis=None)[: b - a].mean(dtype=np.float64) for a, b in bins
    ]
    sigmas = np.maximum(np.array(lower) / _LOWER_HALF_MEAN, min_sigma)
    return _robust_line(levels, sigmas, np.sqrt([b - a for a, b in bins]), min_sigma)


def _robust_line(levels: Floats, sigmas: Floats, weights: Floats, min_sigma: float) -> NoiseFloor:
    """Fit the variance line by a grid search over its knee and over the bin it passes through."""
    knees = _KNEES[:, None]
    offsets = 2 * np.log(sigmas) - np.log1p((levels - levels[0]) / knees)
    misfit = offsets[:, None, :] - offsets[:, :, None]
    # Structure only ever adds to the differences, so a bin above the line counts for less.
    penalties = np.where(misfit > 0, _EXCESS_WEIGHT * np.log1p(np.abs(misfit)), -misfit)
    loss = (penalties * weights).sum(axis=2)
    # A soft minimum, so that no rounding can tip the choice between two lines that fit alike.
    odds = np.exp(loss.min() - loss)
    odds /= odds.sum()
    read = float(np.exp((odds * offsets).sum()))
    knee = float(np.exp((odds * np.log(knees)).sum()))
    return NoiseFloor(max(read, min_sigma**2), read / knee, float(levels[0]))
