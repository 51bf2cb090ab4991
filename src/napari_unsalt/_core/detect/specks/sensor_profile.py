"""What the specks of a sample show about the whole plane. It shifts the odds of each speck."""

from typing import NamedTuple

import numpy as np

from ...._base.types import Floats, Mask
from ...raw import RawFrames
from ...statistics import ramp
from ...windows import box_sum, spaced
from ..chain import Noise
from ..counts import photon_height
from ..edges import Detections, count_similar_edges
from ..impulses import dense_check
from ..profile.noise_model import NoiseFloor

# Unless a comment derives them, these values were tuned on the benchmark images. A pair is the
# range of a measure over which its effect rises from nothing to all.
# Numbers of similar edges that count against a speck. A real edge adds one for each of its pixels,
# and a pixel that was missed in a track adds four.
_FEW_EDGES = 3  # for isolated pixels
_SEVERAL_EDGES = 5  # for clusters and tracks
_MANY_EDGES = 24  # for either, on a sensor that is known to have hot pixels
_TESTED_RANGE = 5, 40  # how many of the highest quarter of the isolated pixels are tested
_CLEAR_SHARE = 0.2, 0.45  # of those, that have no similar edges
_CLEAR_COUNT = 1, 3.5
_DENSE_HOT_SHARE = 0.001, 0.003  # of the pixels
_CROWDED_SHARE = 0.007, 0.02
_FAILED_SHARE = 0.5, 0.75  # of the detected pixels, that have too many similar edges
_FAILED_COUNT = 1, 3
_MAX_RECHECKED = 2000  # specks; bounds the time of that test
_DENSE_SPECKS = 0.003, 0.008  # for each pixel
_MIN_BLACK_SHARE = 0.05  # of the pixels
_BLACK_NEIGHBOURS = 5  # of the nine pixels around one that lies on a black ground
_MIN_CLUSTERED = 10  # specks
_TAIL_SHARE = 0.01  # of the pixels; dead ones are rarer
_TAIL_RATIO = 1.02, 1.15  # of the noise's dark tail to its bright one
_TAIL_ROWS = 64  # bounds the time of measuring that


class SensorProfile(NamedTuple):
    """Each of the shares runs from 0 to 1."""

    photon_height: float  # up to which a speck may be a few counts, or one label among others
    dark_tail: float = 0  # how far its noise is skewed to the dark side, as after a logarithm
    hot_pixels: float = 0  # how sure it is that the sensor has hot pixels
    dense_hot_pixels: float = 0  # and so many that missed ones make similar edges everywhere
    crowding: float = 0  # and so many that they often touch by chance
    misread: float = 0  # how far the classifier mistakes this scene for defects
    follows_scene: float = 0  # how far the specks cluster or repeat with the scene

    @classmethod
    def fit(cls, frames: RawFrames, plane: Floats, is_hot: Mask, noise: Noise) -> "SensorProfile":
        """Fit to a sample. Its specks are unknown in `frames`, and not in `plane`."""
        specks = Detections.of(frames, np.flatnonzero(is_hot))
        small = np.flatnonzero(specks.is_small)
        highest = small[np.argsort(-specks.heights[small], kind="stable")]
        tested = highest[: np.clip(len(small) // 4, *_TESTED_RANGE)]
        edges = count_similar_edges(frames, specks, tested, noise.floor, strictly=True)
        clear = np.count_nonzero(edges < _FEW_EDGES)
        hot = float(ramp(clear / max(len(tested), 1), _CLEAR_SHARE) * ramp(clear, _CLEAR_COUNT))
        dense = hot * float(ramp(len(small) / plane.size, _DENSE_HOT_SHARE))
        crowding = hot * float(ramp(len(small) / plane.size, _CROWDED_SHARE))
        profile = cls(photon_height(plane, noise.scale), _dark_tail(plane), hot, dense, crowding)
        if dense < 1:
            misread = (1 - dense) * profile._share_misread(frames, specks, noise.floor)
            profile = profile._replace(misread=misread)
        if _cluster_on_black(plane, specks):
            return profile._replace(follows_scene=1)
        if density := float(ramp(len(specks.sizes) / plane.size, _DENSE_SPECKS)):
            is_uneven = hot < 1 and dense_check.is_uneven(is_hot, ~np.isnan(plane))
            follows = max(density * (1 - hot) * is_uneven, dense_check.has_pattern(is_hot))
            profile = profile._replace(follows_scene=follows)
        return profile

    def edge_limits(self, is_small: Mask) -> Floats:
        """Return the number of similar edges from which a speck is no sharper than the scene."""
        for_small = _FEW_EDGES + self.hot_pixels * (_MANY_EDGES - _FEW_EDGES)
        for_large = _SEVERAL_EDGES + self.dense_hot_pixels * (_MANY_EDGES - _SEVERAL_EDGES)
        return np.where(is_small, for_small, for_large)

    def _share_misread(self, frames: RawFrames, specks: Detections, noise: NoiseFloor) -> float:
        chosen = np.arange(len(specks.sizes))[:: len(specks.sizes) // _MAX_RECHECKED + 1]
        edges, sizes = count_similar_edges(frames, specks, chosen, noise), specks.sizes[chosen]
        failed = sizes[edges >= self.edge_limits(specks.is_small[chosen])]
        share = failed.sum() / max(sizes.sum(), 1)
        return float(ramp(share, _FAILED_SHARE) * ramp(len(failed), _FAILED_COUNT))


def _cluster_on_black(plane: Floats, specks: Detections) -> bool:
    """Tell whether most specks lie among pixels of the lowest value, and unevenly there.

    Deconvolution and thresholds leave such specks wherever there was a dim glow.
    """
    is_black = plane == np.fmin.reduce(plane, axis=None)
    if is_black.mean() < _MIN_BLACK_SHARE:
        return False
    is_ground = box_sum(is_black.view(np.uint8), 1) >= _BLACK_NEIGHBOURS
    is_peak = np.zeros(plane.shape, bool)
    is_peak.put(specks.peaks, is_ground.take(specks.peaks))
    if is_peak.sum() < max(_MIN_CLUSTERED, len(specks.peaks) / 2):
        return False
    return dense_check.is_uneven(is_peak, is_ground)


def _dark_tail(plane: Floats) -> float:
    """Return how far dips are deeper than peaks are high, as they are in no sensor's noise."""
    lines = (each[spaced(len(each), len(each) // _TAIL_ROWS | 1)] for each in (plane, plane.T))
    bends = np.concatenate([np.diff(each, 2).ravel() for each in lines])
    if not len(bends := bends[np.isfinite(bends)]):
        return 0.0
    # A dip bends twice as far as the pixels beside it, so it makes the upper end.
    peaks, dips = np.abs(np.quantile(bends, [_TAIL_SHARE, 1 - _TAIL_SHARE], method="nearest"))
    return float(ramp(dips / max(peaks, 1e-9), _TAIL_RATIO))
