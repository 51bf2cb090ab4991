"""The pixels beside fixed defects. The finders have seen those with a hole next to them."""

from typing import NamedTuple

import numpy as np

from ..._base.findings import Kind
from ..._base.types import Array, Floats
from ..detect.chain import Pixels
from ..raw_kernel import marked_sites
from .placed import Area

_MIN_MARKERS_AROUND = 5  # of the eight pixels around a defect, for it to lie in a gap


class Beside(NamedTuple):
    """Sites in some frames."""

    in_gaps: Array  # defects that are surrounded by no-data pixels, and so have no data either
    flanks: Array  # labelled pixels on a spot whose top a defect has hidden

    @classmethod
    def of(cls, area: Area, frames: Pixels, scales: Floats) -> "Beside":
        """Look at the labels around each defect, whose offset has these `scales` in the frames."""
        fixed, size = area.defects, frames.kinds[0].size
        kinds, values = frames.kinds.reshape(-1), frames.values.reshape(-1)
        rings = kinds.reshape(-1, size).take(area.rings, axis=1)
        frame, side, which = np.unravel_index(marked_sites(rings), rings.shape)
        defect, beside = frame * size + area.sites[which], frame * size + area.rings[side, which]
        markers = np.count_nonzero(rings[frame, :, which] == Kind.MARKER.value, axis=1)
        in_gap = (markers >= _MIN_MARKERS_AROUND) & (kinds[defect] == Kind.FIXED.value)
        with np.errstate(invalid="ignore"):
            light = values[defect] - fixed.offsets[which] * scales[frame]
        darkest = values[frame * size + area.rings[:, which]].min(axis=0)
        is_flank = (light > values[beside]) & (values[beside] > darkest)
        is_flank &= np.isfinite(fixed.variances[which])
        return cls(defect[in_gap], beside[is_flank])
