"""Getting at what napari wraps."""

from typing import Any


def unwrapped(value: Any) -> Any:
    """Return the object behind one of the proxies that napari gives to plugins."""
    return getattr(value, "__wrapped__", value)


def camera_of(viewer: Any) -> Any:
    """Return the camera, which napari 0.9 has moved."""
    return getattr(viewer, "scene", viewer).camera


def canvas_size(viewer: Any) -> tuple[int, int]:
    """Return the height and the width of the canvas, which napari 0.9 has moved."""
    return viewer.canvas.size if hasattr(viewer, "canvas") else viewer._canvas_size


def go_to_slice(viewer: Any, point: list[float]) -> None:
    """Move the sliders to a point in the world."""
    axes = list(viewer.dims.not_displayed)
    viewer.dims.set_point(axes, [point[axis] for axis in axes])


def full_resolution(layer: Any) -> Any:
    """Return a layer's finest level."""
    return layer.data[0] if layer.multiscale else layer.data


def world_place(viewer: Any, layer: Any, pixel: tuple[int, ...]) -> tuple[list[float], float]:
    """Return where a pixel lies on the viewer's axes, and its width there."""
    point, first = list(viewer.dims.point), viewer.dims.ndim - layer.ndim
    shared = getattr(viewer.dims, "units", None) or [None] * viewer.dims.ndim
    factors = [
        float((1 * own).m_as(unit)) if unit is not None and own.is_compatible_with(unit) else 1.0
        for own, unit in zip(layer.units, shared[first:], strict=True)
    ]
    point[first:] = (at * k for at, k in zip(layer.data_to_world(pixel), factors, strict=True))
    return point, abs(layer.scale[-1]) * factors[-1]
