"""Which part of which stack an array holds. That gives its axes, calibration and camera."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from ...._base.layout import Index, Region
from ...._base.types import Array
from .stacks import Stack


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


def matching_axes(shape: tuple[int, ...], stored: tuple[int, ...]) -> tuple[int | None, ...] | None:
    """Return the `stored` axis for each axis of `shape`, ignoring those of length one.

    The result is None if the shapes differ in more than such axes.
    """
    long = [axis for axis, length in enumerate(stored) if length > 1]
    if [stored[axis] for axis in long] != [length for length in shape if length > 1]:
        return None
    return tuple(long.pop(0) if length > 1 else None for length in shape)
