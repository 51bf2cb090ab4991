"""The average of many frames. Noise and changing scenes fade in it, and sensor defects stay."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._base.threads import parallel_map
from ..._base.types import Array, Floats
from ..windows import spaced

# Unless a comment derives them, these values were tuned on the benchmark images.
_COMPARED_PIXELS = 6000  # of each frame, to tell whether it is a copy
_COPIED_SHARE = 0.97  # of those pixels; the rest of a multiple may have saturated
_ROUNDING = 1.05  # counts by which rounding changes the difference of two pixels, with a margin
_MIN_DETAIL = 3  # times that; any two frames with less would look like copies
_GAIN_PIXELS, _GAIN_TOLERANCE = 300, 0.02  # that the gain is measured on, and its error
_FLOAT_TOLERANCE = 1e-4  # of a frame's detail
_STRIP_PIXELS = 100_000  # of each frame, so that the same strip of all frames fits the cache


class Average(NamedTuple):
    """Independent exposures, and what they have in common."""

    frames: list[Array]
    mean: Floats
    repeats: Array  # how often each pixel has the same value in two consecutive `frames`

    @classmethod
    def of(cls, frames: list[Array]) -> "Average":
        """Average up to 255 frames."""
        repeats = np.zeros(frames[0].shape, np.uint8)
        for k in range(1, len(frames)):
            repeats += frames[k] == frames[k - 1]

        def mean(rows: slice) -> Floats:
            with np.errstate(invalid="ignore", over="ignore"):
                return middle_mean(np.array([frame[rows] for frame in frames]))

        height, step = len(frames[0]), max(_STRIP_PIXELS // frames[0].shape[1], 1)
        strips = (slice(k, k + step) for k in range(0, height, step))
        return cls(frames, np.vstack(parallel_map(mean, strips)), repeats)


def middle_mean(frames: Array) -> Floats:
    """Average over the first axis, without the highest and lowest quarter. NaN counts as high.

    `frames` is (N, H, W), of any real dtype.
    """
    cut = (len(frames) + 1) // 4
    ordered, spare = list(frames.copy()), np.empty_like(frames[0])
    # An odd-even sort of whole planes is many times as fast as sorting each pixel's few values.
    for sweep in range(len(ordered)):
        for k in range(sweep % 2, len(ordered) - 1, 2):
            a, b = ordered[k : k + 2]
            ordered[k], spare = np.fmin(a, b, out=spare), a
            np.maximum(a, b, out=b)
    middle = ordered[cut : len(frames) - cut]
    mean: Floats = np.mean(middle, axis=0, dtype=np.result_type(frames.dtype, np.float32))
    return mean


def independent(frames: Sequence[Array]) -> list[Array]:
    """Leave out blank frames, and copies and multiples of others, which share their noise.

    The rest are sorted by their content, so that the order in which they come changes nothing.
    """
    rows = spaced(len(frames[0]), frames[0].size // _COMPARED_PIXELS + 1)
    details = [_detail(frame[rows]) for frame in frames]
    order = np.argsort([np.abs(detail / len(detail)).sum() for detail in details], kind="stable")
    kept: list[int] = []
    for k in order[::-1].tolist():  # the brightest of some copies is rounded least
        is_blank = not details[k].any() and _is_constant(frames[k])
        are_counts = frames[k].dtype.kind != "f"
        if not is_blank and not _is_copy(details[k], [details[n] for n in kept], are_counts):
            kept.append(k)
    return [frames[k] for k in kept]


def _is_constant(frame: Array) -> bool:
    return not np.fmax.reduce(frame, axis=None) > np.fmin.reduce(frame, axis=None)


def _detail(rows: Array) -> Floats:
    with np.errstate(invalid="ignore", over="ignore"):
        return np.nan_to_num(np.diff(rows.astype(float)), posinf=0, neginf=0).ravel()


def _is_copy(detail: Floats, others: list[Floats], are_counts: bool) -> bool:
    """Tell whether one of the `others`, which have more detail, explains a frame's with a gain."""
    if not others or not (has_detail := detail != 0).any():
        return any(not other.any() for other in others)
    own, theirs = detail[has_detail], np.array(others)[:, has_detail]
    with np.errstate(all="ignore"):
        size = np.median(np.abs(own))
        large = np.flatnonzero(np.abs(own) >= size)[:_GAIN_PIXELS]
        gains = 1 / np.median(theirs[:, large] / own[large], axis=1, keepdims=True).clip(1)
        tolerance = _FLOAT_TOLERANCE * size
        if are_counts and size > _MIN_DETAIL * _ROUNDING:
            tolerance = _ROUNDING * (1 + gains) + _GAIN_TOLERANCE * np.abs(own)
        is_explained = np.abs(own - gains * theirs) <= tolerance
    return bool((is_explained.mean(axis=1) > _COPIED_SHARE).any())
