"""Detectors of what software has done to a plane: gaps and drawings."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ...._base.findings import Kind
from ...._base.types import Array, Mask
from ..chain import Detector, FitContext, Pixels
from ..drawn import planes
from . import markers

_RARE_SHARE = 0.01  # an extreme value that is commoner in the sample would have been tested


@dataclass(frozen=True)
class Markers(Detector):
    """Areas that hold no data. They stay as they are, and no other detector sees them."""

    values: list[float]
    # The plane's extremes, if they may be markers of gaps that the sample missed.
    unseen: list[float]

    @classmethod
    def fit(cls, sample: Pixels, context: FitContext) -> tuple[Self, Array] | None:
        found = markers.fit_markers(sample.values, sample.kinds == 0)
        ends = (context.low, context.high) if context.is_pieced(sample) else ()
        unseen = [end for end in ends if markers.has_value(sample.values, end).mean() < _RARE_SHARE]
        if not found + unseen:
            return None
        return cls(found, unseen), cls(found, []).apply(sample)

    @property
    def has_found_gaps(self) -> bool:
        return bool(self.values)

    def may_find(self, frames: Pixels) -> Mask:
        likely = np.zeros(len(frames.values), bool)
        for value in {*self.values, *self.unseen}:
            if value in self.values:
                likely |= markers.has_value(frames.values, value).any(axis=(1, 2))
            else:  # only an area of four by four or more could show it to be a marker
                same = markers.has_value(frames.values[:, ::4], value)
                if same.any():
                    likely |= (same[..., 1:] & same[..., :-1]).any(axis=(1, 2))
        return likely

    def apply(self, tile: Pixels) -> Array:
        kinds, usable = np.zeros(tile.values.shape, np.uint8), tile.kinds == 0
        for value in {*self.values, *self.unseen}:
            if value in self.values or markers.is_marker(tile.values, usable, value):
                kinds[markers.marker_areas(tile.values, value, thin=True)] = Kind.MARKER
        return kinds


@dataclass(frozen=True)
class Drawing(Detector):
    """A plane without sensor noise. It is not searched for hot pixels, and no pixel is marked."""

    ends_search = True

    @classmethod
    def fit(cls, sample: Pixels, context: FitContext) -> tuple[Self, Array] | None:
        is_drawn = sample.mosaic is None and planes.is_drawn(sample.on(sample.full_scale))
        return cls().marking(sample) if is_drawn else None

    def may_find(self, frames: Pixels) -> Mask:
        return np.zeros(len(frames.values), bool)

    def apply(self, tile: Pixels) -> Array:
        return np.zeros_like(tile.kinds)
