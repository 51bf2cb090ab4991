"""Compiling and caching kernels, and telling the user while that happens."""

import gc
import logging
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from . import helper
from .store import cached

_Function = TypeVar("_Function", bound=Callable[..., Any])

COMPILING = "Compiling for this computer (first use only, under a minute)"
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: _Function) -> _Function:
    """Compile `function` on first use, without the GIL, and cache it on disk.

    Never `parallel=True`: numba's fallback threading layer ends the process when two
    Python threads enter it at once. Callers spread tiles over a thread pool instead.
    """
    return cast("_Function", cached(function, nogil=True, **_OPTIONS))


def inlined(function: _Function) -> _Function:
    """Compile `function` as a part of the kernels that call it."""
    options: dict[str, Any] = {"forceinline": True, "no_cpython_wrapper": True, **_OPTIONS}
    return cast("_Function", numba.njit(**options)(function))


class _Watcher(event.Listener):
    """Follows numba's compile events, which a cache hit does not raise."""

    depth = 0
    announced = False
    was_collecting = False

    def on_start(self, event: Any) -> None:
        if not self._ours(event):
            return
        if not self.depth:  # the compiler makes so many objects that collecting takes a tenth of it
            self.was_collecting = gc.isenabled()
            gc.disable()
        self.depth += 1
        if not self.announced:
            self.announced = True
            logging.getLogger("napari_unsalt").warning("Unsalt: %s.", COMPILING)
            helper.start()

    def on_end(self, event: Any) -> None:
        if self._ours(event):
            self.depth -= 1
            if not self.depth and self.was_collecting:
                gc.enable()

    @staticmethod
    def _ours(event: Any) -> bool:
        return str(event.data["dispatcher"].py_func.__module__).startswith("napari_unsalt.")


_watcher = _Watcher()
event.register("numba:compile", _watcher)


def is_compiling() -> bool:
    """Tell whether any thread is compiling one of our kernels right now."""
    return _watcher.depth > 0
