"""Writing to the record and the report of a run, which other runs may share."""

import logging
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from typing import Any

from ..._base.words import counted
from .locks import locked
from .plan import Job
from .record import Record, relative_path
from .report import REPORT_NAME, Report, Row, rows_in_record


@dataclass(frozen=True)
class RunLog:
    """The record and the report of a run, which are kept in step. Lock the record first."""

    record: Record
    report: Report | None
    poll: Callable[[], object]  # called while waiting for a lock; it may raise to cancel

    def lock_record(self) -> AbstractContextManager[None]:
        """Keep other runs from adding to the record, and from publishing outputs beside it."""
        return locked(self.record.path, self.poll)

    def add_to_report(self, rows: Sequence[Row]) -> list[str]:
        """Add the rows of one input, and return any warnings."""
        if self.report is None:
            return []
        with locked(self.report.path, self.poll):
            return self.report.add(rows)

    def restore_report(self, jobs: Sequence[Job]) -> None:
        """Give a report that is missing, empty or cut short its rows again, from the record."""
        if self.report is None or not (self.record.path.exists() or self.report.path.exists()):
            return
        folder = self.record.path.parent
        report_name = relative_path(self.report.path, folder)
        in_this_run = {job.outputs.get("denoised") for job in jobs}
        recorded = []
        for name, recorded_entry in self.record.cleaned_images().items():
            belongs = (
                recorded_entry.run.get("report", REPORT_NAME) == report_name
                or folder / name in in_this_run
            )
            if belongs and (folder / name).exists():
                with suppress(KeyError, TypeError):  # an entry that has been edited
                    recorded.append(rows_in_record(recorded_entry.entry))
        with suppress(OSError), locked(self.report.path, self.poll):  # each job reports the failure
            if count := self.report.restore(recorded, [job.name for job in jobs]):
                logging.getLogger("napari_unsalt").warning(
                    "Unsalt: %s lacked the rows of %s. They are restored from the record.",
                    self.report.path,
                    counted(count, "file"),
                )

    def close(self, end: dict[str, Any] | None) -> None:
        """Record the `end` of a run that has one, tidy the report, and remove the lock files."""
        if self.record.path.parent.is_dir():
            with suppress(OSError), locked(self.record.path, self.poll, remove=True):
                if end:
                    self.record.add("end", end)
        if self.report and self.report.path.parent.is_dir():
            # If this fails, the report still has all its rows.
            with suppress(OSError), locked(self.report.path, self.poll, remove=True):
                self.report.tidy()
