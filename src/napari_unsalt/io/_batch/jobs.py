"""Doing the jobs of a batch, so that nothing is lost whatever happens on the way."""

import filecmp
import os
import shutil
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..._base import files
from ...core._errors import InputError
from .._formats import format_of
from .._formats.image import Document
from . import earlier
from .experiment import Experiment
from .one_file import draft_file
from .options import Options
from .outcome import Outcome, explain
from .plan import Job, Plan
from .record import Record, turn
from .report import Report
from .sources import Companions

_EXISTS = "Its output exists; overwrite to replace it."


@dataclass
class Batch:
    """What the jobs of a run share."""

    plan: Plan
    options: Options
    experiment: Experiment
    overwrite: bool
    record: Record
    report: Report | None
    client: Any
    progress: Callable[[float], None]
    carried: set[Path] = field(default_factory=set)  # the companions that have been seen to
    _companions: Companions = field(default_factory=Companions)

    def attempt(self, job: Job) -> Outcome:
        """Do one job; its failure is an outcome."""
        try:
            if job.problem:
                raise InputError(job.problem)
            return self._do(job)
        except Exception as error:
            message = explain(error)
        try:
            if self.report and not job.problem:
                with turn(self.report.path.parent):
                    self.report.add(job.name, "", [], message)
        except OSError:
            message += " The report could not be written either."
        return Outcome(job.name, "failed", message)

    def _do(self, job: Job) -> Outcome:
        there = [step for step, path in job.outputs.items() if os.path.lexists(path)]
        todo, limits = dict(job.outputs), self.options.limits
        if "denoised" in there and not self.overwrite:
            doubts = earlier.doubts_about(job, self.record, limits)
            if not (todo := {step: path for step, path in todo.items() if step not in there}):
                return Outcome(job.name, "skipped", _EXISTS, doubts + self._carry(job))
            if doubts and self.record.about(job.outputs["denoised"]):
                raise InputError(f"Its {' and '.join(todo)} would not match. {doubts[0]}")
        elif not self.overwrite or self.plan.output_among_inputs:
            self._check_ours(job, [job.outputs[step] for step in there])
        return self._clean(job, todo, there)

    def _check_ours(self, job: Job, paths: list[Path]) -> None:
        name = self.record.name_of(job.outputs["denoised"])
        is_reported = bool(paths and self.report and self.report.has(job.name, name))
        for path in paths:
            if is_reported and not self.record.about(path) and not job.outputs["denoised"].exists():
                continue  # of release 0.1, whose image has been removed to be made again
            if not earlier.is_ours(path, self.record, is_reported, job, self.options.limits):
                raise InputError(
                    f"{path} exists, and is not as Unsalt wrote it: it may be raw data. Move that "
                    "file, or choose an output folder apart from the inputs."
                )

    def _clean(self, job: Job, todo: dict[str, Path], there: list[str]) -> Outcome:
        drafts = {step: files.draft_for(path) for step, path in todo.items()}
        names = {step: self.record.name_of(path) for step, path in job.outputs.items()}
        try:
            kind = format_of(job.source)
            done = draft_file(
                job.source, kind, drafts, self.options, self.experiment, self.client, self.progress
            )
            warnings = done.document.warnings
            warnings += self._carry(job, done.document)
            with turn(self.record.path.parent):
                fresh = [path for step, path in todo.items() if step not in there]
                if not self.overwrite and all(map(os.path.lexists, todo.values())) and fresh:
                    doubts = earlier.doubts_about(job, self.record, self.options.limits)
                    return Outcome(job.name, "skipped", "Another run has just made it.", doubts)
                # The books come first: a rerun would skip this file, and never mend a gap in them.
                self.record.add("file", done.entry(names))
                if self.report and "denoised" in todo:
                    warnings += self.report.add(job.name, names["denoised"], done.channels)
                for step in reversed(todo):
                    files.publish(drafts[step], todo[step], self.overwrite or step in there)
        finally:
            for draft in drafts.values():
                files.discard(draft)
        return Outcome(job.name, "done", str(done.findings), warnings, done.channels)

    def _carry(self, job: Job, document: Document | None = None) -> list[str]:
        """Copy the files that travel with an image; return any warnings."""
        target, warnings = job.outputs["denoised"], []
        if target.name != job.source.name and document and document.is_linked:
            warnings.append("It is one file of a linked set, such as an OME set. Keep its name.")
        if not target.name.startswith(job.source.stem + "."):
            return warnings
        for name in {*self._companions.of(job.source), *(document.companions if document else ())}:
            source, copy = job.source.with_name(name), target.with_name(name)
            if source in self.carried or self.plan.protected.covers(copy):
                continue
            self.carried.add(source)
            if copy.is_file() and filecmp.cmp(source, copy, shallow=False):
                continue
            if os.path.lexists(copy) and (self.plan.output_among_inputs or not self.overwrite):
                warnings.append(f"Its companion {name} was not copied: another stands there.")
                continue
            draft = files.draft_for(copy)
            try:
                shutil.copyfile(source, draft)
                files.publish(draft, copy, overwrite=True)
            finally:
                files.discard(draft)
        return warnings
