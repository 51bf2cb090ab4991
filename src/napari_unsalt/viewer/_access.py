"""Getting at what napari wraps."""

from typing import Any


def unwrapped(value: Any) -> Any:
    """Return the object behind one of the proxies that napari gives to plugins."""
    return getattr(value, "__wrapped__", value)


def full_resolution(layer: Any) -> Any:
    """Return a layer's finest level."""
    return layer.data[0] if layer.multiscale else layer.data
