"""What has changed between two calibrations of one camera."""

from typing import NamedTuple

import numpy as np

from ..._base.findings import Kind
from ..._base.types import Array, Floats, Mask
from .fixed import FixedDefects
from .learn import Calibration
from .lines import line_numbers, means_along

# Unless a comment derives them, these values were tuned on the benchmark images.
_SIGMAS = 4.5  # standard errors by which two offsets must differ
_LIMIT_MARGIN = 2.5  # standard errors by which a new one must exceed the other's limit
_LIMIT_SIGMAS = 5  # a calibration's limit, in standard errors of a faint offset, at the least
_MEAN_VARIANCE = 1.6  # of the middle mean of some frames, times their number
_TOLERANCE = 0.15  # of an offset; the temperature does not scale all of them alike
_MIN_COMMON = 4  # warm pixels, to measure how the exposure has changed
_LINE_SHARE = 0.4  # of the limit for a pixel, from which a line would have been listed
_NOISY_VARIANCE = 12  # times a good pixel's, from which a pixel would have been listed as noisy
_FEW_FRAMES = 20  # with these, that takes twice as much


class Changes(NamedTuple):
    """The defects that differ. Both lists have the same places, and `Kind.GOOD` where absent."""

    now: FixedDefects
    then: FixedDefects  # with the offsets that they would have at the later exposure


def _at(defects: FixedDefects, keys: Array) -> FixedDefects:
    """Return an entry for each of the sorted `keys`, which include those of the `defects`."""
    places = keys.searchsorted(defects.rows << 32 | defects.cols)
    columns = [np.zeros(len(keys), column.dtype) for column in defects[2:]]
    for column, values in zip(columns, defects[2:], strict=True):
        column[places] = values
    return FixedDefects(keys >> 32, keys & 0xFFFFFFFF, *columns)


def _would_be_listed(
    defects: FixedDefects, errors: Floats, other: Calibration, frames: int
) -> Mask:
    """Tell which defects another calibration could not have missed."""
    is_plain = np.abs(defects.offsets) > other.limit + _LIMIT_MARGIN * errors
    is_noisy = defects.kinds == Kind.NOISY.value
    least_variance = _NOISY_VARIANCE * (1 + _FEW_FRAMES / frames) * other.noise**2
    is_plain[is_noisy] = (defects.variances > least_variance)[is_noisy]
    if (on_line := defects.kinds == Kind.SENSOR_LINE.value).any():
        numbers = line_numbers(defects.rows[on_line], defects.cols[on_line])
        offsets = means_along(defects.offsets[None, on_line], numbers)[0]
        is_plain[on_line] = (np.abs(offsets) > _LINE_SHARE * other.limit)[numbers]
    listed: Mask = is_plain | (defects.kinds == Kind.STUCK.value)
    return listed


def changes(
    later: Calibration, earlier: Calibration, frames: tuple[int, int], exposure_ratio: float
) -> Changes:
    """Compare two calibrations, which were made from that many `frames`.

    The `exposure_ratio` of the later one is used unless their warm pixels show it.
    """
    # A camera file of format 1 does not say how noisy its frames were.
    later = later if later.limit else earlier._replace(defects=later.defects)
    earlier = earlier if earlier.limit else later._replace(defects=earlier.defects)
    keys = np.union1d(*(c.defects.rows << 32 | c.defects.cols for c in (later, earlier)))
    now, then = _at(later.defects, keys), _at(earlier.defects, keys)
    is_warm = (now.kinds == Kind.WARM.value) & (then.kinds == Kind.WARM.value) & (then.offsets > 0)
    # The faintest are listed only if chance has raised them, so they would bias the ratio.
    is_warm &= then.offsets >= np.median(then.offsets[is_warm]) if is_warm.any() else False
    ratio = exposure_ratio
    if is_warm.sum() >= _MIN_COMMON:
        ratio = float(np.median(now.offsets[is_warm] / then.offsets[is_warm]))

    def errors(defects: FixedDefects, calibration: Calibration, count: int) -> Floats:
        variances = np.where(np.isinf(defects.variances), 0, defects.variances)
        floor = (calibration.limit / _LIMIT_SIGMAS) ** 2
        return np.sqrt(_MEAN_VARIANCE * variances / count + floor)

    error = np.hypot(errors(now, later, frames[0]), ratio * errors(then, earlier, frames[1]))
    is_dark_current = np.isin(then.kinds, (Kind.WARM, Kind.GOOD))
    scaled = then._replace(offsets=then.offsets * np.where(is_dark_current, ratio, 1))
    then_limits = earlier._replace(limit=earlier.limit * ratio, noise=earlier.noise * max(ratio, 1))
    is_new = (then.kinds == 0) & _would_be_listed(now, error, then_limits, frames[1])
    is_healed = (now.kinds == 0) & _would_be_listed(scaled, error, later, frames[0])
    gaps = np.abs(now.offsets - scaled.offsets)
    is_changed = gaps > _SIGMAS * error + _TOLERANCE * np.abs(scaled.offsets)
    # The offset of a pixel that does not respond depends on the level around it.
    is_changed &= (
        now.is_steady
        & then.is_steady
        & (np.isfinite(now.variances + then.variances) | (now.kinds != then.kinds))
    )
    is_listed = is_new | is_healed | is_changed
    return Changes(now.subset(is_listed), scaled.subset(is_listed))
