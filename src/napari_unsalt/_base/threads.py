"""The thread pool that all runs share, and progress reports."""

import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from operator import call
from typing import Any, TypeAlias, TypeVar

from .errors import InputError
from .types import Mapper

_MIN_PARALLEL_PIXELS = 50_000  # on fewer, starting threads costs more than it saves
Tick: TypeAlias = Callable[[float], None]  # takes a number of pixels done; raises to cancel
Listener: TypeAlias = Callable[[float], object] | None  # the same, with the share done
_Item = TypeVar("_Item")
_Value = TypeVar("_Value")


def thread_count() -> int:
    """Return ``UNSALT_THREADS``, or else the number of cores that we may use."""
    if asked := os.environ.get("UNSALT_THREADS"):
        if not asked.isdecimal() or int(asked) < 1:
            raise InputError(f"UNSALT_THREADS is {asked!r}. Set it to 1 or more, or unset it.")
        return int(asked)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _pool(size: int, process: int) -> ThreadPoolExecutor:  # a forked process needs its own
    return ThreadPoolExecutor(size, "unsalt")


def parallel_map(function: Callable[[_Item], _Value], items: Iterable[_Item]) -> list[_Value]:
    """Map `function` on this thread and on any idle ones. Calls may be nested.

    This thread takes the first item, so put first the item that will make nested calls.
    """
    if len(items := list(items)) < 2:
        return list(map(function, items))
    todo = list(enumerate(items))[::-1]
    results: list[Any] = [None] * len(todo)

    def work(items: list[tuple[int, _Item]]) -> None:
        while True:
            try:
                number, item = items.pop()
            except IndexError:
                return
            try:
                results[number] = function(item)
            except BaseException:
                todo.clear()  # start nothing more
                raise

    first, helpers, spare = todo.pop(), [], thread_count() - 1
    try:
        with suppress(RuntimeError):  # the interpreter is shutting down
            for _ in range(min(spare, len(todo))):
                helpers.append(_pool(spare, os.getpid()).submit(work, todo))
        work([first])
        work(todo)
    finally:
        todo.clear()
        errors = [helper.exception() for helper in helpers if not helper.cancel()]
    for error in filter(None, errors):
        raise error
    return results


def in_parallel(*steps: Callable[[], Any]) -> list[Any]:
    """Return the results of some different `steps`, which are run as by `parallel_map`."""
    return parallel_map(call, steps)


def mapper_for(pixels: int) -> Mapper:
    """Return `parallel_map`, unless the work is on so few pixels that threads would only cost."""
    return parallel_map if pixels > _MIN_PARALLEL_PIXELS else map


def no_tick(pixels: float) -> None:
    """Ignore a progress report."""


class Progress:
    """Adds up the pixels done on any thread, and reports their share of `total`."""

    def __init__(self, report: Listener, total: float) -> None:
        self._report, self._total, self._done = report, total, 0.0
        self._lock = threading.Lock()

    def __call__(self, pixels: float) -> None:
        """Count `pixels` as done. Zero only gives the listener its chance to cancel."""
        if self._report is not None:
            with self._lock:
                self._done += pixels
                self._report(min(self._done / self._total, 1.0))
