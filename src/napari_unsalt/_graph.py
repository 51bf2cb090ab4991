"""The pipeline as a dask graph, for lazy images and for clusters."""

from collections.abc import Callable, Iterable
from functools import cached_property, partial
from typing import Any

import dask.array as da
import numpy as np
from dask.base import compute, tokenize
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import List, Task, TaskRef

from ._findings import Findings
from ._layout import Index
from ._pipeline import Key, Pipeline, output_dtype
from ._result import Report, Result

Name = Callable[[Key], tuple[Any, ...]]


def namer(token: str) -> Name:
    """Return what gives each key its name in a graph."""
    return lambda key: (f"unsalt-{key.step}-{token}", *key.plane, key.row, key.col)


def build_tasks(
    pipeline: Pipeline, keys: Iterable[Key], name: Name, supply: Callable[[Key], Any]
) -> dict[Any, Any]:
    """Return the tasks that `keys` need; `supply` says how to read a block.

    It returns a function and its arguments: our keys, or those of another graph. A block that
    is read for the survey of a large plane is "surveyed", so that it may be dropped at once.
    """
    tasks: dict[Any, Any] = {}
    todo = list(keys)

    def refer(argument: Any) -> Any:
        if isinstance(argument, list):
            return List(*map(refer, argument))
        if argument is None:
            return None
        todo.append(argument)
        return TaskRef(name(argument))

    while todo:
        key = todo.pop()
        if (label := name(key)) in tasks:
            continue
        if key.step in ("source", "given", "surveyed"):
            function, names = supply(key)
            names = [refer(n) if isinstance(n, Key) else TaskRef(n) for n in names]
            tasks[label] = Task(label, function, *names)
        else:
            function, arguments = pipeline.rule(key)
            if key.step == "survey" and not pipeline.is_one_block:
                arguments[0] = key._replace(step="surveyed")
            tasks[label] = Task(label, function, *map(refer, arguments))
    return tasks


def block_chunks(pipeline: Pipeline) -> tuple[tuple[int, ...], ...]:
    """Return the chunks of a stacked array that has one chunk for each block."""
    sizes = (tuple(cut.stop - cut.start for cut in cuts) for cuts in pipeline.cuts)
    return *((1,) * n for n in pipeline.layout.stack_shape), *sizes


def _as_plane(chunk: Any) -> Any:
    return np.asarray(chunk).reshape(chunk.shape[-2:])


def _read(array: Any, part: Any, *after: Any) -> Any:
    return np.asarray(array[part])


class LazyResult(Result):
    """A result in dask arrays."""

    def __init__(self, pipeline: Pipeline, image: Any, mask: Any) -> None:
        super().__init__(pipeline)
        self._dtype = np.dtype(image.dtype)
        self._inputs = {"source": self._in_blocks(image)}
        if mask is not None:
            self._inputs["given"] = self._in_blocks(mask)
        names = [array.name for array in self._inputs.values()]
        # Where we do the reading, a large plane is read twice, so that less of it is held.
        self._stored = None if isinstance(image, da.Array) or pipeline.is_one_block else image
        self._token = tokenize(names, repr(pipeline))
        self._name = namer(self._token)

    def _in_blocks(self, array: Any) -> Any:
        layout, chunks = self._pipeline.layout, block_chunks(self._pipeline)
        if isinstance(array, np.ndarray):  # undo the broadcast, or dask would copy all of it
            least = array[tuple(slice(None if step else 1) for step in array.strides)]
            array = da.broadcast_to(da.from_array(least, chunks=-1, name=False), array.shape)
        elif not isinstance(array, da.Array):
            array = da.from_array(array, chunks=array.chunks or "auto", name=False)
        return layout.stacked(array).rechunk(chunks, method="tasks")

    def _supply(self, key: Key) -> Any:
        if self._stored is None or key.step == "given":
            array = self._inputs["given" if key.step == "given" else "source"]
            return _as_plane, [(array.name, *key.plane, key.row, key.col)]
        part = self._pipeline.layout.selection(key.plane, *self._pipeline.box(key))
        after = [Key("sample", key.plane)] if key.step == "source" else []
        return partial(_read, self._stored, part), after

    def _keys(self, step: str) -> list[Key]:
        planes = self._pipeline.layout.indices()
        return [k for plane in planes for row in self._pipeline.blocks(step, plane) for k in row]

    def _graph(self, name: str, keys: list[Key], last: dict[Any, Any]) -> HighLevelGraph:
        tasks = build_tasks(self._pipeline, keys, self._name, self._supply) | last
        return HighLevelGraph.from_collections(name, tasks, list(self._inputs.values()))

    def _array(self, step: str) -> Any:
        name, keys, layout = f"{step}-{self._token}", self._keys(step), self._pipeline.layout
        axes, last = tuple(range(len(layout.stack_shape))), {}
        for key in keys:
            label = (name, *key.plane, key.row, key.col)
            last[label] = Task(label, np.expand_dims, TaskRef(self._name(key)), axes)
        meta = np.empty((0,) * len(layout.shape), output_dtype(step, self._dtype))
        graph = self._graph(name, keys, last)
        return layout.unstacked(da.Array(graph, name, block_chunks(self._pipeline), meta=meta))

    def _compute(self, keys: list[Key]) -> list[Any]:
        name = f"gather-{tokenize(self._token, keys)}"
        task = Task(name, list, List(*(TaskRef(self._name(key)) for key in keys)))
        return list(compute(Delayed(name, self._graph(name, keys, {name: task})))[0])

    @cached_property
    def denoised(self) -> Any:
        return self._array("denoised")

    @cached_property
    def mask(self) -> Any:
        return self._array("mask")

    @cached_property
    def _parts(self) -> tuple[Any, Any]:
        return self._array("cartoon"), self._array("texture")

    def split(self, progress: Report = None) -> tuple[Any, Any]:
        return self._parts

    @cached_property
    def _findings(self) -> dict[Index, Findings]:
        keys, found = (
            self._keys("count"),
            dict.fromkeys(self._pipeline.layout.indices(), Findings()),
        )
        for key, count in zip(keys, self._compute(keys), strict=True):
            found[key.plane] += count
        return found

    @property
    def findings_by_plane(self) -> dict[Index, Findings]:
        return self._findings

    def _errors(self, planes: list[Index], progress: Report) -> list[float]:
        return self._compute([Key("error", plane) for plane in planes])
