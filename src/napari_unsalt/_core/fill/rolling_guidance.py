"""The cartoon of an image, by the rolling guidance filter (Zhang et al., ECCV 2014).

A blur removes whatever is smaller than the scale. Joint bilateral filters, each guided by
the last result, then bring back the edges of what the blur left, and nothing else.
"""

import numpy as np
import scipy

from ..._base.types import Floats

_ROUNDS = 4  # of the filter; the paper finds that it converges in about four
_EDGE_FACTOR = 1.5  # tuned on simulated textures: an edge's step over the texture's RMS
_STRONG_QUANTILE = 0.9  # tuned likewise: finds texture that covers only part of the image
_MAX_EXPONENT = 50  # avoids subnormal weights, which are slow


def reach(scale: float) -> int:
    """Return how many pixels away a pixel influences the cartoon; tiles overlap by that much."""
    return 4 * _radius(scale)


def _radius(scale: float) -> int:
    return int(2 * scale + 0.5)


def edge_contrast(image: Floats, scale: float) -> float:
    """Return the least step that counts as an edge: a little more than the texture.

    `image` is (H, W), of unit mean slope, and `scale` is in pixels.
    """
    detail = np.square(image - scipy.ndimage.gaussian_filter(image, scale))
    typical, strong = np.quantile(
        scipy.ndimage.uniform_filter(detail, 2 * _radius(scale) + 1), [0.5, _STRONG_QUANTILE]
    )
    return max(_EDGE_FACTOR * float(np.sqrt(max(typical, strong / 4, 0))), 1e-3)


def cartoon(image: Floats, scale: float, contrast: float) -> Floats:
    """Return the piecewise smooth part of `image`; `scale` is in pixels.

    `image` is (H, W), and `contrast` is from `edge_contrast`, in its units.
    """
    guide: Floats = scipy.ndimage.gaussian_filter(image, scale)
    for number in range(_ROUNDS):
        smooth, guide = image, guide / (contrast * 2**0.5)
        for axis in (0, 1) if number % 2 else (1, 0):
            smooth = _bilateral(smooth.swapaxes(0, axis), guide.swapaxes(0, axis), scale)
            smooth = smooth.swapaxes(0, axis)
        guide = smooth
    return guide


def _bilateral(image: Floats, guide: Floats, scale: float) -> Floats:
    """Average down the rows, among pixels that are alike in `guide`."""
    image, guide = np.ascontiguousarray(image), np.ascontiguousarray(guide)
    total, weights = image.copy(), np.ones_like(image)
    for step in range(1, min(_radius(scale), len(image) - 1) + 1):
        exponent = np.square(guide[step:] - guide[:-step]) + step**2 / (2 * scale**2)
        weight = np.exp(-np.minimum(exponent, _MAX_EXPONENT))
        total[step:] += weight * image[:-step]
        total[:-step] += weight * image[step:]
        weights[step:] += weight
        weights[:-step] += weight
    return total / weights
