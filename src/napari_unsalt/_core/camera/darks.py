"""The offset and the variance of every pixel, from a stack of dark frames."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy

from ..._base.types import Array, Floats
from .learn import Calibration
from .placed import Gauge

# Unless a comment derives them, these values were tuned on the benchmark images.
_MIN_FRAMES = 3
_CELL = 4  # pixels; an even side keeps the colours of a mosaic together
_SHADING_CELLS = 5  # the side of the square whose median counts as shading
_SCENE_QUANTILE = 0.998  # of the cells; a few may hold cosmic rays
_MAX_SCENE = 2  # sigmas of one pixel's noise, by which those may stand out in a dark frame
_EXPOSURE_TOLERANCE = 0.25  # of the warm pixels' offsets, in frames that count as equally long
_HIT_SIGMAS = 10  # from which a pixel's highest value is a cosmic ray


class SensorMaps(NamedTuple):
    """Both are planes of float32, in the units of the frames."""

    offset: Floats
    variance: Floats


def are_dark(frames: list[Array], calibration: Calibration) -> bool:
    """Tell whether some independent frames show no scene. An evenly lit one cannot be told."""
    height, width = (length // _CELL for length in frames[0].shape)
    if len(frames) < _MIN_FRAMES or not height or not width:
        return False
    frame = np.nan_to_num(frames[0][: height * _CELL, : width * _CELL].astype(np.float32))
    cells = np.median(frame.reshape(height, _CELL, width, _CELL), axis=(1, 3))
    for axis in (0, 1):  # the rows and columns of a sensor have offsets of their own
        cells -= np.median(cells, axis=axis, keepdims=True)
    detail = np.abs(cells - scipy.ndimage.median_filter(cells, _SHADING_CELLS))
    sigma = max(calibration.noise, 0.5 * (frames[0].dtype.kind != "f"))
    return bool(np.quantile(detail, _SCENE_QUANTILE) <= _MAX_SCENE * sigma)


def sensor_maps(
    frames: Iterable[Array], sample: list[Array], calibration: Calibration
) -> SensorMaps | None:
    """Measure the `frames` that have the commonest exposure in a `sample` of them."""

    def exposure_of(frame: Array) -> float:
        return float(Gauge.of(calibration.defects, frame.shape, 2).read(frame[None])[0][0])

    def is_alike(exposure: float, other: float) -> bool:
        return abs(exposure - other) <= _EXPOSURE_TOLERANCE * max(exposure, other)

    exposures = sorted(map(exposure_of, sample), reverse=True)
    usual = max(exposures, key=lambda each: sum(is_alike(each, other) for other in exposures))
    first, count = sample[0].astype(float), 0
    total, squares = np.zeros((2, *first.shape))
    highest = np.full(first.shape, -np.inf)
    with np.errstate(invalid="ignore", over="ignore"):
        for frame in frames:
            if is_alike(exposure_of(frame), usual):
                change, count = frame - first, count + 1
                total += change
                squares += change * change
                np.maximum(highest, change, out=highest)
        if count < _MIN_FRAMES:
            return None
        mean, variance = _moments(total, squares, count)
        rest_mean, rest_variance = _moments(total - highest, squares - highest**2, count - 1)
        sigmas = np.sqrt(np.maximum(rest_variance, np.nanmedian(variance) + 1e-30))
        is_hit = highest - rest_mean > _HIT_SIGMAS * sigmas
        offset = first + np.where(is_hit, rest_mean, mean)
        variance = np.where(is_hit, rest_variance, variance)
        return SensorMaps(offset.astype(np.float32), variance.astype(np.float32))


def _moments(total: Floats, squares: Floats, count: int) -> tuple[Floats, Floats]:
    """Return the mean and the unbiased variance."""
    mean = total / count
    return mean, np.maximum(squares - total * mean, 0) / (count - 1)
