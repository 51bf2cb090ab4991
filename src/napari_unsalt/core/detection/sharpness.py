"""Whether something is sharper than the scene around it shows that the optics allow.

A defect steps up from one pixel to the next. If the scene has such steps too, and as high, then
light can make them, and one frame proves nothing. These steps are a verdict's *rivals*.
"""

from typing import NamedTuple

import numpy as np

from .._types import Array, Floats, Mask
from .groups import group_labels, touch_another
from .noise_model import NoiseFloor
from .raw import RawFrames
from .windows import known_medians

REACH = 12
_SHARP = 0.7  # of the range of the four pixels across a step; a spot of sigma 1 has up to 0.55
_BEYOND_NOISE = 8.0  # sigmas, which the noise of two pixels and its tail do not reach
_RIVAL, _LONE_RIVAL = 0.35, 0.5  # of a verdict's height; light seldom makes a lone pixel
# Numbers of rivals. A sharp edge makes one for each of its pixels, and a pixel that was missed
# in a track makes four.
_FEW, _SEVERAL, _MANY = 3, 5, 24
_SMALL = 2  # pixels: a hot pixel, or a pair
_TESTED = 5, 40  # the fewest and the most of the highest quarter that speak for a sensor
_CLEAR = 0.4  # the share of those that must have no rivals
_PLAIN = 0.95  # a posterior
_RIDDLED = 0.002  # of the pixels
_MOSTLY, _MOST_RECHECKED = 0.65, 2000  # a share of the verdicts' pixels, and their number
_LONGEST = 80  # pixels; what is longer, and was not taken for a bad line, is no track either
_BATCH = 128  # patches, which fit the cache


class Verdicts(NamedTuple):
    """Groups of touching pixels that a detector has taken."""

    labels: Array  # of each pixel's group
    sizes: Array  # of each group
    peaks: Array  # the site of each group's highest pixel
    heights: Floats  # of that pixel over the good ones around
    posteriors: Floats  # of that pixel
    is_line: Mask  # whether it runs far along a row or a column, as rules on paper do

    @classmethod
    def of(cls, frames: RawFrames, sites: Array, posteriors: Floats) -> "Verdicts":
        """Group some sorted `sites`, which are among the unknown pixels of the `frames`."""
        labels = group_labels(sites, frames.values.shape)
        grounds = known_medians(frames.patches(sites, 2).reshape(len(sites), 25))
        values = (frames.values.take(sites).astype(float) - frames.offset) / frames.unit
        heights = np.nan_to_num(np.abs(values - grounds))
        order, sizes = np.lexsort((heights, labels)), np.bincount(labels)
        highest = order[np.cumsum(sizes) - 1]
        is_line = np.zeros(len(sizes), bool)
        for group in np.flatnonzero(sizes > _LONGEST):
            extents = np.ptp(np.divmod(sites[labels == group], frames.values.shape[2]), axis=1)
            is_line[group] = extents.max() > max(_LONGEST, 20 * extents.min())
        return cls(labels, sizes, sites[highest], heights[highest], posteriors[highest], is_line)


def _count_in(patches: Floats, least: Floats, noise: NoiseFloor) -> Array:
    """Count each patch's steps between rows that are sharp, beyond the noise, and over `least`."""
    is_high = np.abs(patches[:, 2:-1] - patches[:, 1:-2]) > least[:, None, None]
    which, rows, cols = np.unravel_index(np.flatnonzero(is_high), is_high.shape)
    across = patches[which, rows + np.arange(4)[:, None], cols]
    steps, span = np.abs(across[2] - across[1]), np.fmax.reduce(across) - np.fmin.reduce(across)
    is_rival = (steps > _SHARP * span) & (steps > _BEYOND_NOISE * noise.sigma(across[1:3].min(0)))
    return np.bincount(which[is_rival], minlength=len(patches))


def _count_rivals(
    frames: RawFrames, verdicts: Verdicts, chosen: Array, noise: NoiseFloor, share: float
) -> Array:
    """Count the sharp steps around some verdicts that reach a `share` of their height."""
    counts = np.zeros(len(chosen), int)
    for start in range(0, len(chosen), _BATCH):
        some = chosen[start : start + _BATCH]
        patches = frames.patches(verdicts.peaks[some], REACH)
        least = (share * verdicts.heights[some]).clip(0, 1e30).astype(np.float32)
        for turned in (patches, patches.swapaxes(1, 2)):
            counts[start : start + _BATCH] += _count_in(turned, least, noise)
    return counts


class Sensor(NamedTuple):
    """What the verdicts on a sample prove about the sensor, and so how much proof the rest need."""

    has_hot_pixels: bool = False  # whether many of the highest are lone pixels without rivals
    is_riddled: bool = False  # whether those that were missed are rivals everywhere
    is_misread: bool = False  # whether most fail, so that only the plainest count
    is_scene: bool = (
        False  # whether they are dense and lie as no defects would, so that none counts
    )

    @classmethod
    def fit(cls, frames: RawFrames, verdicts: Verdicts, noise: NoiseFloor) -> "Sensor":
        """Fit to the verdicts on a sample, whose pixels are unknown in the `frames`."""
        small = np.flatnonzero(verdicts.sizes <= _SMALL)
        count = np.clip(len(small) // 4, *_TESTED)
        tested = small[np.argsort(-verdicts.heights[small], kind="stable")[:count]]
        clear = np.count_nonzero(_count_rivals(frames, verdicts, tested, noise, _RIVAL) < _FEW)
        has_hot_pixels = bool(clear >= max(_CLEAR * len(tested), _FEW))
        sensor = cls(has_hot_pixels, has_hot_pixels and len(small) > _RIDDLED * frames.values.size)
        if sensor.is_riddled or len(verdicts.labels) > _MOST_RECHECKED:
            return sensor
        # A detector that has mistaken most of what it took is not to be trusted with the rest.
        failed = verdicts.sizes[sensor.are_unproven(frames, verdicts, noise)]
        is_misread = len(failed) >= _FEW and failed.sum() > _MOSTLY * len(verdicts.labels)
        return sensor._replace(is_misread=bool(is_misread))

    def need_proof(self, sites: Array, shape: tuple[int, ...], posteriors: Floats) -> Mask:
        """Tell quickly which of some sorted `sites` could be unproven: most are plain and lone."""
        need: Mask = touch_another(sites, shape) | (posteriors < _PLAIN) | self.is_scene
        return need

    def are_unproven(self, frames: RawFrames, verdicts: Verdicts, noise: NoiseFloor) -> Mask:
        """Tell which of the `verdicts` the scene does not bear out."""
        is_small = verdicts.sizes <= _SMALL
        # Sharp spots are no rivals of a pixel that plainly has no flanks at all.
        is_plain = is_small & (verdicts.posteriors >= _PLAIN) & (not self.is_scene)
        if self.is_misread or self.is_scene:
            return ~is_plain
        is_unproven = np.zeros(len(is_small), bool)
        large = np.flatnonzero(~is_small)
        most = _MANY if self.is_riddled else _SEVERAL
        is_unproven[large] = _count_rivals(frames, verdicts, large, noise, _RIVAL) >= most
        is_unproven |= verdicts.is_line
        small = np.flatnonzero(is_small & ~is_plain)
        most = _MANY if self.has_hot_pixels else _FEW
        is_unproven[small] = _count_rivals(frames, verdicts, small, noise, _LONE_RIVAL) >= most
        return is_unproven
