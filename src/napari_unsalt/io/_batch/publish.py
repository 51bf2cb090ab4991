"""Publishing: the one way in which an image and its companions get their names.

The batch, Write back and the viewer's Save all take the same three steps.

1. Write each output as a hidden draft.
2. Flush the drafts to the disk, and then verify them. Nothing writes to them after that.
3. Rename them, all or none. The files that they replace are kept aside until all is done.
"""

import json
import os
import threading
from collections.abc import Callable, Collection, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple, Self

import psutil

from ..._base import files
from . import identity

_FLUSH_INTERVAL = 2  # seconds


class Move(NamedTuple):
    """How one draft gets its name."""

    path: Path
    stamp: dict[str, int]  # of the draft
    aside: Path | None  # where the file that it replaces goes; None if there is no such file
    keeps_old: bool  # whether that file stays there afterwards

    def undo(self) -> None:
        """Put back what was there, however far the move had come."""
        if self.aside and not os.path.lexists(self.aside):
            return
        if self.path.exists() and identity.stamp(self.path) == self.stamp:
            _remove(self.path)
        if self.aside and not os.path.lexists(self.path):
            files.rename(self.aside, self.path)

    def finish(self) -> None:
        """Remove the file that has been replaced."""
        if self.aside and not self.keeps_old and os.path.lexists(self.aside):
            with suppress(OSError):
                _remove(self.aside)


def _remove(path: Path) -> None:
    """Remove a file or a folder, so that a kill leaves no part of it under its name."""
    draft = files.draft_for(path)
    files.rename(path, draft)
    files.discard(draft)


class Drafts:
    """The drafts of some outputs, by step. Those that are not published are removed at the end."""

    def __init__(self, outputs: Mapping[str, Path]) -> None:
        self.outputs = outputs
        self.paths = {step: files.draft_for(path) for step, path in outputs.items()}
        self.identities: dict[str, dict[str, Any]] = {}  # known once they are verified

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for draft in self.paths.values():
            files.discard(draft)

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Send the drafts to the disk as they grow, so that the end need not wait for gigabytes."""
        done = threading.Event()

        def keep_flushing() -> None:
            while not done.wait(_FLUSH_INTERVAL):
                for draft in filter(Path.is_file, self.paths.values()):
                    files.flush(draft)

        with ThreadPoolExecutor(1, "unsalt-flush") as pool:
            flusher = pool.submit(keep_flushing)
            try:
                yield
            finally:
                done.set()
        flusher.result()  # a failed write is reported to one flush only

    def verify(self, check: Callable[[str, Path], object]) -> None:
        """Flush the drafts, and take their checksums. `check` gets each step and its draft."""
        for draft in self.paths.values():
            files.flush(draft)
        with ThreadPoolExecutor(1, "unsalt-checksum") as pool:
            for step, draft in self.paths.items():
                checksum = pool.submit(identity.crc32, draft)
                check(step, draft)
                self.identities[step] = {"crc32": checksum.result(), **identity.stamp(draft)}

    def moves(self, keep: Collection[str] = ()) -> dict[str, Move]:
        """Plan the renames. The old files of the steps in `keep` become NAME.changed-1."""
        moves = {}
        for step, path in self.outputs.items():
            aside = None
            if step in keep:
                names = (path.with_name(f"{path.name}.changed-{number}") for number in count(1))
                aside = next(name for name in names if not os.path.lexists(name))
            elif os.path.lexists(path):
                aside = self.paths[step].with_suffix(".old")
            stamp = {key: self.identities[step][key] for key in ("bytes", "modified_ns")}
            moves[step] = Move(path, stamp, aside, step in keep)
        return moves

    def rename(self, moves: Mapping[str, Move]) -> None:
        """Give the drafts their names. Call `settle` afterwards, whether this fails or not."""
        for move in moves.values():
            if move.aside:
                files.rename(move.path, move.aside)
        for step in reversed(self.paths):  # the image comes last, for those who watch the folder
            files.rename(self.paths[step], self.outputs[step])

    def publish(self) -> None:
        """Publish a single draft that has no entry in a record."""
        # A file replaces another in one step, but a folder must be moved out of the way first.
        moves = {step: move for step, move in self.moves().items() if move.path.is_dir()}
        try:
            self.rename(moves)
        finally:
            settle(moves.values(), is_done=not any(map(os.path.lexists, self.paths.values())))


def settle(moves: Collection[Move], is_done: bool) -> None:
    """Finish all the moves of a publication, or else undo them all."""
    for move in moves:
        if is_done:
            move.finish()
        else:
            move.undo()


class Journal:
    """A note of the renames that are under way in an output folder, to undo them after a kill.

    Use it only while you hold the lock of the folder's record.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.path = folder / ".unsalt-journal.json"

    def begin(self, publication: str, moves: Collection[Move]) -> None:
        """Note the moves of a publication, which is known by that id in the record."""
        noted = [
            {
                "path": move.path.relative_to(self._folder).as_posix(),
                "stamp": move.stamp,
                "aside": move.aside and move.aside.name,
                "keeps_old": move.keeps_old,
            }
            for move in moves
        ]
        self.path.write_text(json.dumps({"publication": publication, "moves": noted}), "utf-8")
        if any(move.aside for move in moves):  # then even a power cut must not lose the note
            files.flush(self.path)

    def settle(self, is_recorded: Callable[[str], bool]) -> None:
        """Finish the noted publication if the record has it, and otherwise undo it."""
        if not self.path.exists():
            return
        try:
            note = json.loads(files.patiently(self.path.read_bytes))
        except ValueError:  # it was cut short, before anything was renamed
            note = {"publication": "", "moves": []}
        moves = []
        for noted in note["moves"]:
            path = self._folder / noted["path"]
            aside = path.with_name(noted["aside"]) if noted["aside"] else None
            moves.append(Move(path, noted["stamp"], aside, noted["keeps_old"]))
        settle(moves, is_recorded(note["publication"]))
        files.patiently(self.path.unlink)


def remove_stale_drafts(folder: Path) -> None:
    """Remove the drafts that killed runs on this computer left in `folder`."""
    for path in folder.glob(".unsalt-*.partial"):
        match = files.DRAFT.fullmatch(path.name)
        if match and not _is_running(int(match["process"])):
            files.discard(path)


def _is_running(process: int) -> bool:
    try:
        return bool(psutil.Process(process).status() != psutil.STATUS_ZOMBIE)
    except psutil.NoSuchProcess:
        return False
    except psutil.AccessDenied:  # it is another user's
        return True
