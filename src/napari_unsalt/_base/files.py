"""Atomic writes: a file is written as a hidden draft, and renamed only when it is complete."""

import errno
import os
import re
import secrets
import shutil
import socket
import time
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

PATIENCE = 15.0  # seconds to wait for a file that another program holds
_HOST = f"{zlib.crc32(socket.gethostname().encode()):08x}"[:6]
DRAFT = re.compile(rf"\.unsalt-{_HOST}[0-9a-f]*-(?P<process>\d+)-[0-9a-f]+\.partial")
_Value = TypeVar("_Value")


def draft_for(path: Path) -> Path:
    """Return a new hidden name beside `path`, which says which process is writing it.

    The name is short, because Windows allows only 260 characters for a whole path.
    """
    return path.with_name(f".unsalt-{_HOST}-{os.getpid()}-{secrets.token_hex(3)}.partial")


def patiently(action: Callable[[], _Value], patience: float | None = None) -> _Value:
    """Repeat `action` while its file is held by another program.

    On Windows and on network drives, virus scanners and indexers hold each new file for a moment.
    """
    deadline = time.monotonic() + (PATIENCE if patience is None else patience)
    pause = 0.01
    while True:
        try:
            return action()
        except OSError as error:
            is_held = isinstance(error, PermissionError) or error.errno == errno.EBUSY
            if not is_held or time.monotonic() > deadline:
                raise
        time.sleep(pause)
        pause = min(2 * pause, 0.5)


def rename(path: Path, new_path: Path, patience: float | None = None) -> None:
    """Rename a file or a folder. A file replaces any file that has the new name."""
    patiently(lambda: os.replace(path, new_path), patience)


def discard(draft: Path) -> None:
    """Remove a draft, if it is there. What cannot be removed now is left for a later run."""
    if draft.is_dir() and not draft.is_symlink():
        shutil.rmtree(draft, ignore_errors=True)
    else:
        with suppress(OSError):
            draft.unlink()


def flush(path: Path) -> None:
    """Flush a file to the disk; for a folder, every file in it."""
    if path.is_file():
        _flush_file(path)
    for folder, _, names in os.walk(path):
        for name in names:
            _flush_file(Path(folder, name))
        _flush_folder(folder)


def _flush_file(path: Path) -> None:
    # Binary mode matters: in text mode, Windows removes a final byte of 26 from the file.
    with patiently(lambda: path.open("r+b", buffering=0)) as file:
        os.fsync(file.fileno())


def _flush_folder(folder: str) -> None:
    with suppress(OSError):  # Windows, and some drives, cannot do this
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def write_whole(path: Path, content: bytes, patience: float | None = None) -> None:
    """Replace `path` by `content` atomically. On failure, the old file stays."""
    draft = draft_for(path)
    try:
        draft.write_bytes(content)
        flush(draft)  # a full network disk may say so only now
        rename(draft, path, patience)
    except OSError as error:
        remedy = "Choose a folder that exists and has room."
        if isinstance(error, PermissionError):
            remedy = "Close any program that has it open, and check its permissions."
        raise type(error)(f"Cannot write {path}: {error.strerror}. {remedy}") from error
    finally:
        discard(draft)
