"""Which axes make a plane, and which planes may help each other."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np

from ..core._errors import InputError
from ..core.colours import ends_in_colours

Index: TypeAlias = tuple[int, ...]  # of a plane: its place on every axis but the plane's own

_SLICE_STEPS = -1, 1, -2, 2


def checked_axis(axis: Any) -> int | None:
    """Return `axis` as a plain number or None."""
    if axis is not None and (not isinstance(axis, Integral) or isinstance(axis, bool)):
        raise InputError(f"channel_axis is {axis!r}. Give a whole number, or None.")
    return None if axis is None else int(axis)


@dataclass(frozen=True)
class Layout:
    """The roles of an array's axes, each given by its number from 0."""

    shape: tuple[int, ...]
    plane_axes: tuple[int, int]
    linked: tuple[int, ...] = ()  # axes of channels that inform each other
    depth: int | None = None  # the axis of slices that inform each other
    alpha: tuple[int, int] | None = None  # the axis and place of a channel to leave alone

    @classmethod
    def of(cls, shape: tuple[int, ...], channel_axis: Any = None, volume: bool = False) -> "Layout":
        """Read the arguments of `denoise`."""
        axes, channel = list(range(len(shape))), checked_axis(channel_axis)
        if channel is not None:
            if not -len(shape) <= channel < len(shape):
                raise InputError(
                    f"channel_axis is {channel}, but the image has {len(shape)} axes. "
                    f"Give a number from {-len(shape)} to {len(shape) - 1}."
                )
            channel = axes.pop(channel)
            if len(axes) < 2:
                raise InputError(
                    f"An image of shape {shape} has one axis left beside its channels, and needs "
                    "two. Leave channel_axis out for a single plane."
                )
        elif ends_in_colours(shape):
            axes.pop()
        if volume and len(axes) < 3:
            raise InputError(
                f"volume=True needs three axes beside any channels, and the image has shape "
                f"{shape}. Turn volume (3-D) off."
            )
        linked = () if channel is None else (channel,)
        return cls(shape, (axes[-2], axes[-1]), linked, axes[-3] if volume else None)

    @cached_property
    def other_axes(self) -> list[int]:
        """The axes that an `Index` runs over."""
        return [axis for axis in range(len(self.shape)) if axis not in self.plane_axes]

    @property
    def colour_axes(self) -> list[int]:
        """The axes that are known to hold channels."""
        return [a for a in self.other_axes if a in self.linked or a > max(self.plane_axes)]

    @property
    def plane_shape(self) -> tuple[int, int]:
        """The height and width of a plane."""
        return self.shape[self.plane_axes[0]], self.shape[self.plane_axes[1]]

    @property
    def stack_shape(self) -> tuple[int, ...]:
        """How many planes lie along each other axis."""
        return tuple(self.shape[axis] for axis in self.other_axes)

    def indices(self) -> Iterator[Index]:
        """Yield the index of every plane, in order."""
        return iter(np.ndindex(self.stack_shape))

    def stacked(self, array: Any) -> Any:
        """Return a view of `array` whose last two axes are the planes."""
        return array.transpose([*self.other_axes, *self.plane_axes])

    def unstacked(self, array: Any) -> Any:
        """Undo `stacked`."""
        return array.transpose(np.argsort([*self.other_axes, *self.plane_axes]).tolist())

    def selection(self, index: Index, rows: slice, cols: slice) -> tuple[int | slice, ...]:
        """Return what cuts a part of one plane out of the array."""
        places = dict(zip([*self.other_axes, *self.plane_axes], [*index, rows, cols], strict=True))
        return tuple(places[axis] for axis in range(len(self.shape)))  # type: ignore[misc]

    def is_alpha(self, index: Index) -> bool:
        """Tell whether a plane is transparency, which is never repaired."""
        if self.alpha is None:
            return False
        return index[self.other_axes.index(self.alpha[0])] == self.alpha[1]

    def along(self, index: Index, axes: Collection[int]) -> list[Index]:
        """Return the planes that differ from this one on `axes` alone, itself included."""
        places = (
            range(self.shape[axis]) if axis in axes else [place]
            for axis, place in zip(self.other_axes, index, strict=True)
        )
        return list(product(*places))

    def first_along(self, index: Index, axes: Collection[int]) -> Index:
        """Return the first of `along`, which names a step that those planes share."""
        return tuple(p * (axis not in axes) for axis, p in zip(self.other_axes, index, strict=True))

    def neighbours(self, index: Index, axes: Collection[int] | None = None) -> list[Index]:
        """Return the planes that might help to fill this one, on `axes` or on any."""
        found = []
        for k, axis in enumerate(self.other_axes):
            if axes is not None and axis not in axes:
                continue
            if axis == self.depth:
                places = [index[k] + step for step in _SLICE_STEPS]
            else:
                places = list(range(self.shape[axis])) if axis in self.linked else []
            places = [p for p in places if p != index[k] and 0 <= p < self.shape[axis]]
            found += [(*index[:k], place, *index[k + 1 :]) for place in places]
        return [other for other in found if not self.is_alpha(other)]
