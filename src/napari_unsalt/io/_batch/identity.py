"""Checksums and time stamps, to tell whether a file or a folder has changed."""

import hashlib
import os
import threading
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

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
    """Return the size and the modification time, which show a change without reading the file."""
    stats = [os.stat(one) for one in _files(path)]
    modified = max((status.st_mtime_ns for status in stats), default=0)
    return {"bytes": sum(status.st_size for status in stats), "modified_ns": modified}


def of_marks(given: Any, marks: Any) -> dict[str, Any]:
    """Describe a mask or a map that was `given` as a file or an array, and holds `marks`."""
    bad = np.asarray(marks) != 0
    description = {"shape": list(bad.shape), "pixels": int(np.count_nonzero(bad))}
    description["pixels_sha256"] = hashlib.sha256(np.packbits(bad).tobytes()).hexdigest()
    return description | of_file(given)


def of_file(given: Any) -> dict[str, Any]:
    """Describe what was `given`, if it was a file."""
    if not isinstance(given, str | os.PathLike):
        return {}
    return {"path": os.path.abspath(given), "sha256": sha256(Path(given))}


class _State(NamedTuple):
    """What the file system says of some files."""

    content: list[tuple[Path, int, int, int]]  # name, size, time of writing, and file number
    status_times: list[int]  # which a change of permissions or of the owner moves too


def _state(paths: list[Path]) -> _State | None:
    try:
        stats = [(path, os.stat(path)) for path in paths]
    except OSError:
        return None
    content = [(path, s.st_size, s.st_mtime_ns, s.st_ino) for path, s in stats]
    return _State(content, [s.st_ctime_ns for _, s in stats])


def _differs(before: _State | None, now: _State | None) -> bool:
    return (before and before.content) != (now and now.content)


class Watch:
    """Notices an input that vanishes or changes."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._itself, self._files = _state([path]), _state(_files(path))

    def check(self) -> None:
        """Raise if it has. This is quick, and does not look into a folder."""
        if _differs(self._itself, _state([self._path])):
            raise _changed()

    def check_all(self, digest: str | None = None) -> None:
        """Raise if any of its files has changed. `digest` is its SHA-256 at the start."""
        self.check()
        if _differs(self._files, now := _state(_files(self._path))):
            raise _changed()
        # Either its permissions have changed, or a program has written to it and reset its time.
        if digest and now != self._files and sha256(self._path) != digest:
            raise _changed()


def _changed() -> InputError:
    return InputError(
        "It was moved or changed while it was being read, so no output was made. Run again once "
        "nothing writes to it."
    )
