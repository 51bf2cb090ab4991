"""The shot and read noise of a plane, fitted from the plane itself."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._types import Floats, Mask
from .windows import box_sum, ring_max

_SITES = 12_000
_FEWEST_UNCLIPPED = 40
_BINS = np.array([0, 0.03, 0.1, 0.25, 0.4, 0.55, 0.7, 0.85, 0.93, 0.97, 0.99, 1])
_MAD_TO_SIGMA = 1.4826
# In Gaussian noise, 4 % of the pixels top all their neighbours by 0.63 sigma.
_TAIL_SHARE, _TAIL_SIGMAS = 0.04, 0.63


class NoiseFloor(NamedTuple):
    """``variance = read + shot * (level - dark)``, for levels above `dark`."""

    read: float
    shot: float
    dark: float

    def sigma(self, level: Floats) -> Floats:
        """Return the standard deviation at each `level`."""
        result: Floats = np.sqrt(self.read + self.shot * np.maximum(level - self.dark, 0))
        return result


def _unclipped(plane: Floats) -> Mask:
    """Mark the pixels whose surroundings show their noise: most are neither black nor saturated.

    If that leaves too few to judge by, mark all.
    """
    free = np.ones(plane.shape, bool)
    for extreme in (np.fmin.reduce(plane, axis=None), np.fmax.reduce(plane, axis=None)):
        if np.count_nonzero(clipped := plane == extreme) > 0.02 * plane.size:
            free &= ~clipped
    if not free.all():
        free = box_sum(free.view(np.uint8), 1) >= 5
    return free if np.count_nonzero(free) >= _FEWEST_UNCLIPPED else np.ones_like(free)


def fit_noise_floor(plane: Floats, zero_based: bool) -> NoiseFloor:
    """Fit a plane of about unit range, at least 3 x 3, with NaN at pixels to ignore.

    `zero_based` says that its lowest value was 0 before scaling, as that of counts is.
    """
    top, bottom = ring_max(plane), -ring_max(-plane)
    peaks, pits = plane > top, plane < bottom
    gaps, dips = plane[peaks] - top[peaks], bottom[pits] - plane[pits]
    lone = gaps[top[peaks] == 0]
    quantum = _quantum(gaps) if zero_based or len(dips) > len(gaps) / 10 else 0.0
    count = _one_count(lone) or _fine_step(plane) if zero_based else 0.0
    least = max(quantum, count, 1e-6)  # so that the rounding of float32 cannot pass for an outlier
    # The zeros of counts are not clipped, and a count is their noise.
    is_counts = count or (zero_based and quantum and np.median(gaps) < 1.5 * quantum)
    shown = np.ones(plane.shape, bool) if is_counts else _unclipped(plane)
    floor = _regress(plane, shown, least / 2) or NoiseFloor(0.0, count, 0.0)
    least = max(least, _tips(lone), _tips(dips[bottom[pits] == 1]))
    floor = floor._replace(read=max(floor.read, least**2))
    heights = gaps / floor.sigma(top[peaks])
    if photon := _one_photon(gaps[heights > 4], floor, plane.size):
        return floor._replace(read=floor.read + photon**2 / 2)

    # Counts and grain have longer tails than their median suggests.
    rank = int(_TAIL_SHARE * np.count_nonzero(np.isfinite(top) & shown)) + 4
    heights = heights[shown[peaks]]
    if len(heights) <= rank:
        return floor
    excess = max(float(np.partition(heights, -rank)[-rank]) / _TAIL_SIGMAS, 1) ** 2
    return NoiseFloor(floor.read * excess, floor.shot * excess, floor.dark)


def _one_count(lone: Floats) -> float:
    """Return the height of a single count, if most of the low `lone` peaks on zero are that."""
    if len(lone) < 10:
        return 0.0
    ones = np.count_nonzero(lone < 1.1 * lone.min())
    return (
        float(lone.min()) if ones >= max(np.count_nonzero(lone < 7 * lone.min()) / 2, 10) else 0.0
    )


def _fine_step(plane: Floats) -> float:
    """Return the least value above zero, if it is common and tiny: one count among thousands."""
    faint = plane[(plane > 0) & (plane < 2e-4)]
    ones = np.count_nonzero(faint == faint.min()) if len(faint) else 0
    return float(faint.min()) if ones >= max(0.15 * len(faint), 20) else 0.0


def _one_photon(gaps: Floats, floor: NoiseFloor, pixels: int) -> float:
    """Return the height of many alike specks not far above the read noise, or 0."""
    if len(gaps) < max(0.007 * pixels, 20):
        return 0.0
    low, usual, high = map(float, np.quantile(gaps, [0.25, 0.5, 0.75]))
    return usual if high - low < 0.35 * usual and usual**2 < 25**2 * floor.read else 0.0


def _tips(heights: Floats) -> float:
    """Return the sigma of noise that only just gets past black or saturation, or 0.

    Unlike hot pixels on a flat ground, such tips come in all heights down to the least.
    """
    if len(heights) < 50:
        return 0.0
    usual, lowest = float(np.median(heights)), heights.min()
    ties, more = np.mean(heights == lowest), heights > 2.1 * lowest
    in_steps = 0.02 < ties < np.mean(more & (heights < 7.1 * lowest)) / 1.2
    return 1.5 * usual if in_steps or np.mean(more & (heights < 0.09 * usual)) > 0.025 else 0.0


def _quantum(gaps: Floats) -> float:
    """Return the height that many lone peaks share (one count, one grey level), or 0."""
    if len(gaps) < 20:
        return 0.0
    height = float(np.quantile(gaps, 0.3, method="lower"))
    return height if np.mean(np.abs(gaps - height) < 0.13 * height) > 0.25 else 0.0


def _regress(plane: Floats, shown: Mask, least: float) -> NoiseFloor | None:
    """Fit the variance of the finest detail against the level, robustly; None if it is flat."""
    step = max(int(np.sqrt(np.count_nonzero(shown) / _SITES)), 1)
    patches = np.lib.stride_tricks.sliding_window_view(plane, (3, 3))[::step, ::step]
    patches = patches[shown[1:-1:step, 1:-1:step]].reshape(-1, 9)
    ordered = np.sort(patches, axis=1)
    # Flat patches have no noise to fit, and NaN sorts last.
    usable = ordered[:, 0] < ordered[:, 8]
    if np.count_nonzero(usable) <= 0.3 * np.count_nonzero(np.isfinite(ordered[:, 8])):
        return None
    ridge = np.outer([1, -2, 1], [1, -2, 1]).ravel().astype(np.float32) / 6
    detail = np.abs(np.einsum("np,p->n", patches[usable], ridge))
    order = np.argsort(ordered[usable, 4], kind="stable")
    level, detail = ordered[usable, 4][order], detail[order]
    edges = (_BINS * len(level)).astype(int)
    bins = [(a, b) for a, b in pairwise(edges) if b - a >= 30]
    bins = bins if len(bins) > 3 else [(0, len(level))]
    levels = np.array([level[(a + b) // 2] for a, b in bins], np.float64)
    sigmas = np.array([_MAD_TO_SIGMA * np.median(detail[a:b]) for a, b in bins], np.float64)
    weights = np.sqrt([b - a for a, b in bins])
    # Try each level at which shot noise overtakes read noise, and each bin as the anchor.
    knees = np.geomspace(1e2, 1e-6, 65)[:, None]
    offsets = 2 * np.log(np.maximum(sigmas, least)) - np.log1p((levels - levels[0]) / knees)
    misfit = offsets[:, None, :] - offsets[:, :, None]
    # Structure only ever adds to the detail, so a bin above the line counts for less.
    loss = (np.where(misfit > 0, 0.5 * np.log1p(np.abs(misfit)), -misfit) * weights).sum(axis=2)
    knee, anchor = np.unravel_index(np.argmin(np.round(loss, 2)), loss.shape)
    read = float(np.exp(offsets[knee, anchor]))
    return NoiseFloor(read, read / float(knees[knee, 0]), float(levels[0]))
