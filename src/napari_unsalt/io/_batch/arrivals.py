"""Telling, by polling, which files have arrived or changed and are now at rest."""

import os
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from . import identity

REST = 2.0  # seconds without a change, after which a whole file is taken
PATIENCE = 30.0  # the same for one that is not whole, and so will be named as a failure


class _Seen(NamedTuple):
    modified: int
    size: int
    since: float  # when it was first seen like that


class Arrivals:
    """Follows files from one look to the next. Of one that is taken, it keeps only a checksum."""

    def __init__(self, is_whole: Callable[[Path], bool]) -> None:
        self._is_whole = is_whole
        self._taken: dict[str, int] = {}
        self._waiting: dict[str, _Seen] = {}
        self._last_change = time.monotonic()

    @property
    def waiting(self) -> int:
        """How many files are not yet taken."""
        return len(self._waiting)

    @property
    def quiet_seconds(self) -> float:
        """For how long no file has arrived or changed."""
        return time.monotonic() - self._last_change

    def look(self, paths: Iterable[Path]) -> None:
        """Note the sizes and times of all the files that are there now."""
        taken, waiting = {}, {}
        for path in paths:
            if (stamp := _stamp(path)) is None:
                continue
            name = os.fspath(path)
            if self._taken.get(name) == hash(stamp):
                taken[name] = self._taken[name]
            elif name in self._waiting and self._waiting[name][:2] == stamp:
                waiting[name] = self._waiting[name]
            else:
                self._last_change = time.monotonic()
                waiting[name] = _Seen(*stamp, self._last_change)
        self._taken, self._waiting = taken, waiting

    def take(self, limit: int) -> list[Path]:
        """Return up to `limit` files that were at rest at the last look, the oldest first."""
        ready: list[Path] = []
        for name in sorted(self._waiting, key=lambda name: (self._waiting[name].modified, name)):
            if len(ready) == limit:
                break
            rested = time.monotonic() - self._waiting[name].since
            if rested >= PATIENCE or (rested >= REST and self._is_whole(Path(name))):
                self._taken[name] = hash(self._waiting.pop(name)[:2])
                ready.append(Path(name))
        return ready

    def is_taken(self, path: Path) -> bool:
        """Tell whether a file has been taken, as it was at the last look."""
        return os.fspath(path) in self._taken

    def has_changed(self, path: Path) -> bool:
        """Tell whether a file is no longer as it was taken. It is then taken again, if it stays."""
        stamp = _stamp(path)
        if stamp is not None and hash(stamp) == self._taken.get(os.fspath(path)):
            return False
        self._taken.pop(os.fspath(path), None)
        return True


def _stamp(path: Path) -> tuple[int, int] | None:
    with suppress(OSError):  # it has been moved away, or its drive is out of reach for now
        stamp = identity.stamp(path)
        return stamp["modified_ns"], stamp["bytes"]
    return None
