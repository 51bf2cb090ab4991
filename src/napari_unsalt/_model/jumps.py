"""The jumps of an sCMOS camera's noisy pixels, which are repaired only in the frames that jump."""

from typing import NamedTuple

import numpy as np

from .._base.findings import Kind, is_settled
from ..core._kernels.raw import screen
from ..core._types import Array, Floats, Mask
from ..core.detection.features import Candidates
from ..core.detection.sensor import lifts_and_wings, lifts_at
from ..core.detection.windows import known_medians, mirrored
from .detect import Noise, Pixels
from .neighbours import Neighbours

_SIGMAS, _LOCAL_SIGMAS = 5.0, 3.5  # of the noise, and of the local grain, that a jump must reach
_WINGS = 0.25  # the most that two pixels beside a jump may rise with it, as a share of it
# Likewise in the median jump, for all four and for the highest. The sharpest real spots have
# twice the first, and thin fibres far more than the second.
_USUAL_WINGS, _USUAL_HIGHEST = 0.04, 0.2
_UNEVEN = 0.45, 0.8  # the most, as such shares, for the two pixels around that are farthest off
_FEWEST, _RAREST = 30, 2e-4  # jumps in the sample, and their share of its pixels
_LIVELIER = 1.4  # in other frames, the pixels that jump vary this much more than those beside them


class _Found(NamedTuple):
    sites: Array
    wings: Floats


class Jumps(NamedTuple):
    """How to judge lone pixels on a sensor that has proved to have noisy ones.

    The proof is that jumps keep coming back to the same pixels, which photons do not, and that
    they have no wings, which spots have.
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
        if len(sites) < max(_FEWEST, _RAREST * probes.values.size):
            return None
        frames, rows, cols = np.unravel_index(sites, probes.values.shape)
        is_other = np.arange(len(near.values))[:, None] != near.places[frames]

        def liveliness(step: int) -> float:
            values = near.values[:, rows, mirrored(cols + step, near.values.shape[2])]
            deviations = np.abs(values - np.median(values, axis=0)) * is_other
            return float(np.median(np.nan_to_num(deviations).sum(axis=0)))

        beside = max(liveliness(-1), liveliness(1))
        are_lone = np.median(wings) < _USUAL_WINGS and np.median(wings[:, -1]) < _USUAL_HIGHEST
        return fitted if are_lone and liveliness(0) > _LIVELIER * beside > 0 else None

    def mark(self, frames: Pixels, near: Neighbours) -> None:
        """Give `Kind.HOT` to the pixels that jump."""
        sites = self._find(frames, near).sites
        sites = sites[frames.kinds.take(sites) != Kind.HOT.value]
        frames.kinds.put(sites, Kind.HOT)
        frames.confidence.put(sites, 0)

    def _find(self, frames: Pixels, near: Neighbours) -> _Found:
        (scale, floor), kinds, gain = self.noise, frames.kinds, self.sensitivity**0.5
        raw = scale.raw(frames.values, is_settled(kinds))
        sites, _ = screen(raw, floor, _SIGMAS / gain)
        patches = raw.patches(sites, 2)
        lifts, wings = lifts_and_wings(patches)
        is_lone = np.abs(lifts) * gain > _SIGMAS * floor.sigma(patches[:, 2, 2] - lifts)
        is_lone &= wings[:, -2] < _WINGS
        is_lone[is_lone] = _are_on_level_ground(patches[is_lone], lifts[is_lone])
        is_lone[is_lone] = Candidates.at(raw, sites[is_lone], floor).sigmas * gain > _LOCAL_SIGMAS
        sites, lifts, wings = sites[is_lone], lifts[is_lone], wings[is_lone]
        # A bright detail of a still scene stands out in the nearest frames too.
        frame, rows, cols = np.unravel_index(sites, kinds.shape)
        is_jump = lifts < 0
        for k in np.unique(frame):
            its = frame == k
            others = lifts_at([near.values[n] for n in near.nearest[k]], rows[its], cols[its])
            is_jump[its] |= np.median(others, axis=0) / scale.unit < lifts[its] / 2
        return _Found(sites[is_jump], wings[is_jump])


def _are_on_level_ground(patches: Floats, lifts: Floats) -> Mask:
    """Tell where the pixels around differ by far less than the jump, as on no flank of a spot."""
    ground = known_medians(np.delete(patches.reshape(-1, 25), 12, axis=1))
    rings = np.delete(patches[:, 1:4, 1:4].reshape(-1, 9), 4, axis=1)
    sizes = np.sort(np.nan_to_num(np.abs(rings - ground[:, None])), axis=1) / np.abs(lifts)[:, None]
    are_level: Mask = (sizes[:, -2:] < _UNEVEN).all(axis=1)
    return are_level
