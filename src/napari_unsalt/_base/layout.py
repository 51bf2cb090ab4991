"""The roles of an array's axes: which make a plane, and which hold frames, channels or slices."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from numbers import Integral
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .colours import ends_in_colours
from .errors import InputError

# Of a plane: its index on every axis except the row and the column.
Index: TypeAlias = tuple[int, ...]
Region: TypeAlias = tuple[slice, ...]  # on every axis of the image

_SLICE_STEPS = -1, 1, -2, 2


Axis: TypeAlias = int | str | None
NO_FRAMES = "none"
# Axis names that imply a role. `_FRAMES` is in order of preference.
_ROWS, _COLUMNS = ("y", "row", "rows"), ("x", "col", "column", "columns")
_CHANNELS = "c", "ch", "channel", "channels", "band", "s", "rgb", "colour", "color", "wavelength"
_FRAMES = "t", "time", "frame", "frames", "angle", "theta", "z"


def checked_axis(axis: Any, what: str = "channel_axis") -> Axis:
    """Return `axis` as a plain number, a name or None."""
    if axis is None or isinstance(axis, str):
        return axis
    if not isinstance(axis, Integral) or isinstance(axis, bool):
        raise InputError(f"{what} is {axis!r}. Give a whole number, an axis's name, or None.")
    return int(axis)


def axis_number(axis: Any, what: str, ndim: int, names: Sequence[str]) -> int | None:
    """Return an axis that the user gave by number or by name, counted from 0."""
    if isinstance(axis := checked_axis(axis, what), str):
        same = [k for k, name in enumerate(names) if name.lower() == axis.lower()]
        if len(same) != 1:
            known = f"one of {', '.join(names)}, or " if names else ""
            raise InputError(f"{what} is {axis!r}, which names no axis. Give {known}a number.")
        return same[0]
    if axis is not None and not -ndim <= axis < ndim:
        raise InputError(
            f"{what} is {axis}, but the image has {ndim} axes. "
            f"Give a number from {-ndim} to {ndim - 1}."
        )
    return None if axis is None else axis % ndim


def _is_none(axis: Any) -> bool:
    return isinstance(axis, str) and axis == NO_FRAMES


def _named(names: Sequence[str], roles: Sequence[str]) -> list[int]:
    return [k for role in roles for k, name in enumerate(names) if name.lower() == role]


def axis_letter(name: str) -> str:
    """Return which of T, Z, C, Y and X the name of an axis stands for; empty if none."""
    roles = {"Z": ("z", "depth", "slice"), "Y": _ROWS, "X": _COLUMNS, "C": _CHANNELS, "T": _FRAMES}
    return next((letter for letter, names in roles.items() if name.lower() in names), "")


class Part(NamedTuple):
    """The same rectangle in consecutive frames. A channel is identified by its frame 0."""

    channel: Index
    frames: range
    rows: range
    cols: range

    @property
    def shape(self) -> tuple[int, int, int]:
        """The number of its frames, rows and columns."""
        return len(self.frames), len(self.rows), len(self.cols)


@dataclass(frozen=True)
class Layout:
    """The roles of an array's axes, each given by its number from 0."""

    shape: tuple[int, ...]
    plane_axes: tuple[int, int]
    linked: tuple[int, ...] = ()  # axes of channels that help to fill each other
    depth: int | None = None  # the axis of slices that help to fill each other
    # The axis and index of a transparency channel, which is never changed.
    alpha: tuple[int, int] | None = None
    frames: int | None = None  # the axis of time, angle or depth, whose planes are one channel

    @classmethod
    def of(
        cls,
        shape: tuple[int, ...],
        channel_axis: Any = None,
        volume: bool = False,
        frame_axis: Any = None,
        names: Sequence[str] = (),
    ) -> "Layout":
        """Read the arguments of `denoise`, and the `names` of the axes if there are any."""
        channel = axis_number(channel_axis, "channel_axis", len(shape), names)
        frames = (
            None
            if _is_none(frame_axis)
            else axis_number(frame_axis, "frame_axis", len(shape), names)
        )
        colours = {*_named(names, _CHANNELS), channel}
        if channel is None and len(colours) == 1 and ends_in_colours(shape):
            colours |= {len(shape) - 1} - {frames, *_named(names, _ROWS + _COLUMNS + _FRAMES)}
        axes = [axis for axis in range(len(shape)) if axis not in colours]
        if len(axes) < 2 and channel is None:  # an axis name alone must not make the image unusable
            axes = list(range(len(shape)))
        planes = sorted({*_named(names, _ROWS)[:1], *_named(names, _COLUMNS)[:1]} - {channel})
        if len(planes) < 2:
            planes = [axis for axis in axes if axis != frames][-2:]
        if len(planes) < 2:
            what = "channel_axis" if channel is not None else "frame_axis"
            raise InputError(
                f"An image of shape {shape} has one axis left beside its {what[:-5]}s, and needs "
                f"two. Leave {what} out for a single plane."
            )
        rest = [axis for axis in axes if axis not in planes]
        if volume and not rest:
            raise InputError(
                f"volume=True needs three axes beside any channels, and the image has shape "
                f"{shape}. Turn volume (3-D) off."
            )
        depth = (
            [*(a for a in _named(names, ["z"]) if a in rest), *rest[::-1]][0] if volume else None
        )
        layout = cls(shape, (planes[0], planes[1]), () if channel is None else (channel,), depth)
        return layout.with_frames(frame_axis, names, colours)

    def with_frames(
        self, frame_axis: Any, names: Sequence[str] = (), colours: Collection[int | None] = ()
    ) -> "Layout":
        """Choose the axis of frames: the user's, a named one, or the last before the planes."""
        if _is_none(frame_axis):
            return replace(self, frames=None)
        frames = axis_number(frame_axis, "frame_axis", len(self.shape), names)
        if frames in (*self.plane_axes, *self.linked):
            raise InputError(
                f"frame_axis is {frame_axis!r}, which is already the axis of rows, columns or "
                "channels. Give the axis of time, angle or depth."
            )
        if frames is None:
            taken = {*colours, *self.linked, *_named(names, _CHANNELS)}
            free = [a for a in self.other_axes if a not in taken and self.shape[a] > 1]
            named = [axis for axis in _named(names, _FRAMES) if axis in free]
            frames = next(iter(named + [a for a in free if a < self.plane_axes[1]][::-1]), None)
        return replace(self, frames=frames)

    def in_stack(self, count: int) -> "Layout":
        """Return the layout of `count` such images, along a new first axis of frames."""
        rows, cols = self.plane_axes
        return Layout(
            (count, *self.shape),
            (rows + 1, cols + 1),
            tuple(axis + 1 for axis in self.linked),
            None if self.depth is None else self.depth + 1,
            self.alpha and (self.alpha[0] + 1, self.alpha[1]),
            frames=0,
        )

    @property
    def frame_count(self) -> int:
        """How many frames each channel has."""
        return 1 if self.frames is None else self.shape[self.frames]

    def plane_of(self, pixel: Sequence[int]) -> Index:
        """Return the plane of a pixel, given its index on every axis."""
        return tuple(pixel[axis] for axis in self.other_axes)

    def position_of(self, pixel: Sequence[int]) -> tuple[int, int]:
        """Return the row and the column of a pixel, given its index on every axis."""
        return pixel[self.plane_axes[0]], pixel[self.plane_axes[1]]

    def frame_of(self, index: Index) -> int:
        """Return which frame a plane is."""
        return 0 if self.frames is None else index[self.other_axes.index(self.frames)]

    def at_frame(self, index: Index, frame: int) -> Index:
        """Return another frame of a plane's channel."""
        return tuple(
            frame if a == self.frames else p for a, p in zip(self.other_axes, index, strict=True)
        )

    def channel_of(self, index: Index) -> Index:
        """Return the channel of a plane: all the planes that differ from it only in their frame."""
        return self.at_frame(index, 0)

    def whole_frames(self, channel: Index, frames: range) -> Part:
        """Return all the rows and columns of some frames."""
        return Part(channel, frames, *map(range, self.plane_shape))

    def whole_plane(self, index: Index) -> Part:
        """Return all the rows and columns of one plane."""
        frame = self.frame_of(index)
        return self.whole_frames(self.channel_of(index), range(frame, frame + 1))

    def region(self, part: Part) -> Region:
        """Return the slices that cut a part out of the image."""
        ranges = {a: range(p, p + 1) for a, p in zip(self.other_axes, part.channel, strict=True)}
        ranges |= {self.plane_axes[0]: part.rows, self.plane_axes[1]: part.cols}
        if self.frames is not None:
            ranges[self.frames] = part.frames
        return tuple(slice(ranges[axis].start, ranges[axis].stop) for axis in sorted(ranges))

    def as_frames(self, cut: Any) -> Any:
        """Return a view of what a `region` has cut out, with shape ``(frames, rows, columns)``."""
        stacked = self.stacked(cut)
        return stacked.reshape(-1, *stacked.shape[-2:])

    def from_frames(self, frames: Any) -> Any:
        """Undo `as_frames`."""
        lengths = [len(frames) if axis == self.frames else 1 for axis in self.other_axes]
        return self.unstacked(frames.reshape(*lengths, *frames.shape[1:]))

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

    def channels(self) -> list[Index]:
        """Return every channel but those of transparency."""
        lengths = [1 if axis == self.frames else self.shape[axis] for axis in self.other_axes]
        return [channel for channel in np.ndindex(*lengths) if not self.is_alpha(channel)]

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
