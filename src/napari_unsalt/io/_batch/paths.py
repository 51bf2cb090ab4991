"""Naming files in ways that hold on another computer, and give away nothing of this one."""

import os
import re
import zlib
from pathlib import Path, PurePosixPath, PureWindowsPath

# The folders of an absolute path of any system: its start, and each name that a slash follows.
_FOLDERS = re.compile(
    r"""(?<![^\s'"(\[=])(?:[A-Za-z]:[\\/]+|\\\\+|/+)(?=\S)(?:[^\\/:\n]*[^\\/:\s'"][\\/]+)*"""
)


def without_folders(text: str) -> str:
    """Cut each absolute path in a message down to its last name, for a text that others get."""
    return _FOLDERS.sub("", text)


def relative_path(path: Path, folder: Path) -> str:
    """Return the way from `folder` to `path`, which still holds when both are moved together."""
    try:
        return Path(os.path.relpath(os.path.realpath(path), os.path.realpath(folder))).as_posix()
    except ValueError:  # they lie on different drives of Windows
        return path.absolute().as_posix()


def folder_label(folder: Path, seen_from: Path) -> str:
    """Return the way to a folder, or else its `anonymous` name if that way leads over the root."""
    here, there = Path(os.path.realpath(seen_from)), Path(os.path.realpath(folder))
    if here.parts[:2] == there.parts[:2]:
        return relative_path(folder, seen_from)
    return anonymous(there.as_posix())


def anonymous(path: str) -> str:
    """Return an absolute path as its last name and a checksum. Any other stays as it is."""
    if not (PurePosixPath(path).is_absolute() or PureWindowsPath(path).is_absolute()):
        return path
    return f"{PurePosixPath(path).name} ({zlib.crc32(os.fsencode(path)):08x})"
