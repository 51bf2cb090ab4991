"""Measuring whether a detection is sharper than anything the optics produce nearby.

A defect rises from one pixel to the next. If the scene around it has equally sharp and high steps,
then light can make such steps, and one frame cannot prove a defect. Those are called *similar
edges* here.
"""

from typing import NamedTuple

import numpy as np
import scipy

from ..._base.types import Array, Floats, Mask
from ..raw import RawFrames
from ..windows import known_medians
from .groups import group_labels
from .profile.noise_model import NoiseFloor

# Unless a comment derives them, these values were tuned on the benchmark images.
REACH = 12  # pixels; the radius in which similar edges are counted
_SHARP_STEP = 0.7  # of the range of four pixels across it; a spot of sigma 1 has up to 0.55
_EDGE_SIGMAS = 8.0  # which the difference of two noisy pixels does not reach
_SIMILAR_HEIGHT = 0.35  # the share of a detection's height that a similar edge has
_SIMILAR_HEIGHT_LONE = 0.5  # the same for an isolated pixel, which light seldom makes
_MAX_SMALL_SIZE = 2  # pixels: a hot pixel, or a pair
_MAX_TRACK_LENGTH = 80  # pixels, along a row or a column
_MAX_STEP = 2  # times the height of a line; a higher step counts for no more
_BATCH = 128  # patches, which fit the cache
_LINE_ASPECT = 20  # length over width, from which a long group is a line


class Detections(NamedTuple):
    """Groups of touching pixels that a detector has marked."""

    labels: Array  # the group of each pixel
    sizes: Array  # of each group
    highest: Array  # which pixel is the highest of each group
    peaks: Array  # the site of each group's highest pixel
    heights: Floats  # of that pixel, above the good pixels around it
    is_line: Mask  # whether it runs far along a row or a column, as rules on paper do

    @classmethod
    def of(cls, frames: RawFrames, sites: Array) -> "Detections":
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
        return cls(labels, sizes, highest, sites[highest], heights[highest], is_line)

    @property
    def is_small(self) -> Mask:
        """Whether each is a lone pixel or a pair."""
        return self.sizes <= _MAX_SMALL_SIZE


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


def count_similar_edges(
    frames: RawFrames,
    detections: Detections,
    chosen: Array,
    noise: NoiseFloor,
    strictly: bool = False,
) -> Array:
    """Count the sharp steps around some detections that reach a good share of their height.

    Lower steps count for clusters, and for lone pixels if they are judged `strictly`.
    """
    counts = np.zeros(len(chosen), int)
    for start in range(0, len(chosen), _BATCH):
        some = chosen[start : start + _BATCH]
        patches = frames.patches(detections.peaks[some], REACH)
        share = np.where(
            detections.is_small[some] & (not strictly), _SIMILAR_HEIGHT_LONE, _SIMILAR_HEIGHT
        )
        min_step = (share * detections.heights[some]).clip(0, 1e30).astype(np.float32)
        for turned in (patches, patches.swapaxes(1, 2)):
            counts[start : start + _BATCH] += _count_in(turned, min_step, noise)
    return counts


def edges_along(scene: Floats, length: int, height: float, noise: NoiseFloor) -> Floats:
    """Return the similar edges that run along the rows, beside a line or a streak of some `height`.

    They are the steps between rows that last for `length` pixels, less two sigmas of their noise,
    as shares of that height. `scene` is NaN where it is bad, and the result is flat.
    """
    # Steps are clipped, so that a hot pixel makes no long edge.
    steps = np.nan_to_num(np.diff(scene, axis=0)).clip(-_MAX_STEP * height, _MAX_STEP * height)
    sigmas = noise.sigma(np.nan_to_num(scene[1:] + scene[:-1]) / 2)
    whole = np.s_[:, length // 2 : scene.shape[1] - (length - 1) // 2]
    steps, sigmas = (
        scipy.ndimage.uniform_filter1d(each, length)[whole] for each in (steps, sigmas)
    )
    shares: Floats = (np.abs(steps) - 2 * sigmas * (2 / length) ** 0.5) / height
    return shares.ravel()
