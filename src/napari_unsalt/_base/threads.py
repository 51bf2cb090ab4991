"""One pool of threads for all runs, and the progress of a run."""

import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache
from operator import call
from typing import Any, TypeAlias, TypeVar

from ..core._errors import InputError
from ..core._types import Mapper

_FEWEST_SHARED = 50_000
Tick: TypeAlias = Callable[[float], None]  # is told of pixels done, and may raise to cancel
Listener: TypeAlias = Callable[[float], object] | None  # likewise, of the share that is done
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
    """Apply `function` on this thread and on any that are idle, so that calls may nest.

    This thread takes the first item, so put first one that has work for the others later on.
    """
    todo = list(enumerate(items))[::-1]
    if len(todo) < 2:
        return [function(item) for _, item in todo]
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
    return parallel_map if pixels > _FEWEST_SHARED else map


def no_tick(pixels: float) -> None:
    """Stand in for a `Progress` that nobody follows."""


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
