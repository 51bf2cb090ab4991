"""Building dask graphs whose tasks are our ordinary functions."""

import uuid
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import accumulate, product
from typing import Any, TypeAlias

import dask.array as da
import numpy as np
from dask.base import compute, tokenize
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph

from .._base.layout import Layout, Part
from .._base.pieces import Excerpt, Piece
from .._base.tiles import split_range
from .._base.types import Array, DType
from .._core.survey import join_parts
from .source import Source, chunk_grid, chunk_shape, region_in

Task: TypeAlias = tuple[Any, ...]  # a function, then its arguments: keys, tasks, or lists of them
Key: TypeAlias = tuple[Any, ...]


def _as_dask(layout: Layout, frames: int, array: Any) -> Any:
    """Chunk an in-memory mask, so that each task gets only its part. A store stays as it is."""
    if not isinstance(array, np.ndarray):
        return array
    return da.from_array(array, chunk_shape(layout, frames), name=False)


def _excerpt(shape: tuple[int, ...], corners: Sequence[Any], chunks: Sequence[Any]) -> Excerpt:
    return Excerpt(shape, [Piece(at, np.asarray(c)) for at, c in zip(corners, chunks, strict=True)])


def _source(layout: Layout, stores: Mapping[str, Any], names: list[str], *excerpts: Any) -> Source:
    return Source.of(layout, {**stores, **dict(zip(names, excerpts, strict=True))})


class Graph:
    """Tasks that read some `inputs`: from the chunks of dask arrays, or straight from a store.

    The chunks of its outputs have that many `frames`.
    """

    def __init__(
        self, layout: Layout, frames: int, inputs: Mapping[str, Any], purpose: Any
    ) -> None:
        arrays = {name: _as_dask(layout, frames, array) for name, array in inputs.items()}
        self._layout, self._frames, self._tasks = layout, frames, dict[Key, Task]()
        self._arrays: dict[str, Any] = {
            name: a for name, a in arrays.items() if isinstance(a, da.Array)
        }
        self._stores = {name: a for name, a in arrays.items() if name not in self._arrays}
        self._edges = {
            name: [[0, *accumulate(sizes)] for sizes in array.chunks]
            for name, array in self._arrays.items()
        }
        # A store's contents may change, so graphs that read one must not share keys.
        unique = uuid.uuid4().hex if self._stores else None
        self._token = tokenize(purpose, {n: a.name for n, a in self._arrays.items()}, unique)

    def add(self, step: str, task: Task) -> Key:
        """Add a task, and return its key."""
        key = f"unsalt-{step}-{self._token}", len(self._tasks)
        self._tasks[key] = task
        return key

    def source(self, parts: Sequence[Part]) -> Task:
        """Return a task that gives a `Source` from which these parts can be read."""
        excerpts = []
        for name, array in self._arrays.items():
            edges, chunks = self._edges[name], dict[tuple[int, ...], None]()
            for part in parts:
                cuts = zip(region_in(self._layout, array.shape, part), edges, strict=True)
                spans = (
                    range(bisect_right(e, c.start) - 1, bisect_left(e, c.stop)) for c, e in cuts
                )
                chunks |= dict.fromkeys(product(*spans))
            corners = [tuple(map(list.__getitem__, edges, chunk)) for chunk in chunks]
            keys = [(array.name, *chunk) for chunk in chunks]
            excerpts.append((partial(_excerpt, array.shape, corners), keys))
        return partial(_source, self._layout, self._stores, list(self._arrays)), *excerpts

    def survey(self, whole: Part, find_holes: bool = True) -> Task:
        """Return a task that gives the survey of whole frames, each chunk of them by itself."""

        def survey_part(part: Part) -> Key:
            survey = partial(Source.survey_part, part=part, find_holes=find_holes)
            return self.add("survey", (survey, self.source([part])))

        return join_parts, [list(map(survey_part, row)) for row in chunk_grid(whole)]

    def _with(self, name: str, last: Mapping[Key, Task]) -> HighLevelGraph:
        shared = f"unsalt-{self._token}"
        layers: dict[str, Any] = {shared: self._tasks, name: last}
        inputs = {array.name for array in self._arrays.values()}
        needs = {shared: inputs, name: {shared, *inputs}}
        for array in self._arrays.values():
            layers |= array.dask.layers
            needs |= array.dask.dependencies
        return HighLevelGraph(layers, needs)

    def array(self, output: str, dtype: DType, tasks: Mapping[Part, Task]) -> Any:
        """Return a dask array, given a task for each chunk."""
        name, sizes, last = f"{output}-{self._token}", chunk_shape(self._layout, self._frames), {}
        for part, task in tasks.items():
            place = (
                cut.start // n for cut, n in zip(self._layout.region(part), sizes, strict=True)
            )
            last[name, *place] = self._layout.from_frames, task
        meta = np.empty((0,) * len(sizes), dtype)
        return da.Array(
            self._with(name, last), name, _chunks(self._layout, self._frames), meta=meta
        )

    def compute(self, step: str, tasks: Sequence[Task | Key]) -> list[Any]:
        """Return the results of some tasks."""
        name = f"unsalt-{step}-{self._token}"
        last = {(name, k): (_identity, task) for k, task in enumerate(tasks)}
        graph = self._with(name, {**last, (name, -1): (list, list(last))})
        return list(compute(Delayed((name, -1), graph, layer=name))[0])


def _identity(value: Any) -> Any:
    return value


def _chunks(layout: Layout, frames: int) -> tuple[tuple[int, ...], ...]:
    sides = zip(layout.shape, chunk_shape(layout, frames), strict=True)
    return tuple(tuple(map(len, split_range(range(length), side))) for length, side in sides)


def _read_chunk(layout: Layout, read: Callable[[Part], Array], block_id: Any = None) -> Array:
    plane = tuple(block_id[axis] for axis in layout.other_axes)
    row, col = (block_id[axis] for axis in layout.plane_axes)
    return layout.from_frames(read(chunk_grid(layout.whole_plane(plane))[row][col]))


def array_on_demand(layout: Layout, dtype: DType, read: Callable[[Part], Array]) -> Any:
    """Return a dask array whose chunks, each within one plane, come from a function."""
    name, meta = f"unsalt-{uuid.uuid4().hex}", np.empty((0,) * len(layout.shape), dtype)
    chunk = partial(_read_chunk, layout, read)
    return da.map_blocks(chunk, name=name, chunks=_chunks(layout, 1), dtype=dtype, meta=meta)
