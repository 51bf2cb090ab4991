"""Finding sensor defects in the average of many frames, where they stand out from the noise."""

from typing import Any

import numpy as np
from scipy import ndimage
from scipy.special import chdtri

from ..._base.types import Array, Floats, Mask
from ..detect.profile.noise_model import NoiseFloor
from ..statistics import middle_of_four
from ..windows import RING, box_sum, shifted

# Unless a comment derives them, these values were tuned on the benchmark images.
_SIGMAS = 5.5  # by which a faint defect must differ from its neighbours
_NOISY_VARIANCE_RATIO = 4.0  # of a noisy pixel to the pixels around it
_MIN_FRAMES = 6  # to estimate a pixel's variance
_CONTRAST_NOISE = 1.06  # sqrt(1 + 1/8): the noise of a pixel minus the mean of eight
_MAX_WINGS = 0.25  # as a share of the contrast; higher wings mean a spot
_MAX_ANISOTROPY = 0.5  # as a share of the contrast; more means a line
_STUCK_FALSE_ALARM = 1e-9  # the chance that a good pixel never changes
_MIN_WING_SHARE = 0.03  # of a pixel's variation that its neighbours share
_WING_SIGMAS = 2.5  # by which that share must exceed chance
_NEIGHBOUR_WEIGHT = 0.6  # how far a noisy neighbour raises the usual variance
_MAX_CORRELATION = 0.6  # with the neighbours; more means a blinking spot
_NOISY_FALSE_ALARM = 1e-5  # the chance that a good pixel shows so high a variance
_MIN_VARIANCE_OVER_SCENE = 0.5  # a pixel's variance over that of the passing scene
_VARIANCE_WINDOW = 9  # the side of the square that gives the usual variance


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


def faint_pixels(mean: Floats, floor: NoiseFloor, sensitivity: float) -> Mask:
    """Mark pixels that differ, even slightly, from flat or evenly sloping surroundings.

    `floor` is the noise of the plane `mean`. The `sensitivity` divides the sigmas that a pixel must
    reach.
    """
    padded = np.pad(mean, 4, "reflect")
    pairs = [(shifted(padded, 4, y, x) + shifted(padded, 4, -y, -x)) / 2 for y, x in RING[:4]]
    ring = np.mean(pairs, axis=0)
    contrast = mean - ring
    # Means over the 16 pixels two steps away, and over the 72 that are two to four steps away.
    outer = shifted(box_sum(padded, 2) - box_sum(padded, 1), 4, 0, 0) / 16
    energy = np.pad(np.nan_to_num(contrast * contrast), 4, "reflect")
    grain = shifted(box_sum(energy, 4) - box_sum(energy, 1), 4, 0, 0) / 72
    sigma = np.maximum(_CONTRAST_NOISE * floor.sigma(ring), np.sqrt(np.maximum(grain, 0)))
    found: Mask = np.abs(contrast) * sensitivity > _SIGMAS * sigma
    # Not the top of a spot.
    found &= (ring - outer) * np.sign(contrast) < _MAX_WINGS * np.abs(contrast)
    found &= np.ptp(pairs, axis=0) < _MAX_ANISOTROPY * np.abs(contrast)  # not on a line
    found[[0, -1]] = found[:, [0, -1]] = False  # at the border, a slope looks like contrast
    return found


def stuck_pixels(repeats: Array, frames: int) -> Mask:
    """Mark pixels that never change while their neighbours do.

    `repeats`, (H, W), counts how often each pixel kept its value from one of the `frames` to the
    next.
    """
    is_constant = repeats == frames - 1
    changing_neighbours = box_sum((~is_constant).view(np.uint8), 1)
    rate = (box_sum(repeats * ~is_constant, 1) + 1) / (changing_neighbours * (frames - 1.0) + 1)
    found: Mask = (
        is_constant & (changing_neighbours >= 3) & (rate ** (frames - 1) < _STUCK_FALSE_ALARM)
    )
    return found


class Scatter:
    """Running sums, over frames, of each pixel's contrast to its four neighbours.

    The scene cancels out of that contrast, even where it moves. A pixel's own noise does not.
    """

    def __init__(self) -> None:
        self.frames = 0
        self._total: Any = 0.0
        self._squares: Any = 0.0
        self._largest: Any = 0.0
        # Sums of the neighbours' level, of its square, and times the contrast.
        self._beside: Any = 0.0
        self._wings: Any = 0.0  # sums of the wings (sides minus corners), and times the contrast

    def add(self, frames: Floats) -> None:
        """Add some more frames, shape ``(N, H, W)``, all on one scale of about unit range."""
        for frame in np.nan_to_num(frames):
            padded = np.pad(frame, 1, "reflect")
            left, right, up, down = (
                shifted(padded, 1, *s) for s in ((0, -1), (0, 1), (-1, 0), (1, 0))
            )
            beside = middle_of_four(left, right, up, down).astype(float)
            contrast = frame - beside
            if not self.frames:
                self._first = contrast, beside
            contrast, beside = contrast - self._first[0], beside - self._first[1]
            self._beside += np.array([beside, beside * beside, beside * contrast])
            corners = sum(shifted(padded, 1, *step) for step in RING if 0 not in step)
            wings = (left + right + up + down - corners) / 4
            self._wings += np.array([wings, wings * contrast])
            self._total, self._squares = self._total + contrast, self._squares + contrast * contrast
            self._largest = np.where(
                np.abs(contrast) > np.abs(self._largest), contrast, self._largest
            )
            self.frames += 1

    def correlation(self) -> Floats:
        """Return how each pixel's contrast correlates with its neighbours, as in a real spot."""
        total, squares, products = self._beside
        spreads = (squares - total**2 / self.frames) * (
            self._squares - self._total**2 / self.frames
        )
        return (products - total * self._total / self.frames) / np.sqrt(np.abs(spreads) + 1e-60)

    def variance_beside(self) -> Floats:
        """Return the variance over time of each pixel's neighbours. A moving scene raises it."""
        total, squares, _ = self._beside
        variance: Floats = (squares - total**2 / self.frames) / (self.frames - 1)
        return variance

    def has_wings(self, noise: Floats) -> Mask:
        """Mark where the neighbours rise with the pixel. `noise` is the usual variance."""
        total, products = self._wings
        energy = np.maximum(self._squares - self._total**2 / self.frames, 0)
        shared = np.abs(products - total * self._total / self.frames)
        winged: Mask = (shared > _MIN_WING_SHARE * energy) & (
            shared > _WING_SIGMAS * np.sqrt(noise * energy)
        )
        return winged

    def variance(self) -> Floats:
        """Return each pixel's variance over time, without one outlier such as a cosmic ray."""
        count = self.frames - 1
        variances = [
            (self._squares - outlier * outlier - (self._total - outlier) ** 2 / count) / (count - 1)
            for outlier in (self._largest, 0)  # contrasts are relative to the first frame
        ]
        return np.maximum(np.minimum(*variances), 0)


def noisy_pixels(scatter: Scatter, sensitivity: float) -> Mask:
    """Mark blinking and noisy pixels: their variance is far above that of their neighbours.

    It takes six frames. At a `sensitivity` of 1, twice the usual sigma will do, if there are enough
    frames to be sure of it.
    """
    if scatter.frames < _MIN_FRAMES:
        return np.zeros((1, 1), bool)
    variance, degrees_of_freedom = scatter.variance(), scatter.frames - 2
    typical = float(np.median(variance)) or float(variance.mean())
    # Where real objects blink, the neighbouring pixels vary too.
    padded = np.pad(variance, 1, "reflect")
    beside = np.sort([shifted(padded, 1, *step) for step in RING], axis=0)[-2]
    wide = (
        np.exp(ndimage.uniform_filter(np.log(variance + typical / 4 + 1e-30), _VARIANCE_WINDOW))
        - typical / 4
    )
    usual = np.maximum(np.maximum(wide, _NEIGHBOUR_WEIGHT * beside), typical / 2)
    chance_ratio = chdtri(degrees_of_freedom, _NOISY_FALSE_ALARM) / chdtri(degrees_of_freedom, 0.5)
    found: Mask = variance > usual * max(chance_ratio, _NOISY_VARIANCE_RATIO) / sensitivity + 1e-12
    found &= variance > _MIN_VARIANCE_OVER_SCENE * scatter.variance_beside()
    found &= ~scatter.has_wings(np.minimum(usual, beside))
    return found & (np.abs(scatter.correlation()) < _MAX_CORRELATION + 2 / scatter.frames)
