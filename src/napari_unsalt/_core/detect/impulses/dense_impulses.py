"""Impulses without one fixed value: any value at all, or a few values near the extremes.

An impulse is independent of its surroundings. So, in the flattest places, the pixels that are far
from their surroundings give the histogram of the impulses' values.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...._base.types import Floats
from ...fill.averages_kernel import spread
from ...statistics import Proportion
from ...windows import shifted

# Unless a comment derives them, these values were tuned on the benchmark images.
LEAST_DENSITY = 0.015  # sparser impulses are left to the classifier
_MAX_DENSITY = 0.8  # an image that is all noise is not made of impulses
_MAX_HOT_DENSITY = 0.17  # up to this, bright outliers alone may be hot pixels
_SAMPLED_SITES = 16_000  # bounds the time of the fit
_QUIET_SHARE = 0.4  # of those sites, the share with the flattest surroundings is used
_FAR = 0.25  # the distance of an outlier from its surroundings, as a share of the range
_BINS = 8  # of the histogram of random values
_BAND_BINS = 256  # of the histogram in which bands near the extremes are sought
_MAX_BAND_BINS = 28  # the width of such a band
_ROUNDS = 12  # of mean-field iteration
_DEGREES_OF_FREEDOM = 3  # of the Student's t that models a good pixel's residual
_STUDENT_PEAK = 0.3676  # the density of that distribution at 0
_DIRECTIONS = (0, 1), (1, 0), (1, 1), (1, -1)
_MIN_JUMP_SHARE = 0.004  # of neighbouring pairs that are `_FAR` apart
_FLAT_TOLERANCE = 0.2  # of each bin's rate around the mean, beyond counting noise
_MAX_FLAT_TOLERANCE = 0.45  # the same, with counting noise
_MIN_DARK_SHARE = 0.03  # of the outliers, to rule out hot pixels
_MIN_BAND_SHARE = 0.003  # of the quiet sites, that a band must hold
_BAND_CONTRAST = 50  # times as many values in a band as just beyond it
_SINGLE_VALUE_SHARE = 0.9  # a band with this share at one value is plain salt or pepper
_START_TOLERANCES = 0.3, 0.15, 0.08  # of the first robust means, as shares of the range
_DEFAULT_RESIDUAL = 1 / 64  # as a share of the range
_MIN_TRUST = 0.15  # keeps a prediction defined between two impulses
_RESIDUAL_WEIGHT = 0.62  # of nearby residuals, in the scale of a good pixel's residual
_DISAGREEMENT_WEIGHT = 0.2  # of the spread between the predictions, in that scale
_EXPECTED_OUTLIERS = 0.85  # the share of the impulses that show as outliers
_DETAIL_GAIN = 1.2  # how fast an excess of outliers widens that scale
_MIN_SIDE = 12  # pixels; a smaller plane has too few sites
_MIN_TRIALS_DIVISOR = 20  # a bin counts if at least 1 / this of the sites are far from it
_MIN_TRIALS = 30  # the fewest far sites for a bin to count
_MIN_HITS = 10  # in a bin or a band, to tell it from chance
_BIN_OFFSET = 0.013  # keeps common grey levels off the edges of the bins
_MIN_BINS_BEYOND = 6  # that are searched beyond a band, beside its own width
_DEFAULT_WEIGHT = 0.02  # of the default value, where no neighbour is trusted
_WIDE_WEIGHT = 0.05  # of the pixels two steps away, in a prediction
_WIDEST_WEIGHT = 1e-3  # of those further away, in case none nearer is trusted
_MIN_SCALE = 0.4  # of a good pixel's residual, in grey levels


class QuietSites(NamedTuple):
    """The pixels with the flattest surroundings."""

    values: Floats
    medians: Floats  # of the 24 pixels around each

    @classmethod
    def of(cls, plane: Floats) -> "QuietSites | None":
        """Sample a plane of unit range, with NaN at pixels to ignore.

        Return None if too few pixels are far from their surroundings to be dense impulses.
        """
        if min(plane.shape) < _MIN_SIDE:
            return None
        rows = plane[:: plane.size // _SAMPLED_SITES | 1]
        if np.mean(np.abs(rows[:, 1:] - rows[:, :-1]) > _FAR) < _MIN_JUMP_SHARE:
            return None
        stride = max(int((plane.size / _SAMPLED_SITES) ** 0.5), 1)
        patches = sliding_window_view(plane, (5, 5))[::stride, ::stride].reshape(-1, 25)
        around = np.sort(np.delete(patches, 12, axis=1), axis=1)
        # The range of the middle third; NaN if the centre is unknown.
        unevenness = np.where(np.isfinite(patches[:, 12]), around[:, 15] - around[:, 8], np.nan)
        if not np.isfinite(unevenness).any():
            return None
        quiet = unevenness <= np.nanquantile(unevenness, _QUIET_SHARE, method="lower") + 1e-5
        return cls(patches[quiet, 12], around[quiet, 12])


def random_density(sites: QuietSites, expected: bool) -> float:
    """Return the share of impulses of any value, or 0 if their histogram is not flat.

    If they are `expected`, any histogram will do.
    """
    bins = np.minimum(sites.values * (_BINS - 1e-3), _BINS - 1).astype(int)
    rates = [
        Proportion.of(bins == k, np.abs(sites.medians - (k + 0.5) / _BINS) > _FAR + 1e-4)
        for k in range(_BINS)
    ]
    rates = [
        rate for rate in rates if rate.trials >= max(len(bins) / _MIN_TRIALS_DIVISOR, _MIN_TRIALS)
    ]
    hits, trials = np.sum([(0, 1), *rates], axis=0)
    mean = float(hits / trials)
    is_flat = len(rates) >= 3 and all(
        abs(rate.rate - mean)
        < min(_FLAT_TOLERANCE * mean + 3 * (mean / rate.trials) ** 0.5, _MAX_FLAT_TOLERANCE * mean)
        for rate in rates
    )
    is_flat = is_flat and hits >= _MIN_HITS * len(rates) and _BINS * mean < _MAX_DENSITY
    # Bright outliers alone may be hot pixels. Those go to the classifier, which spares real spots.
    dark = np.count_nonzero(sites.values < sites.medians - _FAR - 1e-4)
    is_flat = is_flat and (dark >= _MIN_DARK_SHARE * hits or _BINS * mean > _MAX_HOT_DENSITY)
    return min(_BINS * mean, _MAX_DENSITY) if expected or is_flat else 0.0


def extreme_bands(sites: QuietSites, expected: bool) -> tuple[float, float] | None:
    """Return where pepper ends and salt begins, if they are spread over a few levels.

    If they are `expected`, one of the two will do.
    """
    far = sites.values[np.abs(sites.values - sites.medians) > _FAR + 1e-4]
    widths, is_spread = [], False
    for depth in (far, 1 - far):
        bins = (depth.clip(0, 1) * _BAND_BINS + _BIN_OFFSET).astype(int)
        within = np.cumsum(np.bincount(bins, minlength=_BAND_BINS))
        width = np.arange(_MAX_BAND_BINS)
        beyond = within[2 * width + _MIN_BINS_BEYOND] - within[width]
        ends = (within[width] >= max(_MIN_BAND_SHARE * len(sites.values), _MIN_HITS)) & (
            beyond < within[width] / _BAND_CONTRAST
        )
        if not ends.any():
            widths.append(-1.0)
            continue
        # The band's own thin tail belongs to it, up to the first gap.
        last = int(np.argmax(ends))
        while last < _MAX_BAND_BINS and within[last + 2] > within[last]:
            last += 1
        band = depth[bins <= last]
        widths.append(float(band.max()) + 1e-5)
        is_spread |= np.unique(band, return_counts=True)[1].max() < _SINGLE_VALUE_SHARE * len(band)
    if not is_spread or (min(widths) < 0 and not expected):
        return None
    return max(widths[0], 0), 1 - max(widths[1], 0)


def _blurred(planes: list[Floats], *steps: int) -> Floats:
    stack = np.array(planes, np.float32)
    for step in steps:
        spread(stack, step)
    return stack


def _mean_of_others(values: list[Floats], trust: Floats, default: float) -> Floats:
    """Average each pixel's trusted neighbours (Gaussian sigma 1.2), without the pixel itself."""
    weighted = np.array([*(v * trust for v in values), trust])
    # Three blurs give the pixel itself a weight of 20 / 64 along each axis.
    others = _blurred(list(weighted), 1, 1, 1) - np.float32((20 / 64) ** 2) * weighted
    return (others[:-1] + np.float32(_DEFAULT_WEIGHT * default)) / (
        others[-1] + np.float32(_DEFAULT_WEIGHT)
    )


def _isotropic(x: Floats, trust: Floats) -> Floats:
    """Predict each pixel from its trusted neighbours. The nearest count most."""
    weighted = np.array([x * trust, trust])
    near = _blurred(list(weighted), 1)
    wide = _blurred(list(near), 1)
    total = near + _WIDE_WEIGHT * wide - np.float32(1 / 4 + _WIDE_WEIGHT * 9 / 64) * weighted
    total += _WIDEST_WEIGHT * _blurred(list(wide), 2)
    return total[0] / np.maximum(total[1], 1e-9)


def _directional(estimate: Floats, trust: Floats) -> list[Floats]:
    """Predict each pixel from its two neighbours in each direction."""
    weight = np.pad(trust, 1) + np.float32(_MIN_TRUST)
    value = np.pad(estimate, 1, "reflect") * weight
    return [
        (shifted(value, 1, y, x) + shifted(value, 1, -y, -x))
        / (shifted(weight, 1, y, x) + shifted(weight, 1, -y, -x))
        for y, x in _DIRECTIONS
    ]


def impulse_posterior(plane: Floats, density: float, step: float) -> Floats:
    """Return each pixel's chance of being an impulse of any value, by mean-field iteration.

    A good pixel differs from a blend of five predictions by a Student's t, whose scale is that
    of the residuals around it. An impulse is uniform on the range.

    The plane has unit range, and `step` is the least difference between two of its values.
    """
    known, x = np.isfinite(plane).astype(np.float32), np.nan_to_num(plane).clip(-1, 2)
    floor, trust = np.float32(max(_MIN_SCALE * step, 1e-4)), known
    known_share = np.maximum(_blurred([known], 1, 1, 2)[0], 1e-6)
    for width in _START_TOLERANCES:  # start from a robust mean, with a shrinking tolerance
        weights = _blurred([x * trust, trust], 1, 1, 1)
        residual = x - weights[0] / np.maximum(weights[1], 1e-9)
        trust = known * (np.exp(-np.minimum(np.square(residual / width), 30)) + 1e-3)
    prediction = _isotropic(x, trust)
    for _ in range(_ROUNDS):
        estimate = prediction + trust * (x - prediction)
        guesses = np.array([_isotropic(x, trust), *_directional(estimate, trust)])
        errors = _mean_of_others(list(np.abs(x - guesses)), trust, _DEFAULT_RESIDUAL) + floor
        weights = np.square(np.square(errors.min(axis=0) / errors))
        weights /= weights.sum(axis=0)
        prediction = (weights * guesses).sum(axis=0)
        residual = np.abs(x - prediction)
        disagreement = (weights * np.abs(guesses - prediction)).sum(0)
        scale = (
            _RESIDUAL_WEIGHT * _mean_of_others([residual], trust, _DEFAULT_RESIDUAL)[0]
            + _DISAGREEMENT_WEIGHT * disagreement
            + floor
        )
        # More outliers than the density allows are a sign of fine detail.
        excess_outliers = _blurred([known - trust], 1, 1, 2)[0] / known_share - np.float32(
            _EXPECTED_OUTLIERS * density
        )
        scale *= np.exp(
            excess_outliers * np.float32(_DETAIL_GAIN / (density * (1 - density) + 0.01) ** 0.5)
        )
        tail = 1 + np.square(residual / scale) / _DEGREES_OF_FREEDOM
        likelihood = np.float32((1 - density) * _STUDENT_PEAK) / (scale * tail * tail)
        trust = known * likelihood / (likelihood + np.float32(density))
    return known - trust
