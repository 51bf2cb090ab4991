"""Comparing a frame with its neighbouring frames: one-frame events, and outliers that recur."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .._types import Array, Floats, Mask
from .windows import patches_at

# Unless a comment derives them, these values were tuned on the benchmark images.
REACH = 32
_SEED_SIGMAS = 5.6  # above both other frames, to start an event
_FRINGE_SIGMAS = 2.6  # above their mean, to extend it
_PERSISTENT_SIGMAS = 5.0  # standard errors of the median contrast
_MIN_CORRELATION = 0.8  # of two 5 x 5 patches; noise never reaches it
_MEAN_GAP = 1.128  # the mean distance between two standard normal values
_MEAN_SMALLEST_GAP = 0.453  # the mean of the smallest distance among three
_DRIFT_BLOCK = 32  # the side of the blocks in which changes of the light are measured
_NOISE_BLOCK = 8  # the side of the blocks in which the noise is measured
_SPOT_WINGS = 0.3  # neighbours over peak, along both axes, from which an event may be a spot
_LASTING_SHARE = 0.4  # of a pixel's contrast that remains in other frames; half for neighbours
_MAX_TAIL_RATIO = 1.4  # of the noise's upper tail to its lower one
_TEXTURE_PIXELS = 6  # of the 24 around a pixel, that must last for it to lie in a texture
_RINGS = np.abs(np.indices((5, 5)) - 2).max(axis=0).ravel()
_TOUCHING = np.ones((3, 3), bool)
_MIN_BLOCK_WEIGHT = 0.75  # smoothing may lower a block's noise only this far
_MAX_LONE_WINGS = 0.15  # of a hot pixel, summed over three frames, relative to its contrast
_RECURRENCE_TOLERANCE = 0.4  # by which a hot pixel's contrast may vary between frames
_MIN_SPOT_WINGS = 0.04  # of a real spot in the other frames, relative to the contrast
_MIN_CHANNEL_WINGS = 0.1  # of a spot in another channel, relative to its peak
_WING_SIGMAS = 1.5  # by which those wings must exceed the noise
_MIN_AGREEING_SHARE = 0.8  # of the frames, in which a fixed defect has the same sign
_MEAN_TO_SIGMA = 1.25  # sqrt(pi / 2): the sigma of Gaussian noise over its mean deviation
_MEDIAN_ERROR = 1.4  # the standard error of a median of contrasts, over that of a mean
_MAX_CONTRAST_GAIN = 2  # sigmas by which a fringe's contrast may exceed its excess over both frames
_TAIL_SHARE = 0.02  # events cover fewer of the pixels than this
_MAX_SPOT_PEAK = 4  # a real spot's centre over its wings, in the other frames


def _blocks(plane: Floats, side: int) -> Floats:
    whole = np.pad(plane, [(0, -n % side) for n in plane.shape], "symmetric")
    return whole.reshape(len(whole) // side, side, -1, side)


def _upsampled(coarse: Floats, side: int, shape: tuple[int, ...]) -> Floats:
    return coarse.repeat(side, 0).repeat(side, 1)[: shape[0], : shape[1]]


def _local_mean(plane: Floats) -> Floats:
    coarse = _blocks(np.nan_to_num(plane), _NOISE_BLOCK).sum(axis=1).sum(axis=2) / _NOISE_BLOCK**2
    return np.maximum(ndimage.uniform_filter(coarse, 3), _MIN_BLOCK_WEIGHT * coarse)


def _without_drift(other: Floats, frame: Floats) -> Floats:
    """Return `other` with slow changes of the light between the two frames removed."""
    sampled = _blocks(np.nan_to_num(frame - other)[::4, ::4], _DRIFT_BLOCK // 4).swapaxes(1, 2)
    drift = np.median(sampled.reshape(*sampled.shape[:2], -1), axis=2)
    drift = ndimage.median_filter(drift, 3, mode="mirror")  # a cosmic ray may fill a block
    return other + _upsampled(drift, _DRIFT_BLOCK, frame.shape)


class Events(NamedTuple):
    """The patches of a frame that are brighter than both of the other frames."""

    labels: Array  # (H, W); 0 outside, and else the event's number from 1
    seeds: Mask  # (H, W); the pixels that are certainly part of an event
    is_round: Mask  # (events,); whether each is as smooth as a real spot

    def seeds_in(self, marks: Mask) -> Array:
        """Return how many of each event's seeds are marked."""
        return np.bincount(self.labels[self.seeds & marks], minlength=len(self.is_round) + 1)[1:]


def events(frame: Floats, others: Sequence[Floats], least: float, sensitivity: float) -> Events:
    """Find bright patches of any size that last for one frame only, with their dim fringes.

    This is the NumPy reference for the compiled version.

    Parameters
    ----------
    frame : float32 array, shape (H, W)
        Of about unit range, with NaN at pixels to ignore.
    others : two float32 arrays, shape (H, W)
        The nearest frames, on the same scale.
    least : float
        The least sigma of the noise, in those units.
    sensitivity : float
        Divides the sigmas that an event must reach.
    """
    before, after = (_without_drift(other, frame) for other in others)
    # Of three values, the closest two show the noise and motion, whatever happened to the third.
    difference = np.abs(before - after)
    gaps = np.fmin(np.fmin(np.abs(frame - before), np.abs(frame - after)), difference)
    coarse = np.minimum(_local_mean(gaps) / _MEAN_SMALLEST_GAP, _local_mean(difference) / _MEAN_GAP)
    sigma = _upsampled(np.maximum(coarse, least), _NOISE_BLOCK, frame.shape)
    # NaN if either is NaN: one frame gives no noise estimate.
    excess = frame - np.maximum(before, after)
    seeds = excess > sigma * (_SEED_SIGMAS / sensitivity**0.5)
    contrast = np.maximum(
        excess, np.minimum(frame - (before + after) / 2, excess + _MAX_CONTRAST_GAIN * sigma)
    )
    labels, count = ndimage.label(seeds | (contrast > sigma * _FRINGE_SIGMAS), _TOUCHING)
    sizes = np.bincount(labels[seeds], minlength=count + 1)
    labels = (np.cumsum(sizes > 0) * (sizes > 0)).astype(np.int32)[labels]
    sites = np.flatnonzero(seeds)
    sites = sites[np.lexsort((-contrast.take(sites), labels.take(sites)))]
    peaks = sites[np.unique(labels.take(sites), return_index=True)[1]]
    rows, cols = np.divmod(peaks, frame.shape[1])
    near = np.nan_to_num(patches_at(contrast, rows, cols, 1))
    flanks = np.minimum(near[:, 0, 1] + near[:, 2, 1], near[:, 1, 0] + near[:, 1, 2]) / 2
    return Events(labels, seeds, flanks > _SPOT_WINGS * near[:, 1, 1])


def upper_tail(frame: Floats, before: Floats, after: Floats) -> float:
    """Return how much longer the upper tail of a frame's noise is than a Gaussian's; at least 1.

    Parameters
    ----------
    frame, before, after : float32 arrays, shape (H, W)
        With NaN at pixels to ignore.
    """
    contrasts = (frame - (before + after) / 2).ravel()
    if not len(contrasts := contrasts[np.isfinite(contrasts)]):
        return 1.0
    # For amplified photons, the far tail grows about as the square of this ratio.
    low, middle, high = np.quantile(contrasts, [_TAIL_SHARE, 0.5, 1 - _TAIL_SHARE])
    return float(np.clip((high - middle) / max(middle - low, 1e-9), 1, _MAX_TAIL_RATIO)) ** 2


def _contrasts(patches: Array) -> Floats:
    """Return each pixel's contrast to the median of the border of its 5 x 5 patch."""
    flat = patches.reshape(-1, 25).astype(float)
    rim = np.sort(flat[:, _RINGS == 2], axis=1)
    return flat - (rim[:, 7:8] + rim[:, 8:9]) / 2


def recurs(patches: Array, others: Sequence[Array]) -> tuple[Mask, Mask, Mask]:
    """Compare outliers with the same places in the neighbouring frames.

    Parameters
    ----------
    patches : array, shape (N, 5, 5)
        Of any real dtype, around pixels that stand out of their frame.
    others : two arrays, shape (N, 5, 5)
        The same in the nearest frames or slices.

    Returns
    -------
    is_repeated : bool array, shape (N,)
        Whether it is an isolated outlier in all three frames, which a photon never is.
    is_real_spot : bool array, shape (N,)
        Whether both other frames show a wider spot there, so that it is real.
    is_in_structure : bool array, shape (N,)
        Whether it belongs to a larger object or a texture that both other frames show too.
    """
    with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
        contrasts = np.array([_contrasts(each) for each in (patches, *others)])
        contrasts /= contrasts[0, :, 12:13].copy()  # in units of the pixel's own height
        ring = np.sort(contrasts[..., _RINGS == 1], axis=2)
        centres, medians = contrasts[1:, :, 12], (ring[..., 3] + ring[..., 4]) / 2
        flank, flanks = medians[0], medians[1:]
        is_lone = np.abs(flank + flanks.sum(axis=0)) < _MAX_LONE_WINGS
        is_repeated = is_lone & (np.abs(centres - 1) < _RECURRENCE_TOLERANCE).all(axis=0)
        is_real_spot = (
            (flanks > _MIN_SPOT_WINGS) & (centres > flanks) & (centres < _MAX_SPOT_PEAK * flanks)
        ).all(axis=0)
        is_raised = contrasts.min(axis=0) > _LASTING_SHARE / 2
        is_sunk = contrasts.max(axis=0) < -_LASTING_SHARE / 2
        is_in_object = is_raised[:, _RINGS == 1].sum(axis=1) >= 2
        is_in_texture = (is_raised | is_sunk).sum(axis=1) > _TEXTURE_PIXELS
        is_in_structure = (centres > _LASTING_SHARE).all(axis=0) & (is_in_object | is_in_texture)
        return is_repeated, is_real_spot & (flank < 0.5 * flanks.min(axis=0)), is_in_structure


def shows_light(patches: Array, others: Array) -> Mask:
    """Tell where another channel has a spot of the same sign at exactly an outlier's place.

    An isolated pixel does not count as a spot, since a sensor's defects appear in all its channels.

    Parameters
    ----------
    patches, others : arrays, shape (N, 5, 5)
        Of any real dtype, around the same pixels in two channels.
    """
    with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
        contrasts = _contrasts(others) * np.sign(_contrasts(patches)[:, 12:13])
        centres, ring = contrasts[:, 12], contrasts[:, _RINGS == 1]
        scatter = _MEAN_TO_SIGMA * np.abs(contrasts[:, _RINGS == 2]).mean(axis=1)
        is_peak = (centres > ring.max(axis=1)) & (centres > _PERSISTENT_SIGMAS * scatter)
        sides = contrasts[:, [7, 11, 13, 17]]
        # A spot spreads along both axes. A readout tail spreads along one.
        wings = np.minimum(sides[:, 0] + sides[:, 3], sides[:, 1] + sides[:, 2]) / 2
        is_wide = (wings > _MIN_CHANNEL_WINGS * centres) & (wings > _WING_SIGMAS * scatter)
        shows: Mask = is_peak & is_wide
    return shows


def shows_same_shape(patches: Array, others: Array) -> Mask:
    """Tell where another channel rises and falls with the first one, pixel by pixel.

    Parameters
    ----------
    patches, others : arrays, shape (N, 5, 5)
        Of any real dtype, around the same pixels in two channels.
    """
    with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
        a, b = (x - x.mean(axis=1, keepdims=True) for x in map(_contrasts, (patches, others)))
        correlations = (a * b).sum(axis=1) / np.sqrt((a * a).sum(axis=1) * (b * b).sum(axis=1))
    shows: Mask = correlations > _MIN_CORRELATION
    return shows


def persists(frames: Sequence[Array], rows: Array, cols: Array, sensitivity: float) -> Mask:
    """Tell whether each pixel differs from its neighbours in frame after frame.

    Parameters
    ----------
    frames : sequence of arrays, shape (H, W)
        Of any real dtype.
    rows, cols : int array, shape (N,)
    sensitivity : float
        Higher values accept fainter pixels: it divides the variance of the noise.
    """
    near = np.array([patches_at(frame, rows, cols, 1) for frame in frames], float)
    near = near.reshape(len(frames), len(rows), 9)
    with np.errstate(invalid="ignore", over="ignore"):
        contrasts = near - np.median(np.delete(near, 4, axis=2), axis=2, keepdims=True)
        usual = np.median(contrasts, axis=0)
        # Use the neighbours' scatter over time. Their mean contrast may be part of the defect.
        sigma = _MEAN_TO_SIGMA * np.median(
            np.delete(np.abs(contrasts - usual), 4, axis=2).mean(axis=2), axis=0
        )
        error = _MEDIAN_ERROR * sigma / (len(frames) * sensitivity) ** 0.5
        agreed = (contrasts[..., 4] * usual[:, 4] > 0).mean(axis=0)
    return (np.abs(usual[:, 4]) > _PERSISTENT_SIGMAS * error) & (agreed >= _MIN_AGREEING_SHARE)
