"""Single pixels that stand out in the average of many frames: warm, dead, stuck or of wrong gain.

A still scene stays in that average too. Its details have wings, or lie among others like them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._base.types import Array, Floats, Mask
from ..detect.edges import Detections, count_similar_edges
from ..detect.profile.noise_model import NoiseFloor
from ..detect.wings import RINGS, Wings, beyond_curvature, contrasts_in
from ..raw import RawFrames
from ..raw_kernel import screen
from ..statistics import MAD_TO_SIGMA, MEAN_TO_SIGMA, ramp
from ..windows import known_medians, patches_at, spaced

# Unless a comment derives them, these values were tuned on the benchmark images.
_SCREEN_SIGMAS = 3.5  # of the average's noise, which includes the sensor's fixed pattern
_SIGMAS = 5.4  # by which a defect must stand out
_TEXTURE_WEIGHT = 2  # of the scene's roughness against noise, since its tails are longer
_COARSE = 1.15, 1.5  # how much rougher a texture is over two pixels than over one
_STILL = 1.3, 2.0  # and how much rougher than what changes from frame to frame
_SAMPLED_PIXELS = 12_000  # bounds the time of measuring that
_PARTNER = 0.2  # the share of a pixel's height that the other one of a pair has
_MIN_KNOWN = 15  # of the 5 x 5 pixels around one, to fit its ground
_ROUNDS = 3  # in each of which one more pixel of a cluster can be found
_MIN_SPOT_WINGS = 0.04  # of a peak's height; a Gaussian of sigma 0.4 has 0.044
_MAX_HUMP = 0.25  # that crosstalk or the scene may give a defect; a spot of sigma 0.6 has more
_WING_SIGMAS = 3.5  # by which wings must exceed the noise to be there
_NO_WING_SIGMAS = 2.5  # and must fall short of a spot's, to be absent
_HUMP_SIGMAS = 1, -2  # by which it may seem higher; without and with such spots in the scene
_HUMP_SHARE = 0.05, 0.2  # of the peaks, that are such spots
_NO_WINGS = 0.01  # of a peak's height; the rings of an Airy pattern have more
_SPOT_SHARE = 0.12, 0.3  # of the sharp peaks, over which a scene counts as having still spots
_FEW_TIPS = 3  # so that one pair of hot pixels is no such scene
_MAX_EDGES = 12  # similar edges around a defect
_STUCK_FALSE_ALARM = 1e-8  # the chance that a good pixel never changes
_PERSISTENT_SIGMAS = 3.5  # standard errors of the median contrast
_MIN_AGREEING_SHARE = 0.8  # of the frames, in which a steady defect has the same sign
_MEDIAN_ERROR = 1.4  # the standard error of a median of contrasts, over that of a mean
_HEIGHT_NOISE = 1.1  # of a pixel less its smooth ground, over that of a pixel


def _smooth_ground() -> Floats:
    """Return the matrix that fits a quadratic surface to a 5 x 5 patch, less its middle."""
    y, x = np.indices((5, 5)).reshape(2, -1) - 2.0
    terms = np.transpose([y**0, y, x, y * y, y * x, x * x])
    fit = terms @ np.linalg.pinv(terms * (RINGS > 0)[:, None])
    return np.asarray(fit, np.float32)


_GROUND = _smooth_ground()


class Lone(NamedTuple):
    """What the search for single pixels gives."""

    found: Array  # their sites
    filled: Floats  # the average, without those that were found
    has_spots: bool  # whether it shows still spots


class _Tips(NamedTuple):
    """Pixels that stand out more than those that they touch. The fields are (N,)."""

    sites: Array
    grounds: Floats
    heights: Floats
    sides: Floats  # (4, N)
    wings: Floats  # their typical height, beyond the curvature of the scene
    humps: Floats  # the same, with that curvature
    noise: Floats  # of one pixel of the average
    scatter: Floats  # of the pixels around each

    @classmethod
    def among(cls, mean: Floats, sites: Array, floor: NoiseFloor) -> "_Tips":
        sites = sites[np.isfinite(_patches(mean, sites)).sum(axis=1) >= _MIN_KNOWN]
        residuals = np.abs(residuals_at(mean, sites))
        sites = sites[residuals[:, 12] >= residuals[:, RINGS == 1].max(axis=1)]
        # Level them all with two of their sides, which a ridge already is. Dense defects then do
        # not look like a rough scene to each other.
        hidden, values = mean.copy(), mean.take(sites)
        sides = np.sort(_patches(mean, sites)[:, [7, 11, 13, 17]], axis=1)
        hidden.put(sites, np.fmax(np.fmin(values, sides[:, 2]), sides[:, 1]))
        patches = _patches(hidden, sites)
        patches[:, 12] = values
        levels = np.nan_to_num(patches - known_medians(patches)[:, None])
        humps = Wings.of(contrasts_in(levels)).upright().typical
        shapes = less_ground(patches)
        shapes *= np.sign(shapes[:, 12:13])
        # The other pixels of a pair or a triple are no part of the ground either.
        others = np.where(RINGS > 0, shapes, 0)
        is_partner = others >= np.sort(others, axis=1)[:, -2:-1]
        patches[is_partner & (others > _PARTNER * shapes[:, 12:13])] = np.nan
        residuals = less_ground(patches)
        grounds, (heights, _, scatter) = values - residuals[:, 12], Wings.of(residuals).upright()
        sides = Wings.of(shapes).sides
        # Halfway up, since the noise of few photons has a long tail.
        noise = floor.sigma(np.maximum(grounds, (grounds + values) / 2))
        sizes = heights, sides, beyond_curvature(shapes), humps
        return cls(sites, grounds, *sizes, noise, scatter)

    def stand_out(self, sensitivity: float, still_texture: float) -> Mask:
        texture = np.sqrt(np.maximum(self.scatter**2 - 1.5 * self.noise**2, 0))
        noise = _HEIGHT_NOISE * self.noise * (1 + _TEXTURE_WEIGHT * still_texture)
        error = np.hypot(noise, _TEXTURE_WEIGHT * texture)
        result: Mask = self.heights * sensitivity**0.5 > _SIGMAS * error
        return result

    @property
    def are_sharp(self) -> Mask:
        """Whether each is too sharp for all but the tiniest spots."""
        excess = (self.humps - _MAX_HUMP * self.heights) / self.noise
        # The more of them are spots, the surer that must be.
        spots = np.count_nonzero(excess > _WING_SIGMAS / 2) / (len(excess) + _FEW_TIPS)
        return excess < np.interp(spots, _HUMP_SHARE, _HUMP_SIGMAS)

    def still_spots(self) -> float:
        """Return how surely the scene has such tiny spots, from 0 to 1.

        Most of them lie off the middle of a pixel, and light one of its neighbours.
        """
        noise = np.maximum(self.noise, self.scatter)
        if not (tested := self.are_sharp & (self.heights > _SIGMAS * noise)).any():
            return 0.0
        shares = self.sides[:, tested] / self.heights[tested]
        # The readout tails of hot pixels all point one way.
        usual = np.median(shares, axis=1, keepdims=True)
        highest = (shares - (usual - usual.min())).max(axis=0)
        limits = np.maximum(_MIN_SPOT_WINGS, _WING_SIGMAS * noise[tested] / self.heights[tested])
        lit = np.count_nonzero(highest > limits)
        return float(ramp(lit / (len(highest) + _FEW_TIPS), _SPOT_SHARE))

    def are_wingless(self, still_spots: float) -> Mask:
        """Tell which have no wings. Among `still_spots`, that must be proved for every side."""
        is_spot = self.wings > np.maximum(_MIN_SPOT_WINGS * self.heights, _WING_SIGMAS * self.noise)
        at_most = self.sides.max(axis=0) + _NO_WING_SIGMAS * np.maximum(self.noise, self.scatter)
        is_less: Mask = still_spots * at_most < _NO_WINGS**still_spots * self.heights
        return is_less & ~is_spot


def _patches(mean: Floats, sites: Array) -> Floats:
    return patches_at(mean, *np.divmod(sites, mean.shape[1]), 2).reshape(-1, 25)


def residuals_at(mean: Floats, sites: Array) -> Floats:
    """Return the 5 x 5 pixels around each site, less a smooth ground, as (N, 25)."""
    return less_ground(_patches(mean, sites))


def less_ground(patches: Floats) -> Floats:
    """Do the same for some patches, which are (N, 25)."""
    levels = patches - known_medians(patches)[:, None]
    is_unknown, levels = np.isnan(levels), np.nan_to_num(levels)
    if len(holed := np.flatnonzero(is_unknown.any(axis=1))):  # these lie on the ground too
        first = np.einsum("nk,jk->nj", levels[holed], _GROUND)
        levels[holed] = np.where(is_unknown[holed], first, levels[holed])
    residuals: Floats = levels - np.einsum("nk,jk->nj", levels, _GROUND)
    return residuals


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
    tips = _Tips.among(filled, rest, floor)
    still_spots = tips.still_spots()
    for _ in range(_ROUNDS):
        is_wingless = tips.are_sharp
        if not is_calibration:
            is_wingless &= tips.are_wingless(still_spots)
        if not (is_bad := tips.stand_out(sensitivity, texture) & is_wingless).any():
            break
        found.append(tips.sites[is_bad])
        filled.put(found[-1], tips.grounds[is_bad])
        rest = np.setdiff1d(rest, found[-1], assume_unique=True)
        tips = _Tips.among(filled, rest, floor)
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
