"""Showing the layers of one run, and updating them after the user's decisions."""

from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, cast
from weakref import WeakKeyDictionary, ref

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Layer
from napari.utils.events import Event

from .._base.types import Array
from . import _layers, _looks, _masks
from ._access import shown_place
from ._cleaning import Cleaning
from ._engine import Pixel
from ._job import watched
from ._summary import notes_of

EXTRAS = "cartoon", "texture", "mask"
_cleanings: WeakKeyDictionary[Layer, Cleaning] = WeakKeyDictionary()  # by denoised layer
# A source's original looks, while it is flipped.
_original_looks: WeakKeyDictionary[Layer, dict[str, Any]] = WeakKeyDictionary()


def cleaning_of(viewer: ViewerModel, source: Image) -> Cleaning | None:
    """Return the latest run on `source`, as long as its denoised layer is there."""
    layer = _layers.output_of(viewer, source, "denoised")
    return None if layer is None else _cleanings.get(layer)


def as_labels(mask: Any, rgb: bool) -> Any:
    """Return a mask as a Labels layer holds it."""
    return (mask.any(axis=-1) if rgb else mask).astype(np.uint8)


def _data(cleaning: Cleaning, role: str, is_waiting: Callable[[], bool] = lambda: False) -> Any:
    data, rgb = cleaning.array(role, is_waiting), cleaning.request.rgb
    if role == "texture" and rgb:
        return data[..., :3].mean(axis=-1)
    return as_labels(data, rgb) if role == "mask" else data


class _SplitWhenShown:
    """Computes a cartoon or a texture in the background, when its layer is first made visible.

    napari reads a layer's slice before it announces that the layer is visible. Only in that moment
    do the layer's data give a placeholder.
    """

    def __init__(self, viewer: ViewerModel, source: Image, role: str, cleaning: Cleaning) -> None:
        self._viewer, self._source, self._role = ref(viewer), ref(source), role
        self._cleaning, self._is_announced = cleaning, False
        self._layer: Callable[[], Image | None] = lambda: None
        self.data = _data(cleaning, role, self._is_waiting)

    def _is_waiting(self) -> bool:
        layer = self._layer()
        return layer is not None and layer.visible and not self._is_announced

    def follow(self, layer: Image) -> None:
        """Wait for a hidden layer that has the `data`, and stop any earlier wait for it."""
        if (earlier := _waiting.get(layer)) is not None:
            layer.events.visible.disconnect(earlier._on_visible)
        self._layer, _waiting[layer] = ref(layer), self
        layer.events.visible.connect(self._on_visible)

    def _on_visible(self, event: Event) -> None:
        layer, viewer, source = self._layer(), self._viewer(), self._source()
        if layer is None or self._is_announced or not layer.visible:
            return
        self._is_announced, cleaning = True, self._cleaning
        if viewer is None or source is None or layer not in viewer.layers:
            layer.refresh()
            return
        planes = cleaning.request.at(shown_place(viewer, source)).current_planes

        def finish(texture: Array) -> None:
            if _waiting.get(layer) is self:
                if self._role == "texture":
                    layer.contrast_limits_range = _looks.diverging(texture)["contrast_limits"]
                    _looks.apply(layer, _looks.diverging(texture))
                _layers.set_data(layer, source, _data(cleaning, self._role))

        watched(
            viewer, [layer], lambda report: cleaning.result.prepare_split(planes, report), finish
        ).start()


_waiting: WeakKeyDictionary[Layer, _SplitWhenShown] = WeakKeyDictionary()


def _show_part(
    viewer: ViewerModel,
    source: Image,
    role: str,
    cleaning: Cleaning,
    looks: dict[str, Any],
    notes: dict[str, Any],
) -> Layer:
    if role == "texture":
        looks = _looks.diverging(np.array([3 * cleaning.noise]))
    part = _SplitWhenShown(viewer, source, role, cleaning)
    layer = _layers.show(viewer, source, role, part.data, looks, notes, visible=False)
    part.follow(cast("Image", layer))
    return layer


def show_denoised(
    viewer: ViewerModel,
    source: Image,
    cleaning: Cleaning,
    limits: _looks.Limits,
    notes: dict[str, Any],
) -> Layer:
    """Show the denoised layer in place of its source, which is hidden."""
    earlier = _layers.output_of(viewer, source, "denoised")
    flip(viewer, [source], before=False)
    # What the user has been looking at, and perhaps adjusting, is what stays.
    if earlier is not None and earlier.visible:
        looks, visible = _looks.looks_of(earlier), True
    else:
        looks, visible = _looks.looks_of(source, limits), source.visible
    data = cleaning.array("denoised")
    layer = _layers.show(viewer, source, "denoised", data, looks, notes, visible=visible)
    _cleanings[layer], source.visible = cleaning, False
    return layer


def show_extras(
    viewer: ViewerModel,
    source: Image,
    extras: Collection[str],
    given: Layer | None,
    notes: dict[str, Any],
) -> Iterator[Layer]:
    """Add the `extras` one by one, and remove the others; `given` is the run's mask, if a layer."""
    for role in EXTRAS:
        cleaning, old = cleaning_of(viewer, source), _layers.output_of(viewer, source, role)
        denoised = _layers.output_of(viewer, source, "denoised")
        if cleaning is None or denoised is None:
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
            yield _show_part(viewer, source, role, cleaning, _looks.looks_of(denoised), notes)


def show_decisions(viewer: ViewerModel, source: Image, pixels: Sequence[Pixel]) -> None:
    """Bring all the layers of a run up to date, after new decisions on some `pixels`."""
    if (cleaning := cleaning_of(viewer, source)) is None:
        return
    notes = notes_of(cleaning)
    for role in ("denoised", *EXTRAS):
        if (layer := _layers.output_of(viewer, source, role)) is None:
            continue
        layer.metadata[_layers.KEY].update(notes)
        if role == "mask" and isinstance(layer.data, np.ndarray):
            places, mask = tuple(np.transpose(pixels)[: layer.ndim]), cleaning.array("mask")
            marks = mask[places] if isinstance(mask, np.ndarray) else mask.vindex[places].compute()
            _masks.mark(layer, places, marks.reshape(len(pixels), -1).any(axis=1))
        elif role in ("denoised", "mask"):
            _layers.set_data(layer, source, _data(cleaning, role))
        else:
            visible, layer.visible = layer.visible, False
            part = _SplitWhenShown(viewer, source, role, cleaning)
            _layers.set_data(layer, source, part.data)
            part.follow(cast("Image", layer))
            layer.visible = visible


def original_limits(source: Image) -> Sequence[float]:
    """Return a source's contrast limits, also while it shows in those of its denoised layer."""
    return _original_looks.get(source, {}).get("contrast_limits", source.contrast_limits)


def flip(viewer: ViewerModel, sources: Collection[Image], before: bool) -> None:
    """Show the `sources` in place of their denoised layers, with the same contrast; or back."""
    for source in sources:
        layer = _layers.output_of(viewer, source, "denoised")
        if before and layer is not None and layer.visible:
            names = "contrast_limits", "gamma", "colormap"
            _original_looks.setdefault(source, {name: getattr(source, name) for name in names})
            _looks.apply(source, {name: getattr(layer, name) for name in names})
            source.visible, layer.visible = True, False
        elif not before and source in _original_looks:
            if layer is not None and source.visible:
                layer.visible, source.visible = True, False
            _looks.apply(source, _original_looks.pop(source))
