"""The batch record: a file with one JSON object per line, which is only ever appended to."""

import json
import os
import uuid
from contextlib import suppress
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

from ...core._errors import InputError

NAME, FORMAT, VERSION = "unsalt-record.jsonl", "napari-unsalt record", 1


def relative_path(path: Path, folder: Path) -> str:
    """Return the way from `folder` to `path`, which still holds when both are moved together."""
    try:
        return Path(os.path.relpath(os.path.realpath(path), os.path.realpath(folder))).as_posix()
    except ValueError:  # they lie on different drives of Windows
        return path.absolute().as_posix()


def append(path: Path, content: bytes) -> None:
    """Add whole lines to a file, after whatever a killed run has left unfinished."""
    with path.open("a+b") as file:
        if size := file.seek(0, os.SEEK_END):
            file.seek(size - 1)
            content = content if file.read(1) == b"\n" else b"\n" + content
        file.write(content)


class OutputEntry(NamedTuple):
    """What the record says of one output."""

    output: dict[str, Any]
    entry: dict[str, Any]  # of its input file
    run: dict[str, Any]  # the entry of the run that made it

    @property
    def input(self) -> dict[str, Any]:
        """The path, size, time and digest of its input."""
        return dict(self.entry["input"])


def pixel_recipe(run: dict[str, Any]) -> Any:
    """Return those parts of a run's entry that decide its pixels."""
    names = "mask", "defects", "protect", "camera"
    return run.get("settings"), [(run.get(name) or {}).get("pixels_sha256") for name in names]


class Record:
    """The record in an output folder, with the entry of this `run`."""

    def __init__(self, folder: Path, run: dict[str, Any]) -> None:
        self.path = folder / NAME
        self._id, self._read_to = uuid.uuid4().hex, 0
        self.set_run(run)
        self._runs: dict[str, dict[str, Any]] = {}
        self.ends: list[dict[str, Any]] = []  # the last entry of each run that came to its end
        self._history: dict[str, list[OutputEntry]] = {}
        self._catch_up()

    def set_run(self, run: dict[str, Any]) -> None:
        """Set the entry of this run, before anything is added."""
        self.run = {"software": f"napari-unsalt {version('napari-unsalt')}", **run}
        self.recipe = pixel_recipe(json.loads(json.dumps(self.run)))

    def _catch_up(self) -> None:
        if not self.path.is_file():
            return
        with self.path.open("rb") as file:
            file.seek(self._read_to)
            for line in file:
                if line.endswith(b"\n"):  # or another run is still writing it
                    self._read_to += len(line)
                entry = {}
                with suppress(ValueError):  # a killed run may leave half a line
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
                self._runs[entry["run"]] = entry
            if entry["entry"] == "end":
                self.ends.append(entry)
            for output in entry["outputs"].values() if "input" in entry else ():
                recorded = OutputEntry(output, entry, self._runs.get(entry["run"], {}))
                self._history.setdefault(output["name"], []).append(recorded)

    def name_of(self, path: Path) -> str:
        """Return what an output is called in the record."""
        return path.relative_to(self.path.parent).as_posix()

    def about(self, path: Path) -> list[OutputEntry]:
        """Return the outputs that have had this name, the latest first."""
        self._catch_up()
        return self._history.get(self.name_of(path), [])[::-1]

    def cleaned_images(self) -> dict[str, OutputEntry]:
        """Return the latest entry of each denoised output, by its name."""
        self._catch_up()
        latest = {name: history[-1] for name, history in self._history.items()}
        return {n: m for n, m in latest.items() if m.entry["outputs"].get("denoised") is m.output}

    def outputs_with(self, image: str) -> dict[str, str]:
        """Return the names of a cleaned `image` and of the other outputs of its input, by step."""
        source = self.cleaned_images()[image].input["path"]
        entries = (history[-1].entry for history in self._history.values())
        return {
            step: output["name"]
            for entry in entries
            if entry["input"]["path"] == source
            if entry["outputs"].get("denoised", {"name": image})["name"] == image
            for step, output in entry["outputs"].items()
        }

    def reports(self) -> list[str]:
        """Return the reports that its runs have written to, from its folder."""
        self._catch_up()
        return list(dict.fromkeys(filter(None, (run.get("report") for run in self._runs.values()))))

    @property
    def has_begun(self) -> bool:
        """Whether this run has an entry."""
        self._catch_up()
        return self._id in self._runs

    def add(self, kind: str, content: dict[str, Any]) -> None:
        """Add an entry, after that of the run. Hold the record's lock for this."""
        head = {"format": FORMAT, "version": VERSION, "run": self._id}
        head["time"] = datetime.now(UTC).isoformat(timespec="seconds")
        entries = [(kind, content)] if self.has_begun else [("run", self.run), (kind, content)]
        lines = (json.dumps({**head, "entry": name, **fields}) + "\n" for name, fields in entries)
        append(self.path, "".join(lines).encode())
