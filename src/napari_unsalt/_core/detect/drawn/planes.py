"""Recognising images without sensor noise (labels, masks and drawings).

Their objects are flat. In a sensor's image, only a dark background or very coarse steps are.
"""

from typing import NamedTuple

import numpy as np

from ...._base.types import Floats, Mask
from ...windows import RING, shifted

# Unless a comment derives them, these values were tuned on the benchmark images.
_MIN_EQUAL_SHARE = 0.85  # of neighbouring pairs; touching cells 10 pixels wide have about 0.9
_MIN_PAIRS = 24  # a 4 x 4 block has this many; anything smaller may be a defect
_MIN_LABELS = 24  # fewer specks may all differ by chance
_FEW_LEVELS = 8  # with more levels than this, a flat image may be a smooth gradient
_MAX_LONE_SHARE = 0.05  # of a mask's pixels; sparse counts have several times as many
_MAX_EDGE_SHARE = 0.25  # of the neighbouring pairs in a mask, that differ
_MIN_SOLID = 0.8  # pairs of touching pixels, for each pixel of a mask
_OUTLIER_MARGIN = 1.5  # how far an outlier lies outside the flat areas' range, in such ranges
_QUICK_ROWS = 32  # how many rows the quick test reads
_COMMONEST_PIXELS = 4000  # bounds the time of `commonest`
_SAME_GAP_RATIO = 1.5  # gaps between levels that differ by less are equal
_CHANCE_DIVISOR = 3  # flat objects have this many times fewer unequal pairs than chance gives
_GRADIENT_DIVISOR = 4  # a gradient has the smallest step at more than one edge in this many


class Flatness(NamedTuple):
    """How often neighbours are equal, among the pixels that are not the plane's commonest value."""

    equal: float  # the share of the pairs that are equal
    pairs: int

    @classmethod
    def of(cls, plane: Floats, background: float | None = None) -> "Flatness":
        """Measure a plane, with NaN at pixels to ignore."""
        x = np.where(
            plane == (commonest(plane) if background is None else background), np.nan, plane
        )
        steps = np.abs(x[1:] - x[:-1]), np.abs(x[:, 1:] - x[:, :-1])
        pairs = sum(int(np.count_nonzero(each >= 0)) for each in steps)
        return cls(sum(int(np.count_nonzero(each == 0)) for each in steps) / max(pairs, 1), pairs)

    @property
    def is_flat(self) -> bool:
        """Whether there are objects, and they are flat."""
        return self.equal >= _MIN_EQUAL_SHARE and self.pairs >= _MIN_PAIRS


def commonest(plane: Floats) -> float:
    """Return the commonest value among some thousands of a plane's pixels."""
    sampled = plane.ravel()[:: plane.size // _COMMONEST_PIXELS | 1]
    levels, counts = np.unique(sampled[np.isfinite(sampled)], return_counts=True)
    return float(levels[counts.argmax()]) if len(levels) else np.nan


def _has_equal_neighbour(plane: Floats) -> Mask:
    padded = np.pad(plane, 1, constant_values=np.nan)
    has_one: Mask = np.logical_or.reduce([shifted(padded, 1, *step) == plane for step in RING])
    return has_one


def is_drawn(plane: Floats) -> bool:
    """Tell whether a plane consists of flat objects, with no sign of noise or defects."""
    rows = plane[:: len(plane) // _QUICK_ROWS | 1]
    steps = np.abs(np.diff(rows, axis=1))
    if np.count_nonzero(steps > 0) > 2 * np.count_nonzero(steps == 0):  # as in most micrographs
        return False
    background = commonest(plane)
    if len(np.unique(rows)) > _MIN_LABELS and _has_numbered_specks(plane, background):
        return True
    if not (flatness := Flatness.of(plane, background)).is_flat:
        return False
    is_object = np.isfinite(plane) & (plane != background)
    levels, counts = np.unique(plane[is_object], return_counts=True)
    is_lone = is_object & ~_has_equal_neighbour(plane)
    lone_share = is_lone.sum() / counts.sum()
    if len(levels) == 1:
        # The photons of a one-bit frame make no lines or areas, however dense they are.
        has_shapes = lone_share < _MAX_LONE_SHARE or flatness.pairs > _MIN_SOLID * counts.sum()
        differing = np.count_nonzero(is_object[:, 1:] != is_object[:, :-1])
        return bool(has_shapes and differing < _MAX_EDGE_SHARE * plane.size)
    # Sparse counts are nearly all 1, so their neighbours are equal by chance.
    by_chance = float(np.square(counts / counts.sum()).sum())
    is_by_chance = 1 - flatness.equal > (1 - by_chance) / _CHANCE_DIVISOR
    if lone_share > (_MAX_LONE_SHARE if is_by_chance else 0.5):
        return False
    # A smooth image with many levels passes through each on its way to the next.
    all_levels = np.sort(np.append(levels, background))
    gaps = np.diff(all_levels)
    between_objects = (rows[:, 1:] != background) & (rows[:, :-1] != background)
    smallest_steps = np.count_nonzero(
        between_objects & (steps > 0) & (steps < _SAME_GAP_RATIO * gaps.min())
    )
    if (
        len(all_levels) > _FEW_LEVELS
        and smallest_steps > np.count_nonzero(steps > 0) / _GRADIENT_DIVISOR
    ):
        return False
    is_numbered = gaps.max() < _SAME_GAP_RATIO * gaps.min()
    return bool(is_numbered or not _has_outliers(plane, is_lone))


def _has_numbered_specks(plane: Floats, background: float) -> bool:
    """Tell whether the lone pixels are labels, each with a number of its own from a full series.

    Noise that used so many neighbouring levels would repeat some of them.
    """
    is_object = np.isfinite(plane) & (plane != background)
    levels, counts = np.unique(plane[is_object], return_counts=True)
    gaps = np.diff(levels)
    if len(levels) < _MIN_LABELS or np.median(gaps) > _SAME_GAP_RATIO * gaps.min():
        return False
    lone = plane[is_object & ~_has_equal_neighbour(plane)]
    return len(lone) >= _MIN_LABELS and bool((counts[levels.searchsorted(lone)] == 1).all())


def _has_outliers(plane: Floats, is_lone: Mask) -> bool:
    """Tell whether isolated pixels lie far outside the range of the flat areas."""
    levels, counts = np.unique(plane[np.isfinite(plane) & ~is_lone], return_counts=True)
    is_solid = counts >= min(counts.max(), 3)  # two hot pixels may touch
    low, high = levels[is_solid][[0, -1]]
    margin, lone = _OUTLIER_MARGIN * (high - low), plane[is_lone]
    return bool(((lone < low - margin) | (lone > high + margin)).any())
