"""The pixels that `clean_block` works on: many small frames, or a part of a few large ones."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .._base.layout import Index, Layout, Part
from .._base.tiles import BLOCK, Box, grow_range, slice_within, split_range
from .._base.types import Array, Mask

_DETECTION_MARGIN = 32  # pixels around a block whose defects can affect its fill
HALO = _DETECTION_MARGIN + 16  # adds the reach of the classifier
NEIGHBOURS = 4  # how many neighbouring frames a frame is compared with


def detection_box(inner: Box) -> Box:
    """Return the area in which bad pixels must be detected: the block and part of its halo."""
    rows, cols = (
        slice(max(cut.start - _DETECTION_MARGIN, 0), cut.stop + _DETECTION_MARGIN) for cut in inner
    )
    return rows, cols


def nearest_frames(frames: Array, count: int) -> Array:
    """Return the `NEIGHBOURS` of each of `frames` in a stack of `count`, the nearest first.

    At the ends of the stack they all lie on one side. A short stack gives fewer.
    """
    steps = np.repeat(np.arange(1, NEIGHBOURS + 1), 2) * np.tile([-1, 1], NEIGHBOURS)
    near = frames[:, None] + steps
    order = np.argsort((near < 0) | (near >= count), axis=1, kind="stable")
    return np.take_along_axis(near, order[:, : min(NEIGHBOURS, count - 1)], axis=1)


def with_neighbours(frames: range, count: int) -> range:
    """Return `frames` together with their `nearest_frames`."""
    first = min(frames.start - NEIGHBOURS // 2, count - 1 - NEIGHBOURS)
    stop = max(frames.stop + NEIGHBOURS // 2, NEIGHBOURS + 1)
    return range(max(first, 0), min(stop, count))


class Slab(NamedTuple):
    """Planes that are cleaned together: the same frames of one channel, or of linked ones."""

    channels: tuple[Index, ...]
    frames: range

    def planes(self, layout: Layout) -> list[Index]:
        """Return the index of each."""
        return [layout.at_frame(c, frame) for c in self.channels for frame in self.frames]


class Frames(NamedTuple):
    """The pixels of a `Part`."""

    part: Part
    values: Array  # (frames, rows, columns), in the image's own dtype
    marks: Array | None  # the `Kind` that the user's masks and maps give each pixel
    protected: Mask | None = None  # where the user allows no change

    def cut(self, part: Part) -> "Frames":
        """Return a view of a part within this one."""
        inside = (
            slice_within(part.frames, self.part.frames.start),
            slice_within(part.rows, self.part.rows.start),
            slice_within(part.cols, self.part.cols.start),
        )
        marks, protected = (None if m is None else m[inside] for m in (self.marks, self.protected))
        return Frames(part, self.values[inside], marks, protected)

    def pick(self, frames: Array) -> tuple[Array, Array | None]:
        """Return the values and the marks of some frames, by their numbers, as contiguous arrays.

        They may be views of the image, and must not be changed.
        """
        places = frames - self.part.frames.start
        is_run = places[-1] - places[0] == len(places) - 1
        chosen = slice(places[0], places[-1] + 1) if is_run else places
        values = np.ascontiguousarray(self.values[chosen])
        return values, None if self.marks is None else np.ascontiguousarray(self.marks[chosen])


class Block(NamedTuple):
    """Some rows and columns of a slab, with a halo of pixels, frames and slices around them."""

    channels: Mapping[Index, Frames]
    rows: range  # without the halo
    cols: range

    @property
    def origin(self) -> tuple[int, int]:
        """Where the halo starts in the plane."""
        part = next(iter(self.channels.values())).part
        return part.rows.start, part.cols.start

    @property
    def inner(self) -> Box:
        """What cuts the halo off a frame."""
        return slice_within(self.rows, self.origin[0]), slice_within(self.cols, self.origin[1])

    def without_halo(self, sites: Array, shape: tuple[int, ...]) -> tuple[Mask | slice, Array]:
        """Select the `sites` outside the halo, and return their flat indices without it."""
        height, width = len(self.rows), len(self.cols)
        if shape[1:] == (height, width):
            return slice(None), sites
        lines, (top, left) = sites // shape[2], (cut.start for cut in self.inner)
        frames = lines // shape[1]
        rows, cols = lines - frames * shape[1] - top, sites - lines * shape[2] - left
        inside = (rows >= 0) & (rows < height) & (cols >= 0) & (cols < width)
        return inside, ((frames * height + rows) * width + cols)[inside]

    def on_grid(self, plane_shape: tuple[int, int]) -> list["Block"]:
        """Split it along the fixed grid, so that results do not depend on chunks."""
        blocks = []
        for rows in split_range(self.rows, BLOCK):
            for cols in split_range(self.cols, BLOCK):
                outer_rows = grow_range(rows, HALO, plane_shape[0])
                outer_cols = grow_range(cols, HALO, plane_shape[1])
                channels = {
                    channel: frames.cut(frames.part._replace(rows=outer_rows, cols=outer_cols))
                    for channel, frames in self.channels.items()
                }
                blocks.append(Block(channels, rows, cols))
        return blocks
