"""Bands of whole rows that are saturated, blank or garbled in one frame of a movie."""

import numpy as np
from scipy import ndimage

from .._types import Array, Floats, Mask

_FAR = 1.5  # times the mean difference of the other two frames; noise tops it in a tenth of pixels
_SURE, _LIKELY = 0.55, 0.35  # the shares of a row that are so far off
_SIGMAS = 3.0  # by which the error of each quarter of a row tops that of the other rows
_PLAIN = 3.0  # times half the mean difference of the other two frames, in their most unlike row
_WIDEST = 0.5  # of a frame's rows; more is a flash
_ABRUPT = 0.4  # the share of its error that a band gains from one row to the next
_QUICK_COLUMNS = 16
NARROWEST, NARROWEST_UNASKED = 24, 64  # pixels in a row; in fewer, a moving object fills it


def _far_off(frames: Array, before: Array, after: Array) -> Mask:
    """Mark the pixels that are unlike both other frames, by the measure of their row."""
    frames, before, after = (
        x.astype(np.result_type(x, np.float32)) for x in (frames, before, after)
    )
    with np.errstate(invalid="ignore", over="ignore"):
        apart = np.fmax(np.abs(before - after), 0).mean(axis=-1, keepdims=True)
        over = np.maximum(frames - np.maximum(before, after), np.minimum(before, after) - frames)
        is_far: Mask = over > _FAR * apart
    return is_far


def may_have_bands(frames: Array, places: Array, nearest: Array) -> Mask:
    """Tell quickly which frames could have a plain band of four rows or more.

    Parameters
    ----------
    frames : array, shape (all frames, H, W)
        Of any real dtype.
    places : int array, shape (N,)
        The frames to judge.
    nearest : int array, shape (N, at least 2)
        The nearest frames of each.
    """
    few = frames[:, ::2, :: max(frames.shape[2] // _QUICK_COLUMNS, 3)].transpose(2, 0, 1)
    with np.errstate(invalid="ignore", over="ignore"):
        few = few.astype(np.result_type(few, np.float32), order="C")
        frame, before, after = (few.take(k, axis=1) for k in (places, *nearest[:, :2].T))
        errors = np.fmin(np.abs(frame - before), np.abs(frame - after)).sum(axis=0)
        apart = np.fmax.reduce(np.abs(before - after).sum(axis=0), axis=1)
        usual = np.sort(errors, axis=1)[:, errors.shape[1] // 2]
        is_likely = errors > np.maximum(0.4 * _PLAIN * apart, _PLAIN * usual)[:, None]
    may_have: Mask = (is_likely[:, 1:] & is_likely[:, :-1]).any(axis=1)
    return may_have


def _sigmas(errors: Floats, usual: Floats) -> Floats:
    """Return how far the error of each row tops that of the others, given what is `usual` there."""
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        ratios = errors / (ndimage.median_filter(usual, 5) + usual.mean() / 4)
        excess = ratios - (middle := np.median(ratios))
        return np.nan_to_num(excess / max(1.48 * np.median(np.abs(excess)), 0.05 * middle))


def rows_in_bands(frame: Array, before: Array, after: Array, expected: bool) -> Mask:
    """Mark the rows of a frame that are unlike the nearest frames from end to end.

    Parameters
    ----------
    frame, before, after : arrays, shape (H, W)
        Of any real dtype. The result has shape ``(H,)``.
    expected : bool
        Whether the user has said that there may be some. If not, a band must also differ by far
        more than the other two frames do anywhere.
    """
    is_far = _far_off(frame, before, after)
    with np.errstate(invalid="ignore", over="ignore"):
        # From the nearer of the two, since the other may have a band.
        errors = 2 * np.fmax(np.minimum(*(np.abs(frame / 2 - x / 2) for x in (before, after))), 0)
        usual = np.fmax(np.abs(before / 2 - after / 2), 0)
    # Where noise or motion is large, few pixels are far off, but the row's mean error tells.
    parts = np.array_split(np.arange(frame.shape[1]), 4)
    sigmas = [_sigmas(errors[:, part].mean(axis=1), usual[:, part].mean(axis=1)) for part in parts]
    shares = [is_far[:, part].mean(axis=1) for part in parts]
    is_likely = (np.mean(shares, axis=0) > _LIKELY) & (np.min(shares, axis=0) > _LIKELY / 2)
    is_sure = is_likely & (np.mean(shares, axis=0) > _SURE) & (np.min(shares, axis=0) > _LIKELY)
    is_likely |= (np.median(sigmas, axis=0) > _SIGMAS / 2) & (np.min(sigmas, axis=0) > 0.5)
    is_sure |= np.min(sigmas, axis=0) > _SIGMAS
    is_band = ndimage.binary_propagation(is_sure, mask=is_likely)
    if is_band.mean() > _WIDEST:
        return np.zeros_like(is_likely)
    errors, least = errors.mean(axis=1), 0 if expected else _PLAIN * usual.mean(axis=1).max()
    excess = errors - np.median(errors)
    for (run,) in ndimage.find_objects(ndimage.label(is_band)[0]):
        # A band starts and ends at once; a scene that changes fades into the rows around.
        jumps = np.abs(np.diff(errors))[max(run.start - 1, 0) : run.stop][[0, -1]]
        is_abrupt = jumps.max() > _ABRUPT * np.median(excess[run])
        is_band[run] = is_abrupt and run.stop - run.start > 1 and np.median(errors[run]) > least
    return np.asarray(is_band)
