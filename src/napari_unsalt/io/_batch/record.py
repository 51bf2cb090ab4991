"""The batch record: what has happened to each file. The report and the page are made from it.

It is a file with one JSON object per line, and is only ever appended to.
"""

import json
import os
import uuid
import zlib
from contextlib import suppress
from datetime import UTC, datetime
from importlib.metadata import version
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple

from ..._base.errors import InputError
from ..._base.files import patiently
from .pixel_list import Piece
from .upgrade import Entry, Upgrade

NAME, FORMAT, VERSION = "unsalt-record.jsonl", "napari-unsalt record", 2
_HEADER_FIELDS = "format", "version", "time", "entry"
_FILE_FIELDS = {"input", "outputs", "image", "findings", "warnings"}


class OutputEntry(NamedTuple):
    """What the record says of one output."""

    step: str
    packed: bytes  # the `entry`, compressed, since a record may have very many
    run: Entry  # the entry of the run that made it
    position: int  # of the entry's line in the record

    @property
    def entry(self) -> Entry:
        """That of its input file, without the list of pixels."""
        entry: Entry = json.loads(zlib.decompress(self.packed))
        return entry

    @property
    def output(self) -> dict[str, Any]:
        """Its name, size, time and checksum."""
        return dict(self.entry["outputs"][self.step])

    @property
    def input(self) -> dict[str, Any]:
        """The path, size, time and digest of its input."""
        return dict(self.entry["input"])

    def input_paths(self, folder: Path) -> list[Path]:
        """Where its input was, and where that is if it has moved along with the output `folder`."""
        path = self.input["path"]
        return [Path(path), folder / self.input.get("from_output", path)]


class Failure(NamedTuple):
    """Why the last attempt at an input failed."""

    error: str
    report: str | None  # of the run that made the attempt


def pixel_recipe(run: Entry) -> Any:
    """Return those parts of a run's entry that decide its pixels."""
    names = "mask", "defects", "protect", "camera"
    return run.get("settings"), [(run.get(name) or {}).get("pixels_sha256") for name in names]


class Record:
    """The record in an output folder, with the entry of this `run`, if there is one."""

    def __init__(self, folder: Path, run: Entry | None = None) -> None:
        self.folder, self.path = folder, folder / NAME
        self.run = {"software": f"napari-unsalt {version('napari-unsalt')}", **(run or {})}
        self.recipe = pixel_recipe(json.loads(json.dumps(self.run)))
        self.ends: list[Entry] = []  # the entries that sum up a run, or its cameras so far
        self.companions: dict[str, Entry] = {}  # the size and checksum of each copy, by its name
        self._id, self._read_to = uuid.uuid4().hex, 0
        self._runs: dict[str, Entry] = {}
        self._history: dict[str, list[OutputEntry]] = {}  # by the output's name
        self._images: dict[str, OutputEntry] = {}  # the latest, in the order of their entries
        self._extras: dict[str, dict[str, str]] = {}  # the other outputs of each image, by step
        self._revised_at = -1  # the position of the last entry that did more than add an image
        self._failures: dict[str, Failure] = {}  # by the input's name
        self._last_publication = ""
        self._upgrade = Upgrade(folder)
        self._is_upgraded = False  # whether it has any entry of the present version
        self._catch_up()
        if not self._is_upgraded:
            reports = [run.get("report") for run in (*self._runs.values(), self.run)]
            for name, error, report in self._upgrade.failures(filter(None, reports)):
                self._failures[name] = Failure(error, report)

    def _catch_up(self) -> None:
        if not self.path.is_file():
            return
        with self.path.open("rb") as file:
            file.seek(self._read_to)
            for line in file:
                try:
                    entry = json.loads(line)
                except ValueError:  # a killed run may leave half a line
                    if not line.endswith(b"\n"):  # or another run is still writing it
                        return
                    entry = None
                if isinstance(entry, dict) and entry.get("format") == FORMAT:
                    self._check_version(entry)
                    with suppress(KeyError, TypeError, AttributeError):  # it has been edited
                        self._note(entry)
                self._read_to += len(line)

    def _check_version(self, entry: Entry) -> None:
        if isinstance(entry.get("version"), int) and entry["version"] > VERSION:
            raise InputError(
                f"{self.path} has format version {entry['version']}, and this release reads up to "
                f"{VERSION}. Update napari-unsalt, or choose another output folder."
            )

    def _note(self, entry: Entry) -> None:
        if entry["version"] == VERSION:
            self._is_upgraded = True
        else:
            entry = self._upgrade.entry(entry)
        run = self._runs.get(entry["run"], {})
        match entry["entry"]:
            case "run":
                self._runs[entry["run"]] = entry
            case "end" | "cameras":
                self.ends.append(entry)
            case "failure":
                report = entry.get("report", run.get("report"))
                self._failures[entry["name"]] = Failure(entry["error"], report)
                self._revised_at = self._read_to
            case "companion":
                self.companions[entry["name"]] = entry
            case "skipped":
                self._failures.pop(entry["name"], None)
                self._revised_at = self._read_to
            case "file" if entry.keys() >= _FILE_FIELDS:
                self._note_file(entry, run)

    def _note_file(self, entry: Entry, run: Entry) -> None:
        entry.pop("pixels", None)  # which may be megabytes, and is read again when it is needed
        self._last_publication = entry.get("publication", "")
        packed = zlib.compress(json.dumps(entry, separators=(",", ":")).encode())
        if entry["image"] in self._history or entry.get("name") in self._failures:
            self._revised_at = self._read_to
        for step, output in entry["outputs"].items():
            recorded = OutputEntry(step, packed, run, self._read_to)
            self._history.setdefault(output["name"], []).append(recorded)
            if step == "denoised":
                self._failures.pop(entry["name"], None)
                self._images.pop(entry["image"], None)
                self._images[entry["image"]] = recorded
            else:
                self._extras.setdefault(entry["image"], {})[step] = output["name"]

    def name_of(self, path: Path) -> str:
        """Return what an output is called in the record."""
        return path.relative_to(self.folder).as_posix()

    def about(self, path: Path) -> list[OutputEntry]:
        """Return the outputs that have had this name, the latest first."""
        self._catch_up()
        return self._history.get(self.name_of(path), [])[::-1]

    def cleaned_images(self) -> dict[str, OutputEntry]:
        """Return the latest entry of each denoised output, by its name."""
        self._catch_up()
        return {n: each for n, each in self._images.items() if self._history[n][-1] is each}

    @property
    def position(self) -> int:
        """Where its next entry will be."""
        self._catch_up()
        return self._read_to

    def added_since(self, position: int) -> list[OutputEntry] | None:
        """Return the images from a `position` on; None if anything else has changed since."""
        if self._revised_at >= position:
            return None
        latest = reversed(self._images.values())
        return [*takewhile(lambda image: image.position >= position, latest)][::-1]

    def outputs_of(self, image: Path) -> dict[str, Path]:
        """Return the outputs that have been made with a cleaned image and still exist, by step."""
        self._catch_up()
        name = self.name_of(image)
        names = {"denoised": name} if name in self._images else {}
        return {
            step: self.folder / output
            for step, output in (names | self._extras.get(name, {})).items()
            if self._history[output][-1].entry["image"] == name and (self.folder / output).exists()
        }

    def failures(self) -> dict[str, Failure]:
        """Return the inputs whose last attempt has failed, by their names."""
        self._catch_up()
        return self._failures

    def has_publication(self, publication: str) -> bool:
        """Tell whether the last entry on a file is that of this publication."""
        self._catch_up()
        return publication == self._last_publication

    def pixels_of(self, recorded: OutputEntry) -> list[Piece] | None:
        """Return the list of pixels in a file's entry, if it has one."""
        with self.path.open("rb") as file:
            file.seek(recorded.position)
            pieces: list[Piece] | None = json.loads(file.readline()).get("pixels")
        return pieces

    def whole_entry(self, recorded: OutputEntry) -> Entry:
        """Return a file's entry in the form in which it can be added again, for its own run."""
        entry = {key: value for key, value in recorded.entry.items() if key not in _HEADER_FIELDS}
        return entry | {"pixels": self.pixels_of(recorded)}

    def add(self, kind: str, content: Entry) -> None:
        """Add an entry. Hold the record's lock for this.

        It belongs to this run, whose own entry comes first, unless `content` names another `run`.
        """
        self._catch_up()
        entries: list[tuple[str, Entry]] = []
        if "run" not in content and self._id not in self._runs:
            entries.append(("run", self.run))
        if not self._is_upgraded:  # so far, only the reports have these
            for name, failure in self._failures.items():
                entries.append(("failure", {"name": name, **failure._asdict()}))
        entries.append((kind, content))
        head = {"format": FORMAT, "version": VERSION, "run": self._id}
        head["time"] = datetime.now(UTC).isoformat(timespec="seconds")
        lines = (json.dumps({**head, "entry": name, **fields}) + "\n" for name, fields in entries)
        self._append("".join(lines).encode())

    def _append(self, lines: bytes) -> None:
        """Add whole lines, after whatever a killed run has left unfinished."""
        with patiently(lambda: self.path.open("a+b")) as file:
            if size := file.seek(0, os.SEEK_END):
                file.seek(size - 1)
                if file.read(1) != b"\n":
                    lines = b"\n" + lines
            file.write(lines)
