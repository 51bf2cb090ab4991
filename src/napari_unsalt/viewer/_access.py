"""Reading the viewer's state, across the napari versions that we support."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from napari.components import ViewerModel
from napari.layers import Layer
from numpy.typing import ArrayLike

from .._base.types import Array

_Value = TypeVar("_Value")


def unwrapped(value: _Value) -> _Value:
    """Return the object behind one of the proxies that napari gives to plugins."""
    return getattr(value, "__wrapped__", value)


def camera_of(viewer: ViewerModel) -> Any:
    """Return the camera, which napari 0.9 has moved."""
    return getattr(viewer, "scene", viewer).camera


def canvas_size(viewer: ViewerModel) -> tuple[int, int]:
    """Return the height and the width of the canvas, which napari 0.9 has moved."""
    return viewer.canvas.size if hasattr(viewer, "canvas") else getattr(viewer, "_canvas_size")  # noqa: B009


def go_to_slice(viewer: ViewerModel, point: list[float]) -> None:
    """Move the sliders to a point in the world."""
    axes = list(viewer.dims.not_displayed)
    viewer.dims.set_point(axes, [point[axis] for axis in axes])


def full_resolution(layer: Layer) -> Any:
    """Return a layer's finest level."""
    return layer.data[0] if layer.multiscale else layer.data


def _unit_factors(viewer: ViewerModel, layer: Layer) -> Array:
    """Return the factors from the layer's units to the viewer's, which `data_to_world` omits."""
    shared = (getattr(viewer.dims, "units", None) or [None] * viewer.dims.ndim)[-layer.ndim :]
    return np.array(
        [
            (1 * unit).m_as(other) if other is not None and unit.is_compatible_with(other) else 1.0
            for unit, other in zip(
                layer.units, [*[None] * layer.ndim, *shared][-layer.ndim :], strict=True
            )
        ]
    )


def world_place(
    viewer: ViewerModel, layer: Layer, pixel: Sequence[int]
) -> tuple[list[float], float]:
    """Return where a pixel lies on the viewer's axes, and its width there."""
    point, factors = list(viewer.dims.point), _unit_factors(viewer, layer)
    point[-layer.ndim :] = (factors * layer.data_to_world(pixel)).tolist()
    return point, abs(layer.scale[-1]) * factors[-1]


def _sliced_axes(viewer: ViewerModel, layer: Layer) -> list[int]:
    """Return the layer's axes that have a slider."""
    first = viewer.dims.ndim - layer.ndim
    order = [axis - first for axis in viewer.dims.order if axis >= first]
    return sorted([*range(-first), *order][: -viewer.dims.ndisplay])


def data_place(viewer: ViewerModel, layer: Layer, shift: ArrayLike = 0) -> Array:
    """Return the sliders' position, plus a `shift`, in the layer's pixels. It may lie outside."""
    world = np.append(np.zeros(layer.ndim), np.add(viewer.dims.point, shift))[-layer.ndim :]
    exact = layer.world_to_data(world / _unit_factors(viewer, layer))
    place = np.zeros(layer.ndim, int)
    for axis in _sliced_axes(viewer, layer):
        place[axis] = np.rint(exact[axis])
    return place


def shown_place(viewer: ViewerModel, layer: Layer) -> tuple[int, ...]:
    """Return the current slice of a layer, as an index on each axis; 0 on displayed axes."""
    last = np.subtract(full_resolution(layer).shape[: layer.ndim], 1)
    return tuple(data_place(viewer, layer).clip(0, last).tolist())


def shown_spans(viewer: ViewerModel, layer: Layer) -> dict[int, range]:
    """Return the indices that the current, possibly thick, slice covers on each slider axis."""
    ends = [np.array(shown_place(viewer, layer))]
    if str(layer.projection_mode) != "none":
        margins = np.negative(viewer.dims.margin_left), viewer.dims.margin_right
        ends += [data_place(viewer, layer, margin) for margin in margins]
    first, last = np.min(ends, axis=0), np.max(ends, axis=0)
    return {axis: range(first[axis], last[axis] + 1) for axis in _sliced_axes(viewer, layer)}
