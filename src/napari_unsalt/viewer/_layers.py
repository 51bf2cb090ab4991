"""Adding and updating the layers that show results."""

from typing import Any

import numpy as np
from napari.layers import Image, Labels
from napari.utils.colormaps import Colormap, CyclicLabelColormap
from napari.utils.transforms import CompositeAffine

from ..core.colours import ends_in_colours
from . import _masks
from ._gl_guard import guard

KEY = "unsalt"  # of our part of a layer's metadata
_PLACEMENT = "scale", "translate", "rotate", "shear", "affine", "units", "axis_labels"
_DIVERGING = Colormap(["#2166ac", "#f7f7f7", "#b2182b"], name="unsalt-diverging")


def role_of(layer: Any) -> str | None:
    """Return which of our outputs a layer is, if any."""
    notes = layer.metadata.get(KEY)
    # A duplicate has our notes too, but is the user's own.
    ours = isinstance(notes, dict) and notes.get("layer_id") == str(layer.unique_id)
    return notes["role"] if ours else None


def output_of(viewer: Any, source: Any, role: str) -> Any:
    """Return the layer that we made from `source` in that role, or None."""
    for layer in viewer.layers:
        if role_of(layer) == role and layer.metadata[KEY]["source_id"] == str(source.unique_id):
            return layer
    return None


def placement(source: Any, corner: tuple[int, ...] | None = None) -> dict[str, Any]:
    """Return what lines a layer up with `source`, or with its part that starts at `corner`."""
    place = {name: getattr(source, name) for name in _PLACEMENT}
    place["affine"] = source.affine.affine_matrix.copy()
    if corner is not None:
        place["translate"] = _own_transform(place)(corner)
    return place


def limits_for(clean: Any, rgb: bool) -> tuple[float, float]:
    """Return contrast limits that span `clean`; 8-bit colour keeps its full range."""
    if rgb and clean.dtype == np.uint8:
        return 0, 255
    low, high = float(clean.min()), float(clean.max())
    return low, high if high > low else low + max(abs(low), 1)


def like_source(source: Any, limits: tuple[float, float]) -> dict[str, Any]:
    """Return the looks of a layer that stands in for `source`."""
    names = "colormap", "gamma", "blending", "opacity", "interpolation2d", "rendering", "rgb"
    return {name: getattr(source, name) for name in names} | {"contrast_limits": limits}


def diverging(values: Any) -> dict[str, Any]:
    """Return the looks of a layer whose zero is neutral."""
    few = values.ravel()[:: values.size // 100_000 | 1]
    reach = float(np.quantile(np.abs(few), 0.999)) or float(np.abs(values).max()) or 1.0
    return {"colormap": _DIVERGING, "contrast_limits": (-reach, reach), "rgb": False}


def _marks() -> dict[str, Any]:
    """Return the looks of a mask: single pixels need a bright colour to be seen."""
    return {"colormap": CyclicLabelColormap(["transparent", "#ff00ff"]), "opacity": 1}


def levels_like(source: Any, data: Any) -> list[Any]:
    """Return a pyramid of `data` with the steps of that of `source`, by subsampling."""
    steps = np.maximum(np.rint(source.downsample_factors), 1).astype(int)
    return [data[tuple(slice(None, None, n) for n in level)] for level in steps]


def show(
    viewer: Any,
    source: Any,
    role: str,
    data: Any,
    looks: dict[str, Any] | None,
    notes: dict[str, Any],
    *,
    visible: bool,
    corner: tuple[int, ...] | None = None,
) -> Any:
    """Add the `role` layer of `source`, or update it. Without `looks` it is a Labels layer."""
    guard(viewer)
    multiscale = source.multiscale and corner is None and np.ndim(data) >= source.ndim
    rgb = bool(looks and looks["rgb"])
    place, ndim = placement(source, corner), data.ndim - rgb
    if ndim < source.ndim:  # one plane that stands for all
        place = _last_axes(place, ndim)
    data = levels_like(source, data) if multiscale else data
    layer = output_of(viewer, source, role)
    if layer is not None and _masks.is_edited(layer):  # the user's work is not ours to replace
        del layer.metadata[KEY]
        layer.name, layer.visible, layer = f"{layer.name} (edited)", False, None
    if layer is not None and (layer.ndim, layer.multiscale) != (ndim, multiscale):
        viewer.layers.remove(layer)
        layer = None
    if layer is None:
        # Hidden at first, or a lazy layer would compute its first slice and not the one on show.
        options = {"name": f"{source.name} {role}", "visible": False, "multiscale": multiscale}
        layer = (Image if looks else Labels)(data, **options, **place, **(looks or _marks()))
    else:
        layer.data = data
        for name, value in {**place, **(looks or {})}.items():
            if name == "contrast_limits":
                layer.contrast_limits_range = value
            if name != "rgb":
                setattr(layer, name, value)
    identity = {"source": source.name, "source_id": str(source.unique_id)}
    layer.metadata[KEY] = {"role": role, "layer_id": str(layer.unique_id), **identity, **notes}
    if layer not in viewer.layers:  # only now, so that listeners know it for ours
        viewer.add_layer(layer)
    layer.visible = visible
    return layer


def add_mask(viewer: Any, source: Any, mask: Any, name: str) -> Any:
    """Add a saved mask as a Labels layer, lined up with `source` if there is one."""
    by_colour = bool(
        source is not None and source.rgb and mask.ndim > source.ndim
    ) or ends_in_colours(mask.shape)
    marks = (mask.any(axis=-1) if by_colour else mask).astype(np.uint8)
    fits = source is not None and marks.ndim <= source.ndim
    place = _last_axes(placement(source), marks.ndim) if fits else {}
    layer = Labels(marks, name=name, **place, **_marks())
    _masks.remember(layer, mask if by_colour else None)
    return viewer.add_layer(layer)


def _own_transform(place: dict[str, Any]) -> Any:
    return CompositeAffine(**{name: place[name] for name in _PLACEMENT[:4]})


def _last_axes(place: dict[str, Any], ndim: int) -> dict[str, Any]:
    whole = _own_transform(place)
    part = whole.set_slice(list(range(whole.ndim))[-ndim:])
    return {
        **{name: getattr(part, name) for name in _PLACEMENT[:4]},
        "affine": place["affine"][-ndim - 1 :, -ndim - 1 :],
        "units": place["units"][-ndim:],
        "axis_labels": place["axis_labels"][-ndim:],
    }


def bring_forward(viewer: Any, source: Any, layer: Any) -> None:
    """Make sure that `layer` is seen, and not `source` over or through it."""
    layers = viewer.layers
    if source in layers and layers.index(source) > layers.index(layer):
        layers.move(layers.index(layer), layers.index(source) + 1)
    if layer.blending in ("additive", "minimum", "multiplicative") or layer.opacity < 1:
        source.visible = False
