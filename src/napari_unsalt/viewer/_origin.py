"""Finding out which part of which file a layer shows."""

import re
from contextlib import suppress
from pathlib import Path
from weakref import WeakKeyDictionary, WeakSet

from napari.components import ViewerModel
from napari.layers import Image, Layer
from napari.utils.events import Event

from ..io._batch.dataset.origin import Origin, matching_axes
from ..io._batch.dataset.stacks import open_stacks
from ._access import full_resolution

KEY = "unsalt-origin"  # in the metadata of the layers that we open, and of their outputs
_SPLIT_NAME = re.compile(r"(?P<parent>.*) layer (?P<place>\d+)")  # as napari's Split Stack names


_found: WeakKeyDictionary[Layer, Origin | None] = WeakKeyDictionary()
_followed: WeakSet[ViewerModel] = WeakSet()


def _shape(layer: Image) -> tuple[int, ...]:
    return tuple(full_resolution(layer).shape)


def _in_file(path: Path, shape: tuple[int, ...]) -> Origin | None:
    """Find what another plugin has read from a file. Readers drop or add axes of length one."""
    if path.is_dir() and path.suffix != ".zarr":
        return None
    with suppress(ValueError, OSError, IndexError):  # it is none of our formats
        stack = open_stacks(path)[0][0]
        place = (0,) * len(stack.image.shape)
        shapes = [stack.image.shape]
        if stack.is_joined:  # napari reads only the first series
            shapes.append((1, *stack.image.shape[1:]))
        for stored in shapes:
            if (axes := matching_axes(shape, stored)) is not None:
                return Origin(path, stack, axes, place)
    return None


def origin_of(layer: Image) -> Origin | None:
    """Return where a layer's pixels come from, if that is known."""
    if layer not in _found:
        origin = layer.metadata.get(KEY)
        if isinstance(origin, Origin):
            _found[layer] = origin if origin.shape == _shape(layer) else _split_from(origin, layer)
        elif layer.source.path:
            _found[layer] = _in_file(Path(layer.source.path).absolute(), _shape(layer))
        else:
            return None
    origin = _found[layer]
    return origin if origin is not None and origin.shape == _shape(layer) else None


def _split_from(parent: Origin, layer: Image) -> Origin | None:
    match = _SPLIT_NAME.fullmatch(layer.name)
    if match and parent.shape[1:] == _shape(layer) and int(match["place"]) < parent.shape[0]:
        return parent.sliced(0, int(match["place"]), layer.colormap.name)
    return None


def follow_splits(viewer: ViewerModel) -> None:
    """From now on, hand a layer's origin on when Split Stack replaces it: napari drops its file."""
    if viewer in _followed:
        return
    _followed.add(viewer)
    removed: dict[str, tuple[str | None, tuple[int, ...], Origin | None]] = {}

    def on_removed(event: Event) -> None:
        removed.clear()
        if isinstance(layer := event.value, Image) and (layer.source.path or layer in _found):
            removed[layer.name] = layer.source.path, _shape(layer), _found.get(layer)

    def on_inserted(event: Event) -> None:
        match = _SPLIT_NAME.fullmatch(event.value.name)
        if isinstance(event.value, Image) and match and match["parent"] in removed:
            path, shape, origin = removed[match["parent"]]
            if parent := origin or (path and _in_file(Path(path).absolute(), shape)):
                _found[event.value] = _split_from(parent, event.value)

    viewer.layers.events.removed.connect(on_removed)
    viewer.layers.events.inserted.connect(on_inserted)
