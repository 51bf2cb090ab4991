"""An output folder, whose files, record, report and page are kept in step. Runs may share it."""

import logging
import time
import uuid
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple, TypeVar

from ..._base import files
from ..._base.errors import InputError
from . import identity
from .locks import locked
from .outcome import explain
from .overview import Overview
from .page import PAGE_NAME, write_page
from .paths import relative_path
from .publish import Drafts, Journal, remove_stale_drafts
from .record import Record
from .report import REPORT_NAME, Report, Results
from .upgrade import Entry

_REPORT_INTERVAL = 2.0  # the fewest seconds between two writes of the report during a run
_REPORT_SHARE = 0.02  # the most of a run's time that goes into those writes
_NEVER = -1
_Value = TypeVar("_Value")


class Snapshot(NamedTuple):
    """The state of an image and its other outputs. It changes whenever they do."""

    outputs: Mapping[str, Path]
    states: dict[Path, object]


class _Overtaken(Exception):
    """Another run has changed the outputs that were being worked on."""


class _Pace:
    """Says when a summary of the record is to be written again."""

    def __init__(self) -> None:
        self.position = _NEVER  # up to which the summary has the record's entries
        self._due = time.monotonic() + _REPORT_INTERVAL

    def is_due(self, record: Record) -> bool:
        return time.monotonic() >= self._due and record.position not in (0, self.position)

    @contextmanager
    def writing(self, record: Record) -> Iterator[None]:
        start, position, self.position = time.monotonic(), record.position, _NEVER
        try:
            yield
            # If another run has added to the record meanwhile, the summary may have that or not.
            self.position = position if position == record.position else _NEVER
        finally:
            end = time.monotonic()
            self._due = end + max(_REPORT_INTERVAL, (end - start) / _REPORT_SHARE)


class OutputFolder:
    """Publishes outputs together with their entries in the record, and writes the reports.

    `poll` is called while waiting for a lock, and may raise to cancel. The `report` gets the rows
    of the outputs and the inputs that are `in_this_run`, whichever run has made them.
    """

    def __init__(
        self,
        record: Record,
        report: Report | None,
        poll: Callable[[], object],
        in_this_run: Collection[str] = (),
    ) -> None:
        self.record, self.path = record, record.folder
        self._report, self._poll, self._in_this_run = report, poll, set(in_this_run)
        self._journal = Journal(self.path)
        self._report_pace, self._page_pace = _Pace(), _Pace()
        self._cleared: set[Path] = set()
        self._told: set[str] = set()

    @contextmanager
    def _locked(self, remove: bool = False) -> Iterator[None]:
        """Hold the record's lock, and first clear up after any holder that was killed."""
        with locked(self.record.path, self._poll, remove):
            self._journal.settle(self.record.has_publication)
            yield

    def recover(self) -> None:
        """Wait for any publication that is under way, or clear up after one that was killed."""
        if self._journal.path.exists():
            with self._locked():
                pass

    def add(self, kind: str, content: Entry) -> None:
        """Add an entry to the record."""
        with self._locked():
            self.record.add(kind, content)

    def _snapshot(self, outputs: Mapping[str, Path]) -> Snapshot:
        states: dict[Path, object] = {}
        for path in {*outputs.values(), *self.record.outputs_of(outputs["denoised"]).values()}:
            stamp = None
            with suppress(OSError):
                stamp = identity.stamp(path)
            states[path] = len(self.record.about(path)), stamp
        return Snapshot(outputs, states)

    def update(self, outputs: Mapping[str, Path], work: Callable[[Snapshot], _Value]) -> _Value:
        """Do some work on an image's `outputs`; again, if another run changes them meanwhile.

        No lock is held during the work, so runs that share the folder do not wait for each other.
        """
        while True:
            self.recover()
            before = self._snapshot(outputs)
            try:
                return work(before)
            except _Overtaken:
                continue
            except (OSError, ValueError):
                self.recover()
                if self._snapshot(outputs) == before:
                    raise

    def publish(
        self, before: Snapshot, drafts: Drafts, entry: Entry, keep: Collection[str] = ()
    ) -> dict[str, Path]:
        """Give verified drafts their names and add their file's entry: all of that, or none.

        The old files of the steps in `keep` are kept. Return their new paths.
        """
        publication = uuid.uuid4().hex
        outputs = entry["outputs"] | {
            step: {"name": self.record.name_of(path), **drafts.identities[step]}
            for step, path in drafts.outputs.items()
        }
        with self._locked():
            if self._snapshot(before.outputs) != before:
                raise _Overtaken
            moves = drafts.moves(keep)
            try:
                self._journal.begin(publication, moves.values())
                drafts.rename(moves)
                # With this line it has happened. Until then, a failure or a kill undoes it all.
                self.record.add("file", entry | {"outputs": outputs, "publication": publication})
                if any(move.aside for move in moves.values()):
                    files.flush(self.record.path)
            finally:
                self._journal.settle(self.record.has_publication)
        return {step: move.aside for step, move in moves.items() if move.aside and move.keeps_old}

    def remove_stale_drafts(self, outputs: Iterable[Path]) -> None:
        """Clear up after killed runs, once for each folder that some `outputs` lie in."""
        for folder in {self.path, *(path.parent for path in outputs)} - self._cleared:
            remove_stale_drafts(folder)
            self._cleared.add(folder)

    def add_to_report(self, image: Path) -> None:
        """Have the report list an output that an earlier run has made."""
        self._in_this_run.add(self.record.name_of(image))
        self._report_pace.position = _NEVER

    def keep_current(self, with_page: bool = False) -> None:
        """Update the report and the page during a run, at little cost even if they are long."""
        with suppress(OSError):  # `close` tries again, and tells
            if self._report and self._report_pace.is_due(self.record):
                since = self._report_pace.position
                with self._report_pace.writing(self.record):
                    if not self._append_to_report(self._report, since):
                        self._write_report(self._report, self._in_this_run)
            if with_page and self._page_pace.is_due(self.record):
                with self._page_pace.writing(self.record):
                    self._write_page(True)

    def _append_to_report(self, report: Report, position: int) -> bool:
        if (images := self.record.added_since(position)) is None:
            return False
        name = relative_path(report.path, self.path)
        ours = (image for image in images if image.run.get("report") == name)
        with locked(report.path, self._poll, remove=True):
            return report.append([row for image in ours for row in image.entry["rows"]])

    def close(self, with_page: bool) -> list[str]:
        """Bring the reports and the page up to date, and say which could not be written."""
        errors, usual = [], Report(self.path / REPORT_NAME, self.path)
        reports = [(self._report, self._in_this_run)] if self._report else []
        if usual.path.exists() and not (self._report and self._report.path == usual.path):
            reports.append((usual, set()))
        for report, also in reports:
            try:
                self._write_report(report, also)
            except OSError as error:
                errors.append(f"{report.path} could not be written. {explain(error)}")
        try:
            self._write_page(with_page)
        except OSError as error:
            errors.append(f"{PAGE_NAME} could not be written. {explain(error)}")
        return errors

    def _write_page(self, is_wanted: bool) -> None:
        if self.path.is_dir():
            with self._locked(remove=True):
                if is_wanted or (self.path / PAGE_NAME).exists():
                    write_page(Overview.of(self.record))

    def _write_report(self, report: Report, also: Collection[str]) -> None:
        name = relative_path(report.path, self.path)
        with locked(report.path, self._poll, remove=True):
            images, failures = self.record.cleaned_images(), self.record.failures()
            wanted = {
                n for n, each in images.items() if each.run.get("report") == name or n in also
            }
            wanted = {image for image in wanted if (self.path / image).exists()}
            wanted |= {n for n, each in failures.items() if each.report == name or n in also}
            rows = {image: recorded.entry["rows"] for image, recorded in images.items()}
            errors = {source: failure.error for source, failure in failures.items()}
            self._tell(report.write(Results(rows, errors), wanted))

    def _tell(self, warning: str) -> None:
        if warning and warning not in self._told:
            self._told.add(warning)
            logging.getLogger("napari_unsalt").warning("Unsalt: %s", warning)


def load_overview(folder: Path, poll: Callable[[], object]) -> Overview:
    """Read what earlier runs have left in an output folder."""
    record = Record(folder)
    if not (record.path.is_file() or record.failures()):
        raise InputError(
            f"{folder} has no {record.path.name}. Choose the output folder of a batch."
        )
    OutputFolder(record, None, poll).recover()
    return Overview.of(record)
