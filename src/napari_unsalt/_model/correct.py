"""Correcting the fixed defects that still respond to light, after the fill has estimated them."""

import numpy as np

from .._base.findings import Kind
from .._base.scale import FULL_SCALES
from ..core._types import Array, Floats
from ..core.inpainting.correction import combine, unevenness
from .detect import Noise, Pixels
from .fit_frames import FittedFrames
from .fixed import FixedDefects, rings_around
from .repairs import Repairs


def correct_fixed_defects(
    repairs: Repairs, fitted: FittedFrames, fixed: FixedDefects, pixels: Pixels, sites: Array
) -> None:
    """Set the kind and confidence of fixed defects, and subtract their offsets, in place.

    `sites` are the flat indices of the `repairs` within `pixels`.
    """
    chosen, model = np.flatnonzero(repairs.kinds == Kind.FIXED.value), fitted.model
    frames, rows, cols = (axis[chosen] for axis in repairs.places())
    frames = fitted.frames.searchsorted(frames)
    defects = fixed.at(rows, cols).scaled(fitted.scales[frames])
    repairs.kinds[chosen], repairs.posterior[chosen] = defects.kinds, defects.confidence
    if model.filler is None or model.noise is None:
        return
    old, low, high = repairs.old[chosen], fitted.low[frames], fitted.high[frames]
    rings = rings_around(pixels, sites[chosen], model.noise, model.chain.step)
    values = _combined(defects, old, repairs.new[chosen], rings, model.noise)
    is_usable = np.isfinite(values) & ~((old == high) & np.isin(high, FULL_SCALES))
    restored = model.noise.scale.restore(np.where(is_usable, values, 0), low, high, old.dtype)
    repairs.new[chosen[is_usable]] = restored[is_usable]


def _combined(
    defects: FixedDefects, old: Array, estimates: Array, rings: Floats, noise: Noise
) -> Floats:
    """Return the new values on the scale of the `noise`; NaN for pixels that do not respond."""
    scale, floor = noise
    with np.errstate(all="ignore"):
        level, recorded = scale.reduce(estimates), scale.reduce(old)
        good_variance = np.square(floor.sigma(level))
        extra = (defects.variances / scale.unit / scale.unit).astype(np.float32)
        # Dark current has shot noise, which a single master dark cannot show.
        variances = np.maximum(good_variance + extra, np.square(floor.sigma(recorded)))
        corrected = recorded - (defects.offsets / scale.unit).astype(np.float32)
        values = combine(
            level, corrected, good_variance, variances, unevenness(rings, good_variance)
        )
    return np.where(np.isfinite(variances), values, np.float32(np.nan))
