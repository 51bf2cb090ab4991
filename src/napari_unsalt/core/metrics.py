"""Measures of how near an image is to a clean one. Planes are the last two axes."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from ._types import Floats


def _pair(
    clean: ArrayLike, image: ArrayLike, data_range: float | None
) -> tuple[Floats, Floats, float]:
    a, b = np.asarray(clean), np.asarray(image)
    if a.shape != b.shape or a.ndim < 2:
        raise ValueError(
            f"The images have shapes {a.shape} and {b.shape}. "
            "Give two of the same shape, with at least two axes."
        )
    if data_range is None:
        data_range = 255 if a.dtype == np.uint8 else (float(a.max()) - float(a.min()) or 1)
    if not 0 < data_range < np.inf:
        raise ValueError(f"The data range is {data_range}. Give a positive, finite data_range.")
    return a.astype(np.float64), b.astype(np.float64), data_range


def psnr(clean: ArrayLike, image: ArrayLike, *, data_range: float | None = None) -> float:
    """Return the peak signal-to-noise ratio in dB; infinite for equal images.

    `data_range` defaults to 255 for uint8, and to the range of `clean` otherwise.
    """
    a, b, peak = _pair(clean, image, data_range)
    error = np.mean((a - b) ** 2)
    return float(10 * np.log10(peak**2 / error)) if error else np.inf


def ssim(clean: ArrayLike, image: ArrayLike, *, data_range: float | None = None) -> float:
    """Return the mean structural similarity, in 11 x 11 Gaussian windows of sigma 1.5."""
    from skimage.metrics import structural_similarity

    a, b, peak = _pair(clean, image, data_range)
    if min(a.shape[-2:]) < 11:
        raise ValueError(f"SSIM needs planes of at least 11 x 11 pixels, not {a.shape[-2:]}.")
    options = {"gaussian_weights": True, "sigma": 1.5, "use_sample_covariance": False}
    scores = [
        structural_similarity(a[i], b[i], data_range=peak, **options)
        for i in np.ndindex(a.shape[:-2])
    ]
    return float(np.mean(scores))


def gmsd(
    clean: ArrayLike, image: ArrayLike, *, data_range: float | None = None, halve: bool = True
) -> float:
    """Return the gradient magnitude similarity deviation (Xue et al., 2014); 0 is best.

    As usual, both images are first halved by 2 x 2 averaging, unless `halve` is false, and
    the constant is 170 on a 0..255 scale.
    """
    a, b, peak = _pair(clean, image, data_range)
    prewitt = np.array([[1, 0, -1]] * 3).reshape((1,) * (a.ndim - 2) + (3, 3)) / 3

    def magnitude(x: Floats) -> Floats:
        if halve and min(x.shape[-2:]) > 1:
            rows, cols = x.shape[-2] // 2, x.shape[-1] // 2
            x = x[..., : 2 * rows, : 2 * cols].reshape(-1, rows, 2, cols, 2).mean(axis=(2, 4))
            x = x.reshape(*a.shape[:-2], rows, cols)
        slopes = [ndimage.correlate(x, k) for k in (prewitt, prewitt.swapaxes(-1, -2))]
        result: Floats = np.hypot(*slopes) * (255 / peak)
        return result

    ga, gb = magnitude(a), magnitude(b)
    return float(np.std((2 * ga * gb + 170) / (ga**2 + gb**2 + 170)))
