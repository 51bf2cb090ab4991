"""Bars, labels and patches that were drawn after the noise, and so have none."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from .._types import Floats, Mask
from .windows import opening

LEAST_DENSITY = 0.046  # below this, no window within reach can prove an area clean
REACH = 32
_FALSE_ALARM = 1e-9  # for each window
_LONGEST = 65
_TEXT = 19  # the tallest line of text between clean strips


def clean_areas(plane: Floats, values: Sequence[float], density: float) -> Mask:
    """Mark the areas that have no impulse, or one value throughout, and any text in them.

    Parameters
    ----------
    plane : float32 array, shape (H, W)
    values : sequence of float
        Of the impulses.
    density : float
        Of each of them, as a share of the pixels.
    """
    area = np.log(_FALSE_ALARM) / np.log1p(-min(density, 0.99))
    sides = {(n, max(int(area / n) + 1, n)) for n in (3, 7, int(area**0.5) + 1)}
    shapes = [shape for a, b in sides for shape in ((a, b), (b, a)) if b <= _LONGEST]
    masks = [plane == value for value in values]
    clean = opening(~np.logical_or.reduce(masks), shapes)
    for same in masks:  # black or white paper
        clean |= opening(same, shapes)
    # Close the gaps, but not along the rim, where the area may have grown by chance.
    between = ndimage.minimum_filter(ndimage.maximum_filter(clean, _TEXT), _TEXT + 6)
    return np.asarray(clean | between)
