"""Using a sensor's pattern of defects as a fingerprint: whether an image shows it, and where."""

from typing import NamedTuple

import numpy as np
import scipy
from scipy.special import bdtrc, ndtr

from ..._base.types import Array, Floats
from ..statistics import MAD_TO_SIGMA, middle_of_four
from ..windows import mirrored, shifted
from .contrasts import contrasts_at, offset_scales

# Unless a comment derives them, these values were tuned on the benchmark images.
_COMPARED = 200  # how many of the largest defects are looked for
# Offsets from a defect, at which the noise and the texture of the scene are measured.
_CONTROLS = np.array([(y, x) for y in (-6, -3, 0, 3, 6) for x in (-6, -3, 0, 3, 6) if y and x])
_VISIBLE_SIGMAS = 2.5  # from which a defect counts as seen
_OBVIOUS_SIGMAS = 6.0  # from which a defect could not be missed
_MIN_OBVIOUS = 3  # defects, for their absence to rule a camera out
_MIN_POOLED = 20  # defects, to test their mean contrast
_MIN_FALSE_RATE = 0.006  # the chance that Gaussian noise exceeds `_VISIBLE_SIGMAS`
_MAX_SIGMAS = 5.0  # so that one bright spot cannot outweigh many faint defects
_SCALE_FALSE_ALARM = 1e-6  # the fitted scale is used only for a match this certain
_HARMONIC_TO_SIGMA = 1.5  # turns a harmonic mean of contrasts into about their sigma
_NOISE_WINDOW = 9  # the side of the square in which that mean is taken
_MAX_WEIGHT = 2  # of a defect in the matched filter, relative to the median one


class Evidence(NamedTuple):
    """How well an image agrees with a list of defects."""

    chance: float  # of seeing so many of them if they were not there
    scale: float  # of their offsets in the image; 1 if unknown
    is_contradicted: bool  # whether most of the defects that should be obvious are missing


def compare(plane: Array, rows: Array, cols: Array, offsets: Floats, step: int) -> Evidence:
    """Look for some defects in a plane.

    Their `rows`, `cols` and `offsets` are (N,).
    """
    chosen = np.argsort(-np.abs(offsets), kind="stable")[
        : min(np.count_nonzero(offsets), _COMPARED)
    ]
    if not len(chosen):
        return Evidence(1.0, 1.0, False)
    rows, cols, offsets = rows[chosen], cols[chosen], offsets[chosen]
    down = mirrored(rows + np.append(0, _CONTROLS[:, 0])[:, None], len(plane))
    across = mirrored(cols + np.append(0, _CONTROLS[:, 1])[:, None], plane.shape[1])
    contrasts = contrasts_at([plane], down.ravel(), across.ravel(), step).reshape(down.shape)
    contrasts = np.nan_to_num(contrasts, posinf=0, neginf=0) * np.sign(offsets)
    sizes = np.abs(contrasts[1:])
    smallest_step = sizes[sizes > 0].min(initial=np.abs(offsets).min())  # one count, in coarse data
    sigmas = np.maximum(MAD_TO_SIGMA * np.median(sizes, axis=0), 0.5 * smallest_step)
    heights, is_visible = np.abs(offsets) / sigmas, contrasts > _VISIBLE_SIGMAS * sigmas
    # A bright image may hide all but the largest defects, so test the largest k for every k.
    order = np.argsort(-heights, kind="stable")
    visible, tried = np.cumsum(is_visible[0, order]), np.arange(1, len(order) + 1)
    chances = bdtrc(visible - 1, tried, max(float(is_visible[1:].mean()), _MIN_FALSE_RATE))
    best = int(np.argmin(np.where(visible >= 0.5 * tried, chances, 1)))
    chance = chances[best] * (1 + np.log(len(order))) if visible[best] >= 0.5 * tried[best] else 1.0
    # Defects that are too faint to show one by one, as along a line, may do so together.
    clipped = (contrasts / sigmas).clip(-_VISIBLE_SIGMAS, _VISIBLE_SIGMAS)
    excess = clipped[0].mean() - clipped[1:].mean()
    if len(order) >= _MIN_POOLED and excess > 0.5 * np.minimum(heights, _VISIBLE_SIGMAS).mean():
        chance = min(chance, ndtr(-excess * len(order) ** 0.5 / max(clipped[1:].std(), 1)))
    warm = order[: best + 1][offsets[order[: best + 1]] > 0]
    (scale,), _ = offset_scales(contrasts[:1, warm], offsets[warm])
    is_obvious = heights * (scale if chance < _SCALE_FALSE_ALARM else 1) > _OBVIOUS_SIGMAS
    is_missing = is_obvious.sum() >= _MIN_OBVIOUS and is_visible[0, is_obvious].mean() < 0.5
    return Evidence(float(chance), float(scale), bool(is_missing))


def standing_out(plane: Floats, step: int) -> Floats:
    """Return each pixel's contrast in local sigmas, clipped to a few.

    The plane has about unit range.
    """
    padded = np.pad(plane, step, "reflect")
    sides = (shifted(padded, step, *at) for at in ((0, step), (0, -step), (step, 0), (-step, 0)))
    contrasts = np.nan_to_num(plane - middle_of_four(*sides))
    sizes = np.abs(contrasts)
    finest = sizes[sizes > 0].min(initial=1)
    # A harmonic mean, which the defects themselves do not raise.
    usual = np.float32(max(np.median(sizes[::3, ::3]), finest))
    sigmas = _HARMONIC_TO_SIGMA * (
        1 / scipy.ndimage.uniform_filter(1 / (sizes + usual), _NOISE_WINDOW) - usual
    )
    heights: Floats = (contrasts / np.maximum(sigmas, 0.5 * finest)).clip(-_MAX_SIGMAS, _MAX_SIGMAS)
    return heights


def best_place(heights: Floats, pattern: Floats) -> tuple[int, int]:
    """Return the corner at which an image fits a larger pattern best, by a matched filter.

    `heights`, (h, w), is from `standing_out`. `pattern`, (H, W), holds a sensor's offsets, and 0 at
    its good pixels.
    """
    typical = np.median(np.abs(pattern[pattern != 0]))
    weights = (pattern / typical).clip(-_MAX_WEIGHT, _MAX_WEIGHT)
    shape = [scipy.fft.next_fast_len(length, real=True) for length in pattern.shape]
    spectrum = scipy.fft.rfft2(weights, shape) * np.conj(
        scipy.fft.rfft2(heights - heights.mean(), shape)
    )
    (height, width), places = heights.shape, np.subtract(pattern.shape, heights.shape) + 1
    sums = scipy.fft.irfft2(spectrum, shape)[: places[0], : places[1]]
    energy = np.pad(np.square(weights, dtype=float).cumsum(0).cumsum(1), [(1, 0), (1, 0)])
    energy = energy[height:] - energy[:-height]
    scores = sums / np.sqrt(energy[:, width:] - energy[:, :-width] + 1)
    row, col = np.unravel_index(np.argmax(scores), scores.shape)
    return int(row), int(col)
