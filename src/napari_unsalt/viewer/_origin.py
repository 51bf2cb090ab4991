"""Which part of which file a layer shows. That gives its axes, its calibration and its camera."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from weakref import WeakKeyDictionary, WeakSet

from napari.components import ViewerModel
from napari.layers import Image, Layer
from napari.utils.events import Event

from .._base.layout import Index, Region
from .._base.types import Array
from ..io._opening import Stack, open_stacks
from ._access import full_resolution

KEY = "unsalt-origin"  # in the metadata of the layers that we open, and of their outputs
_SPLIT_NAME = re.compile(r"(?P<parent>.*) layer (?P<place>\d+)")  # as napari's Split Stack names


@dataclass(frozen=True, repr=False)
class Origin:
    """A layer's place in a stack."""

    path: Path  # what was opened: a file or a folder
    stack: Stack
    axes: tuple[int | None, ...]  # the stack's axis for each of the layer's; None for an added one
    place: Index  # on each axis of the stack; 0 on those that the layer has
    split_colormap: str = ""  # if Split Stack has made it a channel: the one that napari gave it

    def __repr__(self) -> str:
        return f"<from {self.path}>"

    def __deepcopy__(self, memo: object) -> "Origin":
        return self  # napari copies metadata, and nothing in here ever changes

    @property
    def letters(self) -> str:
        """A letter for each axis of the layer's data."""
        return "".join("Q" if axis is None else self.stack.image.axes[axis] for axis in self.axes)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the layer's data."""
        return tuple(1 if axis is None else self.stack.image.shape[axis] for axis in self.axes)

    @property
    def is_whole_file(self) -> bool:
        """Whether the layer is one whole image, with its axes as they are in the file."""
        return not self.stack.is_joined and self.axes == tuple(range(len(self.place)))

    @property
    def channel(self) -> int | None:
        """Which of the stack's channels the layer is; None if it has several."""
        if (axis := self.stack.image.axes.find("C")) < 0:
            return 0
        return None if axis in self.axes and self.stack.image.shape[axis] > 1 else self.place[axis]

    def region(self, in_layer: Region) -> Region:
        """Return where a region of the layer lies in the stack."""
        cuts = dict(zip(self.axes, in_layer, strict=True))
        return tuple(cuts.get(axis, slice(k, k + 1)) for axis, k in enumerate(self.place))

    def as_in_layer(self, values: Array) -> Array:
        """Give what a `region` has cut out of the stack the layer's axes."""
        kept = [axis for axis in self.axes if axis is not None]
        order = [*(axis for axis in range(values.ndim) if axis not in kept), *kept]
        shape = [1 if axis is None else values.shape[axis] for axis in self.axes]
        return values.transpose(order).reshape(shape)

    def in_file(self, pixel: Sequence[int]) -> tuple[int, Index]:
        """Return the number of the image that a pixel of the layer lies in, and its place there."""
        place = tuple(cut.start for cut in self.region(tuple(slice(k, k + 1) for k in pixel)))
        if self.stack.is_joined:
            return self.stack.members[place[0]][1], place[1:]
        return self.stack.members[0][1], place

    def sliced(self, axis: int, at: int, colormap: str) -> "Origin":
        """Return the origin of one place along an axis of the layer."""
        place = tuple(at if k == self.axes[axis] else old for k, old in enumerate(self.place))
        axes = self.axes[:axis] + self.axes[axis + 1 :]
        is_channel = self.letters[axis] == "C"
        return replace(self, axes=axes, place=place, split_colormap=colormap if is_channel else "")


_found: WeakKeyDictionary[Layer, Origin | None] = WeakKeyDictionary()
_followed: WeakSet[ViewerModel] = WeakSet()


def _shape(layer: Image) -> tuple[int, ...]:
    return tuple(full_resolution(layer).shape)


def matching_axes(shape: tuple[int, ...], stored: tuple[int, ...]) -> tuple[int | None, ...] | None:
    """Return the `stored` axis for each axis of `shape`, ignoring those of length one.

    The result is None if the shapes differ in more than such axes.
    """
    long = [axis for axis, length in enumerate(stored) if length > 1]
    if [stored[axis] for axis in long] != [length for length in shape if length > 1]:
        return None
    return tuple(long.pop(0) if length > 1 else None for length in shape)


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
