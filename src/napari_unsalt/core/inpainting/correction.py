"""Correcting a pixel that has an offset but still responds to light, instead of replacing it."""

import numpy as np

from .._types import Floats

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

    Parameters
    ----------
    rings : array, shape (N, 8)
        With NaN where unknown.
    variances : array, shape (N,)
        Of their noise.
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

    Parameters
    ----------
    estimates : array, shape (N,)
        From the pixels around, or from other frames.
    corrected : array, shape (N,)
        The pixels' own values, less their offsets.
    noise : array, shape (N,)
        The variance of a good pixel there.
    variances : array, shape (N,)
        Of the corrected values; above 0.
    uneven : array, shape (N,)
        From `unevenness`.
    """
    estimate_variances = _FILL_NOISE * noise + np.square(_ERRORS * uneven)
    gaps, totals = corrected - estimates, estimate_variances + variances
    likelihoods = _ERROR_PRIORS * np.exp(-0.5 * gaps**2 / totals) / np.sqrt(totals)
    likelihoods[-1] *= gaps > 0  # only a spot of light can be that sharp
    otherwise = _OTHER_OFFSET_CHANCE / np.sqrt(gaps**2 + variances)
    weights = (likelihoods * estimate_variances / totals).sum(axis=0)
    combined: Floats = estimates + gaps * weights / (likelihoods.sum(axis=0) + otherwise)
    return combined
