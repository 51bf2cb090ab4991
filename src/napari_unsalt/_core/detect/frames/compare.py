"""Comparing a frame with its neighbouring frames: one-frame events, and outliers that recur."""

from collections.abc import Sequence

import numpy as np

from ...._base.types import Array, Floats, Mask
from ..wings import RINGS, Wings, contrasts_in

# Unless a comment derives them, these values were tuned on the benchmark images.
REACH = 32
_PEAK_SIGMAS = 5.0  # by which a spot in another channel must stand out
_MIN_CORRELATION = 0.8  # of two 5 x 5 patches; noise never reaches it
_LASTING_SHARE = 0.4  # of a pixel's contrast that remains in other frames; half for neighbours
_MAX_TAIL_RATIO = 1.4  # of the noise's upper tail to its lower one
_TEXTURE_PIXELS = 6  # of the 24 around a pixel, that must last for it to lie in a texture
_PLACES = np.indices((5, 5)).reshape(2, -1) - 2
# Gives a patch the even slope that fits its border best.
_SLOPE = (_PLACES * (RINGS == 2)).T @ _PLACES / np.square(_PLACES[0] * (RINGS == 2)).sum()
_STEPS = np.flatnonzero(RINGS == 1) - 12  # from the middle of a flat patch to its neighbours
_ACROSS = ([-1, 5] @ _PLACES)[RINGS == 1]  # the same, each turned by a right angle
_RIDGE_SHARE = 0.2  # of a pixel's contrast, that a ridge through it must reach
_RIDGE_SIGMAS = 2.6  # and of the noise around that pixel
_MAX_LONE_WINGS = 0.2  # of a hot pixel, summed over three frames, relative to its contrast
_RECURRENCE_TOLERANCE = 0.4  # by which a hot pixel's contrast may vary between frames
_MIN_SPOT_WINGS = 0.06  # of a real spot in the other frames, relative to the contrast
_MIN_CHANNEL_WINGS = 0.1  # of a spot in another channel, relative to its peak
_WING_SIGMAS = 1.5  # by which those wings must exceed the noise
_TAIL_SHARE = 0.02  # events cover fewer of the pixels than this
_MAX_SPOT_PEAK = 3  # a real spot's centre over its wings, in the other frames


def upper_tail(frame: Floats, before: Floats, after: Floats) -> float:
    """Return how much longer the upper tail of a frame's noise is than a Gaussian's; at least 1.

    The three are planes.
    """
    contrasts = (frame - (before + after) / 2).ravel()
    if not len(contrasts := contrasts[np.isfinite(contrasts)]):
        return 1.0
    # For amplified photons, the far tail grows about as the square of this ratio.
    low, middle, high = np.quantile(contrasts, [_TAIL_SHARE, 0.5, 1 - _TAIL_SHARE])
    return float(np.clip((high - middle) / max(middle - low, 1e-9), 1, _MAX_TAIL_RATIO)) ** 2


def recurs(patches: Array, others: Sequence[Array]) -> tuple[Mask, Mask, Mask]:
    """Compare outliers with the same places in the neighbouring frames.

    `patches` and both `others` are (N, 5, 5), of any real dtype. The three results are (N,), and
    say:
    - whether it is an isolated outlier in all three frames, which a photon never is;
    - whether both other frames show a wider spot there, so that it is real;
    - whether it belongs to a larger object or a texture that both other frames show too.
    """
    with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
        contrasts = np.array([contrasts_in(each) for each in (patches, *others)])
        contrasts /= contrasts[0, :, 12:13].copy()  # in units of the pixel's own height
        centres = contrasts[1:, :, 12]
        flank, *beside = (Wings.of(each).typical for each in contrasts)
        flanks = np.array(beside)
        is_lone = np.abs(flank + flanks.sum(axis=0)) < _MAX_LONE_WINGS
        is_repeated = is_lone & (np.abs(centres - 1) < _RECURRENCE_TOLERANCE).all(axis=0)
        is_real_spot = (
            (flanks > _MIN_SPOT_WINGS) & (centres > flanks) & (centres < _MAX_SPOT_PEAK * flanks)
        ).all(axis=0)
        relief = contrasts - np.einsum("fnk,kj->fnj", contrasts.clip(-1, 1), _SLOPE)
        is_raised = relief.min(axis=0) > _LASTING_SHARE / 2
        is_sunk = relief.max(axis=0) < -_LASTING_SHARE / 2
        is_in_object = is_raised[:, RINGS == 1].sum(axis=1) >= 2
        is_in_texture = (is_raised | is_sunk).sum(axis=1) > _TEXTURE_PIXELS
        is_in_structure = (centres > _LASTING_SHARE).all(axis=0) & (is_in_object | is_in_texture)
        is_in_structure |= _lie_on_ridges(contrasts)
        return is_repeated, is_real_spot & (flank < 0.5 * flanks.min(axis=0)), is_in_structure


def _lie_on_ridges(contrasts: Floats) -> Mask:
    """Tell where all frames have a thin structure, whose shot noise may be the outlier.

    Their `contrasts` are (3, N, 25), in units of the outlier's height. Its own frame is the first.
    """
    usual = np.median(contrasts, axis=0)
    first, second = usual[:, 12 + _STEPS], usual[:, 12 + 2 * _STEPS]
    rays = np.minimum((first + second) / 2, 2 * second)  # a pair of hot pixels ends at the first
    # Unlike an edge, a ridge falls off on both sides.
    sides = np.maximum(usual[:, 12 + 2 * _ACROSS], usual[:, 12 - 2 * _ACROSS])
    noise = np.mean([Wings.of(each).scatter for each in contrasts], axis=0)
    least = np.maximum(_RIDGE_SHARE, _RIDGE_SIGMAS * noise)
    runs_on = (rays - sides.clip(0)).max(axis=1) > least
    is_ridge: Mask = runs_on & (contrasts[1:, :, 12].min(axis=0) > _RIDGE_SHARE / 2)
    return is_ridge


def shows_light(patches: Array, others: Array) -> Mask:
    """Tell where another channel has a spot of the same sign at exactly an outlier's place.

    An isolated pixel does not count as a spot, since a sensor's defects appear in all its channels.
    Both arrays are (N, 5, 5), of any real dtype.
    """
    with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
        contrasts = contrasts_in(others) * np.sign(contrasts_in(patches)[:, 12:13])
        wings = Wings.of(contrasts)
        is_peak = wings.peaks > contrasts[:, RINGS == 1].max(axis=1)
        is_peak &= wings.peaks > _PEAK_SIGMAS * wings.scatter
        least = np.maximum(_MIN_CHANNEL_WINGS * wings.peaks, _WING_SIGMAS * wings.scatter)
        shows: Mask = is_peak & (wings.on_both_axes > least)
    return shows


def shows_same_shape(patches: Array, others: Array) -> Mask:
    """Tell where another channel rises and falls with the first one, pixel by pixel.

    Both arrays are (N, 5, 5), of any real dtype.
    """
    with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
        a, b = (x - x.mean(axis=1, keepdims=True) for x in map(contrasts_in, (patches, others)))
        correlations = (a * b).sum(axis=1) / np.sqrt((a * a).sum(axis=1) * (b * b).sum(axis=1))
    shows: Mask = correlations > _MIN_CORRELATION
    return shows


def is_copy(patches: Array, others: Array) -> Mask:
    """Tell where another frame has the same noise, up to a gain and an offset.

    Both arrays are (N, 5, 5), of any real dtype. A copy is no second observation.
    """
    with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
        a, b = (each / each[:, 12:13] for each in map(contrasts_in, (patches, others)))
        is_same: Mask = np.abs(a - b).max(axis=1) < 1e-5
    return is_same


def lifts_in(patches: Array, others: Array) -> tuple[Floats, Floats]:
    """Return each outlier's contrast in another plane, and the noise there, over its own contrast.

    Both arrays are (N, 5, 5), of any real dtype.
    """
    with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
        lifts, _, scatter = Wings.of(contrasts_in(others) / contrasts_in(patches)[:, 12:13])
    lifts = np.nan_to_num(lifts, posinf=0, neginf=0)
    return lifts.clip(-1e9, 1e9), np.fmin(scatter, 1e9)


def are_peaks(patches: Array) -> Mask:
    """Tell which centres of some patches, (N, 5, 5), stand out more than the pixels they touch."""
    with np.errstate(invalid="ignore", over="ignore"):
        sizes = np.abs(contrasts_in(patches))
    is_peak: Mask = sizes[:, 12] >= sizes[:, RINGS == 1].max(axis=1)
    return is_peak
