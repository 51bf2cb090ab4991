"""Following the pipeline's rules on demand, and remembering recent results."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Mapping
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from ._pipeline import Key, Pipeline
from ._sample import Sample
from ._threads import Tick, no_tick

_OVERHEAD = 2000  # bytes to reckon for a result beside its arrays


def resolve(argument: Any, lookup: Callable[[Key], Any]) -> Any:
    """Replace each key in an argument of a rule."""
    if isinstance(argument, list):
        return [resolve(item, lookup) for item in argument]
    return lookup(argument) if isinstance(argument, Key) else argument


def reader(pipeline: Pipeline, array: Any) -> Callable[[Key], Any]:
    """Return what reads a key's block from `array`, which has the image's shape."""
    return lambda key: np.asarray(array[pipeline.layout.selection(key.plane, *pipeline.box(key))])


def _size(value: Any) -> int:
    arrays = (value.values, value.kinds) if isinstance(value, Sample) else (value,)
    return _OVERHEAD + sum(getattr(array, "nbytes", 0) for array in arrays)


class Memo:
    """Makes any key, once, however many threads ask for it.

    `supplied` steps are made by the given functions and not by the rules. Results of the
    `kept` steps stay for good, and the latest of the others up to `budget` bytes.
    """

    def __init__(
        self,
        pipeline: Pipeline,
        supplied: Mapping[str, Callable[[Key], Any]],
        budget: int,
        kept: tuple[str, ...] = (),
        tick: Tick = no_tick,
    ) -> None:
        self.pipeline, self.supplied, self.tick = pipeline, supplied, tick
        self.kept: dict[Key, Any] = {}
        self._kept_steps, self._budget, self._used = kept, budget, 0
        self._recent: OrderedDict[Key, Any] = OrderedDict()
        self._lock = threading.Lock()
        self._making: WeakValueDictionary[Key, Any] = WeakValueDictionary()

    def __call__(self, key: Key) -> Any:
        """Return the result named `key`."""
        with self._lock:
            making = self._making.setdefault(key, threading.Semaphore())
        with making:
            with self._lock:
                if key in self._recent:
                    self._recent.move_to_end(key)
                    return self._recent[key]
            if key in self.kept:
                return self.kept[key]
            self.tick(0)
            if key.step in self.supplied:
                value = self.supplied[key.step](key)
            else:
                function, arguments = self.pipeline.rule(key, self.tick)
                value = function(*resolve(arguments, self))
            self._remember(key, value)
            return value

    def _remember(self, key: Key, value: Any) -> None:
        with self._lock:
            if key.step in self._kept_steps:
                self.kept[key] = value
            elif key.step != "survey":  # only ever asked for once
                self._recent[key] = value
                self._used += _size(value)
                while self._used > self._budget:
                    self._used -= _size(self._recent.popitem(last=False)[1])


def budget_for(pipeline: Pipeline, itemsize: int, threads: int) -> int:
    """Return the bytes that let `threads` go through the planes and make nothing twice."""
    layout = pipeline.layout
    reach = 1  # how far apart, in order, two planes can be that need each other
    for place, axis in enumerate(layout.other_axes):
        if axis == layout.depth or axis in layout.linked or axis > min(layout.plane_axes):
            span = min(layout.shape[axis], 5) if axis == layout.depth else layout.shape[axis]
            reach = max(reach, span * int(np.prod(layout.stack_shape[place + 1 :])))
    each = int(np.prod(layout.plane_shape)) * (4 * itemsize + 4) + 10 * _OVERHEAD
    return (min(reach, 64) + threads) * each
