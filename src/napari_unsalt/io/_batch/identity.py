"""Whether a file or a folder is still what it was."""

import hashlib
import os
import threading
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...core._errors import InputError

_PIECE = 4 << 20


def _files(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    return sorted(Path(folder, name) for folder, _, names in os.walk(path) for name in names)


def _pieces(path: Path, stop: threading.Event | None = None) -> Iterator[bytes]:
    """Yield a file's bytes; of a folder, each file's name and size too."""
    for one in _files(path):
        if one != path:
            yield os.fsencode(f"{one.relative_to(path).as_posix()}\0{one.stat().st_size}\0")
        with one.open("rb") as file:
            while (piece := file.read(_PIECE)) and not (stop and stop.is_set()):
                yield piece


def sha256(path: Path, stop: threading.Event | None = None) -> str:
    """Return the digest by which an input is known; it is worthless once `stop` is set."""
    digest = hashlib.sha256()
    for piece in _pieces(path, stop):
        digest.update(piece)
    return digest.hexdigest()


def crc32(path: Path) -> str:
    """Return the quicker checksum by which an output is known."""
    total = 0
    for piece in _pieces(path):
        total = zlib.crc32(piece, total)
    return f"{total:08x}"


def stamp(path: Path) -> dict[str, int]:
    """Return what shows, without reading it, that something is unchanged."""
    stats = [os.stat(one) for one in _files(path)]
    modified = max((status.st_mtime_ns for status in stats), default=0)
    return {"bytes": sum(status.st_size for status in stats), "modified_ns": modified}


def of_marks(given: Any, marks: Any) -> dict[str, Any]:
    """Describe a mask or a map that was `given` as a file or an array, and holds `marks`."""
    bad = np.asarray(marks) != 0
    known = {"shape": list(bad.shape), "pixels": int(np.count_nonzero(bad))}
    known["pixels_sha256"] = hashlib.sha256(np.packbits(bad).tobytes()).hexdigest()
    return known | of_file(given)


def of_file(given: Any) -> dict[str, Any]:
    """Describe what was `given`, if it was a file."""
    if not isinstance(given, str | os.PathLike):
        return {}
    return {"path": os.path.abspath(given), "sha256": sha256(Path(given))}


class Watch:
    """Notices an input that vanishes or changes."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._before = self._state(False), self._state(True)

    def _state(self, deep: bool) -> list[tuple[Any, ...]] | None:
        try:
            stats = [(one, os.stat(one)) for one in (_files(self._path) if deep else [self._path])]
        except OSError:
            return None
        return [(one, s.st_size, s.st_mtime_ns, s.st_ctime_ns, s.st_ino) for one, s in stats]

    def check(self, deep: bool = False) -> None:
        """Raise if it has; with `deep`, look at each file in a folder too."""
        if self._state(False) != self._before[0] or (deep and self._state(True) != self._before[1]):
            raise InputError(
                "It was moved or changed while it was being read, so no output was made. Run "
                "again once nothing writes to it."
            )
