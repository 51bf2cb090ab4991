"""Atomic writes: a file is written as a hidden draft, and renamed only when it is complete."""

import os
import re
import shutil
import socket
import uuid
import zlib
from contextlib import suppress
from pathlib import Path

from ..core._errors import InputError

_HOST = f"{zlib.crc32(socket.gethostname().encode()):08x}"
DRAFT = re.compile(rf"\.unsalt-{_HOST}-(?P<process>\d+)-[0-9a-f]+\.partial")


def draft_for(path: Path) -> Path:
    """Return a new hidden name beside `path`, which says which process is writing it."""
    return path.with_name(f".unsalt-{_HOST}-{os.getpid()}-{uuid.uuid4().hex}.partial")


def discard(draft: Path) -> None:
    """Remove a draft, if it is there."""
    if draft.is_dir() and not draft.is_symlink():
        shutil.rmtree(draft, ignore_errors=True)
    else:
        draft.unlink(missing_ok=True)


def flush(draft: Path) -> None:
    """Flush a draft to the disk; for a folder, every file in it."""
    if draft.is_file():
        _sync(draft, os.O_RDWR)
    for folder, _, names in os.walk(draft):
        for name in names:
            _sync(Path(folder, name), os.O_RDWR)
        with suppress(OSError):  # Windows, and some drives, cannot do this for a folder
            _sync(Path(folder), os.O_RDONLY)


def _sync(path: Path, access: int) -> None:
    descriptor = os.open(path, access)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def publish(draft: Path, path: Path, overwrite: bool) -> None:
    """Rename a finished draft to `path`. Only a folder can replace a folder."""
    flush(draft)  # a full network disk may say so only now
    if os.path.lexists(path) and not overwrite:
        raise InputError(f"{path} appeared during the run. Use --overwrite to replace it.")
    if not (path.is_dir() and draft.is_dir()):
        draft.replace(path)
        return
    aside = draft_for(path)  # a folder cannot be replaced in one step
    try:
        path.rename(aside)
        draft.rename(path)
    finally:
        if path.exists():
            discard(aside)
        else:
            aside.rename(path)


def write_whole(path: Path, content: bytes) -> None:
    """Replace `path` by `content` atomically. On failure, the old file stays."""
    draft = draft_for(path)
    try:
        draft.write_bytes(content)
        publish(draft, path, overwrite=True)
    except OSError as error:
        raise type(error)(
            f"Cannot write {path}: {error.strerror}. Choose a folder that exists and has room."
        ) from error
    finally:
        discard(draft)
