"""Checking each detection against the scene, the other channels and the other frames."""

from collections.abc import Sequence

import numpy as np

from ..._base.findings import Kind, is_repaired
from ..._base.types import Array, Floats, Mask
from ..camera.fixed import FixedDefects
from ..fitted import Model
from ..neighbours import Neighbours
from ..pipeline import Pipeline
from ..raw_kernel import marked_sites
from ..windows import RING, mirrored, patches_in
from .chain import Pixels, Search
from .frames.compare import recurs, shows_light, shows_same_shape
from .groups import group_labels
from .impulses.dense_check import DENSE
from .rows import bands

# Unless a comment derives them, these values were tuned on the benchmark images.
_MIN_MEAN_POSTERIOR = 0.2  # of a frame's doubtful pixels, for them to be listed
_MIN_LIKELY = 5  # expected defects in a frame, for the same
_MAX_CLUSTER = 4  # pixels, in a sensor defect that appears in several channels
_BEYOND_CHANCE = 10  # so that at most a tenth of the repaired pixels could be photons
_LIT_DIVISOR = 9  # a group is real if at least 1 / this of its pixels lie on a spot
_MIN_MARKERS_AROUND = 5  # of the eight pixels around a defect, for it to lie in a gap


def verify(
    pipeline: Pipeline,
    model: Model,
    defects: Pixels,
    near: Neighbours,
    other_channels: Sequence[Array],
) -> None:
    """Correct the labels of some frames, in place."""
    if model.chain.is_drawn:
        return
    if pipeline.search.verifies:
        model.chain.verify(defects)
    if not (pipeline.search.verifies or pipeline.compares_frames):
        return
    sites = _classified_sites(defects.kinds)
    if other_channels:
        _against_channels(defects, sites, other_channels)
        sites = sites[defects.kinds.take(sites) != 0]
    if pipeline.compares_frames:
        _against_frames(defects, sites, near, model, pipeline.search)
        _mark_bands(defects, near, pipeline.search)
    if pipeline.search.verifies:
        _drop_unlikely_doubtful(defects, sites)


def _classified_sites(kinds: Array) -> Array:
    """Return the sites that the classifier has marked."""
    sites = marked_sites(kinds)
    return sites[np.isin(kinds.take(sites), (Kind.HOT, Kind.DOUBTFUL, Kind.UNPROVEN))]


def _drop_unlikely_doubtful(defects: Pixels, sites: Array) -> None:
    """Keep a frame's doubtful pixels only if they are likely defects, or it has several hot ones.

    Dense ones are still listed, but without the advice to repair them.
    """
    sites = sites[np.isin(defects.kinds.take(sites), (Kind.HOT, Kind.DOUBTFUL))]
    frames = sites // defects.kinds[0].size
    is_doubtful, counts = defects.kinds.take(sites) == Kind.DOUBTFUL.value, np.bincount(frames)
    expected = np.bincount(frames, defects.confidence.take(sites))
    is_likely = expected >= np.maximum(_MIN_LIKELY, _MIN_MEAN_POSTERIOR * counts)
    is_likely |= np.bincount(frames, ~is_doubtful) >= _MIN_LIKELY
    is_unlikely, is_dense = is_doubtful & ~is_likely[frames], counts > DENSE * defects.kinds[0].size
    kinds = np.where(is_dense[frames], Kind.UNPROVEN, Kind.GOOD)
    defects.kinds.put(sites[is_unlikely], kinds[is_unlikely])


def _against_channels(defects: Pixels, sites: Array, other_channels: Sequence[Array]) -> None:
    """Unmark outliers on another channel's spots, and doubt shapes that it shows too."""
    places = np.unravel_index(sites, defects.kinds.shape)
    patches = patches_in(defects.values, places, 2)
    others = [patches_in(channel, places, 2) for channel in other_channels]
    groups = group_labels(sites, defects.kinds.shape)
    sizes = np.bincount(groups)
    # Only a sensor's lone pixels and small clusters are likely to be in several channels.
    is_shared = np.any([shows_same_shape(patches, other) for other in others], axis=0)
    is_object = (sizes > _MAX_CLUSTER) & (np.bincount(groups, is_shared) * 2 > sizes)
    defects.kinds.put(sites[is_object[groups]], Kind.UNPROVEN)
    # A track may cross a spot by chance.
    is_light = np.any([shows_light(patches, other) for other in others], axis=0)
    is_spot = np.bincount(groups, is_light) * _LIT_DIVISOR >= sizes
    defects.kinds.put(sites[is_spot[groups]], Kind.GOOD)


def _against_frames(
    defects: Pixels, sites: Array, near: Neighbours, model: Model, search: Search
) -> None:
    """Correct the kinds by the two best neighbours of each frame."""
    kinds = defects.kinds
    places, before = np.unravel_index(sites, kinds.shape), kinds.take(sites)
    others = [patches_in(near.values, near.around(rank, places), 2) for rank in (0, 1)]
    is_repeated, is_spot, is_lasting = recurs(patches_in(defects.values, places, 2), others)
    # A static scene repeats its sharp details too, so repetition proves nothing there.
    is_doubtful = before == Kind.DOUBTFUL.value
    is_recurring = is_doubtful & is_repeated & ~is_lasting
    proven = sites[
        is_recurring & _beyond_chance(places[0], is_doubtful, is_recurring, kinds[0].size)
    ]
    kinds.put(proven, Kind.HOT)
    defects.confidence.put(proven, 0)  # its posterior is overruled
    if model.fixed is not None and not search.expected:
        # A lasting defect would have shown more clearly in the average.
        kinds.put(sites[is_lasting & (before == Kind.HOT.value)], Kind.UNPROVEN)
    # A defect that is too faint to be sure of in one frame would be there in the next.
    kinds.put(sites[is_spot | (~is_repeated & is_doubtful)], Kind.GOOD)
    if model.cosmic_rays is not None:
        model.cosmic_rays.mark(defects, near, sites[kinds.take(sites) == Kind.HOT])
    if model.jumps is not None:
        model.jumps.mark(defects, near)


def _beyond_chance(frames: Array, is_doubtful: Mask, is_recurring: Mask, area: int) -> Mask:
    """Tell where far more outliers repeat in two other frames than photons would by chance."""
    specks = np.bincount(frames, is_doubtful)
    by_chance = specks * (specks / area) ** 2
    is_beyond: Mask = np.bincount(frames, is_recurring) > _BEYOND_CHANCE * by_chance
    return is_beyond[frames]


def _mark_bands(defects: Pixels, near: Neighbours, search: Search) -> None:
    """Mark the rows that are unlike the neighbouring frames: to repair, if the user has asked."""
    if defects.kinds.shape[2] < (bands.MIN_WIDTH if search.transients else bands.MIN_WIDTH_UNASKED):
        return
    suspects = np.arange(len(near.places))
    if not search.transients:
        suspects = suspects[bands.may_have_bands(near.values, near.places, near.nearest)]
    for k in suspects:
        before, after = near.values[near.nearest[k, :2]]
        rows = bands.rows_in_bands(defects.values[k], before, after, search.transients)
        kinds = defects.kinds[k, rows]
        # Overrule no-data labels, since a saturated band looks the same. The user's masks stay.
        is_free = np.ones(kinds.shape, bool)
        if near.marks is not None:
            is_free = near.marks[near.places[k], rows] == 0
        if not search.transients:
            is_free &= ~is_repaired(kinds)
        kinds[is_free] = Kind.BAND if search.transients else Kind.DOUBTFUL_BAND
        defects.kinds[k, rows] = kinds


def verify_beside(fixed: FixedDefects, frames: Pixels, scales: Floats, step: int) -> None:
    """Correct the labels next to fixed defects, which were hidden from the detectors."""
    kinds, ring = frames.kinds, step * np.array(RING)
    _, height, width = kinds.shape
    down = mirrored(fixed.rows[:, None] + ring[:, 0], height)
    across = mirrored(fixed.cols[:, None] + ring[:, 1], width)
    rings = kinds.reshape(len(kinds), -1).take(down * width + across, axis=1)
    frame, which, side = np.unravel_index(marked_sites(rings), rings.shape)
    defect = frame, fixed.rows[which], fixed.cols[which]
    beside = frame, down[which, side], across[which, side]
    # A defect that is surrounded by no-data pixels has no data either.
    markers = np.count_nonzero(rings[frame, which] == Kind.MARKER.value, axis=1)
    in_gap = (markers >= _MIN_MARKERS_AROUND) & (kinds[defect] == Kind.FIXED.value)
    kinds[tuple(axis[in_gap] for axis in defect)] = Kind.MARKER
    # Where a defect hides the top of a spot, the spot's flanks look like hot pixels.
    with np.errstate(invalid="ignore"):
        light = frames.values[defect] - fixed.offsets[which] * scales[frame]
    darkest = frames.values[frame[:, None], down[which], across[which]].min(axis=1)
    is_flank = (light > frames.values[beside]) & (frames.values[beside] > darkest)
    is_flank &= np.isfinite(fixed.variances[which])
    is_flank &= np.isin(kinds[beside], (Kind.HOT, Kind.DOUBTFUL))
    kinds[tuple(axis[is_flank] for axis in beside)] = Kind.GOOD
