"""Checking what a frame shows by itself against its fixed defects and its neighbours."""

import numpy as np

from .._base.findings import Kind
from ..core._kernels.raw import marked_sites
from ..core._types import Floats
from ..core.detection.frames import recurs
from ..core.detection.windows import RING, mirrored, patches_in
from .detect import Pixels, Search
from .fit import Model
from .fixed import FixedDefects
from .neighbours import Neighbours


def verify(defects: Pixels, near: Neighbours, model: Model, search: Search) -> None:
    """Correct the kinds of some frames by the two best neighbours of each, in place."""
    kinds = defects.kinds
    sites = marked_sites(kinds)
    sites = sites[np.isin(kinds.take(sites), (Kind.HOT, Kind.DOUBTFUL))]
    places, was_doubtful = np.unravel_index(sites, kinds.shape), kinds.take(sites) == Kind.DOUBTFUL
    others = [patches_in(near.values, near.around(rank, places), 2) for rank in (0, 1)]
    stays_put, is_spot, is_lasting = recurs(patches_in(defects.values, places, 2), others)
    defects.confidence.put(sites[stays_put & was_doubtful], 0)  # its posterior is overruled
    kinds.put(sites[stays_put], Kind.HOT)
    if model.fixed is not None and not search.expected:
        # Were something that lasts a defect, the average would have shown it more clearly.
        kinds.put(sites[is_lasting], Kind.DOUBTFUL)
    kinds.put(sites[is_spot], Kind.GOOD)
    if model.hits is not None:
        model.hits.mark(defects, near, sites[kinds.take(sites) == Kind.HOT])
    if model.jumps is not None:
        model.jumps.mark(defects, near)


def verify_beside(fixed: FixedDefects, frames: Pixels, scales: Floats, step: int) -> None:
    """Mend the verdicts that went wrong because the detectors could not see the fixed defects."""
    kinds, (_, height, width), ring = frames.kinds, frames.kinds.shape, step * np.array(RING)
    down = mirrored(fixed.rows[:, None] + ring[:, 0], height)
    across = mirrored(fixed.cols[:, None] + ring[:, 1], width)
    rings = kinds.reshape(len(kinds), -1).take(down * width + across, axis=1)
    frame, which, side = np.unravel_index(marked_sites(rings), rings.shape)
    defect = frame, fixed.rows[which], fixed.cols[which]
    beside = frame, down[which, side], across[which, side]
    # One that lies amid pixels without data has none itself.
    markers = np.count_nonzero(rings[frame, which] == Kind.MARKER.value, axis=1)
    in_gap = (markers >= 5) & (kinds[defect] == Kind.FIXED.value)
    kinds[tuple(axis[in_gap] for axis in defect)] = Kind.MARKER
    # Where one hides the top of a spot, the flanks look like hot pixels.
    with np.errstate(invalid="ignore"):
        light = frames.values[defect] - fixed.offsets[which] * scales[frame]
    darkest = frames.values[frame[:, None], down[which], across[which]].min(axis=1)
    is_flank = (light > frames.values[beside]) & (frames.values[beside] > darkest)
    is_flank &= np.isfinite(fixed.variances[which])
    is_flank &= np.isin(kinds[beside], (Kind.HOT, Kind.DOUBTFUL))
    kinds[tuple(axis[is_flank] for axis in beside)] = Kind.GOOD
