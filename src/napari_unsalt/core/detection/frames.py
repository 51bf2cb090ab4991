"""What the frames before and after say of a frame: one-frame hits, and specks that recur."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .._types import Array, Floats, Mask
from .windows import patches_at

REACH = 32
_SEED, _SKIRT = 5.6, 2.6  # sigmas over both other frames, and over their mean
_PERSISTENT = 5.0  # standard errors of the median lift
_SAME_SHAPE = 0.8  # a correlation that 25 pixels of noise never reach
_GAP, _LEAST_GAP = 1.128, 0.453  # the mean gap of two standard normal values; the least, of three
_DRIFT, _NOISE = 32, 8  # the sides of the blocks in which those are measured
_SPOT = 0.3  # neighbours over peak, along both axes, from which a hit could be a spot
_LASTING = 0.4  # of a pixel's height, that it keeps in the other frames; others nearby, half
_LONGEST_TAIL = 1.4
_TEXTURE = 6  # of the 24 pixels around one
_RINGS = np.abs(np.indices((5, 5)) - 2).max(axis=0).ravel()
_TOUCHING = np.ones((3, 3), bool)


def _blocks(plane: Floats, side: int) -> Floats:
    whole = np.pad(plane, [(0, -n % side) for n in plane.shape], "symmetric")
    return whole.reshape(len(whole) // side, side, -1, side)


def _spread(coarse: Floats, side: int, shape: tuple[int, ...]) -> Floats:
    return coarse.repeat(side, 0).repeat(side, 1)[: shape[0], : shape[1]]


def _local_mean(plane: Floats) -> Floats:
    coarse = _blocks(np.nan_to_num(plane), _NOISE).sum(axis=1).sum(axis=2) / _NOISE**2
    return np.maximum(ndimage.uniform_filter(coarse, 3), 0.75 * coarse)


def _levelled(other: Floats, frame: Floats) -> Floats:
    """Return `other` with the slow changes of the light between the two taken out."""
    few = _blocks(np.nan_to_num(frame - other)[::4, ::4], _DRIFT // 4).swapaxes(1, 2)
    drift = np.median(few.reshape(*few.shape[:2], -1), axis=2)
    drift = ndimage.median_filter(drift, 3, mode="mirror")  # a hit may fill a block
    return other + _spread(drift, _DRIFT, frame.shape)


class Events(NamedTuple):
    """The patches of a frame that are brighter than both of the other frames."""

    labels: Array  # (H, W); 0 outside, and else the event's number from 1
    seeds: Mask  # (H, W); the pixels that are beyond doubt
    is_round: Mask  # (events,); whether each is as smooth as a real spot

    def seeds_in(self, marks: Mask) -> Array:
        """Return how many of each event's seeds are marked."""
        return np.bincount(self.labels[self.seeds & marks], minlength=len(self.is_round) + 1)[1:]


def events(frame: Floats, others: Sequence[Floats], least: float, sensitivity: float) -> Events:
    """Find what lasts for one frame only, of any size, with its skirt.

    The reference for the compiled form.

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
    before, after = (_levelled(other, frame) for other in others)
    # Of three values, the two nearest show the noise and the motion, whatever hit the third.
    apart = np.abs(before - after)
    gaps = np.fmin(np.fmin(np.abs(frame - before), np.abs(frame - after)), apart)
    coarse = np.minimum(_local_mean(gaps) / _LEAST_GAP, _local_mean(apart) / _GAP)
    sigma = _spread(np.maximum(coarse, least), _NOISE, frame.shape)
    over = frame - np.maximum(before, after)  # NaN if either is: one frame shows no noise
    seeds = over > sigma * (_SEED / sensitivity**0.5)
    lift = np.maximum(over, np.minimum(frame - (before + after) / 2, over + 2 * sigma))
    labels, count = ndimage.label(seeds | (lift > sigma * _SKIRT), _TOUCHING)
    sizes = np.bincount(labels[seeds], minlength=count + 1)
    labels = (np.cumsum(sizes > 0) * (sizes > 0)).astype(np.int32)[labels]
    sites = np.flatnonzero(seeds)
    sites = sites[np.lexsort((-lift.take(sites), labels.take(sites)))]
    peaks = sites[np.unique(labels.take(sites), return_index=True)[1]]
    rows, cols = np.divmod(peaks, frame.shape[1])
    near = np.nan_to_num(patches_at(lift, rows, cols, 1))
    flanks = np.minimum(near[:, 0, 1] + near[:, 2, 1], near[:, 1, 0] + near[:, 1, 2]) / 2
    return Events(labels, seeds, flanks > _SPOT * near[:, 1, 1])


def upper_tail(frame: Floats, before: Floats, after: Floats) -> float:
    """Return how much longer the upper tail of a frame's noise is than a Gaussian's; at least 1.

    Parameters
    ----------
    frame, before, after : float32 arrays, shape (H, W)
        With NaN at pixels to ignore.
    """
    lifts = (frame - (before + after) / 2).ravel()
    if not len(lifts := lifts[np.isfinite(lifts)]):
        return 1.0
    # Hits are fewer than 2 %. The far tail of amplified photons grows about as the square of this.
    low, middle, high = np.quantile(lifts, [0.02, 0.5, 0.98])
    return float(np.clip((high - middle) / max(middle - low, 1e-9), 1, _LONGEST_TAIL)) ** 2


def _lifts(patches: Array) -> Floats:
    """Return how far each pixel of some 5 x 5 patches tops the median of their rim."""
    flat = patches.reshape(-1, 25).astype(float)
    rim = np.sort(flat[:, _RINGS == 2], axis=1)
    return flat - (rim[:, 7:8] + rim[:, 8:9]) / 2


def recurs(patches: Array, others: Sequence[Array]) -> tuple[Mask, Mask, Mask]:
    """Look at the same places in the nearest frames.

    Parameters
    ----------
    patches : array, shape (N, 5, 5)
        Of any real dtype, around pixels that stand out of their frame.
    others : two arrays, shape (N, 5, 5)
        The same in the nearest frames or slices.

    Returns
    -------
    stays : bool array, shape (N,)
        Whether it is a lone pixel in all three, as no photon is.
    shows : bool array, shape (N,)
        Whether both others have a wider spot there, as they do of a real one.
    lasts : bool array, shape (N,)
        Whether it is a part of something larger, or of a texture, which both others have too.
    """
    with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
        lifts = np.array([_lifts(each) for each in (patches, *others)])
        lifts /= lifts[0, :, 12:13].copy()  # in units of the pixel's own height
        ring = np.sort(lifts[..., _RINGS == 1], axis=2)
        centres, medians = lifts[1:, :, 12], (ring[..., 3] + ring[..., 4]) / 2
        flank, flanks = medians[0], medians[1:]
        is_lone = np.abs(flank + flanks.sum(axis=0)) < 0.15
        stays = is_lone & (np.abs(centres - 1) < 0.4).all(axis=0)
        shows = ((flanks > 0.04) & (centres > flanks) & (centres < 4 * flanks)).all(axis=0)
        is_raised, is_sunk = lifts.min(axis=0) > _LASTING / 2, lifts.max(axis=0) < -_LASTING / 2
        is_in_object = is_raised[:, _RINGS == 1].sum(axis=1) >= 2
        is_in_texture = (is_raised | is_sunk).sum(axis=1) > _TEXTURE
        lasts = (centres > _LASTING).all(axis=0) & (is_in_object | is_in_texture)
        return stays, shows & (flank < 0.5 * flanks.min(axis=0)), lasts


def shows_light(patches: Array, others: Array) -> Mask:
    """Tell where another channel has a spot at the very place of a speck, and of its sign.

    A lone pixel there is no such spot: the defects of a sensor are in all the channels it records.

    Parameters
    ----------
    patches, others : arrays, shape (N, 5, 5)
        Of any real dtype, around the same pixels in two channels.
    """
    with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
        lifts = _lifts(others) * np.sign(_lifts(patches)[:, 12:13])
        centres, ring = lifts[:, 12], lifts[:, _RINGS == 1]
        scatter = 1.25 * np.abs(lifts[:, _RINGS == 2]).mean(axis=1)
        is_peak = (centres > ring.max(axis=1)) & (centres > _PERSISTENT * scatter)
        sides = lifts[:, [7, 11, 13, 17]]
        # It spreads along both axes, as the tail of a readout does not.
        wings = np.minimum(sides[:, 0] + sides[:, 3], sides[:, 1] + sides[:, 2]) / 2
        is_wide = (wings > 0.1 * centres) & (wings > 1.5 * scatter)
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
        a, b = (x - x.mean(axis=1, keepdims=True) for x in map(_lifts, (patches, others)))
        correlations = (a * b).sum(axis=1) / np.sqrt((a * a).sum(axis=1) * (b * b).sum(axis=1))
    shows: Mask = correlations > _SAME_SHAPE
    return shows


def persists(frames: Sequence[Array], rows: Array, cols: Array, sensitivity: float) -> Mask:
    """Tell whether each pixel stands off from its neighbours frame after frame.

    Parameters
    ----------
    frames : sequence of arrays, shape (H, W)
        Of any real dtype.
    rows, cols : int array, shape (N,)
    sensitivity : float
        Divides the variance of the chance lift that must be exceeded.
    """
    near = np.array([patches_at(frame, rows, cols, 1) for frame in frames], float)
    near = near.reshape(len(frames), len(rows), 9)
    with np.errstate(invalid="ignore", over="ignore"):
        lifts = near - np.median(np.delete(near, 4, axis=2), axis=2, keepdims=True)
        usual = np.median(lifts, axis=0)
        # The neighbours' scatter over time; each one's own lift may be a part of the defect.
        sigma = 1.25 * np.median(np.delete(np.abs(lifts - usual), 4, axis=2).mean(axis=2), axis=0)
        error = 1.4 * sigma / (len(frames) * sensitivity) ** 0.5
        agreed = (lifts[..., 4] * usual[:, 4] > 0).mean(axis=0)
    return (np.abs(usual[:, 4]) > _PERSISTENT * error) & (agreed >= 0.8)
