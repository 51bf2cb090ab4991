"""Running the pipeline over the planes of a file in order, here or on a cluster.

Either way only a few planes are under way at a time, so memory does not grow with the file.
"""

import math
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import partial
from itertools import islice
from typing import Any, Protocol

import numpy as np

from .._layout import Index
from .._memo import Memo, budget_for
from .._pipeline import Key, Pipeline
from .._threads import alone, thread_count

Readers = Mapping[str, Callable[[Index], Any]]  # of the "source" planes, and the "given" ones
_POLL = 0.1  # seconds between the listener's chances to cancel
_LEAST_BUDGET = 32 << 20
_BATCH_PIXELS = 64_000_000


class Runner(Protocol):
    """Yields, for each plane, the results of `steps`."""

    def __call__(
        self, planes: Iterable[Index], steps: list[str]
    ) -> Generator[list[Any], None, None]: ...


class Local:
    """Threads on this machine."""

    def __init__(
        self, pipeline: Pipeline, readers: Readers, itemsize: int, poll: Callable[[], None]
    ) -> None:
        self._threads, self._poll, self._stop = thread_count(), poll, threading.Event()
        self._many = math.prod(pipeline.layout.stack_shape) >= 4 * self._threads
        budget = max(budget_for(pipeline, itemsize, self._threads), _LEAST_BUDGET)
        supplied = {step: partial(_read, reader) for step, reader in readers.items()}
        self._memo = Memo(pipeline, supplied, budget, tick=self._tick)

    def _tick(self, pixels: float) -> None:
        if self._stop.is_set():
            raise CancelledError

    def _plane(self, plane: Index, steps: list[str]) -> list[Any]:
        with alone(self._many):
            return [self._memo(Key(step, plane)) for step in steps]

    def __call__(
        self, planes: Iterable[Index], steps: list[str]
    ) -> Generator[list[Any], None, None]:
        self._stop.clear()
        with ThreadPoolExecutor(self._threads, "unsalt-plane") as pool:
            submitted = (pool.submit(self._plane, plane, steps) for plane in planes)
            try:
                ahead: deque[Future[list[Any]]] = deque(islice(submitted, 2 * self._threads))
                while ahead:
                    while not wait([ahead[0]], _POLL).done:
                        self._poll()
                    ahead.extend(islice(submitted, 1))
                    yield ahead.popleft().result()
            finally:
                self._stop.set()


def _read(reader: Callable[[Index], Any], key: Key) -> Any:
    return reader(key.plane)


class Cluster:
    """The dask graph on a cluster whose workers can read the input. Results come back here."""

    def __init__(
        self, client: Any, pipeline: Pipeline, readers: Readers, poll: Callable[[], None]
    ) -> None:
        self._client, self._pipeline, self._readers, self._poll = client, pipeline, readers, poll

    def _supply(self, key: Key) -> Any:
        reader = self._readers[key.step]
        if key.step == "source":
            return partial(reader, key.plane), []
        marks = reader(key.plane) != 0
        return partial(_unpack, np.packbits(marks, axis=1), marks.shape[1]), []

    def _submit(self, planes: list[Index], steps: list[str]) -> list[list[Any]]:
        from .._graph import build_tasks, namer

        name = namer(uuid.uuid4().hex)
        keys = [[Key(step, plane) for step in steps] for plane in planes]
        tasks = build_tasks(self._pipeline, (k for row in keys for k in row), name, self._supply)
        return list(self._client.get(tasks, [list(map(name, row)) for row in keys], sync=False))

    def __call__(
        self, planes: Iterable[Index], steps: list[str]
    ) -> Generator[list[Any], None, None]:
        most = _BATCH_PIXELS // math.prod(self._pipeline.layout.plane_shape)
        size = max(min(8, most), sum(self._client.nthreads().values()), 1)
        todo, ahead = iter(planes), deque[list[Any]]()
        while True:
            if len(ahead) <= size and (batch := list(islice(todo, size))):
                ahead.extend(self._submit(batch, steps))
                continue
            if not ahead:
                return
            futures = ahead.popleft()
            for future in futures:
                while not future.done():
                    self._poll()
                    time.sleep(0.01)
            yield list(self._client.gather(futures))


def _unpack(bits: Any, width: int) -> Any:
    return np.unpackbits(bits, axis=1, count=width)


@contextmanager
def connect(address: str | None) -> Iterator[Any]:
    """Give a client of the scheduler at `address`, or None without one."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise ValueError(
            "A scheduler needs dask.distributed. Install Unsalt with its 'distributed' extra."
        ) from error
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"No dask scheduler answers at {address}. Check the address, and that it is running."
        ) from error
    with client:
        yield client
