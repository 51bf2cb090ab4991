"""Compiling and caching kernels, and telling the user while that happens."""

import logging
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

_Function = TypeVar("_Function", bound=Callable[..., Any])

COMPILING = "Compiling for this computer (first use only, under a minute)"


def kernel(function: _Function) -> _Function:
    """Compile `function` on first use, without the GIL, and cache it on disk.

    Never `parallel=True`: numba's fallback threading layer ends the process when two
    Python threads enter it at once. Callers spread tiles over a thread pool instead.
    """
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
    try:
        # Beside the source or, for a read-only install, in the user's cache folder.
        return cast("_Function", numba.njit(cache=True, **options)(function))
    except RuntimeError:  # neither can be written to
        return cast("_Function", numba.njit(**options)(function))


def inlined(function: _Function) -> _Function:
    """Compile `function` as a part of the kernels that call it."""
    options: dict[str, Any] = {"forceinline": True, "no_cpython_wrapper": True}
    return cast("_Function", numba.njit(error_model="numpy", **options)(function))


class _Watcher(event.Listener):
    """Follows numba's compile events, which a cache hit does not raise."""

    depth = 0
    announced = False

    def on_start(self, event: Any) -> None:
        if self._ours(event):
            self.depth += 1
            if not self.announced:
                self.announced = True
                logging.getLogger("napari_unsalt").warning("Unsalt: %s.", COMPILING)

    def on_end(self, event: Any) -> None:
        if self._ours(event):
            self.depth -= 1

    @staticmethod
    def _ours(event: Any) -> bool:
        return str(event.data["dispatcher"].py_func.__module__).startswith("napari_unsalt.")


_watcher = _Watcher()
event.register("numba:compile", _watcher)


def is_compiling() -> bool:
    """Tell whether any thread is compiling one of our kernels right now."""
    return _watcher.depth > 0
