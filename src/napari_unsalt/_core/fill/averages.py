"""Weighted averages of the trusted pixels around each missing one.

The narrowest average is the starting point of every solver. The wider ones are the best fill where
noise hides the detail, as at low photon counts.
"""

import numpy as np

from ..._base.types import Array, Floats, Mask
from .averages_kernel import spread

WIDTHS = 3  # Gaussian sigmas of about 0.7, 1.6 and 3.2 pixels
_WIDER_WEIGHT = 0.05  # tuned: the weight of each width relative to the next narrower one


def averages(image: Floats, missing: Mask, sites: Array) -> Floats:
    """Return the averages at the flat indices `sites`, shape ``(WIDTHS, len(sites))``.

    Each average falls back on wider ones where it meets few trusted pixels, and on zero if there is
    none at all. `image` is (H, W), and finite.
    """
    planes = np.empty((2, *image.shape), np.float32)
    planes[1] = ~missing
    np.multiply(image, planes[1], out=planes[0])
    levels: list[Floats] = []
    step = 1
    while len(levels) < WIDTHS or (step < 2 * max(image.shape) and not levels[-1][1].all()):
        spread(planes, step)
        levels.append(planes.reshape(2, -1).take(sites, axis=1))
        step *= 2
    for level in reversed(range(len(levels) - 1)):
        levels[level] += _WIDER_WEIGHT * levels[level + 1]
    return np.stack([total / np.maximum(weight, 1e-36) for total, weight in levels[:WIDTHS]])


def first_guess(image: Floats, missing: Mask) -> Floats:
    """Return a copy of `image` with the narrowest average in its missing pixels.

    It is (H, W), and finite.
    """
    sites = np.flatnonzero(missing)
    guess = image.copy()
    guess.put(sites, averages(image, missing, sites)[0])
    return guess
