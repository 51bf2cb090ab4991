"""Checksums and time stamps, to tell whether a file or a folder has changed."""

import hashlib
import os
import sys
import threading
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._base.errors import InputError

_PIECE = 4 << 20


def _is_litter(name: str) -> bool:
    """Tell whether a file is one that macOS or Windows leaves in any folder that is looked at."""
    return name.startswith("._") or name.lower() in (".ds_store", "thumbs.db", "desktop.ini")


def _files(path: Path, with_litter: bool = False) -> list[Path]:
    if not path.is_dir():
        return [path]
    found = [
        Path(folder, name)
        for folder, _, names in os.walk(path)
        for name in names
        if with_litter or not _is_litter(name)
    ]
    return sorted(found, key=lambda file: file.parts)  # Windows would sort paths without case


def _pieces(path: Path, files: list[Path], stop: threading.Event | None = None) -> Iterator[bytes]:
    """Yield a file's bytes; of a folder, the name, size and bytes of each of its `files`."""
    for one in files:
        if one != path:
            yield os.fsencode(f"{one.relative_to(path).as_posix()}\0{one.stat().st_size}\0")
        with one.open("rb") as file:
            while (piece := file.read(_PIECE)) and not (stop and stop.is_set()):
                yield piece


def sha256(path: Path, stop: threading.Event | None = None) -> str:
    """Return the digest by which an input is known; it is worthless once `stop` is set."""
    return _sha256(_pieces(path, _files(path), stop))


def _sha256(pieces: Iterator[bytes]) -> str:
    digest = hashlib.sha256()
    for piece in pieces:
        digest.update(piece)
    return digest.hexdigest()


def crc32(path: Path) -> str:
    """Return the quicker checksum by which an output is known."""
    return _crc32(_pieces(path, _files(path)))


def _crc32(pieces: Iterator[bytes]) -> str:
    total = 0
    for piece in pieces:
        total = zlib.crc32(piece, total)
    return f"{total:08x}"


def stamp(path: Path) -> dict[str, int]:
    """Return the size and the modification time, which show a change without reading the file."""
    stats = [os.stat(one) for one in _files(path)]
    modified = max((status.st_mtime_ns for status in stats), default=0)
    return {"bytes": sum(status.st_size for status in stats), "modified_ns": modified}


def matching(path: Path, known: Sequence[dict[str, Any]]) -> dict[str, Any] | None:
    """Return the first of some identities whose size and checksum a file or a folder has."""
    name, checksum = ("sha256", _sha256) if "sha256" in known[0] else ("crc32", _crc32)
    for with_litter in (False, True):  # in version 1 of the record, a folder's litter counted
        files = _files(path, with_litter)
        size = sum(file.stat().st_size for file in files)
        if alike := [each for each in known if each.get("bytes") == size]:
            found = checksum(_pieces(path, files))
            return next((each for each in alike if each.get(name) == found), None)
    return None


def lacks_only_its_end(path: Path, known: dict[str, Any]) -> bool:
    """Tell whether a file has lost nothing but final padding, or the bytes that Windows removes."""
    missing = known.get("bytes", 0) - path.stat().st_size
    if path.is_dir() or not 0 < missing <= _PIECE:
        return False
    start = int(crc32(path), 16)
    ends = (bytes([value]) * missing for value in (0, 26))
    return any(f"{zlib.crc32(end, start):08x}" == known.get("crc32") for end in ends)


def is_same_input(path: Path, known: dict[str, Any]) -> bool:
    """Tell whether an input is still as the record describes it. Its stamp may tell at once."""
    has_stamp = known.get("path") == str(path) and stamp(path).items() <= known.items()
    return has_stamp or matching(path, [known]) is not None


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


def _status_time(path: Path, status: os.stat_result) -> int:
    """Return when a file or its attributes last changed. No program can set this time back."""
    if sys.platform == "win32":  # where st_ctime is the time of creation
        import ctypes
        import msvcrt

        basic_info = (ctypes.c_int64 * 5)()  # FILE_BASIC_INFO, whose fourth field is ChangeTime
        if path.is_file():
            with path.open("rb") as file:
                handle = ctypes.c_void_p(msvcrt.get_osfhandle(file.fileno()))
                query = ctypes.windll.kernel32.GetFileInformationByHandleEx
                query(handle, 0, basic_info, ctypes.sizeof(basic_info))
        return basic_info[3]
    return status.st_ctime_ns


class _State(NamedTuple):
    """What the file system says of some files."""

    content: list[tuple[Path, int, int, int]]  # name, size, time of writing, and file number
    status_times: list[int]  # which a change of permissions or of the owner moves too


def _state(path: Path) -> _State | None:
    try:
        stats = [(file, os.stat(file)) for file in _files(path)]
        status_times = [_status_time(file, status) for file, status in stats]
    except OSError:
        return None
    content = [(file, s.st_size, s.st_mtime_ns, s.st_ino) for file, s in stats]
    return _State(content, status_times)


def _glance(path: Path) -> tuple[int, ...] | None:
    """Return what shows quickly that an input has been replaced, or a file written to."""
    try:
        status = os.stat(path)
    except OSError:
        return None
    # A folder's own time moves whenever litter appears in it.
    return (
        (status.st_ino,) if path.is_dir() else (status.st_ino, status.st_size, status.st_mtime_ns)
    )


class Watch:
    """Notices an input that vanishes or changes."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._glance, self._state = _glance(path), _state(path)

    def check(self) -> None:
        """Raise if it has. This is quick, and does not look into a folder."""
        if _glance(self._path) != self._glance:
            raise _changed()

    def check_all(self, digest: str | None = None) -> None:
        """Raise if any of its files has changed. `digest` is its SHA-256 at the start."""
        self.check()
        before, now = self._state, _state(self._path)
        if (before and before.content) != (now and now.content):
            raise _changed()
        # Either its permissions have changed, or a program has written to it and reset its time.
        if digest and now != before and sha256(self._path) != digest:
            raise _changed()


def _changed() -> InputError:
    return InputError(
        "It was moved or changed while it was being read, so no output was made. Run again once "
        "nothing writes to it."
    )
