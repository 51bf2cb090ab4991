"""Measuring the pixels that stand out of an average: their height, and their wings."""

from typing import NamedTuple

import numpy as np

from ..._base.types import Array, Floats, Mask
from ..detect.profile.noise_model import NoiseFloor
from ..detect.wings import RINGS, Wings, beyond_curvature, contrasts_in
from ..statistics import ramp
from ..windows import known_medians
from .ground import flat_patches, less_ground, residuals_at

# Unless a comment derives them, these values were tuned on the benchmark images.
_SIGMAS = 5.4  # by which a defect must stand out
_TEXTURE_WEIGHT = 2  # of the scene's roughness against noise, since its tails are longer
_PARTNER = 0.2  # the share of a pixel's height that the other one of a pair has
_MIN_KNOWN = 15  # of the 5 x 5 pixels around one, to fit its ground
_MIN_SPOT_WINGS = 0.04  # of a peak's height; a Gaussian of sigma 0.4 has 0.044
_MAX_HUMP = 0.25  # that crosstalk or the scene may give a defect; a spot of sigma 0.6 has more
_HUMP_SIGMAS = 1, -2  # by which that may be exceeded; without and with spots in the scene
_HUMP_SHARE = 0.05, 0.2  # of the tips, over which a scene counts as having spots
_WING_SIGMAS = 3.5  # by which wings must exceed the noise to be there
_NO_WING_SIGMAS = 2.5  # and must fall short of a spot's, to be absent
_NO_WINGS = 0.01  # of a peak's height; the rings of an Airy pattern have more
_SPOT_SHARE = 0.12, 0.3  # of the sharp peaks, over which it counts as having tiny ones
_FEW_TIPS = 3  # so that one pair of hot pixels is no such scene
_HEIGHT_NOISE = 1.1  # of a pixel less its smooth ground, over that of a pixel


class Tips(NamedTuple):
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
    def among(cls, mean: Floats, sites: Array, floor: NoiseFloor) -> "Tips":
        """Measure those of some `sites` in an average, which has the noise `floor`."""
        sites = sites[np.isfinite(flat_patches(mean, sites)).sum(axis=1) >= _MIN_KNOWN]
        residuals = np.abs(residuals_at(mean, sites))
        sites = sites[residuals[:, 12] >= residuals[:, RINGS == 1].max(axis=1)]
        # Level them all with two of their sides, which a ridge already is. Dense defects then do
        # not look like a rough scene to each other.
        hidden, values = mean.copy(), mean.take(sites)
        sides = np.sort(flat_patches(mean, sites)[:, [7, 11, 13, 17]], axis=1)
        hidden.put(sites, np.fmax(np.fmin(values, sides[:, 2]), sides[:, 1]))
        patches = flat_patches(hidden, sites)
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
        """Tell which exceed the noise and the scene. `still_texture` runs from 0 to 1."""
        texture = np.sqrt(np.maximum(self.scatter**2 - 1.5 * self.noise**2, 0))
        noise = _HEIGHT_NOISE * self.noise * (1 + _TEXTURE_WEIGHT * still_texture)
        error = np.hypot(noise, _TEXTURE_WEIGHT * texture)
        result: Mask = self.heights * sensitivity**0.5 > _SIGMAS * error
        return result

    @property
    def _excess(self) -> Floats:
        return (self.humps - _MAX_HUMP * self.heights) / self.noise

    def hump_sigmas(self) -> float:
        """Return the margin for `are_sharp`. The more of them are spots, the surer it must be."""
        spots = np.count_nonzero(self._excess > _WING_SIGMAS / 2) / (len(self.sites) + _FEW_TIPS)
        return float(np.interp(spots, _HUMP_SHARE, _HUMP_SIGMAS))

    def are_sharp(self, margin: float) -> Mask:
        """Tell which are too sharp for all but the tiniest spots."""
        return self._excess < margin

    def still_spots(self) -> float:
        """Return how surely the scene has such tiny spots, from 0 to 1.

        Most of them lie off the middle of a pixel, and light one of its neighbours.
        """
        noise = np.maximum(self.noise, self.scatter)
        tested = self.are_sharp(self.hump_sigmas()) & (self.heights > _SIGMAS * noise)
        if not tested.any():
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
