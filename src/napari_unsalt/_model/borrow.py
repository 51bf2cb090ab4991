"""Taking the values of bad pixels from the nearest frames, where those know better."""

import numpy as np

from .._base.findings import Kind
from .._base.scale import Scale
from ..core._types import Array, Floats, Mask
from ..core.detection.windows import patches_in
from ..core.inpainting.temporal import RADIUS, from_frames, resembles
from .detect import Pixels
from .neighbours import Neighbours

_DENSE = 0.08  # among more bad pixels than this, too few are left to compare the frames by
_MARKED = Kind.GIVEN, Kind.NON_FINITE, Kind.MAPPED  # what lies under these must have no effect


def borrow(estimates: Floats, frames: Pixels, near: Neighbours, scale: Scale, sites: Array) -> None:
    """Replace the `estimates` of some `sites`, wherever the neighbours predict what is around."""
    shape = frames.kinds.shape
    if not near.nearest.size or min(shape[1:]) <= 2 * RADIUS:
        return
    holders = sites // frames.kinds[0].size
    is_sparse = np.bincount(holders, minlength=shape[0]) <= _DENSE * frames.kinds[0].size
    # A defect of the sensor is in the other frames too.
    chosen = np.flatnonzero(is_sparse[holders] & (frames.kinds.take(sites) != Kind.FIXED.value))
    places = np.unravel_index(sites[chosen], shape)
    if near.marks is not None:
        marked = [near.marks[near.around(rank, places)] for rank in range(near.nearest.shape[1])]
        is_free = ~np.all(marked, axis=0)
        chosen, places = chosen[is_free], tuple(axis[is_free] for axis in places)
    if not len(chosen):
        return

    def cut(values: Array, marks: Array | None, at: tuple[Array, ...]) -> Floats:
        patches = patches_in(values, at, RADIUS)
        unknown = ~np.isfinite(patches)
        if marks is not None:
            unknown |= patches_in(marks, at, RADIUS) != 0
        return np.where(unknown, np.float32(np.nan), scale.reduce(patches))

    def cut_neighbour(rank: int) -> Floats:
        return cut(near.values, near.marks, near.around(rank, places))

    patches = cut(frames.values, frames.kinds, places)
    if not (alike := resembles(patches, cut_neighbour(0))).any():
        return
    chosen, places = chosen[alike], tuple(axis[alike] for axis in places)
    is_marked = np.isin(frames.kinds[places], _MARKED)
    suspect = np.where(is_marked, np.float32(np.nan), scale.reduce(frames.values[places]))
    others = np.array([cut_neighbour(rank) for rank in range(near.nearest.shape[1])])
    helped, better = from_frames(patches[alike], others, suspect)
    estimates[chosen[helped]] = better[helped]


def rebuild_bands(new: Array, near: Neighbours, sites: Array, in_band: Mask) -> None:
    """Give those `sites` that are `in_band` the median of the nearest frames, in place.

    Nothing around them is near enough to regress on.
    """
    if not in_band.any():
        return
    places = np.unravel_index(sites[in_band], (len(near.places), *near.values.shape[1:]))
    others = [near.values[near.around(rank, places)] for rank in range(near.nearest.shape[1])]
    medians = np.median(np.array(others, float), axis=0)
    if new.dtype.kind != "f":
        medians = medians.round()
    new[in_band] = np.where(np.isfinite(medians), medians, new[in_band])
