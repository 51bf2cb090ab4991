"""Recognising time stamps and scale bars that are burnt into every frame of a stack."""

import numpy as np
import scipy
from scipy.special import bdtrc

from ...._base.types import Array, Floats, Mask
from ...windows import patches_at
from ..profile.noise_model import NoiseFloor

# Unless a comment derives them, these values were tuned on the benchmark images.
_STROKE_SIGMAS = 6.0  # in the average, for a pixel to belong to a drawn stroke
_EXTRA_REPEAT_SHARE = 0.3  # of the frames, in which a drawn pixel repeats and others do not
_MIN_STROKE_PIXELS = 5  # in one stroke
_MIN_DRAWN_PIXELS = 20  # in a word or a scale bar
_REPEAT_FALSE_ALARM = 1e-3  # the chance that a good pixel repeats its value so often
_MAX_DRAWN_SHARE = 0.15  # of a plane
_TEXT_MARGIN = 2  # pixels around a stroke that belong to the text
_TEXT_REACH = 32  # pixels from a stroke, within which more letters are sought


def drawn_areas(mean: Floats, floor: NoiseFloor, frames: list[Array], repeats: Array) -> Mask:
    """Mark burnt-in text and scale bars, with a margin: strokes that keep their exact value.

    `floor` is the noise of the `mean` of the `frames`. `repeats`, (H, W), counts how often each
    pixel kept its value from one frame to the next.
    """
    pairs, usual = len(frames) - 1, float(np.mean(repeats[::4, ::4]))
    chances = bdtrc(np.arange(pairs + 1) - 1, pairs, usual / max(pairs, 1))
    is_significant = (chances < _REPEAT_FALSE_ALARM) & (
        np.arange(pairs + 1) > usual + _EXTRA_REPEAT_SHARE * pairs
    )
    strokes: Mask = repeats >= (np.argmax(is_significant) if is_significant.any() else pairs + 1)
    if _MIN_DRAWN_PIXELS <= np.count_nonzero(strokes) < _MAX_DRAWN_SHARE * strokes.size:
        rows, cols = np.nonzero(strokes)
        # The quartiles of the 5 x 5 square around each.
        around = np.sort(patches_at(mean, rows, cols, 2).reshape(-1, 25), axis=1)[:, [6, 18]]
        gaps = np.abs(mean[rows, cols][:, None] - around) / floor.sigma(around)
        strokes[rows, cols] = gaps.max(axis=1) > _STROKE_SIGMAS
    else:
        strokes[:] = False
    if np.count_nonzero(strokes) >= _MIN_DRAWN_PIXELS:
        # Stuck pixels lie apart, or in clusters that are smaller than a word.
        strokes = _in_large_groups(strokes, strokes, _MIN_STROKE_PIXELS)
        strokes = _in_large_groups(strokes, _dilated(strokes, _TEXT_MARGIN), _MIN_DRAWN_PIXELS)
    if np.count_nonzero(strokes) < _MIN_DRAWN_PIXELS:
        return np.zeros_like(strokes)
    # The digits of a time stamp change, but they lie near constant text and have the same value.
    values, counts = np.unique(frames[-1][strokes], return_counts=True)
    has_text_value = np.logical_or.reduce([frame == values[counts.argmax()] for frame in frames])
    # That is a clipped background, and these are its edges.
    if has_text_value.mean() > _MAX_DRAWN_SHARE:
        return np.zeros_like(strokes)
    has_text_value &= _dilated(strokes, _TEXT_REACH)
    letters = _in_large_groups(has_text_value, has_text_value, _MIN_STROKE_PIXELS)
    # With their dots.
    return _dilated(strokes | (has_text_value & _dilated(letters, 2 * _TEXT_MARGIN)), _TEXT_MARGIN)


def _dilated(marks: Mask, radius: int) -> Mask:
    grown: Mask = scipy.ndimage.maximum_filter(marks, 2 * radius + 1)
    return grown


def _in_large_groups(marks: Mask, joined: Mask, min_count: int) -> Mask:
    """Keep the marks of each connected area of `joined` that holds at least `min_count`."""
    labels, count = scipy.ndimage.label(joined, np.ones((3, 3)))
    kept: Mask = marks & (np.bincount(labels[marks], minlength=count + 1) >= min_count)[labels]
    return kept
