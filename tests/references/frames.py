"""Events that last for one frame."""

from collections import namedtuple

import numpy as np
from scipy import ndimage

from napari_unsalt._core.windows import patches_at

_SEED_SIGMAS = 5.6  # above both other frames, to start an event
_FRINGE_SIGMAS = 2.6  # above their mean, to extend it
_MEAN_GAP = 1.128  # the mean distance between two standard normal values
_MEAN_SMALLEST_GAP = 0.453  # the mean of the smallest distance among three
_DRIFT_BLOCK = 32  # the side of the blocks in which changes of the light are measured
_NOISE_BLOCK = 8  # the side of the blocks in which the noise is measured
_TOUCHING = np.ones((3, 3), bool)
_MIN_BLOCK_WEIGHT = 0.75  # smoothing may lower a block's noise only this far
_MAX_CONTRAST_GAIN = 2  # sigmas by which a fringe's contrast may exceed its excess over both frames


def _blocks(plane, side):
    whole = np.pad(plane, [(0, -n % side) for n in plane.shape], "symmetric")
    return whole.reshape(len(whole) // side, side, -1, side)


def _upsampled(coarse, side, shape):
    return coarse.repeat(side, 0).repeat(side, 1)[: shape[0], : shape[1]]


def _local_mean(plane):
    coarse = _blocks(np.nan_to_num(plane), _NOISE_BLOCK).sum(axis=1).sum(axis=2) / _NOISE_BLOCK**2
    return np.maximum(ndimage.uniform_filter(coarse, 3), _MIN_BLOCK_WEIGHT * coarse)


def _without_drift(other, frame):
    """Return `other` with slow changes of the light between the two frames removed."""
    sampled = _blocks(np.nan_to_num(frame - other)[::4, ::4], _DRIFT_BLOCK // 4).swapaxes(1, 2)
    drift = np.median(sampled.reshape(*sampled.shape[:2], -1), axis=2)
    drift = ndimage.median_filter(drift, 3, mode="mirror")  # a cosmic ray may fill a block
    return other + _upsampled(drift, _DRIFT_BLOCK, frame.shape)


Events = namedtuple("Events", "labels seeds tops")


def events(frame, others, least, sensitivity):
    """Find bright patches of any size that last for one frame only, with their dim fringes."""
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
    return Events(labels, seeds, near.reshape(-1, 9))
