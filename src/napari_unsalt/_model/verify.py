"""Checking the detectors' verdicts against the scene, the other channels and the other frames."""

from collections.abc import Sequence

import numpy as np

from .._base.findings import Kind, is_repaired
from ..core._kernels.raw import marked_sites
from ..core._types import Array, Floats, Mask
from ..core.detection import bands
from ..core.detection.dense_check import DENSE
from ..core.detection.frames import recurs, shows_light, shows_same_shape
from ..core.detection.groups import group_labels
from ..core.detection.windows import RING, mirrored, patches_in
from .detect import Pixels, Search
from .fit import Model
from .fixed import FixedDefects
from .neighbours import Neighbours
from .pipeline import Pipeline

_LIKELY, _FEWEST_LIKELY = 0.2, 5  # the mean posterior of doubtful pixels; a number of defects
_LARGEST_CLUSTER = 4  # pixels
_BEYOND_CHANCE = 10  # so that at most a tenth of what is repaired could be photons


def verify(
    pipeline: Pipeline, model: Model, defects: Pixels, near: Neighbours, witnesses: Sequence[Array]
) -> None:
    """Correct the kinds of some frames, in place. The `witnesses` are those of other channels."""
    if model.chain.is_drawn:
        return
    if pipeline.search.verifies:
        model.chain.verify(defects)
    if not (pipeline.search.verifies or pipeline.compares_frames):
        return
    sites = _open_sites(defects.kinds)
    if witnesses:
        _against_channels(defects, sites, witnesses)
        sites = sites[defects.kinds.take(sites) != 0]
    if pipeline.compares_frames:
        _against_frames(defects, sites, near, model, pipeline.search)
        _mark_bands(defects, near, pipeline.search)
    if pipeline.search.verifies:
        _drop_unlikely_doubts(defects, sites)


def _open_sites(kinds: Array) -> Array:
    """Return where the classifier has found something."""
    sites = marked_sites(kinds)
    return sites[np.isin(kinds.take(sites), (Kind.HOT, Kind.DOUBTFUL, Kind.UNPROVEN))]


def _drop_unlikely_doubts(defects: Pixels, sites: Array) -> None:
    """Keep a frame's doubtful pixels only if they are likely defects, or it has several hot ones.

    Dense specks are worth a note even so, but not the advice to repair them.
    """
    sites = sites[np.isin(defects.kinds.take(sites), (Kind.HOT, Kind.DOUBTFUL))]
    frames = sites // defects.kinds[0].size
    is_doubt, counts = defects.kinds.take(sites) == Kind.DOUBTFUL.value, np.bincount(frames)
    expected = np.bincount(frames, defects.confidence.take(sites))
    is_likely = expected >= np.maximum(_FEWEST_LIKELY, _LIKELY * counts)
    is_likely |= np.bincount(frames, ~is_doubt) >= _FEWEST_LIKELY
    is_unlikely, is_dense = is_doubt & ~is_likely[frames], counts > DENSE * defects.kinds[0].size
    kinds = np.where(is_dense[frames], Kind.UNPROVEN, Kind.GOOD)
    defects.kinds.put(sites[is_unlikely], kinds[is_unlikely])


def _against_channels(defects: Pixels, sites: Array, witnesses: Sequence[Array]) -> None:
    """Take back the specks on another channel's spots, and doubt the shapes that it has too."""
    places = np.unravel_index(sites, defects.kinds.shape)
    patches = patches_in(defects.values, places, 2)
    others = [patches_in(witness, places, 2) for witness in witnesses]
    groups = group_labels(sites, defects.kinds.shape)
    sizes = np.bincount(groups)
    # Only a sensor's lone pixels and small clusters are likely to be in several channels.
    is_shared = np.any([shows_same_shape(patches, other) for other in others], axis=0)
    is_object = (sizes > _LARGEST_CLUSTER) & (np.bincount(groups, is_shared) * 2 > sizes)
    defects.kinds.put(sites[is_object[groups]], Kind.UNPROVEN)
    # A track may cross a spot by chance.
    is_light = np.any([shows_light(patches, other) for other in others], axis=0)
    is_speck = np.bincount(groups, is_light) * 9 >= sizes
    defects.kinds.put(sites[is_speck[groups]], Kind.GOOD)


def _against_frames(
    defects: Pixels, sites: Array, near: Neighbours, model: Model, search: Search
) -> None:
    """Correct the kinds by the two best neighbours of each frame."""
    kinds = defects.kinds
    places, before = np.unravel_index(sites, kinds.shape), kinds.take(sites)
    others = [patches_in(near.values, near.around(rank, places), 2) for rank in (0, 1)]
    stays_put, is_spot, is_lasting = recurs(patches_in(defects.values, places, 2), others)
    # A still scene repeats its sharp details too, so that proves nothing where it is sharp.
    is_doubt = before == Kind.DOUBTFUL.value
    is_back = is_doubt & stays_put & ~is_lasting
    proven = sites[is_back & _beyond_chance(places[0], is_doubt, is_back, kinds[0].size)]
    kinds.put(proven, Kind.HOT)
    defects.confidence.put(proven, 0)  # its posterior is overruled
    if model.fixed is not None and not search.expected:
        # Were something that lasts a defect, the average would have shown it more clearly.
        kinds.put(sites[is_lasting & (before == Kind.HOT.value)], Kind.UNPROVEN)
    # A defect that is too faint to be sure of in one frame would be there in the next.
    kinds.put(sites[is_spot | (~stays_put & is_doubt)], Kind.GOOD)
    if model.hits is not None:
        model.hits.mark(defects, near, sites[kinds.take(sites) == Kind.HOT])
    if model.jumps is not None:
        model.jumps.mark(defects, near)


def _beyond_chance(frames: Array, is_doubt: Mask, is_back: Mask, area: int) -> Mask:
    """Tell where far more specks come back in two other frames than as many photons would."""
    specks = np.bincount(frames, is_doubt)
    by_chance = specks * (specks / area) ** 2
    is_beyond: Mask = np.bincount(frames, is_back) > _BEYOND_CHANCE * by_chance
    return is_beyond[frames]


def _mark_bands(defects: Pixels, near: Neighbours, search: Search) -> None:
    """Mark the rows that are unlike the nearest frames: to repair, if the user has asked."""
    if defects.kinds.shape[2] < (bands.NARROWEST if search.transients else bands.NARROWEST_UNASKED):
        return
    suspects = np.arange(len(near.places))
    if not search.transients:
        suspects = suspects[bands.may_have_bands(near.values, near.places, near.nearest)]
    for k in suspects:
        before, after = near.values[near.nearest[k, :2]]
        rows = bands.rows_in_bands(defects.values[k], before, after, search.transients)
        kinds = defects.kinds[k, rows]
        # A saturated band looks like an area without data, but for the user's own marks.
        is_free = np.ones(kinds.shape, bool)
        if near.marks is not None:
            is_free = near.marks[near.places[k], rows] == 0
        if not search.transients:
            is_free &= ~is_repaired(kinds)
        kinds[is_free] = Kind.BAND if search.transients else Kind.DOUBTFUL_BAND
        defects.kinds[k, rows] = kinds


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
