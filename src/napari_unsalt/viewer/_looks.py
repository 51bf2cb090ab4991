"""The display settings ("looks") of the layers that we add."""

from typing import Any

import numpy as np
from napari.layers import Image, Layer
from napari.utils.colormaps import Colormap, CyclicLabelColormap

from .._base.types import Array

_DIVERGING = Colormap(["#2166ac", "#f7f7f7", "#b2182b"], name="unsalt-diverging")
_LOOKS = (
    *("colormap", "gamma", "blending", "opacity", "interpolation2d", "interpolation3d", "rgb"),
    *("rendering", "depiction", "projection_mode", "iso_threshold", "attenuation"),
    *("custom_interpolation_kernel_2d", "auto_contrast"),
)
Limits = tuple[float, float]
_SAMPLED_PIXELS = 100_000  # bounds the time of finding the contrast
_CONTRAST_QUANTILE = 0.999  # so that a few extreme values do not set it


def looks_of(layer: Image, limits: Limits | None = None) -> dict[str, Any]:
    """Return the display settings of `layer`, with its contrast limits or with others."""
    looks = {name: getattr(layer, name) for name in _LOOKS if hasattr(layer, name)}
    # Only this gives the next two in the form that the constructor takes.
    _, state, _ = layer.as_layer_data_tuple()
    looks |= {name: state[name] for name in ("plane", "experimental_clipping_planes")}
    return looks | {"contrast_limits": limits or tuple(layer.contrast_limits)}


def apply(layer: Layer, looks: dict[str, Any]) -> None:
    """Give an existing layer these looks."""
    for name, value in looks.items():
        if name != "rgb" and not np.array_equal(getattr(layer, name), value):
            setattr(layer, name, value)


def may_be_refitted(layer: Image) -> bool:
    """Tell whether napari takes a layer's contrast from its values, and not from its type."""
    return not layer.rgb and layer.dtype != np.uint8


def refitted(limits: Limits, ends: Limits) -> Limits:
    """Return `limits`, but no wider than the `ends` of the clean image."""
    low, high = max(limits[0], ends[0]), min(limits[1], ends[1])
    return (float(low), float(high)) if low < high else limits


def diverging(values: Array) -> dict[str, Any]:
    """Return the looks of a layer whose zero is neutral."""
    sampled = values.ravel()[:: values.size // _SAMPLED_PIXELS | 1]
    reach = (
        float(np.quantile(np.abs(sampled), _CONTRAST_QUANTILE))
        or float(np.abs(values).max())
        or 1.0
    )
    return {"colormap": _DIVERGING, "contrast_limits": (-reach, reach), "rgb": False}


def of_mask() -> dict[str, Any]:
    """Return the looks of a mask: single pixels need a bright colour to be seen."""
    return {"colormap": CyclicLabelColormap(["transparent", "#ff00ff"]), "opacity": 1}
