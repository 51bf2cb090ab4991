"""Weighing a fixed defect's own value, less its offset, against the estimate of the fill."""

import math

import numpy as np

from ..._base.types import Array, Floats
from ..compiled.jit import kernel

# Unless a comment derives them, these values were tuned on the benchmark images.
NOISE_ALLOWANCE = 2  # times the noise's variance, that a flat ring may show by chance
# The error of an estimate from the surroundings is one of these multiples of their unevenness: the
# smallest in a smooth scene, and the largest under a spot sharper than a pixel.
_ERRORS = np.array([0.03, 0.3, 3.0, 20.0])
_ERROR_PRIORS = np.array([0.6, 0.3, 0.08, 0.02])  # the prior probability of each
_FILL_NOISE = 0.3  # the variance of an estimate on a flat background, over that of a pixel
_OTHER_OFFSET_CHANCE = 1e-4  # that the offset is not the known one, as under a cosmic ray


@kernel
def combine(
    values: Floats,
    ring_kinds: Array,
    offsets: Floats,
    variances: Floats,
    which: Array,
    scales: Floats,
    noise: Floats,
    out: Floats,
) -> None:
    """Average the two values of N pixels, weighted by the inverse of their variances.

    The variance of the estimate is unknown. So several are tried, and each is weighted by how well
    it explains the difference between the two. A pixel that does not respond to light gets NaN.

    `values`, (10, N), are on the scale of the `noise`: each pixel, its estimate, and its ring.
    `which` says what defect each is, and `scales` how much its offset has grown.
    """
    read, shot, dark, unit = noise[0], noise[1], noise[2], noise[3]
    for n in range(len(out)):
        own, estimate = float(values[0, n]), float(values[1, n])
        good_variance = read + shot * (estimate - dark if estimate > dark else 0.0)
        variance = good_variance + variances[which[n]] * (scales[n] + 1e-6) / unit / unit
        # Dark current has shot noise, which a single master dark cannot show.
        if variance < read + shot * (own - dark):
            variance = read + shot * (own - dark)
        known = total = squares = 0.0
        for k in range(8):
            step = 0.0 if ring_kinds[k, n] else values[2 + k, n] - estimate
            known, total, squares = (
                known + (not ring_kinds[k, n]),
                total + step,
                squares + step * step,
            )
        uneven = (squares - total * total / known) / known - NOISE_ALLOWANCE * good_variance
        uneven = uneven if uneven > 0 else 0.0
        gap = own - offsets[which[n]] * scales[n] / unit - estimate
        weight, evidence = 0.0, _OTHER_OFFSET_CHANCE / math.sqrt(gap * gap + variance)
        likelihood = share = 0.0
        for k in range(4 if gap > 0 else 3):  # only a spot of light can be that sharp
            if k == 0 or uneven:
                estimate_variance = _FILL_NOISE * good_variance + _ERRORS[k] * _ERRORS[k] * uneven
                precision = 1 / (estimate_variance + variance)
                likelihood = math.exp(-0.5 * gap * gap * precision) * math.sqrt(precision)
                share = estimate_variance * precision
            weight += _ERROR_PRIORS[k] * likelihood * share
            evidence += _ERROR_PRIORS[k] * likelihood
        out[n] = estimate + gap * weight / evidence
