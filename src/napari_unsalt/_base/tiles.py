"""Cutting a plane into overlapping tiles.

The tiles lie on one fixed grid, so a result depends neither on chunks nor on threads.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from ..core._types import Array

TILE = 256
WIDE_TILE = 2 * TILE  # where there is little to do in each; blocks are multiples of it
Box: TypeAlias = tuple[slice, slice]


class Tile(NamedTuple):
    """Three views of one tile."""

    outer: Box  # with its halo, in the window
    inner: Box  # without its halo, in `outer`
    target: Box  # without its halo, in the window's own part


class Window(NamedTuple):
    """A block of a plane, and as much around it as its tiles need."""

    array: Array
    own: Box

    @property
    def block(self) -> Array:
        """The block without its surroundings."""
        return self.array[self.own]

    def tiles(self, halo: int, side: int = TILE) -> list[Tile]:
        """Return the tiles of the block, with up to `halo` pixels around each."""
        rows, cols = (
            _cut(s, n, halo, side) for s, n in zip(self.own, self.array.shape, strict=True)
        )
        return [Tile(*zip(row, col, strict=True)) for row in rows for col in cols]


def _cut(own: slice, length: int, halo: int, side: int) -> list[tuple[slice, slice, slice]]:
    cuts = []
    for start in range(own.start, own.stop, side):
        stop, first = min(start + side, own.stop), max(start - halo, 0)
        cuts.append(
            (
                slice(first, min(stop + halo, length)),
                slice(start - first, stop - first),
                slice(start - own.start, stop - own.start),
            )
        )
    return cuts


def join(blocks: Sequence[Sequence[Array]], row: int, col: int, halo: int) -> Window:
    """Join the block at `row` and `col` with `halo` pixels of the blocks around it."""
    height, width = blocks[row][col].shape

    def part(place: int, own: int) -> slice:
        if place == own:
            return slice(None)
        return slice(-halo, None) if place < own and halo else slice(halo)

    parts = [
        [block[part(i, row), part(j, col)] for j, block in enumerate(line)]
        for i, line in enumerate(blocks)
    ]
    top, left = (parts[0][0].shape[0] if row else 0), (parts[0][0].shape[1] if col else 0)
    return Window(stitch(parts), (slice(top, top + height), slice(left, left + width)))


def stitch(parts: Sequence[Sequence[Array]]) -> Array:
    """Join rows of parts, keeping their byte order; a single part is not copied."""
    first = parts[0][0]
    if len(parts) == len(parts[0]) == 1:
        return first
    return np.block([list(line) for line in parts]).astype(first.dtype, copy=False)
