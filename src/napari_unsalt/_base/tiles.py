"""Cutting a plane into overlapping tiles.

The tiles lie on one fixed grid, so a result depends neither on chunks nor on threads.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from .types import Array

TILE = 256  # the side of the tiles in which dense noise is filled, and the cartoon is found
WIDE_TILE = 2 * TILE  # for sparse work
BLOCK = 4 * TILE  # the side of the blocks in which a plane is cleaned
Box: TypeAlias = tuple[slice, slice]


class Tile(NamedTuple):
    """Three views of one tile."""

    outer: Box  # with its halo, in the window
    inner: Box  # without its halo, in `outer`
    target: Box  # without its halo, in the window's block


class Window(NamedTuple):
    """A block of a plane, with the surroundings that its tiles need."""

    array: Array
    inner: Box

    @property
    def block(self) -> Array:
        """The block without its surroundings."""
        return self.array[self.inner]

    def tiles(self, halo: int, side: int = TILE) -> list[Tile]:
        """Return the tiles of the block, with up to `halo` pixels around each."""
        rows, cols = (
            _cut(s, n, halo, side) for s, n in zip(self.inner, self.array.shape, strict=True)
        )
        return [Tile(*zip(row, col, strict=True)) for row in rows for col in cols]


def _cut(block: slice, length: int, halo: int, side: int) -> list[tuple[slice, slice, slice]]:
    cuts = []
    for start in range(block.start, block.stop, side):
        stop, first = min(start + side, block.stop), max(start - halo, 0)
        cuts.append(
            (
                slice(first, min(stop + halo, length)),
                slice(start - first, stop - first),
                slice(start - block.start, stop - block.start),
            )
        )
    return cuts


def split_range(whole: range, length: int) -> list[range]:
    """Cut a range into pieces of one `length`, and a shorter last one."""
    return [whole[start : start + length] for start in range(0, len(whole), length)]


def grow_range(inner: range, margin: int, length: int) -> range:
    """Add a `margin` at both ends, as far as an axis of that `length` has room."""
    return range(max(inner.start - margin, 0), min(inner.stop + margin, length))


def slice_within(inner: range, start: int) -> slice:
    """Return where a range lies in an array that begins at `start`."""
    return slice(inner.start - start, inner.stop - start)


def stitch(parts: Sequence[Sequence[Array]]) -> Array:
    """Join rows of parts on the last two axes, keeping their byte order; one is not copied."""
    first = parts[0][0]
    if len(parts) == len(parts[0]) == 1:
        return first
    return np.block([list(line) for line in parts]).astype(first.dtype, copy=False)
