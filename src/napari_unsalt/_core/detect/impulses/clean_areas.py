"""Data bars, labels and patches that were drawn after the noise, and so have none."""

from collections.abc import Sequence

import numpy as np
import scipy

from ...._base.types import Floats, Mask
from ...windows import opening

# Unless a comment derives them, these values were tuned on the benchmark images.
# At a lower density, no window within `REACH` can prove that an area is clean.
LEAST_DENSITY = 0.046
REACH = 32
_FALSE_ALARM = 1e-9  # the chance that a window in a noisy area has no impulse
_MAX_WINDOW_SIDE = 65  # 2 * REACH + 1
_STRIP_WIDTHS = 3, 7  # pixels; of the windows that are tried beside a square one
_CHANCE_GROWTH = 3  # pixels by which a clean area may have grown by chance
_MAX_TEXT_HEIGHT = 19  # pixels, for a line of text between clean strips


def clean_areas(plane: Floats, values: Sequence[float], density: float) -> Mask:
    """Mark the areas that have no impulse, or one value throughout, and any text in them.

    The impulses have these `values`, and each of them has that `density`.
    """
    area = np.log(_FALSE_ALARM) / np.log1p(-min(density, 0.99))
    sides = {(n, max(int(area / n) + 1, n)) for n in (*_STRIP_WIDTHS, int(area**0.5) + 1)}
    shapes = [shape for a, b in sides for shape in ((a, b), (b, a)) if b <= _MAX_WINDOW_SIDE]
    masks = [plane == value for value in values]
    clean = opening(~np.logical_or.reduce(masks), shapes)
    for same in masks:  # black or white paper
        clean |= opening(same, shapes)
    # Close the gaps, but not along the edge, where the area may have grown by chance.
    between = scipy.ndimage.minimum_filter(
        scipy.ndimage.maximum_filter(clean, _MAX_TEXT_HEIGHT), _MAX_TEXT_HEIGHT + 2 * _CHANCE_GROWTH
    )
    return np.asarray(clean | between)
