"""Checking that a detection is sharper than anything the optics produce nearby.

A defect rises from one pixel to the next. If the scene around it has equally sharp and high steps,
then light can make such steps, and one frame cannot prove a defect. Those are called *similar
edges* here.
"""

from typing import NamedTuple

import numpy as np

from ...._base.types import Array, Floats, Mask
from ...raw import RawFrames
from ...windows import known_medians
from ..groups import group_labels, touch_another
from ..profile.noise_model import NoiseFloor

# Unless a comment derives them, these values were tuned on the benchmark images.
REACH = 12  # pixels; the radius in which similar edges are counted
_SHARP_STEP = 0.7  # of the range of four pixels across it; a spot of sigma 1 has up to 0.55
_EDGE_SIGMAS = 8.0  # which the difference of two noisy pixels does not reach
_SIMILAR_HEIGHT = 0.35  # the share of a detection's height that a similar edge has
_SIMILAR_HEIGHT_LONE = 0.5  # the same for an isolated pixel, which light seldom makes
# Limits on the number of similar edges. A real edge adds one for each of its pixels, and a pixel
# that was missed in a track adds four. This one is for isolated pixels.
_FEW_EDGES = 3
_SEVERAL_EDGES = 5  # for clusters and tracks
_MANY_EDGES = 24  # for either, on a sensor that is known to have hot pixels
_MAX_SMALL_SIZE = 2  # pixels: a hot pixel, or a pair
_TESTED_RANGE = 5, 40  # how many of the highest quarter of the detections are tested
_MIN_CLEAR_SHARE = 0.4  # of those, that must have no similar edges to prove hot pixels
_SURE_POSTERIOR = 0.95  # from which an isolated pixel needs no check
_DENSE_HOT_SHARE = 0.002  # of the pixels, from which hot pixels count as dense
_MAX_FAILED_SHARE = 0.65  # of the detected pixels; if more fail, the detector is unreliable
_MAX_RECHECKED = 2000  # detected pixels; bounds the time of that test
_MAX_TRACK_LENGTH = 80  # pixels, along a row or a column
_BATCH = 128  # patches, which fit the cache
_LINE_ASPECT = 20  # length over width, from which a long group is a line


class Detections(NamedTuple):
    """Groups of touching pixels that a detector has marked."""

    labels: Array  # the group of each pixel
    sizes: Array  # of each group
    peaks: Array  # the site of each group's highest pixel
    heights: Floats  # of that pixel, above the good pixels around it
    posteriors: Floats  # of that pixel
    is_line: Mask  # whether it runs far along a row or a column, as rules on paper do

    @classmethod
    def of(cls, frames: RawFrames, sites: Array, posteriors: Floats) -> "Detections":
        """Group some sorted `sites`, which are among the unknown pixels of the `frames`."""
        labels = group_labels(sites, frames.values.shape)
        backgrounds = known_medians(frames.patches(sites, 2).reshape(len(sites), 25))
        values = (frames.values.take(sites).astype(float) - frames.offset) / frames.unit
        heights = np.nan_to_num(np.abs(values - backgrounds))
        order, sizes = np.lexsort((heights, labels)), np.bincount(labels)
        highest = order[np.cumsum(sizes) - 1]
        is_line = np.zeros(len(sizes), bool)
        for group in np.flatnonzero(sizes > _MAX_TRACK_LENGTH):
            extents = np.ptp(np.divmod(sites[labels == group], frames.values.shape[2]), axis=1)
            is_line[group] = extents.max() > max(_MAX_TRACK_LENGTH, _LINE_ASPECT * extents.min())
        return cls(labels, sizes, sites[highest], heights[highest], posteriors[highest], is_line)


def _count_in(patches: Floats, min_step: Floats, noise: NoiseFloor) -> Array:
    """Count the steps between rows in each patch that are sharp, significant and high enough."""
    is_high = np.abs(patches[:, 2:-1] - patches[:, 1:-2]) > min_step[:, None, None]
    which, rows, cols = np.unravel_index(np.flatnonzero(is_high), is_high.shape)
    across = patches[which, rows + np.arange(4)[:, None], cols]
    steps, span = np.abs(across[2] - across[1]), np.fmax.reduce(across) - np.fmin.reduce(across)
    is_similar = (steps > _SHARP_STEP * span) & (
        steps > _EDGE_SIGMAS * noise.sigma(across[1:3].min(0))
    )
    return np.bincount(which[is_similar], minlength=len(patches))


def _count_similar_edges(
    frames: RawFrames, detections: Detections, chosen: Array, noise: NoiseFloor, share: float
) -> Array:
    """Count the sharp steps around some detections that reach a `share` of their height."""
    counts = np.zeros(len(chosen), int)
    for start in range(0, len(chosen), _BATCH):
        some = chosen[start : start + _BATCH]
        patches = frames.patches(detections.peaks[some], REACH)
        min_step = (share * detections.heights[some]).clip(0, 1e30).astype(np.float32)
        for turned in (patches, patches.swapaxes(1, 2)):
            counts[start : start + _BATCH] += _count_in(turned, min_step, noise)
    return counts


class DetectionCheck(NamedTuple):
    """What a sample's detections show about the sensor, and so how much proof others need."""

    has_hot_pixels: bool = False  # many of the highest are isolated pixels with no similar edges
    # Hot pixels are so dense that missed ones make similar edges everywhere.
    has_dense_hot_pixels: bool = False
    is_unreliable: bool = False  # most detections fail the check, so only the surest count
    is_scene: bool = False  # detections are dense and follow the scene, so none counts

    @classmethod
    def fit(cls, frames: RawFrames, detections: Detections, noise: NoiseFloor) -> "DetectionCheck":
        """Fit to the detections in a sample. Their pixels must be unknown in `frames`."""
        small = np.flatnonzero(detections.sizes <= _MAX_SMALL_SIZE)
        count = np.clip(len(small) // 4, *_TESTED_RANGE)
        tested = small[np.argsort(-detections.heights[small], kind="stable")[:count]]
        clear = np.count_nonzero(
            _count_similar_edges(frames, detections, tested, noise, _SIMILAR_HEIGHT) < _FEW_EDGES
        )
        has_hot_pixels = bool(clear >= max(_MIN_CLEAR_SHARE * len(tested), _FEW_EDGES))
        sensor = cls(
            has_hot_pixels, has_hot_pixels and len(small) > _DENSE_HOT_SHARE * frames.values.size
        )
        if sensor.has_dense_hot_pixels or len(detections.labels) > _MAX_RECHECKED:
            return sensor
        # If most detections were mistaken, do not trust the rest either.
        failed = detections.sizes[sensor.are_unproven(frames, detections, noise)]
        is_misread = len(failed) >= _FEW_EDGES and failed.sum() > _MAX_FAILED_SHARE * len(
            detections.labels
        )
        return sensor._replace(is_unreliable=bool(is_misread))

    def need_proof(self, sites: Array, shape: tuple[int, ...], posteriors: Floats) -> Mask:
        """Tell quickly which sorted `sites` need the check. Sure, isolated pixels do not."""
        need: Mask = touch_another(sites, shape) | (posteriors < _SURE_POSTERIOR) | self.is_scene
        return need

    def are_unproven(self, frames: RawFrames, detections: Detections, noise: NoiseFloor) -> Mask:
        """Tell which of the `detections` fail the check."""
        is_small = detections.sizes <= _MAX_SMALL_SIZE
        # Sharp spots nearby do not count against a pixel that clearly has no wings.
        is_sure = is_small & (detections.posteriors >= _SURE_POSTERIOR) & (not self.is_scene)
        if self.is_unreliable or self.is_scene:
            return ~is_sure
        is_unproven = np.zeros(len(is_small), bool)
        large = np.flatnonzero(~is_small)
        limit = _MANY_EDGES if self.has_dense_hot_pixels else _SEVERAL_EDGES
        is_unproven[large] = (
            _count_similar_edges(frames, detections, large, noise, _SIMILAR_HEIGHT) >= limit
        )
        is_unproven |= detections.is_line
        small = np.flatnonzero(is_small & ~is_sure)
        limit = _MANY_EDGES if self.has_hot_pixels else _FEW_EDGES
        is_unproven[small] = (
            _count_similar_edges(frames, detections, small, noise, _SIMILAR_HEIGHT_LONE) >= limit
        )
        return is_unproven
