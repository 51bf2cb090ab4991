"""Small pictures of a pixel's surroundings, before and after cleaning."""

import numpy as np

from .types import Array

# The contrast of a crop leaves room at both ends, so that removed values stand out.
_CROP_QUANTILES, _CROP_RANGE, _CROP_BLACK = (0.01, 0.995), 1.7, 0.1


def grey_crops(before: Array, after: Array) -> list[Array]:
    """Return two crops as uint8, both with the contrast of the cleaned one."""
    crops = [np.nan_to_num(crop.astype(float), posinf=0, neginf=0) for crop in (before, after)]
    low, high = np.quantile(crops[1], _CROP_QUANTILES)
    span = high - low or 1
    return [
        (255 * ((c - low) / span / _CROP_RANGE + _CROP_BLACK).clip(0, 1)).astype(np.uint8)
        for c in crops
    ]
