"""Correcting the fixed defects that still respond to light, after the fill has estimated them."""

import numpy as np

from ..._base.findings import Kind
from ..._base.types import Array, Floats
from ..detect.chain import Noise, Pixels
from ..fitted import FittedFrames
from ..repairs import Repairs
from ..scale import FULL_SCALES
from .fixed import FixedDefects, rings_around


def correct_fixed_defects(
    repairs: Repairs, fitted: FittedFrames, fixed: FixedDefects, pixels: Pixels, sites: Array
) -> None:
    """Set the kind of fixed defects, and subtract their offsets, in place.

    `sites` are the flat indices of the `repairs` within `pixels`.
    """
    chosen, model = np.flatnonzero(repairs.kinds == Kind.FIXED.value), fitted.model
    frames, rows, cols = (axis[chosen] for axis in repairs.places())
    frames = fitted.frames.searchsorted(frames)
    defects = fixed.at(rows, cols).scaled(fitted.scales[frames])
    repairs.kinds[chosen], repairs.posterior[chosen] = defects.kinds, 1
    if model.filler is None or model.noise is None:
        return
    old, low, high = repairs.old[chosen], fitted.low[frames], fitted.high[frames]
    rings = rings_around(pixels, sites[chosen], model.noise, model.chain.step)
    values = _combined(defects, old, repairs.new[chosen], rings, model.noise)
    is_usable = np.isfinite(values) & ~((old == high) & np.isin(high, FULL_SCALES))
    restored = model.noise.scale.restore(np.where(is_usable, values, 0), low, high, old.dtype)
    repairs.new[chosen[is_usable]] = restored[is_usable]
    is_dip = ~defects.is_steady & (defects.kinds == Kind.HOT.value) & (repairs.new[chosen] > old)
    repairs.kinds[chosen[is_dip]] = Kind.DARK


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


# Unless a comment derives them, these values were tuned on the benchmark images.
# The error of an estimate from the surroundings is one of these multiples of their unevenness: the
# smallest in a smooth scene, and the largest under a spot sharper than a pixel.
_ERRORS = np.array([0.03, 0.3, 3.0, 20.0], np.float32)[:, None]
# The prior probability of each.
_ERROR_PRIORS = np.array([0.6, 0.3, 0.08, 0.02], np.float32)[:, None]
_FILL_NOISE = 0.3  # the variance of an estimate on a flat background, over that of a pixel
_OTHER_OFFSET_CHANCE = 1e-4  # that the offset is not the known one, as under a cosmic ray
_NOISE_ALLOWANCE = 2  # times the noise's variance, that a flat ring may show by chance


def unevenness(rings: Floats, variances: Floats) -> Floats:
    """Return how far the pixels around some places differ, beyond their noise.

    `rings` is (N, 8), with NaN where unknown. `variances`, (N,), are those of their noise.
    """
    known = np.maximum(np.count_nonzero(rings == rings, axis=1), 1)
    deviations = np.nan_to_num(rings - (np.nan_to_num(rings).sum(axis=1) / known)[:, None])
    spread = np.einsum("nk,nk->n", deviations, deviations) / known
    result: Floats = np.sqrt(np.maximum(spread - _NOISE_ALLOWANCE * variances, 0))
    return result


def combine(
    estimates: Floats, corrected: Floats, noise: Floats, variances: Floats, uneven: Floats
) -> Floats:
    """Average two values for each pixel, weighted by the inverse of their variances.

    The variance of the estimate is unknown. So several are tried, and each is weighted by how well
    it explains the difference between the two values.

    All are (N,). `estimates` come from the fill, and `corrected` are the pixels' own values less
    their offsets, with these `variances`. `noise` is the variance of a good pixel there, and
    `uneven` is from `unevenness`.
    """
    estimate_variances = _FILL_NOISE * noise + np.square(_ERRORS * uneven)
    gaps, totals = corrected - estimates, estimate_variances + variances
    likelihoods = _ERROR_PRIORS * np.exp(-0.5 * gaps**2 / totals) / np.sqrt(totals)
    likelihoods[-1] *= gaps > 0  # only a spot of light can be that sharp
    otherwise = _OTHER_OFFSET_CHANCE / np.sqrt(gaps**2 + variances)
    weights = (likelihoods * estimate_variances / totals).sum(axis=0)
    combined: Floats = estimates + gaps * weights / (likelihoods.sum(axis=0) + otherwise)
    return combined
