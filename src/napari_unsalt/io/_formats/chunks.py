"""Patching an array whose chunks may span planes, so that each is encoded about once."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._base.layout import Index
from ..._base.threads import parallel_map
from ...core._types import Array, Mask
from .image import Region

SLAB = 64 << 20  # the most bytes to hold at once of chunks that span planes


def slab_for(shape: tuple[int, ...], chunks: tuple[int, ...], first: int, itemsize: int) -> Index:
    """Return the `unit` of a chunked image whose planes start at the axis `first`."""
    unit = [*map(min, chunks[:first], shape), *shape[first:]]
    for axis in range(first):
        while unit[axis] > 1 and math.prod(unit) * itemsize > SLAB:
            unit[axis] = -(-unit[axis] // 2)
    return tuple(unit)


def box_of(cell: Index, chunks: tuple[int, ...], shape: tuple[int, ...]) -> Region:
    """Return where a chunk lies."""
    sides = zip(cell, chunks, shape, strict=True)
    return tuple(slice(k * side, min((k + 1) * side, n)) for k, side, n in sides)


class ChunkPatcher:
    """Gathers the repairs of an array until the frames have moved on to other chunks."""

    def __init__(self, array: Any, chunks: tuple[int, ...]) -> None:
        self._array, self._chunks = array, chunks
        # Two chunks of one Zarr shard lie in one file, and must not be written at once.
        self._map = parallel_map if getattr(array, "shards", None) in (None, chunks) else map
        self._held: list[tuple[Array, Array]] = []  # flat places, and values
        self._size = 0
        self.touched: set[Index] = set()  # the chunks that have been written

    def add(self, index: Index, frame: Array, repaired: Mask) -> None:
        """Take the next frame."""
        shape, sites = self._array.shape, np.flatnonzero(repaired)
        if len(sites):
            first = int(np.ravel_multi_index(index, shape[: len(index)])) if index else 0
            self._held.append((sites + first * frame.size, frame.take(sites)))
            self._size += sites.nbytes
        sides = zip(index, self._chunks, shape, strict=False)
        ends = [(k + 1 == n, (k + 1) % side == 0, side) for k, side, n in sides]
        deep = next((axis for axis, (_, _, side) in enumerate(ends) if side > 1), len(ends))
        is_last = [last or (cut and axis == deep) for axis, (last, cut, _) in enumerate(ends)]
        if self._size > SLAB / 4 or all(is_last[deep:]):
            self._flush()

    def _groups(self) -> Iterator[tuple[Index, Array, Array]]:
        sites, values = map(np.concatenate, zip(*self._held, strict=True))
        shape, chunks = self._array.shape, np.array(self._chunks)
        places = np.array(np.unravel_index(sites, shape))
        cells = places // chunks[:, None]
        numbers = np.ravel_multi_index(tuple(cells), tuple(-(-np.array(shape) // chunks)))
        order = np.argsort(numbers, kind="stable")
        for own in np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1):
            yield tuple(cells[:, own[0]].tolist()), places[:, own], values[own]

    def _flush(self) -> None:
        if self._held:
            self.touched.update(self._map(self._patch, self._groups()))
        self._held, self._size = [], 0

    def _patch(self, group: tuple[Index, Array, Array]) -> Index:
        """Write pixels that lie in one chunk, and return which that is."""
        cell, places, values = group
        corner = places.min(axis=1)
        box = tuple(map(slice, corner.tolist(), (places.max(axis=1) + 1).tolist()))
        block = np.array(self._array[box])
        block[tuple(places - corner[:, None])] = values
        self._array[box] = block
        return cell
