"""Sensor defects in the average of many frames, where noise has shrunk and they have not."""

from typing import Any

import numpy as np
from scipy import ndimage
from scipy.special import chdtri

from .._types import Array, Floats, Mask
from .lines import bad_rows as bad_rows  # it was released here
from .noise_model import NoiseFloor
from .sensor import middle_of_four
from .windows import RING, box_sum, shifted

_SIGMAS = 5.5
_NOISY = 4.0  # times the usual variance
_FEWEST_FRAMES = 6


def middle_mean(frames: Array) -> Floats:
    """Average over the first axis, less the highest and lowest quarter; NaN counts as high.

    Parameters
    ----------
    frames : array, shape (N, H, W)
        Of any real dtype.
    """
    cut, (spare, *ordered) = (len(frames) + 1) // 4, np.concatenate([frames[:1], frames])
    # An odd-even sort of whole planes is many times as fast as sorting each pixel's few values.
    for sweep in range(len(ordered)):
        for k in range(sweep % 2, len(ordered) - 1, 2):
            a, b = ordered[k : k + 2]
            ordered[k], spare = np.fmin(a, b, out=spare), a
            np.maximum(a, b, out=b)
    middle = ordered[cut : len(frames) - cut]
    mean: Floats = np.mean(middle, axis=0, dtype=np.result_type(frames.dtype, np.float32))
    return mean


def faint_pixels(mean: Floats, floor: NoiseFloor, sensitivity: float) -> Mask:
    """Mark pixels that stand off from level or sloping surroundings, even by little.

    Parameters
    ----------
    mean : float array, shape (H, W)
        With NaN at pixels to ignore.
    floor : NoiseFloor
        In its units.
    sensitivity : float
        Divides the sigmas that a pixel must reach.
    """
    padded = np.pad(mean, 4, "reflect")
    pairs = [(shifted(padded, 4, y, x) + shifted(padded, 4, -y, -x)) / 2 for y, x in RING[:4]]
    ring = np.mean(pairs, axis=0)
    lift = mean - ring
    outer = shifted(box_sum(padded, 2) - box_sum(padded, 1), 4, 0, 0) / 16
    energy = np.pad(np.nan_to_num(lift * lift), 4, "reflect")
    grain = shifted(box_sum(energy, 4) - box_sum(energy, 1), 4, 0, 0) / 72
    sigma = np.maximum(1.06 * floor.sigma(ring), np.sqrt(np.maximum(grain, 0)))
    found: Mask = np.abs(lift) * sensitivity > _SIGMAS * sigma
    found &= (ring - outer) * np.sign(lift) < 0.25 * np.abs(lift)  # not the top of a spot
    found &= np.ptp(pairs, axis=0) < 0.5 * np.abs(lift)  # not on a line
    found[[0, -1]] = found[:, [0, -1]] = False  # a slope would pass for a lift
    return found


def stuck_pixels(repeats: Array, frames: int) -> Mask:
    """Mark pixels that never change while their neighbours do.

    Parameters
    ----------
    repeats : int array, shape (H, W)
        How often each pixel had the same value in two frames running.
    frames : int
        How many there were.
    """
    still = repeats == frames - 1
    lively = box_sum((~still).view(np.uint8), 1)
    rate = (box_sum(repeats * ~still, 1) + 1) / (lively * (frames - 1.0) + 1)
    found: Mask = still & (lively >= 3) & (rate ** (frames - 1) < 1e-9)
    return found


class Scatter:
    """Sums, over the frames, of how far each pixel lies from the four beside it.

    The scene cancels in that difference, even where it moves, and a pixel's own noise does not.
    """

    def __init__(self) -> None:
        self.frames = 0
        self._total: Any = 0.0
        self._squares: Any = 0.0
        self._largest: Any = 0.0
        self._beside: Any = 0.0  # the sums of the four, of their squares, and times the lift
        self._wings: Any = 0.0  # the sums of how far the four top the corners, and times the lift

    def add(self, frames: Floats) -> None:
        """Add some more frames, shape ``(N, H, W)``, all on one scale of about unit range."""
        for frame in np.nan_to_num(frames):
            padded = np.pad(frame, 1, "reflect")
            left, right, up, down = (
                shifted(padded, 1, *s) for s in ((0, -1), (0, 1), (-1, 0), (1, 0))
            )
            beside = middle_of_four(left, right, up, down).astype(float)
            lift = frame - beside
            if not self.frames:
                self._first = lift, beside
            lift, beside = lift - self._first[0], beside - self._first[1]
            self._beside += np.array([beside, beside * beside, beside * lift])
            corners = sum(shifted(padded, 1, *step) for step in RING if 0 not in step)
            wings = (left + right + up + down - corners) / 4
            self._wings += np.array([wings, wings * lift])
            self._total, self._squares = self._total + lift, self._squares + lift * lift
            self._largest = np.where(np.abs(lift) > np.abs(self._largest), lift, self._largest)
            self.frames += 1

    def correlation(self) -> Floats:
        """Return how each pixel's lift goes with the four beside it, as it does in a real spot."""
        total, squares, products = self._beside
        spreads = (squares - total**2 / self.frames) * (
            self._squares - self._total**2 / self.frames
        )
        return (products - total * self._total / self.frames) / np.sqrt(np.abs(spreads) + 1e-60)

    def variance_beside(self) -> Floats:
        """Return the variance over time of the pixels beside each, which a passing scene raises."""
        total, squares, _ = self._beside
        variance: Floats = (squares - total**2 / self.frames) / (self.frames - 1)
        return variance

    def has_wings(self, noise: Floats) -> Mask:
        """Tell where the pixels beside rise with the lift, given the variance of a usual lift."""
        total, products = self._wings
        energy = np.maximum(self._squares - self._total**2 / self.frames, 0)
        shared = np.abs(products - total * self._total / self.frames)
        winged: Mask = (shared > 0.03 * energy) & (shared > 2.5 * np.sqrt(noise * energy))
        return winged

    def variance(self) -> Floats:
        """Return each pixel's variance over time, less its one wildest value: that may be a hit."""
        count = self.frames - 1
        without = [
            (self._squares - one * one - (self._total - one) ** 2 / count) / (count - 1)
            for one in (self._largest, 0)  # the first frame's lift is 0
        ]
        return np.maximum(np.minimum(*without), 0)


def noisy_pixels(scatter: Scatter, sensitivity: float) -> Mask:
    """Mark blinking and noisy pixels: their variance is far above that of the pixels around.

    Parameters
    ----------
    scatter : Scatter
        Of at least six frames, or else none is marked.
    sensitivity : float
        At 1, twice the usual sigma will do, if there are enough frames to be sure of it.
    """
    if scatter.frames < _FEWEST_FRAMES:
        return np.zeros((1, 1), bool)
    variance, freedom = scatter.variance(), scatter.frames - 2
    typical = float(np.median(variance)) or float(variance.mean())
    # Where real things blink, the pixels beside are lively too.
    padded = np.pad(variance, 1, "reflect")
    beside = np.sort([shifted(padded, 1, *step) for step in RING], axis=0)[6]
    wide = np.exp(ndimage.uniform_filter(np.log(variance + typical / 4 + 1e-30), 9)) - typical / 4
    usual = np.maximum(np.maximum(wide, 0.6 * beside), typical / 2)
    chance = chdtri(freedom, 1e-5) / chdtri(freedom, 0.5)
    found: Mask = variance > usual * max(chance, _NOISY) / sensitivity + 1e-12
    found &= variance > 0.5 * scatter.variance_beside()
    found &= ~scatter.has_wings(np.minimum(usual, beside))
    return found & (np.abs(scatter.correlation()) < 0.6 + 2 / scatter.frames)
