"""Keeping two runs from writing to one report or record at the same time."""

import logging
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path

from filelock import BaseFileLock, FileLock, Timeout

_SILENT_WAIT = 1.0  # seconds before the user is told of a wait; a lock is usually held far less


@lru_cache(maxsize=8)  # it is taken for each file, and slow to make; each thread has its own state
def _lock_of(lock_file: Path, process: int) -> BaseFileLock:  # a forked process needs its own
    return FileLock(lock_file, mode=0o666)  # a folder may have several users


@contextmanager
def locked(path: Path, poll: Callable[[], object], remove: bool = False) -> Iterator[None]:
    """Hold the lock of the file at `path`. `poll` is called during a wait, and may raise.

    The operating system holds the lock, and so it ends with its process: a lock file that a killed
    run has left means nothing. With `remove`, the lock file is deleted afterwards.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    lock_file = path.with_name(f".{path.name}.lock")
    lock, has_waited = _lock_of(lock_file.absolute(), os.getpid()), False
    while not lock.is_locked:
        try:
            lock.acquire(timeout=_SILENT_WAIT, poll_interval=0.01)
        except Timeout:
            if not has_waited:
                logging.getLogger("napari_unsalt").warning(
                    "Unsalt: waiting for another run to finish writing to %s. If there is no "
                    "other run, delete %s.",
                    *(path, lock_file),
                )
            has_waited = True
            poll()
    try:
        yield
    finally:
        if remove:
            # Safe while it is held: filelock starts again if the file that it locks is deleted.
            with suppress(OSError):  # on Windows, where filelock deletes it itself
                lock_file.unlink()
        lock.release()
