"""The record of what was done: a JSON object on each line, which is only ever added to."""

import errno
import json
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

from filelock import SoftFileLock, Timeout

from ...core._errors import InputError

NAME, FORMAT, VERSION = "unsalt-record.jsonl", "napari-unsalt record", 1
_LONGEST_WAIT = 300  # seconds


@contextmanager
def turn(folder: Path) -> Iterator[None]:
    """Keep other runs from writing to the books of a folder. The lock leaves no file behind."""
    folder.mkdir(parents=True, exist_ok=True)
    lock = folder / ".unsalt.lock"
    try:
        with SoftFileLock(lock, timeout=_LONGEST_WAIT):  # it takes over from a dead process here
            yield
    except Timeout as error:
        reason = "Another run holds the folder. If none is running, remove this file"
        raise OSError(errno.EBUSY, reason, str(lock)) from error


def append(path: Path, content: bytes) -> None:
    """Add whole lines to a file, after whatever a killed run has left unfinished."""
    with path.open("a+b") as file:
        if size := file.seek(0, os.SEEK_END):
            file.seek(size - 1)
            content = content if file.read(1) == b"\n" else b"\n" + content
        file.write(content)


class Made(NamedTuple):
    """What the record says of one output."""

    output: dict[str, Any]
    input: dict[str, Any]
    recipe: Any  # all that decides the pixels, beside the input


def pixel_recipe(run: dict[str, Any]) -> Any:
    """Return those parts of a run's entry that decide its pixels."""
    names = "mask", "defects", "protect", "camera"
    return run.get("settings"), [(run.get(name) or {}).get("pixels_sha256") for name in names]


class Record:
    """The record in an output folder, with the entry of this `run`."""

    def __init__(self, folder: Path, run: dict[str, Any]) -> None:
        self.path = folder / NAME
        self._id, self._read_to = uuid.uuid4().hex, 0
        self._run = {"software": f"napari-unsalt {version('napari-unsalt')}", **run}
        self.recipe = pixel_recipe(json.loads(json.dumps(self._run)))
        self._recipes: dict[str, Any] = {}
        self._made: dict[str, list[Made]] = {}
        self._catch_up()

    def _catch_up(self) -> None:
        if not self.path.is_file():
            return
        with self.path.open("rb") as file:
            file.seek(self._read_to)
            for line in file:
                self._read_to += len(line) * line.endswith(b"\n")
                entry = {}
                with suppress(ValueError):  # as a killed run may leave it
                    entry = json.loads(line)
                if isinstance(entry, dict) and entry.get("format") == FORMAT:
                    self._note(entry)

    def _note(self, entry: dict[str, Any]) -> None:
        if isinstance(entry.get("version"), int) and entry["version"] > VERSION:
            raise InputError(
                f"{self.path} has format version {entry['version']}, and this release reads up to "
                f"{VERSION}. Update napari-unsalt, or choose another output folder."
            )
        with suppress(KeyError, TypeError, AttributeError):
            if entry["entry"] == "run":
                self._recipes[entry["run"]] = pixel_recipe(entry)
            for output in entry.get("outputs", {}).values():
                made = Made(output, entry["input"], self._recipes.get(entry["run"]))
                self._made.setdefault(output["name"], []).append(made)

    def name_of(self, path: Path) -> str:
        """Return what an output is called in the record."""
        return path.relative_to(self.path.parent).as_posix()

    def about(self, path: Path) -> list[Made]:
        """Return the outputs that have had this name, the latest first."""
        self._catch_up()
        return self._made.get(self.name_of(path), [])[::-1]

    @property
    def has_begun(self) -> bool:
        """Whether this run has an entry."""
        self._catch_up()
        return self._id in self._recipes

    def add(self, kind: str, content: dict[str, Any]) -> None:
        """Add an entry, after that of the run. It must be our `turn`."""
        head = {"format": FORMAT, "version": VERSION, "run": self._id}
        head["time"] = datetime.now(UTC).isoformat(timespec="seconds")
        entries = [*[("run", self._run)] * (not self.has_begun), (kind, content)]
        lines = (json.dumps({**head, "entry": name, **own}) + "\n" for name, own in entries)
        append(self.path, "".join(lines).encode())
