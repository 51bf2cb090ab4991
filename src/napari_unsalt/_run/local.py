"""Running the pipeline on this machine's threads, with recent results at hand."""

import math
import threading
from collections import OrderedDict, deque
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from itertools import islice
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from .._base.layout import Index
from .._base.threads import Progress, Tick, alone, no_tick, parallel_map, thread_count
from .engine import ArrayReader, Engine, Listener, Reader
from .pipeline import Key, Life, Pipeline, output_dtype

_OVERHEAD = 2000  # bytes to reckon for a result beside its arrays
_FRAMES_BUDGET = 200 << 20
_POLL = 0.1  # seconds between the listener's chances to cancel


def budget_for(pipeline: Pipeline, most_for_frames: int = _FRAMES_BUDGET) -> int:
    """Return the bytes that let the threads go through the planes and make nothing twice."""
    layout = pipeline.layout
    reach = 1  # how far apart, in order, two planes can be that need each other
    for place, axis in enumerate(layout.other_axes):
        if axis == layout.depth or axis in layout.linked or axis > min(layout.plane_axes):
            span = min(layout.shape[axis], 5) if axis == layout.depth else layout.shape[axis]
            reach = max(reach, span * math.prod(layout.stack_shape[place + 1 :]))
    each = 4 * pipeline.dtype.itemsize + 4 + 2 * len(pipeline.marks)
    each = math.prod(layout.plane_shape) * each + 10 * _OVERHEAD
    # The nearest frames are only read, so they may be read again if holding them costs too much.
    frames = 0 if layout.frames is None else math.prod(layout.shape[layout.frames + 1 :])
    frames = min(3 * each * frames // math.prod(layout.plane_shape), most_for_frames)
    return (min(reach, 64) + thread_count()) * each + frames


def _size(value: Any) -> int:
    return _OVERHEAD + int(getattr(value, "nbytes", 0))


class Local(Engine, Reader):
    """Makes any key once, however many threads ask for it. As a reader, it supplies any step.

    `inputs` are arrays of the image's shape, or readers. The latest results are held, in
    `budget` bytes or in what a pass in order needs. If there is a dictionary `kept`, the small
    ones stay in it for good.
    """

    def __init__(
        self,
        pipeline: Pipeline,
        inputs: Mapping[str, Any],
        budget: int = 0,
        kept: dict[Key, Any] | None = None,
    ) -> None:
        self.pipeline, self.kept = pipeline, kept
        self.tick: Tick = no_tick
        self._readers = {
            name: given if isinstance(given, Reader) else ArrayReader(pipeline, given)
            for name, given in inputs.items()
        }
        self._budget, self._used = budget or budget_for(pipeline), 0
        self._recent: OrderedDict[Key, Any] = OrderedDict()
        self._shared: dict[Key, Any] = {}
        self._lock = threading.Lock()
        self._making: WeakValueDictionary[Key, Any] = WeakValueDictionary()

    def __reduce__(self) -> tuple[Any, ...]:
        return Local, (self.pipeline, self._readers, self._budget, self.kept)

    def __call__(self, key: Key) -> Any:
        """Return the result named `key`."""
        with self._lock:
            if key in self._recent:
                self._recent.move_to_end(key)
                return self._recent[key]
            making = self._making.setdefault(key, threading.Semaphore())
        with making:
            with self._lock:
                for held in (self._recent, self._shared, self.kept or {}):
                    if key in held:
                        return held[key]
            self.tick(0)
            if reader := self._readers.get(self.pipeline.input_for(key)[0]):
                value = reader(key)
            else:
                function, arguments = self.pipeline.rule(key, self.tick)
                value = function(*self._resolve(arguments))
            self._remember(key, value)
            return value

    def _resolve(self, argument: Any) -> Any:
        if isinstance(argument, list):
            return [self._resolve(item) for item in argument]
        return None if argument is None else self(argument)

    def _remember(self, key: Key, value: Any) -> None:
        life = self.pipeline.life(key)
        with self._lock:
            if life is Life.SHARED:
                self._shared[key] = value
            elif life is Life.SMALL and self.kept is not None:
                self.kept[key] = value
            elif life is not Life.ONCE:
                self._recent[key] = value
                self._used += _size(value)
                while self._used > self._budget:
                    self._used -= _size(self._recent.popitem(last=False)[1])

    def forget(self) -> None:
        """Let go of the recent results."""
        with self._lock:
            self._recent.clear()
            self._shared.clear()
            self._used = 0

    def arrays(
        self, steps: Sequence[str], progress: Listener = None, also: Sequence[str] = ()
    ) -> list[Any]:
        """Return NumPy arrays. The steps in `also` are made on the way, to be `kept`."""
        pipeline, layout = self.pipeline, self.pipeline.layout
        outputs = [np.empty(layout.shape, output_dtype(step, pipeline.dtype)) for step in steps]
        self.tick = tick = Progress(progress, math.prod(layout.shape))

        def collect(plane: Index) -> None:
            for step, output in zip(steps, outputs, strict=True):
                for row in pipeline.blocks(step, plane):
                    for key in row:
                        output[layout.selection(plane, *pipeline.box(key))] = self(key)
            self._resolve([pipeline.blocks(step, plane) for step in also])
            tick.reach(math.prod(layout.plane_shape))

        try:
            parallel_map(collect, layout.indices())
        finally:
            self.forget()
        return outputs

    def compute(self, keys: Sequence[Key], progress: Listener = None) -> list[Any]:
        self.tick = Progress(progress, math.prod(self.pipeline.layout.shape))
        try:
            return parallel_map(self, keys)
        finally:
            self.forget()

    def stream(
        self, rows: Iterable[Sequence[Key]], poll: Callable[[], None]
    ) -> Generator[list[Any], None, None]:
        threads, stop = thread_count(), threading.Event()
        many = math.prod(self.pipeline.layout.stack_shape) >= 4 * threads

        def tick(pixels: float) -> None:
            if stop.is_set():
                raise CancelledError

        def make(keys: Sequence[Key]) -> list[Any]:
            with alone(many):
                return [self(key) for key in keys]

        self.tick = tick
        with ThreadPoolExecutor(threads, "unsalt-plane") as pool:
            submitted = (pool.submit(make, keys) for keys in rows)
            try:
                ahead: deque[Future[list[Any]]] = deque(islice(submitted, 2 * threads))
                while ahead:
                    while not wait([ahead[0]], _POLL).done:
                        poll()
                    ahead.extend(islice(submitted, 1))
                    yield ahead.popleft().result()
            finally:
                stop.set()
