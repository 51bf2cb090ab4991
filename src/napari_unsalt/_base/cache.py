"""Keeping the latest results of a slow function, for several threads."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar
from weakref import WeakValueDictionary

_Value = TypeVar("_Value")


class Cache(Generic[_Value]):
    """A least-recently-used cache, limited to `budget` in the units of `size`.

    It always keeps the latest value, and is pickled empty. Unlike with `functools.lru_cache`, a
    thread waits for a value that another thread is already computing.
    """

    def __init__(self, budget: float, size: Callable[[_Value], int] | None = None) -> None:
        self._budget, self._size, self._used = budget, size, 0
        self._values: OrderedDict[Hashable, tuple[_Value, int]] = OrderedDict()
        self._key_locks: WeakValueDictionary[Hashable, threading.Semaphore] = WeakValueDictionary()
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Cache, (self._budget, self._size)

    def values(self) -> list[_Value]:
        """Return the values that are held now."""
        with self._lock:
            return [value for value, _ in self._values.values()]

    def get(self, key: Hashable, make: Callable[[], _Value]) -> _Value:
        """Return the value of `key`, from `make` if it is not held."""
        with self._lock:
            key_lock = self._key_locks.setdefault(key, threading.Semaphore())
        with key_lock:
            with self._lock:
                if key in self._values:
                    self._values.move_to_end(key)
                    return self._values[key][0]
            value = make()
            size = self._size(value) if self._size else 1
            with self._lock:
                self._values[key] = value, size
                self._used += size
                while self._used > self._budget and len(self._values) > 1:
                    self._used -= self._values.popitem(last=False)[1][1]
            return value
