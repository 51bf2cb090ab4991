"""Images that no sensor produced: labels, masks, skeletons and drawings; and thresholded ones.

Their objects are flat, and a sensor's noise leaves nothing flat but its dark ground and its
coarsest steps.
"""

from typing import NamedTuple

import numpy as np

from .._types import Floats, Mask
from .windows import RING, shifted

_FLAT = 0.85  # touching cells of ten pixels across have about 0.9
_FEWEST_PAIRS = 24  # a block of 4 x 4 has so many; what has fewer may be a defect
_FEW_LEVELS = 8
_LONE = 0.05  # the share of lone pixels in a mask; sparse counts have several times as many
_BEYOND = 1.5  # times the range of the flat areas
_QUICK_ROWS = 32
_LEAST_GROUND = 0.1  # of a thresholded plane
_GAP = 2.5  # times the lowest step of the histogram; that of counts is 1
_TOUCHING = 0.1  # pairs for each survivor; hot pixels on a blank frame have fewer


class Flatness(NamedTuple):
    """How alike neighbours are, among the pixels that are not the plane's commonest value."""

    equal: float  # the share of the pairs that are equal
    pairs: int

    @classmethod
    def of(cls, plane: Floats, ground: float | None = None) -> "Flatness":
        """Measure a plane, with NaN at pixels to ignore."""
        x = np.where(plane == (commonest(plane) if ground is None else ground), np.nan, plane)
        steps = np.abs(x[1:] - x[:-1]), np.abs(x[:, 1:] - x[:, :-1])
        pairs = sum(int(np.count_nonzero(each >= 0)) for each in steps)
        return cls(sum(int(np.count_nonzero(each == 0)) for each in steps) / max(pairs, 1), pairs)

    @property
    def is_flat(self) -> bool:
        """Whether there are objects, and they are flat."""
        return self.equal >= _FLAT and self.pairs >= _FEWEST_PAIRS


def commonest(plane: Floats) -> float:
    """Return the commonest value among some thousands of a plane's pixels.

    Parameters
    ----------
    plane : float32 array, shape (H, W)
        NaN at pixels to ignore.
    """
    few = plane.ravel()[:: plane.size // 4000 | 1]
    levels, counts = np.unique(few[np.isfinite(few)], return_counts=True)
    return float(levels[counts.argmax()]) if len(levels) else np.nan


def _has_equal_neighbour(plane: Floats) -> Mask:
    padded = np.pad(plane, 1, constant_values=np.nan)
    has_one: Mask = np.logical_or.reduce([shifted(padded, 1, *step) == plane for step in RING])
    return has_one


def is_drawn(plane: Floats) -> bool:
    """Tell whether a plane is made of flat objects, with nothing that noise or a defect explains.

    Parameters
    ----------
    plane : float32 array, shape (H, W)
        NaN at pixels to ignore.
    """
    rows = plane[:: len(plane) // _QUICK_ROWS | 1]
    steps = np.abs(np.diff(rows, axis=1))
    if np.count_nonzero(steps > 0) > 2 * np.count_nonzero(steps == 0):  # as in most micrographs
        return False
    ground = commonest(plane)
    if not (flatness := Flatness.of(plane, ground)).is_flat:
        return False
    is_object = np.isfinite(plane) & (plane != ground)
    levels, counts = np.unique(plane[is_object], return_counts=True)
    if len(levels) == 1:
        return True
    is_lone = is_object & ~_has_equal_neighbour(plane)
    # Sparse counts are nearly all 1, so their neighbours are equal by chance.
    by_chance = float(np.square(counts / counts.sum()).sum())
    if 1 - flatness.equal > (1 - by_chance) / 3 and is_lone.sum() > _LONE * counts.sum():
        return False
    # A smooth image with many levels passes through each on its way to the next.
    every = np.sort(np.append(levels, ground))
    gaps, between_objects = np.diff(every), (rows[:, 1:] != ground) & (rows[:, :-1] != ground)
    least_steps = np.count_nonzero(between_objects & (steps > 0) & (steps < 1.5 * gaps.min()))
    if len(every) > _FEW_LEVELS and least_steps > np.count_nonzero(steps > 0) / 4:
        return False
    is_numbered = gaps.max() < 1.5 * gaps.min()
    return bool(is_numbered or not _has_outliers(plane, is_lone))


def _has_outliers(plane: Floats, is_lone: Mask) -> bool:
    """Tell whether lone pixels lie far beyond the values of all but the rarest flat areas."""
    levels, counts = np.unique(plane[np.isfinite(plane) & ~is_lone], return_counts=True)
    is_solid = counts >= min(counts.max(), 3)  # two hot pixels may touch
    low, high = levels[is_solid][[0, -1]]
    margin, lone = _BEYOND * (high - low), plane[is_lone]
    return bool(((lone < low - margin) | (lone > high + margin)).any())


def was_thresholded(plane: Floats) -> bool:
    """Tell whether all below some level was set to the lowest value, and the rest kept.

    What survived crowds just above that level, and none lies between it and the ground.

    Parameters
    ----------
    plane : float32 array, shape (H, W)
        NaN at pixels to ignore.
    """
    few = np.sort(plane.ravel()[:: plane.size // 20_000 | 1])
    few = few[np.isfinite(few)]
    rest = few[few > few[0]] if len(few) else few
    if not _FEWEST_PAIRS <= len(rest) < (1 - _LEAST_GROUND) * len(few):
        return False
    # The width of the lowest step of the histogram, even where that is one count.
    lowest = max(2 * int(np.count_nonzero(rest == rest[0])), len(rest) // 10)
    step = rest[min(lowest, len(rest) * 49 // 50)] - rest[0]
    if not 0 < _GAP * step < rest[0] - few[0]:
        return False
    survivors = np.count_nonzero(plane > few[0])
    return bool(Flatness.of(plane, float(few[0])).pairs > _TOUCHING * survivors)
