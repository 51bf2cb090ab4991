"""The pixels beside fixed defects. The finders have seen those with a hole next to them."""

from typing import NamedTuple

import numpy as np

from ..._base.findings import Kind
from ..._base.types import Array, Floats
from ..detect.chain import Pixels
from ..raw_kernel import marked_sites
from ..windows import RING, mirrored
from .fixed import FixedDefects

_MIN_MARKERS_AROUND = 5  # of the eight pixels around a defect, for it to lie in a gap


class Beside(NamedTuple):
    """Sites in some frames."""

    in_gaps: Array  # defects that are surrounded by no-data pixels, and so have no data either
    flanks: Array  # labelled pixels on a spot whose top a defect has hidden

    @classmethod
    def of(cls, fixed: FixedDefects, frames: Pixels, scales: Floats, step: int) -> "Beside":
        """Look at the labels around each defect, whose offset has these `scales` in the frames."""
        kinds, ring = frames.kinds, step * np.array(RING)
        _, height, width = kinds.shape
        down = mirrored(fixed.rows[:, None] + ring[:, 0], height)
        across = mirrored(fixed.cols[:, None] + ring[:, 1], width)
        rings = kinds.reshape(len(kinds), -1).take(down * width + across, axis=1)
        frame, which, side = np.unravel_index(marked_sites(rings), rings.shape)
        defect = frame, fixed.rows[which], fixed.cols[which]
        beside = frame, down[which, side], across[which, side]
        markers = np.count_nonzero(rings[frame, which] == Kind.MARKER.value, axis=1)
        in_gap = (markers >= _MIN_MARKERS_AROUND) & (kinds[defect] == Kind.FIXED.value)
        with np.errstate(invalid="ignore"):
            light = frames.values[defect] - fixed.offsets[which] * scales[frame]
        darkest = frames.values[frame[:, None], down[which], across[which]].min(axis=1)
        is_flank = (light > frames.values[beside]) & (frames.values[beside] > darkest)
        is_flank &= np.isfinite(fixed.variances[which])
        return cls(
            np.ravel_multi_index(defect, kinds.shape)[in_gap],
            np.ravel_multi_index(beside, kinds.shape)[is_flank],
        )
