"""Measuring the evidence on what the finders have proposed. Nothing here gives a verdict."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logit

from ..._base.findings import Kind
from ..._base.types import Array, Floats, Mask
from ..neighbours import Neighbours
from ..statistics import ramp
from ..windows import patches_in
from .chain import WHOLE, Chain, Pixels, sites_of_colour
from .counts import are_few_counts
from .drawn.lines import on_drawn_lines, on_rules
from .edges import Detections, count_similar_edges
from .frames.compare import are_peaks, is_copy, lifts_in, recurs, shows_light, shows_same_shape
from .groups import group_labels
from .rows.pattern import height_over_pattern
from .specks.detector import HotPixels
from .specks.sensor_profile import SensorProfile
from .specks.significance import moves_at

# Unless a comment derives them, these values were tuned on the benchmark images.
_SURE_POSTERIOR = 0.95  # from which an isolated pixel needs no count of similar edges, for speed
_NOISELESS = 0.3, 0.6  # the share of equal neighbours around a speck that has no sensor noise
_MIN_RULED_SHARE = 0.25  # of a group's pixels; text and other rules may lie beside the rest
_MAX_CLUSTER = 4  # pixels, in a sensor defect that appears in several channels
_LIT_DIVISOR = 9  # a group is real if at least 1 / this of its pixels lie on a spot
_MIN_LIFT = 0.25  # the share of a speck's contrast, from which another plane shows it too
_MAX_CROSSTALK = 0.55  # up to which that may be the speck's own spill
_LIFT_SIGMAS = 3  # by which a lift must differ from nothing, or from the usual one
_LIFT_TOLERANCE = 0.2  # of the usual lift, beyond the noise
_MAX_UNLIKE_SHARE = 0.3  # of the shared specks, that noise and changing defects may account for
_BEYOND_SENSOR = 0.55, 1.1  # times as many as that, for light to be their cause
_LIGHT_COUNT = 5, 20  # of such specks, to cast doubt on the rest
_CHANCE_SHARE = 0.06  # of all the specks, that dense hits may share by chance
_BEYOND_CHANCE = 10  # so that at most a tenth of the repaired pixels could be photons


def _blank_columns(names: Sequence[str], length: int) -> list[Any]:
    return [np.zeros(length, bool if name.startswith("is_") else float) for name in names]


class Sharpness(NamedTuple):
    """What its own plane says of each proposed speck. All fields are (N,)."""

    odds: Floats  # the classifier's log odds
    threshold: Floats  # the log odds from which the user wants a repair
    move: Floats  # by how many of its own errors a fill would move the pixel
    long_tail: Floats  # from 0 to 1: how far the plane's noise has a long tail on its side
    is_fringe: Mask  # whether a higher pixel of its group is the speck's peak
    is_small: Mask  # whether its group is one or two pixels
    is_cut: Mask  # whether most of its group is on the border, beyond which its wings may lie
    is_ruled: Mask  # whether its group is a short, straight line in an area without noise
    edges: Floats  # how many similar edges lie around its group
    excess_edges: Floats  # those beyond the limit for this sensor; below 0 if there are few
    noiseless: Floats  # from 0 to 1: how far the pixels around it lack a sensor's noise
    is_like_photons: Mask  # whether its group is no higher than single counts may be
    is_few_counts: Mask  # and also in the image's own units
    crowding: Floats  # these are as in the plane's `SensorProfile`
    misread: Floats
    follows_scene: Floats

    @classmethod
    def of(cls, chain: Chain, frames: Pixels, sites: Array) -> "Sharpness":
        """Measure the sorted `sites`, each within its own colour."""
        columns = _blank_columns(cls._fields, len(sites))
        for detector, pixels in chain.steps(frames):
            if isinstance(detector, HotPixels) and detector.sensor is not None:
                colour = pixels.mosaic[1] if pixels.mosaic else WHOLE[0]
                chosen, inner = sites_of_colour(sites, frames.kinds.shape, colour)
                if len(inner):
                    measured = cls._of_colour(detector, detector.sensor, pixels, inner)
                    for column, values in zip(columns, measured, strict=True):
                        column[chosen] = values
        return cls(*columns)

    @classmethod
    def _of_colour(
        cls, detector: HotPixels, sensor: SensorProfile, frames: Pixels, sites: Array
    ) -> "Sharpness":
        noise, kinds = detector.noise.floor, np.ascontiguousarray(frames.kinds)
        posteriors = frames.confidence[np.unravel_index(sites, kinds.shape)]
        raw = detector.scale.raw(frames.values, kinds)
        moves = moves_at(raw, sites, noise)
        noiseless = ramp(moves.flatness, _NOISELESS)
        is_fringe, is_small, is_cut = np.zeros((3, len(sites)), bool)
        _, rows, cols = np.unravel_index(sites, kinds.shape)
        is_outermost = (rows % max(kinds.shape[1] - 1, 1) == 0) | (
            cols % max(kinds.shape[2] - 1, 1) == 0
        )
        edges, heights = np.zeros((2, len(sites)))
        is_likely = kinds.take(sites) == Kind.HOT.value
        # The less likely specks count as scene for the likely ones, but not for each other.
        for is_chosen, label in ((is_likely, Kind.GOOD), (~is_likely, Kind.DOUBTFUL)):
            raw.unknown.put(sites[~is_likely], label)
            chosen = np.flatnonzero(is_chosen)
            specks = Detections.of(raw, sites[chosen])
            peaks, labels = chosen[specks.highest], specks.labels
            is_sure = posteriors[peaks] >= _SURE_POSTERIOR
            is_sure &= specks.is_small & (noiseless[peaks] + sensor.misread == 0)
            counts = np.where(specks.is_line, np.inf, 0)
            counts[~is_sure] += count_similar_edges(raw, specks, np.flatnonzero(~is_sure), noise)
            edges[chosen] = counts[labels]
            is_small[chosen], heights[chosen] = specks.is_small[labels], specks.heights[labels]
            is_fringe[chosen] = peaks[labels] != chosen
            is_cut[chosen] = (2 * np.bincount(labels, is_outermost[chosen]) > specks.sizes)[labels]
        is_like_photons = heights < sensor.photon_height
        return cls(
            logit(posteriors.astype(float)),
            np.full(len(sites), logit(detector.threshold)),
            np.nan_to_num(np.abs(moves.heights) / moves.errors, nan=np.inf),
            np.where(moves.heights < 0, sensor.dark_tail, 0),
            is_fringe,
            is_small,
            is_cut,
            _are_ruled(frames, sites),
            edges,
            edges - sensor.edge_limits(is_small),
            noiseless,
            is_like_photons,
            is_like_photons & are_few_counts(heights, detector.scale),
            np.full(len(sites), sensor.crowding),
            np.full(len(sites), sensor.misread),
            np.full(len(sites), sensor.follows_scene),
        )


class InOtherPlanes(NamedTuple):
    """What other channels and frames say of each proposed speck. All fields are (N,)."""

    is_spot: Mask  # they have the light of a real spot there
    is_object: Mask  # they show the same larger shape
    is_lasting: Mask  # the frames show it as a part of an object or a texture
    is_repeated: Mask  # it is an isolated outlier in both nearest frames too
    is_beyond_chance: Mask  # and far more specks of its frame are than photons would be
    is_unlike_sensor: Mask  # they show it, but not in the ratios of the sensor's other defects
    light_specks: Floats  # from 0 to 1: how sure it is that light makes such specks in this plane

    @classmethod
    def of(
        cls, frames: Pixels, sites: Array, channels: Sequence[Array], near: Neighbours | None
    ) -> "InOtherPlanes":
        """Compare the sorted `sites` with the same frames of other `channels`, and those `near`."""
        shape = frames.kinds.shape
        found = cls(*_blank_columns(cls._fields, len(sites)))
        if not len(sites) or not (channels or near):
            return found
        places = np.unravel_index(sites, shape)
        patches, groups = patches_in(frames.values, places, 2), group_labels(sites, shape)
        sizes = np.bincount(groups)
        if channels:
            others = [patches_in(channel, places, 2) for channel in channels]
            # Only a sensor's lone pixels and small clusters are likely to be in several channels.
            is_shared = np.any([shows_same_shape(patches, other) for other in others], axis=0)
            is_object = (sizes > _MAX_CLUSTER) & (np.bincount(groups, is_shared) * 2 > sizes)
            found.is_object[:] = is_object[groups]
            # A track may cross a spot by chance.
            is_light = np.any([shows_light(patches, other) for other in others], axis=0)
            found.is_spot[:] = (np.bincount(groups, is_light) * _LIT_DIVISOR >= sizes)[groups]
            found._note_lifts(patches, others, groups, None)
        if near is not None:
            others = _in_nearest_frames(near, places)
            is_repeated, is_spot, is_lasting = recurs(patches, others)
            is_repeated &= ~np.any([is_copy(patches, other) for other in others], axis=0)
            found.is_spot[is_spot] = True
            found.is_repeated[:], found.is_lasting[:] = is_repeated, is_lasting
            is_unsure = frames.kinds.take(sites) == Kind.DOUBTFUL.value
            is_recurring = is_unsure & is_repeated & ~is_lasting
            area = shape[1] * shape[2]
            found.is_beyond_chance[:] = _beyond_chance(places[0], is_unsure, is_recurring, area)
            found._note_lifts(patches, others, groups, 1.0)
        return found

    def _note_lifts(
        self, patches: Array, others: Sequence[Array], groups: Array, usual_lift: float | None
    ) -> None:
        """Fill in whether other planes show the specks in ratios that a sensor's defects lack.

        A defect has the `usual_lift` in each plane that shows it; by default, the median of them
        all. If many shared specks do not, light makes specks here, and may have made any of them.
        """
        lifts, noise = np.array([lifts_in(patches, other) for other in others]).swapaxes(0, 1)
        is_peak = are_peaks(patches)
        is_lifted = is_peak & (lifts > _MIN_LIFT) & (lifts > _LIFT_SIGMAS * noise)
        if not (is_shared := is_lifted.any(axis=0)).any():
            return
        usual = np.median(lifts[:, is_shared], axis=1, keepdims=True)
        if usual_lift is not None:
            usual = np.where(is_lifted, usual_lift, lifts)
        is_off = np.abs(lifts - usual) > _LIFT_TOLERANCE * np.abs(usual) + _LIFT_SIGMAS * noise
        unlike = np.count_nonzero(is_shared & is_off.any(axis=0))
        by_chance = max(_MAX_UNLIKE_SHARE * is_shared.sum(), _CHANCE_SHARE * is_peak.sum()) + 1
        is_light = ramp(unlike / by_chance, _BEYOND_SENSOR)
        np.maximum(self.light_specks, is_light * ramp(unlike, _LIGHT_COUNT), out=self.light_specks)
        if is_light > 0.5:
            is_alike = (is_lifted & (lifts > _MAX_CROSSTALK)).any(axis=0)
            self.is_unlike_sensor[(np.bincount(groups, is_alike) > 0)[groups]] = True


def _in_nearest_frames(near: Neighbours, places: tuple[Array, ...]) -> list[Array]:
    """Return the (N, 5, 5) patches around some `places`, in each of the two nearest frames."""
    return [patches_in(near.values, near.around(rank, places), 2) for rank in (0, 1)]


def _beyond_chance(frames: Array, is_unsure: Mask, is_recurring: Mask, area: int) -> Mask:
    """Tell where far more outliers repeat in two other frames than photons would by chance."""
    specks = np.bincount(frames, is_unsure)
    by_chance = specks * (specks / area) ** 2
    is_beyond: Mask = np.bincount(frames, is_recurring) > _BEYOND_CHANCE * by_chance
    return is_beyond[frames]


class AlongRuns(NamedTuple):
    """What the frames say of each pixel of a proposed line or streak. All fields are (N,)."""

    is_drawn: Mask
    is_ruled: Mask
    height_over_pattern: Floats
    is_lasting: Mask  # whether the nearest frames show most of its run too

    @classmethod
    def of(cls, frames: Pixels, sites: Array, near: Neighbours | None = None) -> "AlongRuns":
        """Measure the sorted `sites`."""
        heights = _heights_over_pattern(frames, sites)
        is_lasting = _are_lasting(frames, sites, near)
        return cls(are_drawn(frames, sites), _are_ruled(frames, sites), heights, is_lasting)


def are_drawn(frames: Pixels, sites: Array) -> Mask:
    """Tell which of the sorted `sites` lie on a scale bar or a grid."""
    return on_drawn_lines(frames.values, sites)


def _are_lasting(frames: Pixels, sites: Array, near: Neighbours | None) -> Mask:
    """Tell which of the sorted `sites` lie on a run, most of which the nearest frames show too."""
    if near is None:
        return np.zeros(len(sites), bool)
    places = np.unravel_index(sites, frames.kinds.shape)
    *_, lasts = recurs(patches_in(frames.values, places, 2), _in_nearest_frames(near, places))
    groups = group_labels(sites, frames.kinds.shape)
    is_lasting: Mask = np.bincount(groups, lasts) > np.bincount(groups) / 2
    return is_lasting[groups]


def _are_ruled(frames: Pixels, sites: Array) -> Mask:
    """Tell which of the sorted `sites` lie on a short line in an area without noise."""
    if not (on_rule := on_rules(frames.values, sites)).any():
        return on_rule
    groups = group_labels(sites, frames.kinds.shape)
    sizes, ruled = np.bincount(groups), np.bincount(groups, on_rule)
    is_short = 2 * sizes < min(frames.kinds.shape[1:])
    is_ruled: Mask = (ruled > _MIN_RULED_SHARE * sizes) & is_short
    return is_ruled[groups]


def _heights_over_pattern(frames: Pixels, sites: Array) -> Floats:
    """Return the `height_over_pattern` of the line that each of the sorted `sites` lies on."""
    ratios = np.full(len(sites), np.inf)
    frame, rows, cols = np.unravel_index(sites, frames.kinds.shape)
    for view, lines, places in (
        (frames.values, rows, cols),
        (frames.values.swapaxes(1, 2), cols, rows),
    ):
        keys = frame * view.shape[1] + lines
        numbers, counts = np.unique(keys, return_counts=True)
        for key in numbers[counts > view.shape[2] / 2].tolist():
            k, line = divmod(key, view.shape[1])
            on_line = keys == key
            ratios[on_line] = height_over_pattern(view[k], line, places[on_line])
    return ratios
