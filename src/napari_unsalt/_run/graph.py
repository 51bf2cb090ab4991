"""Running the pipeline through dask, for lazy images and for clusters."""

import math
import time
import uuid
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from itertools import islice, product
from typing import Any

import dask.array as da
import numpy as np
from dask.base import compute, tokenize
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph, Layer, MaterializedLayer
from dask.task_spec import List, Task, TaskRef

from .engine import Engine, Listener, Reader
from .pipeline import Key, Pipeline, output_dtype

_BATCH_PIXELS = 64_000_000


def _as_plane(chunk: Any) -> Any:
    return np.asarray(chunk).reshape(chunk.shape[-2:])


def _call(read: Callable[[], Any], *after: Any) -> Any:
    return read()


def _chunk(reader: Reader, step: str, block_id: Any = None) -> Any:
    *plane, row, col = block_id
    # A copy: the reader may hold on to its own, which must not be changed.
    return np.array(reader(Key(step, tuple(plane), row, col)), ndmin=len(block_id))


class _Deferred(Layer):
    """The chunks of one output. Their tasks are listed only as far as they are needed."""

    has_legacy_tasks = False  # or dask would list them all to find out

    def __init__(self, name: str, grid: list[int], tasks: Callable[..., dict[Any, Any]]) -> None:
        super().__init__()
        self._name, self._grid, self._list = name, grid, tasks

    @cached_property
    def _outputs(self) -> set[Any]:
        return {(self._name, *place) for place in product(*map(range, self._grid))}

    @cached_property
    def _all(self) -> dict[Any, Any]:
        return self._list(sorted(self._outputs))

    def is_materialized(self) -> bool:
        return "_all" in vars(self)

    def get_output_keys(self) -> set[Any]:
        return self._outputs

    def cull(self, keys: Any, all_hlg_keys: Any) -> tuple[Layer, dict[Any, Any]]:
        tasks = self._list(sorted(self._outputs & keys))
        needs = {label: task.dependencies for label, task in tasks.items()}
        return MaterializedLayer(tasks, self.annotations), needs

    def __getitem__(self, key: Any) -> Any:
        return self._all[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._all)

    def __len__(self) -> int:
        return len(self._all)

    def __copy__(self) -> "_Deferred":
        return _Deferred(self._name, self._grid, self._list)

    def __reduce__(self) -> tuple[Any, ...]:
        return MaterializedLayer, (self._all, self.annotations)


class Graph(Engine):
    """Turns the rules into dask tasks.

    `inputs` are arrays of the image's shape, or readers. `stream` needs readers, and the
    `client` of a cluster whose workers can use them.
    """

    def __init__(self, pipeline: Pipeline, inputs: Mapping[str, Any], client: Any = None) -> None:
        self.pipeline, self._client = pipeline, client
        sizes = (tuple(cut.stop - cut.start for cut in cuts) for cuts in pipeline.cuts)
        self._chunks = *((1,) * n for n in pipeline.layout.stack_shape), *sizes
        self._readers = {n: given for n, given in inputs.items() if isinstance(given, Reader)}
        self._arrays = {n: self._in_blocks(a) for n, a in inputs.items() if n not in self._readers}
        names = [array.name for array in self._arrays.values()]
        self._token = uuid.uuid4().hex if self._readers else tokenize(names, repr(pipeline))

    def _in_blocks(self, array: Any) -> Any:
        if isinstance(array, np.ndarray):  # undo the broadcast, or dask would copy all of it
            least = array[tuple(slice(None if step else 1) for step in array.strides)]
            array = da.broadcast_to(da.from_array(least, chunks=-1, name=False), array.shape)
        elif not isinstance(array, da.Array):
            array = da.from_array(array, chunks=array.chunks or "auto", name=False)
        return self.pipeline.layout.stacked(array).rechunk(self._chunks, method="tasks")

    def _label(self, key: Key) -> tuple[Any, ...]:
        return f"unsalt-{key.step}-{self._token}", *key.plane, key.row, key.col

    def _tasks(self, keys: Iterable[Key]) -> dict[Any, Any]:
        """Return the tasks that `keys` need."""
        tasks: dict[Any, Any] = {}
        todo = list(keys)

        def refer(argument: Any) -> Any:
            if isinstance(argument, list):
                return List(*map(refer, argument))
            if argument is None:
                return None
            todo.append(argument)
            return TaskRef(self._label(argument))

        while todo:
            key = todo.pop()
            if (label := self._label(key)) in tasks:
                continue
            name, after = self.pipeline.input_for(key)
            if name in self._arrays:
                tasks[label] = Task(
                    label, _as_plane, TaskRef((self._arrays[name].name, *label[1:]))
                )
            elif name in self._readers:
                read = partial(_call, self._readers[name].shipped(key))
                tasks[label] = Task(label, read, *map(refer, after))
            else:
                function, arguments = self.pipeline.rule(key)
                tasks[label] = Task(label, function, *map(refer, arguments))
        return tasks

    def _graph(self, name: str, keys: Iterable[Key], last: dict[Any, Any]) -> HighLevelGraph:
        tasks = self._tasks(keys) | last
        return HighLevelGraph.from_collections(name, tasks, list(self._arrays.values()))

    def _stacked(self, step: str) -> Any:
        name, dtype = f"{step}-{self._token}", output_dtype(step, self.pipeline.dtype)
        meta = np.empty((0,) * len(self._chunks), dtype)
        if step in self._readers:  # there are no rules to follow, and so no tasks to list
            read = partial(_chunk, self._readers[step], step)
            return da.map_blocks(read, name=name, chunks=self._chunks, dtype=dtype, meta=meta)
        grid, axes = [len(sizes) for sizes in self._chunks], tuple(range(meta.ndim - 2))

        def tasks(labels: Iterable[tuple[Any, ...]]) -> dict[Any, Any]:
            keys = {label: Key(step, label[1:-2], *label[-2:]) for label in labels}
            last = {
                label: Task(label, np.expand_dims, TaskRef(self._label(key)), axes)
                for label, key in keys.items()
            }
            return self._tasks(keys.values()) | last

        layer = _Deferred(name, grid, tasks)
        graph = HighLevelGraph.from_collections(name, layer, list(self._arrays.values()))
        return da.Array(graph, name, self._chunks, meta=meta)

    def arrays(self, steps: Sequence[str], progress: Listener = None) -> list[Any]:
        """Return dask arrays, with a chunk for each block."""
        return [self.pipeline.layout.unstacked(self._stacked(step)) for step in steps]

    def compute(self, keys: Sequence[Key], progress: Listener = None) -> list[Any]:
        name = f"gather-{tokenize(self._token, keys)}"
        task = Task(name, list, List(*(TaskRef(self._label(key)) for key in keys)))
        return list(compute(Delayed(name, self._graph(name, keys, {name: task})))[0])

    def _submit(self, rows: list[Sequence[Key]]) -> list[list[Any]]:
        self._token = uuid.uuid4().hex  # the scheduler must not mistake these for earlier tasks
        tasks = self._tasks(key for keys in rows for key in keys)
        labels = [list(map(self._label, keys)) for keys in rows]
        return list(self._client.get(tasks, labels, sync=False))

    def stream(
        self, rows: Iterable[Sequence[Key]], poll: Callable[[], None]
    ) -> Generator[list[Any], None, None]:
        most = _BATCH_PIXELS // math.prod(self.pipeline.layout.plane_shape)
        size = max(min(8, most), sum(self._client.nthreads().values()), 1)
        todo, ahead = iter(rows), deque[list[Any]]()
        while True:
            if len(ahead) <= size and (batch := list(islice(todo, size))):
                ahead.extend(self._submit(batch))
                continue
            if not ahead:
                return
            futures = ahead.popleft()
            for future in futures:
                while not future.done():
                    poll()
                    time.sleep(0.01)
            yield list(self._client.gather(futures))
