"""Rings around the defects on the slice. Unlike a mask's pixels, points show at any zoom."""

from collections.abc import Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Points

from .._base.types import Array, Mask
from . import _layers
from ._access import camera_of, canvas_size, shown_place, world_place
from ._gl_guard import guard
from ._looks import apply

ROLE, NAME = "marks", "Unsalt marks"
MAX_RINGS = 150  # in view; more would hide the image, so then none is drawn
_RING = 13  # screen pixels


class Style(IntEnum):
    """What a mark stands for."""

    REPAIRED = 0
    DOUBTFUL = 1
    SELECTED = 2  # a pixel of a defect that is selected in the table
    AROUND_SELECTED = 3


# Orange, blue and yellow, which channels seldom have.
_COLOURS = np.array([[1, 0.55, 0, 1], [0.35, 0.7, 1, 1], [1, 1, 0.2, 1], [1, 1, 0.2, 1]])
_SYMBOLS = np.array(["disc", "square", "square", "disc"])
_LOOKS: dict[str, Any] = {
    "face_color": "transparent",
    "border_color": _COLOURS[0],
    "border_width": 0.08,
    "canvas_size_limits": (2, 9999),
    "blending": "translucent_no_depth",
}


class Marked(NamedTuple):
    """The marks of one layer."""

    source: Image
    places: Array  # (N, source.ndim)
    styles: Array  # (N,)
    defects: Array  # (N,): their numbers, which the layers share

    def subset(self, chosen: Array | slice) -> "Marked":
        """Return some of them."""
        return Marked(self.source, self.places[chosen], self.styles[chosen], self.defects[chosen])


def _in_frame_of(viewer: ViewerModel, first: Image, marked: Marked) -> Array:
    """Return the places in the coordinates of another layer."""
    source, corner = marked.source, np.zeros(marked.source.ndim)
    ends = [first.world_to_data(source.data_to_world(p)) for p in (corner, *np.eye(source.ndim))]
    places = ends[0] + marked.places @ (np.array(ends[1:]) - ends[0])
    lacking = first.ndim - source.ndim
    places[:, :lacking] = shown_place(viewer, first)[:lacking]
    return places


def _pixel_size(viewer: ViewerModel, layer: Image) -> float:
    """Return the width of an image's pixel on the screen."""
    return float(camera_of(viewer).zoom * world_place(viewer, layer, (0,) * layer.ndim)[1])


def _is_in_view(viewer: ViewerModel, layer: Image, places: Array) -> Mask:
    axes = [axis - viewer.dims.ndim for axis in viewer.dims.displayed]
    if len(axes) > 2 or min(axes) < -layer.ndim:
        return np.ones(len(places), bool)
    point = np.array(viewer.dims.point)
    point[axes] = camera_of(viewer).center[-2:]
    centre = np.asarray(layer.world_to_data(point))[axes]
    reach = 0.5 * np.array(canvas_size(viewer)) / _pixel_size(viewer, layer) + 2
    return np.asarray((np.abs(places[:, axes] - centre) <= reach).all(axis=1))


def _first_of_each(defects: Array, chosen: Mask) -> Array:
    numbers = np.flatnonzero(chosen)
    return numbers[np.unique(defects[numbers], return_index=True)[1]]


class Marks:
    """The Points layer of one review, which is added when it first has something to show."""

    def __init__(self, viewer: ViewerModel) -> None:
        self._viewer, self._id = viewer, ""
        self.are_too_many = False  # whether the rings are left out for that reason

    @property
    def layer(self) -> Points | None:
        """The layer, if it is in the viewer."""
        points = (layer for layer in self._viewer.layers if isinstance(layer, Points))
        return next((layer for layer in points if str(layer.unique_id) == self._id), None)

    @property
    def was_deleted(self) -> bool:
        """Whether someone else has removed the layer."""
        return bool(self._id) and self.layer is None

    def show(self, marked: Sequence[Marked], with_rings: bool) -> None:
        """Draw these marks, and no others."""
        viewer = self._viewer
        first = max((each.source for each in marked), key=lambda source: source.ndim)
        places = np.concatenate([_in_frame_of(viewer, first, each) for each in marked])
        styles = np.concatenate([each.styles for each in marked]).astype(int)
        defects = np.concatenate([each.defects for each in marked])
        is_selected = styles == Style.SELECTED
        rings = _first_of_each(defects, ~is_selected & with_rings)
        if len(rings) > MAX_RINGS:
            rings = rings[_is_in_view(viewer, first, places[rings])]
        self.are_too_many = len(rings) > MAX_RINGS
        around = _first_of_each(defects, is_selected)[:MAX_RINGS]
        kept = np.concatenate(
            [rings[:0] if self.are_too_many else rings, np.flatnonzero(is_selected)]
        )
        styles = np.append(styles[kept], np.full(len(around), Style.AROUND_SELECTED))
        places = places[np.append(kept, around)]
        if not len(places) and self.layer is None:
            return
        layer, ring = self._layer_like(first), max(_RING / _pixel_size(viewer, first), 1.5)
        # Without the old points first, napari would look for them among the new.
        layer.data = places[:0]
        layer.data = places
        if len(places):
            layer.size = np.array([ring, ring, 1.3, 2.2 * ring + 2])[styles]  # by `Style`
            layer.symbol, layer.border_color = _SYMBOLS[styles], _COLOURS[styles]
        layer.selected_data = set()

    def _layer_like(self, source: Image) -> Points:
        """Return the layer, on top of all others and lined up with `source`."""
        viewer, place = self._viewer, _layers.placement(source)
        if self.layer is not None and self.layer.ndim != source.ndim:
            self.remove()
        if (layer := self.layer) is None:
            guard(viewer)
            layer = Points(ndim=source.ndim, name=NAME, **place, **_LOOKS)
            self._id, layer.editable = str(layer.unique_id), False
            layer.metadata[_layers.KEY] = {"role": ROLE, "layer_id": self._id}
            _layers.insert(viewer, len(viewer.layers), layer)
        elif viewer.layers[-1] is not layer:
            with _layers.keeping_selection(viewer):
                viewer.layers.move(viewer.layers.index(layer), len(viewer.layers))
        now = _layers.placement(layer)
        apply(layer, {name: v for name, v in place.items() if not np.array_equal(now[name], v)})
        return layer

    def remove(self) -> None:
        """Take the marks away."""
        layer, self._id, self.are_too_many = self.layer, "", False
        if layer is not None:
            self._viewer.layers.remove(layer)
