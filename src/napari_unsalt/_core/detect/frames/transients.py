"""Cosmic rays and other one-frame events: how common they are, and which pixels they cover."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...._base.findings import Kind, is_final
from ...._base.settings import Settings
from ...._base.types import Array, Mask
from ...neighbours import Neighbours
from ...scale import Scale
from ...windows import patches_in
from ..chain import Pixels, Search
from ..profile.noise_model import steps_of
from ..wings import Wings
from .compare import REACH, upper_tail
from .events_kernel import events

# Unless a comment derives them, these values were tuned on the benchmark images.
MIN_EXTENDED = 3  # certain pixels, from which an event is more than a hot pixel or two
MIN_SHARP_SHARE = 0.5  # of those, that the classifier must have marked in a cosmic ray
_SPOT_WINGS = 0.3  # of its peak, from which an event may be a spot
_MIN_FREQUENT = 5  # sharp, extended events in the sample, for them to count as frequent
_BATCH_PIXELS = 4_300_000  # that are searched at once, which bounds the memory
_MAX_BOXES = 40  # in one frame of a block; with more, the whole frame is searched


class Events(NamedTuple):
    """Patches of some frames that are brighter than both of their neighbours."""

    places: tuple[Array, ...]  # the frame, row and column of each pixel
    labels: Array  # which event each pixel belongs to
    sizes: Array  # the number of certain pixels in each event
    sharp: Array  # how many of those the classifier has marked
    is_round: Mask  # whether it is as smooth as a real spot


@dataclass(frozen=True)
class CosmicRayModel:
    """Finds the one-frame events of a channel, and knows whether most are cosmic rays."""

    scale: Scale
    min_sigma: float  # on that scale
    sensitivity: float
    repair_all: bool  # whether the user wants every event repaired
    are_frequent: bool = False  # whether most events here are too sharp for light

    @classmethod
    def fit(
        cls, settings: Settings, search: Search, frames: Pixels, near: Neighbours
    ) -> "CosmicRayModel":
        """Fit to the samples of a few frames, whose kinds are filled in."""
        middle = Pixels.of(frames.values[len(frames.values) // 2], None)
        scale = middle.bulk_scale(middle.range[1] - middle.range[0])
        k, sensitivity = len(frames.values) // 2, settings.sensitivity
        if search.transients:  # allow for the long tail of amplified photons
            others = (scale.reduce(near.values[other]) for other in near.nearest[k, :2])
            sensitivity /= upper_tail(middle.on(scale), *others) ** 2
        model = cls(scale, steps_of(middle.on(scale)).rounding, sensitivity, search.transients)
        found = model._events(
            frames.kinds, near, _whole(np.arange(len(frames.kinds))), middle.values.shape
        )
        sizes, sharp = (
            counts[found.sizes >= MIN_EXTENDED] for counts in (found.sizes, found.sharp)
        )
        # Test both count and area: moving or blinking objects make large, smooth events.
        enough = np.count_nonzero(sharp >= MIN_SHARP_SHARE * sizes) >= max(
            len(sizes) / 2, _MIN_FREQUENT
        )
        return replace(
            model, are_frequent=bool(enough and sharp.sum() > MIN_SHARP_SHARE * sizes.sum())
        )

    def find(self, frames: Pixels, near: Neighbours, hot: Array) -> Iterator[Events]:
        """Yield the events of some frames, a batch at a time. The `hot` sites are repaired."""
        for boxes, shape in self._where_to_look(frames.kinds, hot, ~near.is_outlier):
            yield self._events(frames.kinds, near, boxes, shape)

    def _where_to_look(
        self, kinds: Array, sites: Array, is_usable: Mask
    ) -> list[tuple[Array, tuple[int, ...]]]:
        """Return boxes, as rows of frame, top and left, with their shape.

        Where hits are rare, that is only around the clusters that the classifier has found.
        """
        shape = kinds.shape[1:]
        searches = [(_whole(np.flatnonzero(is_usable)), shape)]
        if not (self.repair_all or self.are_frequent):
            hot = np.unravel_index(sites, kinds.shape)
            is_hot_around = patches_in(kinds, hot, 1) == Kind.HOT.value
            crowded = is_hot_around.sum(axis=(1, 2)) >= MIN_EXTENDED
            boxes = np.transpose(hot)[crowded & is_usable[hot[0]]]
            small = np.minimum(shape, 3 * REACH)
            boxes[:, 1:] = ((boxes[:, 1:] // REACH - 1) * REACH).clip(0, shape - small)
            boxes = np.unique(boxes, axis=0)
            has_many = np.bincount(boxes[:, 0], minlength=len(kinds)) > _MAX_BOXES
            searches = [
                (_whole(np.flatnonzero(has_many)), shape),
                (boxes[~has_many[boxes[:, 0]]], (*small,)),
            ]
        return [(batch, shape) for boxes, shape in searches for batch in _batches(boxes, shape)]

    def _events(
        self, kinds: Array, near: Neighbours, boxes: Array, shape: tuple[int, ...]
    ) -> Events:
        # Each box is needed in its own frame and in two more, which other boxes may need too.
        needed = np.repeat(boxes[:, None], 3, axis=1)
        needed[:, 0, 0], needed[:, 1:, 0] = near.places[boxes[:, 0]], near.nearest[boxes[:, 0], :2]
        cuts, triples = np.unique(needed.reshape(-1, 3), axis=0, return_inverse=True)
        values = sliding_window_view(near.values, shape, axis=(1, 2))[*cuts.T]
        x = self.scale.reduce(values)
        if values.dtype.kind == "f":
            x[~np.isfinite(values)] = np.nan
        kinds = np.ascontiguousarray(sliding_window_view(kinds, shape, axis=(1, 2))[*boxes.T])
        labels, seeds, tops = events(
            x, triples.reshape(-1, 3), is_final(kinds), self.min_sigma, self.sensitivity
        )
        wings = Wings(tops[:, 4], tops.T[1::2], np.zeros(len(tops)))
        is_round = wings.on_both_axes > _SPOT_WINGS * wings.peaks
        sites = np.flatnonzero(labels != 0)
        box, rows, cols = np.unravel_index(sites, labels.shape)
        labels, is_seed = labels.take(sites) - 1, seeds.take(sites)
        sizes = np.bincount(labels[is_seed], minlength=len(is_round))
        is_sharp = is_seed & (kinds.take(sites) == Kind.HOT.value)
        sharp = np.bincount(labels[is_sharp], minlength=len(is_round))
        places = boxes[box, 0], boxes[box, 1] + rows, boxes[box, 2] + cols
        return Events(places, labels, sizes, sharp, is_round)


def _whole(frames: Array) -> Array:
    """Return boxes that start in the corner of these frames."""
    return np.pad(frames[:, None], [(0, 0), (0, 2)])


def _batches(boxes: Array, shape: tuple[int, ...]) -> list[Array]:
    count = max(_BATCH_PIXELS // math.prod(shape), 1)
    return [boxes[start : start + count] for start in range(0, len(boxes), count)]
