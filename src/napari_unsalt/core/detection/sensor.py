"""Measuring a sensor's defects, and telling them from a scene that stands still."""

import numpy as np
from scipy import ndimage
from scipy.special import bdtrc

from .._kernels.raw import screen
from .._types import Array, Floats, Mask
from .dense_check import DENSE
from .noise_model import NoiseFloor
from .raw import RawFrames
from .windows import known_medians, mirrored, patches_at

# The steps to the pixels within three of one, the nearest first, and each beside its opposite.
_HALF = sorted(
    ((dy, dx) for dy in range(4) for dx in range(-3, 4) if (dy, dx) > (0, 0)),
    key=lambda step: np.hypot(*step),
)
_STEPS = np.array([(sign * dy, sign * dx) for dy, dx in _HALF for sign in (1, -1)])
# Rows and columns in a patch of 5 x 5.
_SIDES, _BEYOND = ([1, 2, 2, 3], [2, 1, 3, 2]), ([0, 2, 2, 4], [2, 0, 4, 2])
_CORNERS = [1, 1, 3, 3], [1, 3, 1, 3]
_LEAST_WING = 0.04  # of a peak's height; a Gaussian of sigma 0.4 has 0.044
_SPECK = 10.0  # sigmas of the average
_STROKE = 6.0  # sigmas of the average, by which a drawn stroke stands out
_REPEATING = 0.3  # a drawn pixel repeats its value in this share of frames more than others do
_SHORTEST_STROKE, _FEWEST_DRAWN = 5, 20  # pixels
_CHANCE = 1e-3  # that a good pixel repeats itself so often
_MOST_DRAWN = 0.15  # of a plane
_MARGIN = 2  # pixels round a stroke that belong to the text
_WORD = 32  # pixels from a stroke within which more letters are looked for
_FEWEST_RATIOS = 4


def lifts_at(
    frames: Array | list[Array], rows: Array, cols: Array, step: int = 1, is_bad: Mask | None = None
) -> Floats:
    """Return how far some pixels lie above the middle two of the four nearest to each.

    Parameters
    ----------
    frames : array of shape (frames, H, W), or a list of such frames
        Of any real dtype. The result has shape ``(frames, N)``.
    rows, cols : int array, shape (N,)
    step : int
        2 in a colour mosaic, where each pixel is compared with those of its own colour.
    is_bad : bool array, shape (H, W), optional
        Pixels to pass over in the search for the nearest.
    """
    steps, (height, width) = step * _STEPS[: 4 if is_bad is None else None], frames[0].shape
    down = mirrored(rows[:, None] + steps[:, 0], height)
    across = mirrored(cols[:, None] + steps[:, 1], width)
    if is_bad is not None:
        nearest = np.argsort(is_bad[down, across], axis=1, kind="stable")[:, :4]
        down, across = (np.take_along_axis(at, nearest, axis=1) for at in (down, across))
    places = np.vstack([rows, down.T]), np.vstack([cols, across.T])
    values = frames[:, *places] if isinstance(frames, np.ndarray) else [f[places] for f in frames]
    own, *beside = np.array(values, float).swapaxes(0, 1)
    with np.errstate(invalid="ignore", over="ignore"):
        lifts: Floats = own - middle_of_four(*beside)
    return lifts


def middle_of_four(a: Floats, b: Floats, c: Floats, d: Floats) -> Floats:
    """Return the mean of the middle two of four values, which one outlier does not disturb.

    Parameters
    ----------
    a, b, c, d : float arrays
        Of one shape.
    """
    lower = np.maximum(np.minimum(a, b), np.minimum(c, d))
    upper = np.minimum(np.maximum(a, b), np.maximum(c, d))
    middle: Floats = (lower + upper) / 2
    return middle


def offset_scales(lifts: Floats, offsets: Floats) -> tuple[Floats, Floats]:
    """Return the factor by which the offsets have grown in each frame, and its standard error.

    The factor is 1 unless the frame shows otherwise.

    Parameters
    ----------
    lifts : array, shape (frames, N)
        From `lifts_at`, at some defects.
    offsets : array, shape (N,)
        Of those defects; none is 0.
    """
    if len(offsets) < _FEWEST_RATIOS:
        return np.ones(len(lifts)), np.full(len(lifts), np.inf)
    ratios = np.nan_to_num(lifts / offsets, nan=1).clip(-1e6, 1e6)
    scales = np.median(ratios, axis=1)
    errors = 1.86 * np.median(np.abs(ratios - scales[:, None]), axis=1) / len(offsets) ** 0.5
    return np.where(np.abs(scales - 1) > 3 * errors, scales.clip(0), 1), errors


def lifts_and_wings(patches: Floats) -> tuple[Floats, Floats]:
    """Return how far each centre tops the four beside it; and, sorted, how far those rise with it.

    The second has shape ``(N, 4)``, and is a share of the first. Light spreads to the pixels
    beside a peak, and a defect does not.

    Parameters
    ----------
    patches : float32 array, shape (N, 5, 5)
        With NaN where unknown, which counts as the ground.
    """
    ground = known_medians(patches.reshape(-1, 25))
    sides = np.nan_to_num(patches[:, *_SIDES] - ground[:, None])
    beyond = np.nan_to_num(patches[:, *_BEYOND] - ground[:, None])
    beside = middle_of_four(*sides.T)
    lifts = patches[:, 2, 2] - ground - beside
    with np.errstate(invalid="ignore", divide="ignore"):
        return lifts, np.sort((sides - middle_of_four(*beyond.T)[:, None]) / lifts[:, None], axis=1)


def tops_of_spots(mean: Floats, floor: NoiseFloor, is_hot: Mask) -> Array:
    """Return the sites of those hot pixels that have the light of a sharp spot on all four sides.

    Parameters
    ----------
    mean : float32 array, shape (H, W)
        An average of frames, in which the spots of a still scene are as sharp as in each.
    floor : NoiseFloor
        In its units.
    is_hot : bool array, shape (H, W)
    """
    sites = np.flatnonzero(is_hot)
    patches = RawFrames.of(mean[None], is_hot[None]).patches(sites, 2)
    patches[:, 2, 2] = mean.take(sites)
    lifts, wings = lifts_and_wings(patches)
    sides, corners, beyond = (
        middle_of_four(*patches[:, *at].T) for at in (_SIDES, _CORNERS, _BEYOND)
    )
    with np.errstate(invalid="ignore"):
        is_lit = (wings[:, 0] > _LEAST_WING) & (wings[:, 0] * lifts > 4 * floor.sigma(sides))
        # A warm pixel may lie on a wide hump of the average, whose corners are nearly as high.
        return sites[is_lit & ~(corners - beyond > 0.4 * (sides - beyond))]


def dense_specks(mean: Floats, floor: NoiseFloor) -> Array:
    """Return the sites of strong, lone pixels in an average, if it is strewn with them.

    In one frame they could be photons, and the classifier leaves them. But photons do not recur.

    Parameters
    ----------
    mean : float32 array, shape (H, W)
        With NaN at pixels to ignore.
    floor : NoiseFloor
        In its units.
    """
    frames = RawFrames.of_plane(mean)
    if len(sites := screen(frames, floor, _SPECK)[0]) > DENSE * mean.size:
        lifts, wings = lifts_and_wings(frames.patches(sites, 2))
        # They have no flanks at all, as the stars of a crowded field have.
        is_lone = (lifts > 0) & (wings[:, -2] < 0.25)
        if np.mean(wings[:, -2] < _LEAST_WING) > 0.75:
            return sites[is_lone]
    return sites[:0]


def drawn_areas(mean: Floats, floor: NoiseFloor, frames: list[Array], repeats: Array) -> Mask:
    """Mark burnt-in text and scale bars, with a margin: strokes that keep their exact value.

    Parameters
    ----------
    mean : float32 array, shape (H, W)
        The average of the `frames`, with NaN at pixels to ignore.
    floor : NoiseFloor
        Of the average, in its units.
    frames : list of arrays, shape (H, W)
    repeats : int array, shape (H, W)
        In how many of them each pixel has the value that it had in the one before.
    """
    pairs, usual = len(frames) - 1, float(np.mean(repeats[::4, ::4]))
    chances = bdtrc(np.arange(pairs + 1) - 1, pairs, usual / max(pairs, 1))
    is_telling = (chances < _CHANCE) & (np.arange(pairs + 1) > usual + _REPEATING * pairs)
    strokes: Mask = repeats >= (np.argmax(is_telling) if is_telling.any() else pairs + 1)
    if _FEWEST_DRAWN <= np.count_nonzero(strokes) < _MOST_DRAWN * strokes.size:
        rows, cols = np.nonzero(strokes)
        around = np.sort(patches_at(mean, rows, cols, 2).reshape(-1, 25), axis=1)[:, [6, 18]]
        gaps = np.abs(mean[rows, cols][:, None] - around) / floor.sigma(around)
        strokes[rows, cols] = gaps.max(axis=1) > _STROKE
    else:
        strokes[:] = False
    if np.count_nonzero(strokes) >= _FEWEST_DRAWN:
        # Stuck pixels lie apart, or in clusters that are smaller than a word.
        strokes = _in_large_groups(strokes, strokes, _SHORTEST_STROKE)
        strokes = _in_large_groups(strokes, _grown(strokes, _MARGIN), _FEWEST_DRAWN)
    if np.count_nonzero(strokes) < _FEWEST_DRAWN:
        return np.zeros_like(strokes)
    # The digits of a time stamp change, but they are near those that do not, and in the same ink.
    values, counts = np.unique(frames[-1][strokes], return_counts=True)
    is_inked = np.logical_or.reduce([frame == values[counts.argmax()] for frame in frames])
    if is_inked.mean() > _MOST_DRAWN:  # that is a clipped background, and these are its edges
        return np.zeros_like(strokes)
    is_inked &= _grown(strokes, _WORD)
    letters = _in_large_groups(is_inked, is_inked, _SHORTEST_STROKE)
    return _grown(strokes | (is_inked & _grown(letters, 2 * _MARGIN)), _MARGIN)  # with their dots


def _grown(marks: Mask, radius: int) -> Mask:
    grown: Mask = ndimage.maximum_filter(marks, 2 * radius + 1)
    return grown


def _in_large_groups(marks: Mask, joined: Mask, fewest: int) -> Mask:
    """Keep the marks of which there are the `fewest` or more in one connected area of `joined`."""
    labels, count = ndimage.label(joined, np.ones((3, 3)))
    kept: Mask = marks & (np.bincount(labels[marks], minlength=count + 1) >= fewest)[labels]
    return kept
