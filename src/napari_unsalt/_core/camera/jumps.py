"""Noisy sCMOS pixels, which jump in single frames and are repaired only in those frames."""

from typing import NamedTuple

import numpy as np

from ..._base.findings import is_final
from ..._base.types import Array, Floats, Mask
from ..detect.chain import Noise, Pixels
from ..detect.specks.features import Candidates
from ..neighbours import Neighbours
from ..raw_kernel import screen
from ..windows import known_medians, mirrored
from .sensor import contrasts_and_wings, contrasts_at

# Unless a comment derives them, these values were tuned on the benchmark images.
_SIGMAS = 5.0  # of the noise, that a jump must reach
_LOCAL_SIGMAS = 3.5  # the same, of the local grain
_MAX_WINGS = 0.25  # of the second highest neighbour, as a share of the jump
_MAX_MEDIAN_WINGS = 0.04  # over all jumps; the sharpest real spots have twice as much
_MAX_MEDIAN_HIGHEST = 0.2  # the same for the highest neighbour; thin fibres have far more
_MAX_UNEVENNESS = 0.45, 0.8  # of the two most deviant neighbours, as shares of the jump
_MIN_JUMPS = 30  # in the sample
_MIN_JUMP_SHARE = 2e-4  # of the sample's pixels
_MIN_VARIATION_RATIO = 1.4  # of the jumping pixels to their neighbours, in other frames


class _Found(NamedTuple):
    sites: Array
    wings: Floats


class Jumps(NamedTuple):
    """Finds jumps, on a sensor that has been shown to have noisy pixels.

    The evidence is that jumps return to the same pixels, unlike photons, and have no wings, unlike
    spots.
    """

    noise: Noise
    sensitivity: float

    @classmethod
    def fit(
        cls, sensitivity: float, noise: Noise, probes: Pixels, near: Neighbours
    ) -> "Jumps | None":
        """Fit to the samples of a few frames; None unless the sensor has such pixels."""
        fitted = cls(noise, sensitivity)
        sites, wings = fitted._find(probes, near)
        if len(sites) < max(_MIN_JUMPS, _MIN_JUMP_SHARE * probes.values.size):
            return None
        frames, rows, cols = np.unravel_index(sites, probes.values.shape)
        is_other = np.arange(len(near.values))[:, None] != near.places[frames]

        def variation(step: int) -> float:
            values = near.values[:, rows, mirrored(cols + step, near.values.shape[2])]
            deviations = np.abs(values - np.median(values, axis=0)) * is_other
            return float(np.median(np.nan_to_num(deviations).sum(axis=0)))

        beside = max(variation(-1), variation(1))
        are_lone = (
            np.median(wings) < _MAX_MEDIAN_WINGS and np.median(wings[:, -1]) < _MAX_MEDIAN_HIGHEST
        )
        return fitted if are_lone and variation(0) > _MIN_VARIATION_RATIO * beside > 0 else None

    def find(self, frames: Pixels, near: Neighbours) -> Array:
        """Return the sites of the pixels that jump."""
        return self._find(frames, near).sites

    def _find(self, frames: Pixels, near: Neighbours) -> _Found:
        (scale, floor), kinds, gain = self.noise, frames.kinds, self.sensitivity**0.5
        raw = scale.raw(frames.values, is_final(kinds))
        sites, _ = screen(raw, floor, _SIGMAS / gain)
        patches = raw.patches(sites, 2)
        contrasts, wings = contrasts_and_wings(patches)
        is_lone = np.abs(contrasts) * gain > _SIGMAS * floor.sigma(patches[:, 2, 2] - contrasts)
        is_lone &= wings[:, -2] < _MAX_WINGS
        is_lone[is_lone] = _are_on_flat_background(patches[is_lone], contrasts[is_lone])
        is_lone[is_lone] = Candidates.at(raw, sites[is_lone], floor).sigmas * gain > _LOCAL_SIGMAS
        sites, contrasts, wings = sites[is_lone], contrasts[is_lone], wings[is_lone]
        # A bright detail of a still scene stands out in the neighbouring frames too.
        frame, rows, cols = np.unravel_index(sites, kinds.shape)
        is_jump = contrasts < 0
        for k in np.unique(frame):
            in_frame = frame == k
            others = contrasts_at(
                [near.values[n] for n in near.nearest[k]], rows[in_frame], cols[in_frame]
            )
            is_jump[in_frame] |= np.median(others, axis=0) / scale.unit < contrasts[in_frame] / 2
        return _Found(sites[is_jump], wings[is_jump])


def _are_on_flat_background(patches: Floats, contrasts: Floats) -> Mask:
    """Tell where the neighbours vary far less than the jump, unlike on the flank of a spot."""
    background = known_medians(np.delete(patches.reshape(-1, 25), 12, axis=1))
    rings = np.delete(patches[:, 1:4, 1:4].reshape(-1, 9), 4, axis=1)
    sizes = (
        np.sort(np.nan_to_num(np.abs(rings - background[:, None])), axis=1)
        / np.abs(contrasts)[:, None]
    )
    are_level: Mask = (sizes[:, -2:] < _MAX_UNEVENNESS).all(axis=1)
    return are_level
