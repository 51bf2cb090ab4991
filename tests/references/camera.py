"""Weighing a defect's corrected value against the fill's."""

import numpy as np

_ERRORS, _PRIORS = np.array([[0.03, 0.3, 3.0, 20.0], [0.6, 0.3, 0.08, 0.02]])[..., None]


def combine(own, estimates, rings, offsets, extra_variances, noise):
    """`rings` is (8, N), with NaN where unknown, and the other arrays are (N,)."""
    good = np.square(noise.sigma(estimates))
    variances = np.maximum(good + extra_variances, np.square(noise.sigma(own)))
    uneven = np.maximum(np.nanvar(rings, axis=0) - 2 * good, 0)
    estimate_variances = 0.3 * good + _ERRORS**2 * uneven
    gaps, totals = own - offsets - estimates, estimate_variances + variances
    likelihoods = _PRIORS * np.exp(-0.5 * gaps**2 / totals) / np.sqrt(totals)
    likelihoods[-1] *= gaps > 0
    otherwise = 1e-4 / np.sqrt(gaps**2 + variances)
    weights = (likelihoods * estimate_variances / totals).sum(axis=0)
    return estimates + gaps * weights / (likelihoods.sum(axis=0) + otherwise)
