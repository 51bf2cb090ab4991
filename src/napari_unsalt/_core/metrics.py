"""Measures of how close an image is to a clean reference."""

import numpy as np
import scipy
from numpy.typing import ArrayLike

from .._base.colours import ends_in_colours
from .._base.errors import InputError
from .._base.types import Floats

_GMSD_CONSTANT = 170  # from Xue et al., for a 0..255 scale


def _pair(
    clean: ArrayLike, image: ArrayLike, data_range: float | None, channel_axis: int | None
) -> tuple[Floats, Floats, float]:
    """Return both as float64 with their planes last, and the range."""
    a, b = np.asarray(clean), np.asarray(image)
    if a.shape != b.shape or a.ndim < 2:
        raise InputError(
            f"The images have shapes {a.shape} and {b.shape}. "
            "Give two of the same shape, with at least two axes."
        )
    if channel_axis is None and ends_in_colours(a.shape):
        channel_axis = -1
    if channel_axis is not None:
        if a.ndim < 3 or channel_axis not in range(-a.ndim, a.ndim):
            raise InputError(
                f"channel_axis is {channel_axis!r}, and the images have shape {a.shape}. "
                "Give one of their axes that leaves two others, or None."
            )
        a, b = np.moveaxis(a, channel_axis, 0), np.moveaxis(b, channel_axis, 0)
    if data_range is None:
        data_range = 255 if a.dtype == np.uint8 else (float(a.max()) - float(a.min()) or 1)
    if not 0 < data_range < np.inf:
        raise InputError(f"The data range is {data_range}. Give a positive, finite data_range.")
    return a.astype(np.float64), b.astype(np.float64), data_range


def psnr(
    clean: ArrayLike,
    image: ArrayLike,
    *,
    data_range: float | None = None,
    channel_axis: int | None = None,
) -> float:
    """Return the peak signal-to-noise ratio in dB; infinite for equal images.

    Parameters
    ----------
    clean, image : array, shape (..., H, W) or (..., H, W, colours)
        The reference and the image to score, of the same shape and units.
    data_range : float, optional
        In those units. It defaults to 255 for uint8, and to the range of `clean` otherwise.
    channel_axis : int, optional
        The axis of channels; the planes are the last two others. Without it, a last axis of
        up to four is taken for colours, as in `denoise`.

    Returns
    -------
    float
        Higher is better.
    """
    a, b, peak = _pair(clean, image, data_range, channel_axis)
    error = np.mean((a - b) ** 2)
    return float(10 * np.log10(peak**2 / error)) if error else np.inf


def ssim(
    clean: ArrayLike,
    image: ArrayLike,
    *,
    data_range: float | None = None,
    channel_axis: int | None = None,
) -> float:
    """Return the mean structural similarity, in 11 x 11 Gaussian windows of sigma 1.5.

    Parameters
    ----------
    clean, image, data_range, channel_axis
        As for `psnr`. The score is the mean over the planes.

    Returns
    -------
    float
        Up to 1, for equal images.
    """
    from skimage.metrics import structural_similarity

    a, b, peak = _pair(clean, image, data_range, channel_axis)
    if min(a.shape[-2:]) < 11:
        raise InputError(
            f"SSIM needs planes of at least 11 x 11 pixels, not {a.shape[-2:]}. "
            "Use a larger image, or psnr."
        )
    options = {"gaussian_weights": True, "sigma": 1.5, "use_sample_covariance": False}
    scores = [
        structural_similarity(a[i], b[i], data_range=peak, **options)
        for i in np.ndindex(a.shape[:-2])
    ]
    return float(np.mean(scores))


def gmsd(
    clean: ArrayLike,
    image: ArrayLike,
    *,
    data_range: float | None = None,
    halve: bool = True,
    channel_axis: int | None = None,
) -> float:
    """Return the gradient magnitude similarity deviation (Xue et al., 2014); 0 is best.

    Parameters
    ----------
    clean, image, data_range, channel_axis
        As for `psnr`. The constant is 170 on a 0..255 scale, and all planes are pooled.
    halve : bool
        Whether to halve both images first by 2 x 2 averaging, as is usual.

    Returns
    -------
    float
        Lower is better.
    """
    a, b, peak = _pair(clean, image, data_range, channel_axis)
    prewitt = np.array([[1, 0, -1]] * 3).reshape((1,) * (a.ndim - 2) + (3, 3)) / 3

    def magnitude(x: Floats) -> Floats:
        if halve and min(x.shape[-2:]) > 1:
            rows, cols = x.shape[-2] // 2, x.shape[-1] // 2
            x = x[..., : 2 * rows, : 2 * cols].reshape(-1, rows, 2, cols, 2).mean(axis=(2, 4))
            x = x.reshape(*a.shape[:-2], rows, cols)
        slopes = [scipy.ndimage.correlate(x, k) for k in (prewitt, prewitt.swapaxes(-1, -2))]
        result: Floats = np.hypot(*slopes) * (255 / peak)
        return result

    ga, gb = magnitude(a), magnitude(b)
    return float(np.std((2 * ga * gb + _GMSD_CONSTANT) / (ga**2 + gb**2 + _GMSD_CONSTANT)))
