"""Measuring a sensor's defects, and telling them from a static scene."""

import numpy as np
from scipy import ndimage
from scipy.special import bdtrc

from ..._base.types import Array, Floats, Mask
from ..detect.impulses.dense_check import DENSE
from ..detect.profile.noise_model import NoiseFloor
from ..raw import RawFrames
from ..raw_kernel import screen
from ..statistics import MAD_TO_MEDIAN_ERROR, middle_of_four
from ..windows import known_medians, mirrored, patches_at

# Unless a comment derives them, these values were tuned on the benchmark images.
# Offsets to the pixels within a radius of three: nearest first, each followed by its opposite.
_HALF = sorted(
    ((dy, dx) for dy in range(4) for dx in range(-3, 4) if (dy, dx) > (0, 0)),
    key=lambda step: np.hypot(*step),
)
_STEPS = np.array([(sign * dy, sign * dx) for dy, dx in _HALF for sign in (1, -1)])
# Rows and columns in a patch of 5 x 5.
_SIDES, _BEYOND = ([1, 2, 2, 3], [2, 1, 3, 2]), ([0, 2, 2, 4], [2, 0, 4, 2])
_CORNERS = [1, 1, 3, 3], [1, 3, 1, 3]
_MIN_SPOT_WING = 0.04  # of a peak's height; a Gaussian of sigma 0.4 has 0.044
_SPECK_SIGMAS = 10.0  # in the average, for a pixel to count among dense hot pixels
_STROKE_SIGMAS = 6.0  # in the average, for a pixel to belong to a drawn stroke
_EXTRA_REPEAT_SHARE = 0.3  # of the frames, in which a drawn pixel repeats and others do not
_MIN_STROKE_PIXELS = 5  # in one stroke
_MIN_DRAWN_PIXELS = 20  # in a word or a scale bar
_REPEAT_FALSE_ALARM = 1e-3  # the chance that a good pixel repeats its value so often
_MAX_DRAWN_SHARE = 0.15  # of a plane
_TEXT_MARGIN = 2  # pixels around a stroke that belong to the text
_TEXT_REACH = 32  # pixels from a stroke, within which more letters are sought
_MIN_RATIOS = 4  # defects, to measure how their offsets have scaled
_WING_SIGMAS = 4  # by which the wings of a spot exceed the noise
_MAX_CORNER_SHARE = 0.4  # of the sides' height; higher corners mean a broad hump
_MAX_LONE_WING = 0.25  # of a hot pixel's height
_MIN_WINGLESS_SHARE = 0.75  # of dense peaks, for them to be hot pixels and not stars
_SCALE_SIGMAS = 3  # standard errors by which a frame's factor must differ from 1


def contrasts_at(
    frames: Array | list[Array], rows: Array, cols: Array, step: int = 1, is_bad: Mask | None = None
) -> Floats:
    """Return the contrast of some pixels to the middle two of their four nearest neighbours.

    `frames` is (frames, H, W) or a list of frames, of any real dtype, and the result is (frames,
    N). Pixels that are marked in `is_bad`, (H, W), do not serve as neighbours.
    """
    steps, (height, width) = step * _STEPS[: 4 if is_bad is None else None], frames[0].shape
    down = mirrored(rows[:, None] + steps[:, 0], height)
    across = mirrored(cols[:, None] + steps[:, 1], width)
    if is_bad is not None:
        nearest = np.argsort(is_bad[down, across], axis=1, kind="stable")[:, :4]
        down, across = (np.take_along_axis(at, nearest, axis=1) for at in (down, across))
    places = np.vstack([rows, down.T]), np.vstack([cols, across.T])
    values = frames[:, *places] if isinstance(frames, np.ndarray) else [f[places] for f in frames]
    centre, *beside = np.array(values, float).swapaxes(0, 1)
    with np.errstate(invalid="ignore", over="ignore"):
        contrasts: Floats = centre - middle_of_four(*beside)
    return contrasts


def offset_scales(contrasts: Floats, offsets: Floats) -> tuple[Floats, Floats]:
    """Return the factor by which the offsets have grown in each frame, and its standard error.

    The factor is 1 unless the frame shows otherwise. `contrasts`, (frames, N), are from
    `contrasts_at`. None of the `offsets`, (N,), is 0.
    """
    if len(offsets) < _MIN_RATIOS:
        return np.ones(len(contrasts)), np.full(len(contrasts), np.inf)
    ratios = np.nan_to_num(contrasts / offsets, nan=1).clip(-1e6, 1e6)
    scales = np.median(ratios, axis=1)
    errors = (
        MAD_TO_MEDIAN_ERROR
        * np.median(np.abs(ratios - scales[:, None]), axis=1)
        / len(offsets) ** 0.5
    )
    return np.where(np.abs(scales - 1) > _SCALE_SIGMAS * errors, scales.clip(0), 1), errors


def contrasts_and_wings(patches: Floats) -> tuple[Floats, Floats]:
    """Return each centre's contrast to its four neighbours, and the sorted heights of those.

    The heights have shape ``(N, 4)``, and are relative to the contrast. Light spreads into the
    neighbours of a peak, and a defect does not. `patches` is (N, 5, 5). NaN counts as the
    background.
    """
    background = known_medians(patches.reshape(-1, 25))
    sides = np.nan_to_num(patches[:, *_SIDES] - background[:, None])
    beyond = np.nan_to_num(patches[:, *_BEYOND] - background[:, None])
    beside = middle_of_four(*sides.T)
    contrasts = patches[:, 2, 2] - background - beside
    with np.errstate(invalid="ignore", divide="ignore"):
        return contrasts, np.sort(
            (sides - middle_of_four(*beyond.T)[:, None]) / contrasts[:, None], axis=1
        )


def tops_of_spots(mean: Floats, floor: NoiseFloor, is_hot: Mask) -> Array:
    """Return the sites of those hot pixels that have the light of a sharp spot on all four sides.

    In the `mean` of some frames, the spots of a still scene are as sharp as in each. `floor` is its
    noise.
    """
    sites = np.flatnonzero(is_hot)
    patches = RawFrames.of(mean[None], is_hot[None]).patches(sites, 2)
    patches[:, 2, 2] = mean.take(sites)
    contrasts, wings = contrasts_and_wings(patches)
    sides, corners, beyond = (
        middle_of_four(*patches[:, *at].T) for at in (_SIDES, _CORNERS, _BEYOND)
    )
    with np.errstate(invalid="ignore"):
        is_lit = (wings[:, 0] > _MIN_SPOT_WING) & (
            wings[:, 0] * contrasts > _WING_SIGMAS * floor.sigma(sides)
        )
        # A warm pixel may lie on a wide hump of the average, whose corners are nearly as high.
        return sites[is_lit & ~(corners - beyond > _MAX_CORNER_SHARE * (sides - beyond))]


def dense_specks(mean: Floats, floor: NoiseFloor) -> Array:
    """Return the sites of strong, isolated pixels in an average, if it has very many of them.

    In one frame they could be photons, so the classifier leaves them. But photons do not recur.
    """
    frames = RawFrames.of_plane(mean)
    if len(sites := screen(frames, floor, _SPECK_SIGMAS)[0]) > DENSE * mean.size:
        contrasts, wings = contrasts_and_wings(frames.patches(sites, 2))
        # Hot pixels have no wings at all, unlike the stars of a crowded field.
        is_lone = (contrasts > 0) & (wings[:, -2] < _MAX_LONE_WING)
        if np.mean(wings[:, -2] < _MIN_SPOT_WING) > _MIN_WINGLESS_SHARE:
            return sites[is_lone]
    return sites[:0]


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
    grown: Mask = ndimage.maximum_filter(marks, 2 * radius + 1)
    return grown


def _in_large_groups(marks: Mask, joined: Mask, min_count: int) -> Mask:
    """Keep the marks of each connected area of `joined` that holds at least `min_count`."""
    labels, count = ndimage.label(joined, np.ones((3, 3)))
    kept: Mask = marks & (np.bincount(labels[marks], minlength=count + 1) >= min_count)[labels]
    return kept
