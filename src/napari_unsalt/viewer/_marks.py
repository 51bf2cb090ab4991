"""Rings around the changes on the slice. Unlike a mask's pixels, points show at any zoom."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from napari.layers import Points

from ..core._types import Array
from . import _layers
from ._access import camera_of, canvas_size, world_place
from ._gl_guard import guard
from ._looks import apply
from ._request import shown_place

ROLE, NAME = "marks", "Unsalt marks"
MOST = 3000  # points of each kind; beyond that, neighbours on the screen share one
_COLOURS = np.array(
    [[1, 0.55, 0, 1], [0.35, 0.7, 1, 1]]
)  # repaired, doubtful; channels seldom have these
_SYMBOLS = np.array(["disc", "square"])
_RING = 13  # screen pixels
_LOOKS: dict[str, Any] = {"face_color": "transparent", "border_color": _COLOURS[0]}
_LOOKS |= {
    "border_width": 0.08,
    "canvas_size_limits": (3, 9999),
    "blending": "translucent_no_depth",
}


class Marked(NamedTuple):
    """The pixels to mark in one layer."""

    source: Any
    places: Array  # (N, source.ndim)
    doubtful: Array  # (N,)


def layer_of(viewer: Any) -> Any:
    """Return the layer of marks, or None."""
    return next((layer for layer in viewer.layers if _layers.role_of(layer) == ROLE), None)


def thinned(places: Array, centre: Array, reach: Array) -> Array:
    """Choose about `MOST` of some (N, 2) places, so that each in view lies near a chosen one."""
    if len(places) <= MOST:
        return np.arange(len(places))
    seen = np.flatnonzero((np.abs(places - centre) <= reach).all(axis=1))
    if len(seen) <= MOST:
        return seen
    inside = places[seen] - places[seen].min(axis=0)
    side = (np.prod(inside.max(axis=0) + 1) / MOST) ** 0.5
    rows, cols = (inside / side).astype(np.intp).T
    cells = rows * (cols.max() + 1) + cols
    chosen = np.full(cells.max() + 1, -1)
    chosen[cells] = seen
    return chosen[chosen >= 0]


def _in_frame_of(first: Any, marked: Marked) -> Array:
    """Return the places in the coordinates of another layer."""
    source, corner = marked.source, np.zeros(marked.source.ndim)
    ends = [first.world_to_data(source.data_to_world(p)) for p in (corner, *np.eye(source.ndim))]
    places, lacking = (
        ends[0] + marked.places @ (np.array(ends[1:]) - ends[0]),
        first.ndim - source.ndim,
    )
    places[:, :lacking] = shown_place(first)[:lacking]
    return places


def show(viewer: Any, marked: Sequence[Marked], visible: bool) -> None:
    """Mark these pixels, and no others."""
    first = max((own.source for own in marked), key=lambda source: source.ndim)
    places = np.concatenate([_in_frame_of(first, own) for own in marked])
    doubtful = np.concatenate([own.doubtful for own in marked]).astype(np.intp)
    camera, shown = camera_of(viewer), [a - viewer.dims.ndim for a in viewer.dims.displayed[-2:]]
    shown = shown if min(shown) >= -first.ndim else [-2, -1]
    point = np.array(viewer.dims.point)
    point[shown] = camera.center[-2:]
    centre = np.asarray(first.world_to_data(point))[shown]
    reach = 0.55 * np.array(canvas_size(viewer)) / _pixel_size(viewer, first) + 2
    reach[:] = np.inf if viewer.dims.ndisplay > 2 else reach
    kinds = (np.flatnonzero(doubtful == kind) for kind in (0, 1))
    kept = np.concatenate([own[thinned(places[own][:, shown], centre, reach)] for own in kinds])
    layer, place = layer_of(viewer), _layers.placement(first)
    if layer is not None and layer.ndim != first.ndim:
        viewer.layers.remove(layer)
        layer = None
    if layer is None:
        guard(viewer)
        layer = Points(ndim=first.ndim, name=NAME, **place, **_LOOKS)
        layer.metadata[_layers.KEY] = {"role": ROLE, "layer_id": str(layer.unique_id)}
        layer.editable = False
        _layers.insert(viewer, len(viewer.layers), layer)
    elif viewer.layers[-1] is not layer:
        with _layers.keeping_selection(viewer):
            viewer.layers.move(viewer.layers.index(layer), len(viewer.layers))
    own = _layers.placement(layer)
    apply(layer, {name: v for name, v in place.items() if not np.array_equal(own[name], v)})
    # Without the old points first, napari would look for them among the new.
    layer.data, layer.visible = places[:0], visible
    layer.current_size = _size(viewer, layer)
    layer.data = places[kept]
    if doubtful[kept].any():
        layer.symbol, layer.border_color = _SYMBOLS[doubtful[kept]], _COLOURS[doubtful[kept]]
    layer.selected_data = set()


def _pixel_size(viewer: Any, layer: Any) -> float:
    """Return the width of an image's pixel on the screen."""
    return float(camera_of(viewer).zoom * world_place(viewer, layer, (0,) * layer.ndim)[1])


def _size(viewer: Any, layer: Any) -> float:
    """Return the width of a ring in the image's pixels."""
    return max(_RING / _pixel_size(viewer, layer), 1.5)


def follow_zoom(viewer: Any) -> None:
    """Keep the rings at their size on the screen."""
    if (layer := layer_of(viewer)) is not None and len(layer.data):
        size = _size(viewer, layer)
        if not np.isclose(layer.size[0], size, rtol=0.1):
            layer.size = size


def remove(viewer: Any) -> None:
    """Take the marks away."""
    if (layer := layer_of(viewer)) is not None:
        viewer.layers.remove(layer)
