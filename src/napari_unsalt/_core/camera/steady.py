"""Single pixels that stand out in the average of many frames: warm, dead, stuck or of wrong gain.

A still scene stays in that average too. Its details have wings, or lie among others like them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._base.types import Array, Floats, Mask
from ..detect.edges import Detections, count_similar_edges
from ..detect.profile.noise_model import NoiseFloor
from ..detect.specks.screen_kernel import screen
from ..raw import RawFrames
from ..statistics import MAD_TO_SIGMA, MEAN_TO_SIGMA, ramp
from ..windows import patches_at, spaced
from .tips import Tips

# Unless a comment derives them, these values were tuned on the benchmark images.
_SCREEN_SIGMAS = 3.5  # of the average's noise, which includes the sensor's fixed pattern
_COARSE = 1.15, 1.5  # how much rougher a texture is over two pixels than over one
_STILL = 1.3, 2.0  # and how much rougher than what changes from frame to frame
_SAMPLED_PIXELS = 12_000  # bounds the time of measuring that
_REACH = 2  # pixels, of the ground under one
_ROUNDS = 3  # in each of which one more pixel of a cluster can be found
_MAX_EDGES = 12  # similar edges around a defect
_STUCK_FALSE_ALARM = 1e-8  # the chance that a good pixel never changes
_PERSISTENT_SIGMAS = 3.5  # standard errors of the median contrast
_MIN_AGREEING_SHARE = 0.8  # of the frames, in which a steady defect has the same sign
_MEDIAN_ERROR = 1.4  # the standard error of a median of contrasts, over that of a mean


class Lone(NamedTuple):
    """What the search for single pixels gives."""

    found: Array  # their sites
    filled: Floats  # the average, without those that were found
    has_spots: bool  # whether it shows still spots


def find_lone(
    mean: Floats,
    floor: NoiseFloor,
    frames: Sequence[Array],
    sensitivity: float,
    is_calibration: bool,
) -> Lone:
    """Search the `mean` of some `frames`. It has the noise `floor`, and is NaN where to skip."""
    rest = screen(RawFrames.of_plane(mean), floor, _SCREEN_SIGMAS / sensitivity**0.5)[0]
    filled, found = mean.copy(), [rest[:0]]
    texture = 0 if is_calibration else _still_texture(frames)
    tips = Tips.among(filled, rest, floor)
    still_spots, margin = tips.still_spots(), tips.hump_sigmas()
    for _ in range(_ROUNDS):
        is_wingless = tips.are_sharp(margin)
        if not is_calibration:
            is_wingless &= tips.are_wingless(still_spots)
        if not (is_bad := tips.stand_out(sensitivity, texture) & is_wingless).any():
            break
        found.append(tips.sites[is_bad])
        filled.put(found[-1], tips.grounds[is_bad])
        rest = np.setdiff1d(rest, found[-1], assume_unique=True)
        # Only the pixels near those may look different now.
        steps = np.arange(-_REACH, _REACH + 1)
        near = found[-1][:, None] + (steps[:, None] * mean.shape[1] + steps).ravel()
        tips = Tips.among(filled, rest[np.isin(rest, near, kind="table")], floor)
    sites = np.sort(np.concatenate(found))
    if not is_calibration:
        sites = sites[~_are_among_edges(mean, sites, floor)]
        sites = sites[_persist(frames, *np.divmod(sites, mean.shape[1]), sensitivity)]
    return Lone(sites, filled, still_spots > 0.5)


def _still_texture(frames: Sequence[Array]) -> float:
    """Return, from 0 to 1, how far the fine detail that some frames share is a scene's texture.

    Unlike a sensor's fixed pattern, a texture gets rougher from one pixel to two.
    """
    rows = spaced(len(frames[0]), frames[0].size // _SAMPLED_PIXELS | 1)
    with np.errstate(all="ignore"):
        halves = np.array([np.mean([f[rows] for f in frames[k::2]], 0, float) for k in (0, 1)])

        def sizes(lag: int) -> list[float]:
            bends = np.diff(halves[..., ::lag], 2).reshape(2, -1)
            first, second = bends[:, np.isfinite(bends).all(axis=0)]
            return [np.quantile(np.abs([0, *x]), 0.6) for x in (first + second, first - second)]

        (fine, _), (coarse, changing) = sizes(1), sizes(2)
        is_coarse = ramp(coarse / fine, _COARSE) * ramp(coarse / changing, _STILL)
    return float(np.nan_to_num(is_coarse))


def _are_among_edges(mean: Floats, sites: Array, floor: NoiseFloor) -> Mask:
    is_unknown = np.isnan(mean)
    is_unknown.put(sites, True)
    frames = RawFrames.of(mean[None], is_unknown[None])
    specks = Detections.of(frames, sites)
    edges = count_similar_edges(frames, specks, np.arange(len(specks.sizes)), floor)
    are_among: Mask = edges[specks.labels] > _MAX_EDGES
    return are_among


def _persist(frames: Sequence[Array], rows: Array, cols: Array, sensitivity: float) -> Mask:
    """Tell whether each pixel differs from its neighbours in frame after frame.

    The `frames` are (H, W), of any real dtype. The `sensitivity` divides the variance of the noise.
    """
    near = np.array([patches_at(frame, rows, cols, 1) for frame in frames], float)
    near = near.reshape(len(frames), len(rows), 9)
    with np.errstate(invalid="ignore", over="ignore"):
        contrasts = near - np.median(np.delete(near, 4, axis=2), axis=2, keepdims=True)
        usual = np.median(contrasts, axis=0)
        # Use the scatter over time, since the neighbours' mean contrast may be part of the defect.
        deviations = np.abs(contrasts - usual)
        around = MEAN_TO_SIGMA * np.median(np.delete(deviations, 4, axis=2).mean(axis=2), axis=0)
        sigma = np.hypot(around, MAD_TO_SIGMA * np.median(deviations[..., 4], axis=0)) / 2**0.5
        error = _MEDIAN_ERROR * sigma / (len(frames) * sensitivity) ** 0.5
        agreed = (contrasts[..., 4] * usual[:, 4] > 0).mean(axis=0)
    return (np.abs(usual[:, 4]) > _PERSISTENT_SIGMAS * error) & (agreed >= _MIN_AGREEING_SHARE)


def are_stuck(frames: Sequence[Array], rows: Array, cols: Array) -> Mask:
    """Tell which of some constant pixels would have changed, as their neighbours do."""
    near = np.array([patches_at(frame, rows, cols, 1) for frame in frames])
    is_same = near == near[:, :, 1:2, 1:2]
    same = is_same.sum(axis=(0, 2, 3)) - len(frames)
    # The neighbours may have had that value less often than it is usual.
    chance = np.minimum((same + 3 * np.sqrt(same) + 3) / (8 * len(frames)), 1)
    stuck: Mask = chance ** (len(frames) - 1) < _STUCK_FALSE_ALARM
    return stuck
