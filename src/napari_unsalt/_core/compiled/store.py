"""Where the compiled kernels are kept.

numba keeps them in `NUMBA_CACHE_DIR`, beside the source, or in the user's cache folder: in the
first of those that it can write to. It does not look into the others. So the kernels that a
read-only installation has are copied to that folder.
"""

import filecmp
import inspect
import os
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba

from ..._base.files import write_whole

FOLDERS: set[Path] = set()  # that hold the kernels of this process


def cached(function: Callable[..., Any], **options: Any) -> Any:
    """Return numba's compiled form of a function, with a cache if any folder can hold one."""
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # as in a container without a home folder
        try:
            compiled = _cached_for_now(function, options)
        except OSError:
            return numba.njit(**options)(function)
    FOLDERS.add(folder := Path(compiled.stats.cache_path))
    with suppress(OSError):  # then it is compiled
        _adopt(function, folder)
    return compiled


@cache
def _temporary_folder() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="unsalt-", ignore_cleanup_errors=True)


def _cached_for_now(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    config: Any = numba.config
    usual, config.CACHE_DIR = config.CACHE_DIR, _temporary_folder().name
    try:
        return numba.njit(cache=True, **options)(function)
    finally:
        config.CACHE_DIR = usual


def _adopt(function: Callable[..., Any], folder: Path) -> None:
    """Copy a kernel's files from where numba would have kept them, had it been able to write."""
    source = Path(inspect.getfile(function))
    usual = source.with_name("__pycache__")
    if root := os.environ.get("NUMBA_CACHE_DIR"):
        chosen = Path(root, folder.name)
        # Whoever may write to the installation has chosen that folder in order to keep them apart.
        usual = chosen if chosen != folder or os.access(usual, os.W_OK) else usual
    if usual == folder:
        return
    for index in usual.glob(f"{source.stem}.{function.__qualname__}-*.nbi"):
        adopted = folder / f"{index.name}.adopted"  # the index itself may grow
        if not (adopted.exists() and filecmp.cmp(index, adopted, shallow=False)):
            for path in (*usual.glob(f"{index.stem}.*.nbc"), index):
                write_whole(folder / path.name, path.read_bytes())
            write_whole(adopted, index.read_bytes())
