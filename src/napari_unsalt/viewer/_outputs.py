"""The layers of one run: showing them, and keeping them true to the user's verdicts."""

from collections.abc import Collection, Iterator
from typing import Any
from weakref import WeakKeyDictionary, ref

import numpy as np

from . import _layers, _looks, _masks
from ._cleaning import Cleaning, Pixel
from ._job import watched
from ._request import shown_place
from ._summary import notes_of

EXTRAS = "cartoon", "texture", "mask"
_cleanings: WeakKeyDictionary[Any, Cleaning] = WeakKeyDictionary()  # by denoised layer
_lent: WeakKeyDictionary[Any, dict[str, Any]] = WeakKeyDictionary()  # a source's own looks


def cleaning_of(viewer: Any, source: Any) -> Cleaning | None:
    """Return the latest run on `source`, as long as its denoised layer is there."""
    layer = _layers.output_of(viewer, source, "denoised")
    return None if layer is None else _cleanings.get(layer)


def as_labels(mask: Any, rgb: bool) -> Any:
    """Return a mask as a Labels layer holds it."""
    return (mask.any(axis=-1) if rgb else mask).astype(np.uint8)


def _data(cleaning: Cleaning, role: str) -> Any:
    data, rgb = cleaning.array(role), cleaning.request.rgb
    if role == "texture" and rgb:
        return data[..., :3].mean(axis=-1)
    return as_labels(data, rgb) if role == "mask" else data


def _split_when_shown(viewer: Any, source: Any, layer: Any, cleaning: Cleaning) -> None:
    """Work a cartoon or a texture out in the background, when it is first switched on.

    napari slices a layer before it tells anyone that it is visible, so `refresh` is the only hook.
    """
    own, owner, original = ref(layer), ref(viewer), ref(source)

    def refresh(*arguments: Any, **options: Any) -> None:
        layer, viewer, source = own(), owner(), original()
        if layer is None or not layer.visible:
            return
        del layer.refresh
        if viewer is None or source is None or layer not in viewer.layers:
            layer.refresh()
            return
        planes = cleaning.request.at(shown_place(source)).planes_on_show

        def finish(texture: Any) -> None:
            if cleaning_of(viewer, source) in (cleaning, None):
                role = _layers.role_of(layer) or ""
                if role == "texture":
                    layer.contrast_limits_range = _looks.diverging(texture)["contrast_limits"]
                    _looks.apply(layer, _looks.diverging(texture))
                _layers.set_data(layer, source, _data(cleaning, role))

        watched(viewer, [layer], lambda report: cleaning.split(planes, report), finish).start()

    layer.refresh = refresh


def _show_part(
    viewer: Any, source: Any, role: str, cleaning: Cleaning, looks: Any, notes: dict[str, Any]
) -> Any:
    if role == "texture":
        looks = _looks.diverging(np.array([3 * cleaning.measures.noise]))
    layer = _layers.show(viewer, source, role, _data(cleaning, role), looks, notes, visible=False)
    _split_when_shown(viewer, source, layer, cleaning)
    return layer


def show_denoised(
    viewer: Any, source: Any, cleaning: Cleaning, limits: _looks.Limits, notes: dict[str, Any]
) -> Any:
    """Put the denoised layer in the stead of its source, which is hidden."""
    earlier = _layers.output_of(viewer, source, "denoised")
    flip(viewer, [source], before=False)
    # What the user has been looking at, and perhaps adjusting, is what stays.
    is_current = earlier is not None and earlier.visible
    looks = _looks.looks_of(earlier) if is_current else _looks.looks_of(source, limits)
    visible, data = source.visible or is_current, cleaning.array("denoised")
    layer = _layers.show(viewer, source, "denoised", data, looks, notes, visible=visible)
    _cleanings[layer], source.visible = cleaning, False
    return layer


def show_extras(
    viewer: Any, source: Any, extras: Collection[str], given: Any, notes: dict[str, Any]
) -> Iterator[Any]:
    """Add the `extras` one by one, and remove the others; `given` is the run's mask, if a layer."""
    for role in EXTRAS:
        cleaning, old = cleaning_of(viewer, source), _layers.output_of(viewer, source, role)
        if cleaning is None:
            return
        if old is not None and old is given:
            old.metadata[_layers.KEY].update(notes)  # it is an input now: its data stay
            old.visible = False
            yield old
        elif role not in extras:
            if old is not None and not _masks.is_edited(old):
                viewer.layers.remove(old)
        elif role == "mask":
            data = _data(cleaning, role)
            layer = _layers.show(viewer, source, role, data, None, notes, visible=False)
            _masks.remember(layer, cleaning.array("mask") if cleaning.request.rgb else None)
            yield layer
        else:
            looks = _looks.looks_of(_layers.output_of(viewer, source, "denoised"))
            yield _show_part(viewer, source, role, cleaning, looks, notes)


def judge(viewer: Any, source: Any, pixel: Pixel, verdict: bool | None) -> None:
    """Give a verdict on one pixel of a run, and show it in all of its layers."""
    if (cleaning := cleaning_of(viewer, source)) is None:
        return
    cleaning.judge(pixel, verdict)
    notes = notes_of(cleaning)
    for role in ("denoised", *EXTRAS):
        if (layer := _layers.output_of(viewer, source, role)) is None:
            continue
        layer.metadata[_layers.KEY].update(notes)
        if role == "mask" and isinstance(layer.data, np.ndarray):
            place = pixel[: layer.ndim]
            _masks.mark(layer, place, bool(np.asarray(cleaning.array("mask")[place]).any()))
        elif role in ("denoised", "mask"):
            _layers.set_data(layer, source, _data(cleaning, role))
        else:
            visible, layer.visible = layer.visible, False
            _layers.set_data(layer, source, _data(cleaning, role))
            _split_when_shown(viewer, source, layer, cleaning)
            layer.visible = visible


def own_limits(source: Any) -> Any:
    """Return a source's contrast limits, also while it shows in those of its denoised layer."""
    return _lent.get(source, {}).get("contrast_limits", source.contrast_limits)


def flip(viewer: Any, sources: Collection[Any], before: bool) -> None:
    """Show the `sources` in the stead of their denoised layers, and in their contrast; or back."""
    for source in sources:
        layer = _layers.output_of(viewer, source, "denoised")
        if before and layer is not None and layer.visible:
            names = "contrast_limits", "gamma", "colormap"
            _lent.setdefault(source, {name: getattr(source, name) for name in names})
            _looks.apply(source, {name: getattr(layer, name) for name in names})
            source.visible, layer.visible = True, False
        elif not before and source in _lent:
            if layer is not None and source.visible:
                layer.visible, source.visible = True, False
            _looks.apply(source, _lent.pop(source))
