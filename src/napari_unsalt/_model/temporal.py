"""Estimating bad pixels from the neighbouring frames, where that beats the spatial fill."""

import numpy as np

from .._base.findings import Kind
from .._base.scale import Scale
from ..core._types import Array, Floats, Mask
from ..core.detection.windows import patches_in
from ..core.inpainting.temporal import RADIUS, from_frames, resembles
from .detect import Pixels
from .neighbours import Neighbours

# Unless a comment derives them, these values were tuned on the benchmark images.
_MAX_BAD_SHARE = 0.08  # with more bad pixels, too few are left to compare the frames
# The old values of these pixels must not affect the result.
_MARKED = Kind.GIVEN, Kind.NON_FINITE, Kind.MAPPED


def temporal_inpaint(
    estimates: Floats, frames: Pixels, near: Neighbours, scale: Scale, sites: Array
) -> None:
    """Replace `estimates` in place, wherever the neighbouring frames predict the surroundings."""
    shape = frames.kinds.shape
    if not near.nearest.size or min(shape[1:]) <= 2 * RADIUS:
        return
    site_frames = sites // frames.kinds[0].size
    is_sparse = (
        np.bincount(site_frames, minlength=shape[0]) <= _MAX_BAD_SHARE * frames.kinds[0].size
    )
    # A defect of the sensor is in the other frames too.
    chosen = np.flatnonzero(is_sparse[site_frames] & (frames.kinds.take(sites) != Kind.FIXED.value))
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
    """Give the `sites` that are `in_band` the median of the neighbouring frames, in place.

    A band is too wide for a regression on the surrounding pixels.
    """
    if not in_band.any():
        return
    places = np.unravel_index(sites[in_band], (len(near.places), *near.values.shape[1:]))
    others = [near.values[near.around(rank, places)] for rank in range(near.nearest.shape[1])]
    medians = np.median(np.array(others, float), axis=0)
    if new.dtype.kind != "f":
        medians = medians.round()
    new[in_band] = np.where(np.isfinite(medians), medians, new[in_band])
