"""Flushing the drafts of a batch, and removing those that a killed run has left."""

import threading
from collections.abc import Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import psutil

from ..._base.files import DRAFT, discard, flush

_FLUSH_INTERVAL = 2  # seconds


def remove_stale_drafts(folder: Path) -> None:
    """Remove the drafts that killed runs on this computer left in `folder`."""
    for path in folder.glob(".unsalt-*.partial"):
        if (match := DRAFT.fullmatch(path.name)) and not _is_running(int(match["process"])):
            discard(path)


def _is_running(process: int) -> bool:
    try:
        return bool(psutil.Process(process).status() != psutil.STATUS_ZOMBIE)
    except psutil.NoSuchProcess:
        return False


@contextmanager
def flushing(drafts: Collection[Path]) -> Iterator[None]:
    """Send drafts to the disk as they grow, so that the end need not wait for gigabytes."""
    done = threading.Event()

    def keep_flushing() -> None:
        while not done.wait(_FLUSH_INTERVAL):
            for draft in filter(Path.is_file, drafts):  # a folder's files come and go
                flush(draft)

    with ThreadPoolExecutor(1, "unsalt-flush") as pool:
        flusher = pool.submit(keep_flushing)
        try:
            yield
        finally:
            done.set()
    flusher.result()  # a failed write is reported to one flush only
