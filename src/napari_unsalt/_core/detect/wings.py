"""Measuring wings: the light that optics spread into the pixels beside a spot or a line.

A defect arises in the sensor, and has none.
"""

from typing import NamedTuple

import numpy as np

from ..._base.types import Array, Floats, Mask
from ..statistics import MAD_TO_SIGMA, MEAN_TO_SIGMA, middle_of_four
from ..windows import RING, mirrored

RINGS = np.abs(np.indices((5, 5)) - 2).max(axis=0).ravel()  # of each pixel in a 5 x 5 patch
_SIDES = (-1, 0), (0, -1), (0, 1), (1, 0)


def contrasts_in(patches: Array) -> Floats:
    """Return each pixel's contrast to the median of the border of its 5 x 5 patch, as (N, 25)."""
    flat = patches.reshape(-1, 25).astype(float)
    rim = np.sort(flat[:, RINGS == 2], axis=1)
    return flat - (rim[:, 7:8] + rim[:, 8:9]) / 2


class Wings(NamedTuple):
    """The heights of some peaks and of the pixels beside them, above the ground around them."""

    peaks: Floats  # (N,)
    sides: Floats  # (4, N): above, left, right and below
    scatter: Floats  # (N,): the standard deviation of that ground

    @classmethod
    def of(cls, contrasts: Floats) -> "Wings":
        """Measure the middles of patches, given what `contrasts_in` returns for them."""
        scatter = MEAN_TO_SIGMA * np.abs(contrasts[:, RINGS == 2]).mean(axis=1)
        return cls(contrasts[:, 12], contrasts.T[[7, 11, 13, 17]], scatter)

    @classmethod
    def in_mosaic(cls, mosaic: Array, rows: Array, cols: Array) -> "Wings":
        """Measure pixels of a colour mosaic, (H, W). Each colour has a ground of its own."""
        steps = np.array([(0, 0), *_SIDES])[:, None] + 2 * np.array([(0, 0), *RING])
        down = mirrored(rows[:, None, None] + steps[..., 0], mosaic.shape[0])
        across = mirrored(cols[:, None, None] + steps[..., 1], mosaic.shape[1])
        values = mosaic[down, across].astype(float)
        grounds = np.median(values[..., 1:], axis=2)
        deviations = np.median(np.abs(values[..., 1:] - grounds[..., None]), axis=2)
        heights = (values[..., 0] - grounds).T
        return cls(heights[0], heights[1:], MAD_TO_SIGMA * deviations[:, 1:].mean(axis=1))

    def upright(self) -> "Wings":
        """Return them with every dip turned into a peak."""
        signs = np.sign(self.peaks)
        return Wings(self.peaks * signs, self.sides * signs, self.scatter)

    @property
    def typical(self) -> Floats:
        """The height of the wings, which one bad neighbour does not disturb."""
        return middle_of_four(*self.sides)

    @property
    def on_both_axes(self) -> Floats:
        """Their height on the axis where they are lower. A readout tail spreads along one only."""
        above, left, right, below = self.sides
        lower: Floats = np.minimum(above + below, left + right) / 2
        return lower


def beyond_curvature(patches: Floats) -> Floats:
    """Return the wings in some (N, 25) patches, less what the top of a broad hump would give.

    On such a hump, the sides lie half as far above the corners as those do above the next pixels.
    """
    rings = [7, 11, 13, 17], [6, 8, 16, 18], [2, 10, 14, 22]
    sides, corners, beyond = (middle_of_four(*patches.T[ring]) for ring in rings)
    return sides - corners - (corners - beyond) / 2


def beside_line(strip: Floats) -> Floats:
    """Return the height of the wings all along a bright line.

    `strip` is (width + 4, length): the line, with two more rows on either side.
    """
    heights: Floats = (strip[1] - strip[0] + strip[-2] - strip[-1]) / 2
    return heights


def around_groups(patches: Floats, beside: Mask, beyond: Mask) -> tuple[Floats, ...]:
    """Return the ground around some groups, the highest of their wings, and that ground's scatter.

    All three are (N, H, W). They mark the pixels `beside` each group, and those further out.
    """

    def mean(values: Floats, marks: Mask) -> Floats:
        means: Floats = (values * marks).sum(axis=(1, 2)) / np.maximum(marks.sum(axis=(1, 2)), 1)
        return means

    grounds = mean(patches, beyond)
    deviations = np.abs(patches - grounds[:, None, None])
    highest = np.where(beside, deviations, 0).max(axis=(1, 2))
    return grounds, highest, MEAN_TO_SIGMA * mean(deviations, beyond)
