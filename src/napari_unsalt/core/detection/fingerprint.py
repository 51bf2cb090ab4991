"""A sensor's pattern of defects as its fingerprint: whether an image shows it, and where."""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage
from scipy.special import bdtrc, ndtr

from .._types import Array, Floats
from .sensor import lifts_at, middle_of_four, offset_scales
from .windows import mirrored, shifted

_COMPARED = 200  # the largest defects
# Places around a defect, which show the noise and the grain of the scene there.
_CONTROLS = np.array([(y, x) for y in (-6, -3, 0, 3, 6) for x in (-6, -3, 0, 3, 6) if y and x])
_SHOWS, _PLAIN = 2.5, 6.0  # sigmas: that count as a sign of a defect, and that none could hide
_FEWEST_PLAIN, _FEWEST_POOLED = 3, 20
_RAREST_SIGN = 0.006  # the chance of a sign in Gaussian noise
_CLIP = 5.0  # sigmas; a bright spot must not outweigh many faint defects


class Evidence(NamedTuple):
    """What an image says of a list of defects."""

    chance: float  # that so many of them would show if they were not there
    scale: float  # of their offsets in the image; 1 if it does not tell
    is_contradicted: bool  # whether most of those that should be plain to see are missing


def compare(plane: Array, rows: Array, cols: Array, offsets: Floats, step: int) -> Evidence:
    """Look for some defects in a plane.

    Parameters
    ----------
    plane : array, shape (H, W)
    rows, cols, offsets : array, shape (N,)
        Of the defects.
    step : int
        2 in a colour mosaic, and else 1.
    """
    chosen = np.argsort(-np.abs(offsets), kind="stable")[
        : min(np.count_nonzero(offsets), _COMPARED)
    ]
    if not len(chosen):
        return Evidence(1.0, 1.0, False)
    rows, cols, offsets = rows[chosen], cols[chosen], offsets[chosen]
    down = mirrored(rows + np.append(0, _CONTROLS[:, 0])[:, None], len(plane))
    across = mirrored(cols + np.append(0, _CONTROLS[:, 1])[:, None], plane.shape[1])
    lifts = lifts_at([plane], down.ravel(), across.ravel(), step).reshape(down.shape)
    lifts = np.nan_to_num(lifts, posinf=0, neginf=0) * np.sign(offsets)
    sizes = np.abs(lifts[1:])
    finest = sizes[sizes > 0].min(initial=np.abs(offsets).min())  # one count, in coarse data
    sigmas = np.maximum(1.48 * np.median(sizes, axis=0), 0.5 * finest)
    heights, signs = np.abs(offsets) / sigmas, lifts > _SHOWS * sigmas
    # The image may be too bright for all but the largest, so each number of those is tried.
    order = np.argsort(-heights, kind="stable")
    shown, tried = np.cumsum(signs[0, order]), np.arange(1, len(order) + 1)
    chances = bdtrc(shown - 1, tried, max(float(signs[1:].mean()), _RAREST_SIGN))
    best = int(np.argmin(np.where(shown >= 0.5 * tried, chances, 1)))
    chance = chances[best] * (1 + np.log(len(order))) if shown[best] >= 0.5 * tried[best] else 1.0
    # Defects that are too faint to show one by one, as along a line, may do so together.
    clipped = (lifts / sigmas).clip(-_SHOWS, _SHOWS)
    excess = clipped[0].mean() - clipped[1:].mean()
    if len(order) >= _FEWEST_POOLED and excess > 0.5 * np.minimum(heights, _SHOWS).mean():
        chance = min(chance, ndtr(-excess * len(order) ** 0.5 / max(clipped[1:].std(), 1)))
    warm = order[: best + 1][offsets[order[: best + 1]] > 0]
    (scale,), _ = offset_scales(lifts[:1, warm], offsets[warm])
    is_plain = heights * (scale if chance < 1e-6 else 1) > _PLAIN
    is_missing = is_plain.sum() >= _FEWEST_PLAIN and signs[0, is_plain].mean() < 0.5
    return Evidence(float(chance), float(scale), bool(is_missing))


def standing_out(plane: Floats, step: int) -> Floats:
    """Return how many local sigmas each pixel lies above those beside it, up to a few.

    Parameters
    ----------
    plane : float32 array, shape (H, W)
        Of about unit range, with NaN at pixels to ignore.
    step : int
        2 in a colour mosaic, and else 1.
    """
    padded = np.pad(plane, step, "reflect")
    sides = (shifted(padded, step, *at) for at in ((0, step), (0, -step), (step, 0), (-step, 0)))
    lifts = np.nan_to_num(plane - middle_of_four(*sides))
    sizes = np.abs(lifts)
    finest = sizes[sizes > 0].min(initial=1)
    # A harmonic mean, which the defects themselves do not raise.
    usual = np.float32(max(np.median(sizes[::3, ::3]), finest))
    sigmas = 1.5 * (1 / ndimage.uniform_filter(1 / (sizes + usual), 9) - usual)
    heights: Floats = (lifts / np.maximum(sigmas, 0.5 * finest)).clip(-_CLIP, _CLIP)
    return heights


def best_place(heights: Floats, pattern: Floats) -> tuple[int, int]:
    """Return the corner at which an image fits a larger pattern best, by a matched filter.

    Parameters
    ----------
    heights : float32 array, shape (h, w)
        From `standing_out`.
    pattern : float32 array, shape (H, W)
        The offsets of a sensor, and 0 at its good pixels.
    """
    typical = np.median(np.abs(pattern[pattern != 0]))
    weights = (pattern / typical).clip(-2, 2)
    shape = [fft.next_fast_len(length, real=True) for length in pattern.shape]
    spectrum = fft.rfft2(weights, shape) * np.conj(fft.rfft2(heights - heights.mean(), shape))
    (height, width), places = heights.shape, np.subtract(pattern.shape, heights.shape) + 1
    sums = fft.irfft2(spectrum, shape)[: places[0], : places[1]]
    energy = np.pad(np.square(weights, dtype=float).cumsum(0).cumsum(1), [(1, 0), (1, 0)])
    energy = energy[height:] - energy[:-height]
    scores = sums / np.sqrt(energy[:, width:] - energy[:, :-width] + 1)
    row, col = np.unravel_index(np.argmax(scores), scores.shape)
    return int(row), int(col)
