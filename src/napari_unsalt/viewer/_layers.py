"""Adding and updating the layers that show results."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version
from typing import Any, Literal, overload

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Labels, Layer
from napari.utils.transforms import CompositeAffine

from .._api.camera import Camera
from .._base.colours import ends_in_colours
from .._base.types import Mask
from . import _masks, _origin
from ._gl_guard import guard
from ._looks import apply, of_mask

KEY = "unsalt"  # of our part of a layer's metadata
NO_IMAGE_SELECTED = "No image layer is selected. Open an image, and select its layer."
_NAPARI = tuple(map(int, version("napari").split(".")[:2]))
_PLACEMENT = "scale", "translate", "rotate", "shear", "affine", "units", "axis_labels"


def role_of(layer: Layer) -> str | None:
    """Return which of our outputs a layer is, if any."""
    notes = layer.metadata.get(KEY)
    # A duplicate has our notes too, but is the user's own.
    if isinstance(notes, dict) and notes.get("layer_id") == str(layer.unique_id):
        return str(notes["role"])
    return None


def is_input(layer: Layer) -> bool:
    """Tell whether a layer is there to be cleaned: the user's own, or the noisy one of a trial."""
    return role_of(layer) in (None, "noisy")


@overload
def output_of(viewer: ViewerModel, source: Image, role: Literal["denoised"]) -> Image | None: ...
@overload
def output_of(viewer: ViewerModel, source: Image, role: Literal["mask"]) -> Labels | None: ...
@overload
def output_of(viewer: ViewerModel, source: Image, role: str) -> Layer | None: ...
def output_of(viewer: ViewerModel, source: Image, role: str) -> Layer | None:
    """Return the layer that we made from `source` in that role, or None."""
    wanted = str(source.unique_id)
    for layer in viewer.layers:
        notes = layer.metadata.get(KEY)
        if isinstance(notes, dict) and notes.get("source_id") == wanted and role_of(layer) == role:
            return layer
    return None


def source_of(viewer: ViewerModel, layer: Layer) -> Layer:
    """Return the layer that one of ours was made from, if it is still there; else `layer`."""
    wanted = not is_input(layer) and layer.metadata[KEY].get("source_id")
    return next((x for x in viewer.layers if wanted and str(x.unique_id) == wanted), layer)


def placement(source: Layer, corner: tuple[int, ...] | None = None) -> dict[str, Any]:
    """Return what lines a layer up with `source`, or with its part that starts at `corner`."""
    place = {name: getattr(source, name) for name in _PLACEMENT}
    place["affine"] = source.affine.affine_matrix.copy()
    if corner is not None:
        place["translate"] = _own_transform(place)(corner)
    return place


def _subsampled(data: Any, shape: tuple[int, ...]) -> Any:
    for axis, (old, new) in enumerate(zip(data.shape, shape, strict=False)):
        step = max(round(old / new), 1)
        is_whole = new in (old // step, -(-old // step))
        lines = slice(0, new * step, step) if is_whole else np.arange(new) * old // new
        data = data[(*[slice(None)] * axis, lines)]
    return data


def _levels_like(source: Image, data: Any) -> list[Any]:
    """Return a pyramid of `data` with the shapes of that of `source`, by subsampling."""
    return [_subsampled(data, level.shape[: source.ndim]) for level in source.data]


def set_data(layer: Layer, source: Image, data: Any) -> None:
    """Give an output of `source` new values, or show those that have changed in place."""
    if layer.data is data:
        layer.refresh()
    elif not layer.multiscale:
        layer.data = data
    elif isinstance(layer, Image) or _NAPARI >= (0, 9):
        layer.data = _levels_like(source, data)
    else:  # its setter fails on levels; their shapes stay, so nothing else need be told
        vars(layer)["_data"] = type(layer.data)(_levels_like(source, data))
        layer.refresh()


@contextmanager
def keeping_selection(viewer: ViewerModel) -> Iterator[None]:
    """Undo what adding or moving a layer does to the selection."""
    selected = list(viewer.layers.selection)
    yield
    viewer.layers.selection = [layer for layer in selected if layer in viewer.layers]


def insert(viewer: ViewerModel, place: int, layer: Layer) -> None:
    """Add a layer without selecting it, which would rebuild napari's controls each time."""
    layers = viewer.layers
    before, layers._activate_on_insert = layers._activate_on_insert, False
    try:
        layers.insert(place, layer)
    finally:
        layers._activate_on_insert = before


def show(
    viewer: ViewerModel,
    source: Image,
    role: str,
    data: Any,
    looks: dict[str, Any] | None,
    notes: dict[str, Any],
    *,
    visible: bool,
    corner: tuple[int, ...] | None = None,
) -> Layer:
    """Add the `role` layer of `source`, or update it. Without `looks` it is a Labels layer."""
    guard(viewer)
    multiscale = source.multiscale and corner is None and np.ndim(data) >= source.ndim
    rgb = bool(looks and looks["rgb"])
    place, ndim = placement(source, corner), data.ndim - rgb
    if ndim < source.ndim:  # one plane that applies to all
        place = _last_axes(place, ndim)
    layer = output_of(viewer, source, role)
    if layer is not None and _masks.is_edited(layer):  # never replace the user's painting
        del layer.metadata[KEY]
        layer.name, layer.visible, layer = f"{layer.name} (edited)", False, None
    if layer is not None and (
        (layer.ndim, layer.multiscale) != (ndim, multiscale)
        or (multiscale and layer.data.shape != data.shape)
    ):
        viewer.layers.remove(layer)
        layer = None
    if layer is None:
        # Hidden at first, or a lazy layer would compute its first slice and not the one in view.
        options: dict[str, Any] = {
            "name": f"{source.name} {role}",
            "visible": False,
            "multiscale": multiscale,
        }
        options["cache"] = False  # we hold our own latest results
        # Older versions of napari fail on the thumbnail of a hidden Labels layer in a 3-D view.
        options["visible"] = not looks and viewer.dims.ndisplay > 2 and _NAPARI < (0, 9)
        levels = _levels_like(source, data) if multiscale else data
        layer = (Image if looks else Labels)(levels, **options, **place, **(looks or of_mask()))
        # Keep the range of the contrast slider.
        if isinstance(layer, Image) and role in ("denoised", "cartoon"):
            ends = [*source.contrast_limits_range, *layer.contrast_limits]
            layer.contrast_limits_range = min(ends), max(ends)
    else:
        layer.visible &= visible
        set_data(layer, source, data)
        current = placement(layer)
        apply(layer, {k: v for k, v in place.items() if not np.array_equal(current[k], v)})
        apply(layer, looks or {})
    identity = {"source": source.name, "source_id": str(source.unique_id)}
    origin = _origin.origin_of(source)
    if path := source.source.path or (origin and origin.path):
        identity["source_path"] = os.path.abspath(path)
    layer.metadata.pop(_origin.KEY, None)
    if origin is not None and corner is None and role == "denoised":
        layer.metadata[_origin.KEY] = origin
    layer.metadata[KEY] = {"role": role, "layer_id": str(layer.unique_id), **identity, **notes}
    layers = viewer.layers
    # The order of layers decides their blend, so the denoised one lies right on its source.
    above = layers.index(source) + 1 if role == "denoised" and source in layers else None
    if layer not in layers:  # only now, so that listeners know it for ours
        insert(viewer, above or len(layers), layer)
    elif above and layers.index(layer) != above:
        layers.move(layers.index(layer), above)
    if layer.visible != visible:
        layer.visible = visible
    return layer


def add_mask(
    viewer: ViewerModel, source: Image | None, mask: Mask, name: str, camera: Camera | None = None
) -> Labels:
    """Add a saved mask as a Labels layer, lined up with `source` if there is one."""
    by_colour = bool(
        source is not None and source.rgb and mask.ndim > source.ndim
    ) or ends_in_colours(mask.shape)
    marks = (mask.any(axis=-1) if by_colour else mask).astype(np.uint8)
    place = {}
    if source is not None and marks.ndim <= source.ndim:
        place = _last_axes(placement(source), marks.ndim)
    layer = Labels(marks, name=name, **place, **of_mask())
    _masks.remember(layer, mask if by_colour else None, camera)
    viewer.add_layer(layer)
    return layer


def _own_transform(place: dict[str, Any]) -> CompositeAffine:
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
