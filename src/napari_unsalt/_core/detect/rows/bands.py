"""Bands of whole rows that are saturated, blank or garbled in one frame of a movie."""

import numpy as np
import scipy

from ...._base.types import Array, Floats, Mask
from ...statistics import MAD_TO_SIGMA

# Unless a comment derives them, these values were tuned on the benchmark images.
# A pixel is an outlier if it is this many times further off than the other two frames differ on
# average. Noise alone does that to a tenth of the pixels.
_OUTLIER_FACTOR = 1.5
_SURE_OUTLIER_SHARE = 0.55  # of a row's pixels, for it to start a band
_LIKELY_OUTLIER_SHARE = 0.35  # of a row's pixels, for it to extend a band
_SIGMAS = 3.0  # by which each quarter of a row must have a larger error than other rows
# Unless the user asks for bands, their error must be this many times half the mean difference of
# the other two frames, in the row where those differ most.
_UNASKED_FACTOR = 3.0
_MAX_ROW_SHARE = 0.5  # a change in more of a frame's rows is a flash
_MIN_EDGE_JUMP = 0.4  # the share of its error that a band must gain within one row
_QUICK_COLUMNS = 16  # how many columns the quick test reads
MIN_WIDTH = 24  # pixels; a moving object could fill a shorter row
MIN_WIDTH_UNASKED = 64  # the same, unless the user asks for bands
_QUICK_MARGIN = 0.4  # lowers the quick test's limit, since it reads few columns
_MIN_RELATIVE_SIGMA = 0.05  # of the rows' errors, as a share of their median
_MIN_QUARTER_SIGMAS = 0.5  # in every quarter of a row that extends a band
_SMOOTHED_ROWS = 5  # over which the usual difference between frames is taken
_FLOOR_DIVISOR = 4  # 1 / this of the mean difference is added to that of each row


def _outliers(frames: Array, before: Array, after: Array) -> Mask:
    """Mark the pixels that differ from both other frames by more than is usual in their row."""
    frames, before, after = (
        x.astype(np.result_type(x, np.float32)) for x in (frames, before, after)
    )
    with np.errstate(invalid="ignore", over="ignore"):
        usual_difference = np.fmax(np.abs(before - after), 0).mean(axis=-1, keepdims=True)
        excess = np.maximum(frames - np.maximum(before, after), np.minimum(before, after) - frames)
        is_outlier: Mask = excess > _OUTLIER_FACTOR * usual_difference
    return is_outlier


def may_have_bands(frames: Array, places: Array, nearest: Array) -> Mask:
    """Tell quickly which frames could have an obvious band of four rows or more.

    `frames` is (all frames, H, W), of any real dtype. Those at `places`, (N,), are judged against
    their `nearest`, (N, at least 2).
    """
    columns = frames[:, ::2, :: max(frames.shape[2] // _QUICK_COLUMNS, 3)].transpose(2, 0, 1)
    with np.errstate(invalid="ignore", over="ignore"):
        columns = columns.astype(np.result_type(columns, np.float32), order="C")
        frame, before, after = (columns.take(k, axis=1) for k in (places, *nearest[:, :2].T))
        errors = np.fmin(np.abs(frame - before), np.abs(frame - after)).sum(axis=0)
        usual_difference = np.fmax.reduce(np.abs(before - after).sum(axis=0), axis=1)
        usual = np.sort(errors, axis=1)[:, errors.shape[1] // 2]
        limit = np.maximum(
            _QUICK_MARGIN * _UNASKED_FACTOR * usual_difference, _UNASKED_FACTOR * usual
        )
        is_likely = errors > limit[:, None]
    may_have: Mask = (is_likely[:, 1:] & is_likely[:, :-1]).any(axis=1)
    return may_have


def _row_sigmas(errors: Floats, usual: Floats) -> Floats:
    """Return by how many sigmas each row's error exceeds that of the other rows."""
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        ratios = errors / (
            scipy.ndimage.median_filter(usual, _SMOOTHED_ROWS) + usual.mean() / _FLOOR_DIVISOR
        )
        excess = ratios - (middle := np.median(ratios))
        return np.nan_to_num(
            excess / max(MAD_TO_SIGMA * np.median(np.abs(excess)), _MIN_RELATIVE_SIGMA * middle)
        )


def rows_in_bands(frame: Array, before: Array, after: Array, expected: bool) -> Mask:
    """Mark the rows of a frame that differ from both neighbouring frames along their length.

    The frames are (H, W), of any real dtype, and the result is (H,). Unless it is `expected`, a
    band must also differ by far more than the other two frames do anywhere.
    """
    is_outlier = _outliers(frame, before, after)
    with np.errstate(invalid="ignore", over="ignore"):
        # Measure from the closer of the two frames, since the other may have a band too.
        errors = 2 * np.fmax(np.minimum(*(np.abs(frame / 2 - x / 2) for x in (before, after))), 0)
        usual = np.fmax(np.abs(before / 2 - after / 2), 0)
    # With much noise or motion few pixels are outliers, but the row's mean error is still high.
    quarters = np.array_split(np.arange(frame.shape[1]), 4)
    sigmas = [
        _row_sigmas(errors[:, quarter].mean(axis=1), usual[:, quarter].mean(axis=1))
        for quarter in quarters
    ]
    shares = [is_outlier[:, quarter].mean(axis=1) for quarter in quarters]
    is_likely = (np.mean(shares, axis=0) > _LIKELY_OUTLIER_SHARE) & (
        np.min(shares, axis=0) > _LIKELY_OUTLIER_SHARE / 2
    )
    is_sure = (
        is_likely
        & (np.mean(shares, axis=0) > _SURE_OUTLIER_SHARE)
        & (np.min(shares, axis=0) > _LIKELY_OUTLIER_SHARE)
    )
    is_likely |= (np.median(sigmas, axis=0) > _SIGMAS / 2) & (
        np.min(sigmas, axis=0) > _MIN_QUARTER_SIGMAS
    )
    is_sure |= np.min(sigmas, axis=0) > _SIGMAS
    is_band = scipy.ndimage.binary_propagation(is_sure, mask=is_likely)
    if is_band.mean() > _MAX_ROW_SHARE:
        return np.zeros_like(is_likely)
    errors = errors.mean(axis=1)
    min_error = 0 if expected else _UNASKED_FACTOR * usual.mean(axis=1).max()
    excess = errors - np.median(errors)
    for (run,) in scipy.ndimage.find_objects(scipy.ndimage.label(is_band)[0]):
        # A band starts and ends abruptly. A real change in the scene fades into the rows around it.
        jumps = np.abs(np.diff(errors))[max(run.start - 1, 0) : run.stop][[0, -1]]
        is_abrupt = jumps.max() > _MIN_EDGE_JUMP * np.median(excess[run])
        is_band[run] = is_abrupt and run.stop - run.start > 1 and np.median(errors[run]) > min_error
    return np.asarray(is_band)
