"""Outputs are written under a hidden name, and take their own only when they are whole."""

import os
import re
import shutil
import socket
import threading
import uuid
import zlib
from collections.abc import Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import psutil

_HOST = f"{zlib.crc32(socket.gethostname().encode()):08x}"
_DRAFT = re.compile(rf"\.unsalt-{_HOST}-(\d+)-[0-9a-f]+\.partial")


def draft_for(path: Path) -> Path:
    """Return a new hidden name beside `path`, which says which process is writing it."""
    return path.with_name(f".unsalt-{_HOST}-{os.getpid()}-{uuid.uuid4().hex}.partial")


def discard(draft: Path) -> None:
    """Remove a draft, if it is there."""
    if draft.is_dir() and not draft.is_symlink():
        shutil.rmtree(draft, ignore_errors=True)
    else:
        draft.unlink(missing_ok=True)


def sweep(folder: Path) -> None:
    """Remove the drafts that killed runs on this computer left in `folder`."""
    for path in folder.glob(".unsalt-*.partial"):
        if (match := _DRAFT.fullmatch(path.name)) and not _is_running(int(match[1])):
            discard(path)


def _is_running(process: int) -> bool:
    try:
        return bool(psutil.Process(process).status() != psutil.STATUS_ZOMBIE)
    except psutil.NoSuchProcess:
        return False


def _flush(draft: Path) -> None:
    if draft.is_file():
        with draft.open("r+b") as file:
            os.fsync(file.fileno())


@contextmanager
def flushing(drafts: Collection[Path]) -> Iterator[None]:
    """Send drafts to the disk as they grow, so that the end need not wait for gigabytes."""
    done = threading.Event()

    def keep_flushing() -> None:
        while not done.wait(2):
            for draft in drafts:
                _flush(draft)

    with ThreadPoolExecutor(1, "unsalt-flush") as pool:
        flusher = pool.submit(keep_flushing)
        try:
            yield
        finally:
            done.set()
    flusher.result()  # a failed write is reported to one flush only


def publish(draft: Path, path: Path, overwrite: bool) -> None:
    """Give a finished draft its name."""
    _flush(draft)  # a full network disk may say so only now
    if os.path.lexists(path) and not overwrite:
        raise FileExistsError(f"{path} appeared during the run. Use --overwrite to replace it.")
    if not path.is_dir():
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
