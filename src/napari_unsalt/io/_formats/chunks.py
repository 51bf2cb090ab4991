"""Patching an array whose chunks may span planes, so that each is encoded about once."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._base.layout import Index
from ..._base.threads import parallel_map
from ..._base.types import Array, Mask
from .image import Region
from .pyramid import bins_of, covering, refreshed, starts_of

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


def _grid(shape: tuple[int, ...], chunks: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(-(-n // side) for n, side in zip(shape, chunks, strict=True))


def all_boxes(shape: tuple[int, ...], chunks: tuple[int, ...]) -> Iterator[Region]:
    """Yield where each chunk lies."""
    return (box_of(cell, chunks, shape) for cell in np.ndindex(_grid(shape, chunks)))


def _by_chunk(
    sites: Array, shape: tuple[int, ...], chunks: tuple[int, ...]
) -> Iterator[tuple[Array, Array]]:
    """Group flat places by chunk. Yield their coordinates, and their positions among `sites`."""
    places = np.array(np.unravel_index(sites, shape))
    numbers = np.ravel_multi_index(tuple(places // np.array(chunks)[:, None]), _grid(shape, chunks))
    order = np.argsort(numbers, kind="stable")
    for members in np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1):
        yield places[:, members], members


class Chunked(NamedTuple):
    """An array in a file, and the shape of what is best written to it at once."""

    array: Any
    chunks: tuple[int, ...]


def _update_level(finer: Any, level: Chunked, repaired: Array) -> Array:
    """Recompute the pixels of a level that cover the `repaired` sites, and return their sites."""
    shape, sides = level.array.shape, list(level.chunks)
    edges = list(map(starts_of, finer.shape, shape))
    if not len(stale := covering(np.unravel_index(repaired, finer.shape), edges)):
        return stale
    bytes_per_pixel = finer.dtype.itemsize * math.prod(finer.shape) / math.prod(shape)
    while math.prod(sides) * bytes_per_pixel > SLAB and max(sides) > 1:
        sides[np.argmax(sides)] = -(-max(sides) // 2)
    for places, _ in _by_chunk(stale, shape, tuple(sides)):
        box = box_of(tuple((places[:, 0] // sides).tolist()), tuple(sides), shape)
        old, (source, inner) = level.array[box], bins_of(edges, box)
        is_stale = np.zeros(old.shape, bool)
        is_stale[tuple(places - [[part.start] for part in box])] = True
        new = refreshed(old, finer[source], inner, is_stale)
        if not np.array_equal(new, old, equal_nan=True):
            level.array[box] = new
    return stale


class ChunkPatcher:
    """Gathers the repairs of an array until the frames have moved on to other chunks.

    The repairs go into its `pyramids` too. Each of those lists coarser levels, the finest first.
    """

    def __init__(self, full: Chunked, pyramids: Sequence[Sequence[Chunked]] = ()) -> None:
        self._array, self._chunks = full
        self._pyramids = [levels for levels in pyramids if levels]
        # Two chunks of one Zarr shard lie in one file, and must not be written at once.
        is_shared = getattr(self._array, "shards", None) not in (None, self._chunks)
        self._map = map if is_shared else parallel_map
        self._pending: list[tuple[Array, Array]] = []  # flat places, and values
        self._not_in_levels: list[Array] = []  # flat places
        self._size = 0
        self._changed: dict[int, Any] = {}  # the arrays that have been written to, by their id

    def add(self, index: Index, frame: Array, repaired: Mask) -> None:
        """Take the next frame."""
        shape, sites = self._array.shape, np.flatnonzero(repaired)
        if len(sites):
            first = int(np.ravel_multi_index(index, shape[: len(index)])) if index else 0
            self._pending.append((sites + first * frame.size, frame.take(sites)))
            self._size += sites.nbytes
        sides = zip(index, self._chunks, shape, strict=False)
        ends = [(k + 1 == n, (k + 1) % side == 0, side) for k, side, n in sides]
        deep = next((axis for axis, (_, _, side) in enumerate(ends) if side > 1), len(ends))
        is_last = [last or (cut and axis == deep) for axis, (last, cut, _) in enumerate(ends)]
        if self._size > SLAB / 4 or all(is_last[deep:]):
            self._flush()

    def finish(self) -> list[Any]:
        """Bring the pyramids up to date after the last frame; return the arrays with repairs."""
        self._update_pyramids()
        return list(self._changed.values())

    def _flush(self) -> None:
        if not self._pending:
            return
        sites, values = map(np.concatenate, zip(*self._pending, strict=True))
        groups = _by_chunk(sites, self._array.shape, self._chunks)
        list(self._map(lambda group: self._patch(group[0], values[group[1]]), groups))
        self._pending, self._size = [], 0
        self._changed[id(self._array)] = self._array
        if self._pyramids:
            self._not_in_levels.append(sites)
        if sum(sites.nbytes for sites in self._not_in_levels) > SLAB / 4:
            self._update_pyramids()

    def _patch(self, places: Array, values: Array) -> None:
        """Write pixels that lie in one chunk."""
        corner = places.min(axis=1)
        box = tuple(map(slice, corner.tolist(), (places.max(axis=1) + 1).tolist()))
        block = np.array(self._array[box])
        block[tuple(places - corner[:, None])] = values
        self._array[box] = block

    def _update_pyramids(self) -> None:
        for levels in self._pyramids if self._not_in_levels else ():
            finer, sites = self._array, np.concatenate(self._not_in_levels)
            for level in levels:
                finer, sites = level.array, _update_level(finer, level, sites)
                self._changed[id(finer)] = finer
        self._not_in_levels = []
