"""Doing the jobs of a batch, so that nothing is lost whatever happens on the way."""

import filecmp
import os
import shutil
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..._base import files
from ...core._errors import InputError
from .._formats import format_of
from .._formats.image import Document
from . import existing
from .clean import RunContext
from .examples import Examples
from .experiment import Experiment
from .one_file import draft_file
from .options import Options
from .outcome import Outcome, explain
from .plan import Job, Plan
from .record import relative_path
from .report import failure_row, rows_for
from .run_log import RunLog
from .sources import Companions

if TYPE_CHECKING:
    from distributed import Client

_EXISTS = "Its output already exists. Use --overwrite to replace it."


@dataclass
class Batch:
    """What the jobs of a run share."""

    plan: Plan
    options: Options
    experiment: Experiment
    overwrite: bool
    log: RunLog
    client: "Client | None"
    progress: Callable[[float], None]
    handled_companions: set[Path] = field(default_factory=set)
    _examples: Examples = field(default_factory=Examples)  # of the files so far
    _companions: Companions = field(default_factory=Companions)

    def attempt(self, job: Job) -> Outcome:
        """Do one job; its failure is an outcome."""
        try:
            if job.problem:
                raise InputError(job.problem)
            _check_letter_case(job)
            return self._run_job(job)
        except Exception as error:
            message = explain(error)
        try:
            if not job.problem:
                self.log.add_to_report([failure_row(job.name, message)])
        except OSError:
            message += " The report could not be written either."
        return Outcome(job.name, "failed", message)

    def _run_job(self, job: Job) -> Outcome:
        present = [step for step, path in job.outputs.items() if os.path.lexists(path)]
        record, limits = self.log.record, self.options.limits
        if "denoised" not in present or self.overwrite:
            if not self.overwrite or self.plan.output_among_inputs:
                self._check_ours(job, [job.outputs[step] for step in present])
            return self._clean(job, dict(job.outputs), present)
        problems = existing.problems_with(job, record, limits)
        extras = [step for step in present if step != "denoised"]
        changed = [step for step in extras if existing.has_changed(job.outputs[step], record)]
        todo = {s: path for s, path in job.outputs.items() if s not in present or s in changed}
        if not todo:
            return Outcome(job.name, "skipped", _EXISTS, problems + self._copy_companions(job))
        history = record.about(job.outputs["denoised"])
        if history and "review" in history[0].entry:
            problems.append("Its output was edited in a review. Use --overwrite to start again.")
        if problems and history:
            raise InputError(f"Its {' and '.join(todo)} would not match. {problems[0]}")
        if self.plan.output_among_inputs:
            self._check_ours(job, [job.outputs[step] for step in changed])
        warnings = [existing.set_aside(job.outputs[step]) for step in changed]
        outcome = self._clean(job, todo, [step for step in present if step not in changed])
        outcome.warnings.extend(warnings)
        return outcome

    def _check_ours(self, job: Job, paths: list[Path]) -> None:
        record, report = self.log.record, self.log.report
        name = record.name_of(job.outputs["denoised"])
        is_reported = bool(paths and report and report.has(job.name, name))
        for path in paths:
            if is_reported and not record.about(path) and not job.outputs["denoised"].exists():
                continue  # from release 0.1; the user has removed the image to have it made again
            if not existing.is_ours(path, record, is_reported, job, self.options.limits):
                raise InputError(
                    f"{path} exists, and is not an unchanged output: it may be raw data. Move that "
                    "file, or choose an output folder apart from the inputs."
                )

    def _clean(self, job: Job, todo: dict[str, Path], present: list[str]) -> Outcome:
        record = self.log.record
        drafts = {step: files.draft_for(path) for step, path in todo.items()}
        names = {step: record.name_of(path) for step, path in job.outputs.items()}
        try:
            kind, examples = format_of(job.source), Examples(self._examples)
            run = RunContext(self.options, self.experiment, self.client)
            done = draft_file(job.source, kind, drafts, examples, run, self.progress)
            warnings = done.document.warnings
            warnings += self._copy_companions(job, done.document)
            rows = rows_for(job.name, names["denoised"], done.channels)
            entry: dict[str, Any] = (
                done.entry(names) | {"name": job.name, "rows": rows} | examples.entry()
            )
            entry["input"]["from_output"] = relative_path(job.source, record.path.parent)
            with self.log.lock_record():
                fresh = [path for step, path in todo.items() if step not in present]
                if not self.overwrite and all(map(os.path.lexists, fresh)) and fresh:
                    problems = existing.problems_with(job, record, self.options.limits)
                    return Outcome(job.name, "skipped", "Another run has just made it.", problems)
                # The record comes first: a rerun would not know an output that has no entry.
                record.add("file", entry)
                if "denoised" in todo:
                    warnings += self.log.add_to_report(rows)
                for step in reversed(todo):
                    files.publish(drafts[step], todo[step], self.overwrite or step in present)
        finally:
            for draft in drafts.values():
                files.discard(draft)
        self._examples = examples
        return Outcome(job.name, "done", str(done.findings), warnings, done.channels)

    def _copy_companions(self, job: Job, document: Document | None = None) -> list[str]:
        """Copy the companion files of an image, and return any warnings."""
        target, warnings = job.outputs["denoised"], []
        if target.name != job.source.name and document and document.is_linked:
            warnings.append("It is one file of a linked set, such as an OME set. Keep its name.")
        if not target.name.startswith(job.source.stem + "."):
            return warnings
        named = [Path(name) for name in document.companions] if document else []
        levels = max(job.name.count("/"), 1)  # up to the input's folder, and at least one
        for relative in {*self._companions.of(job.source, levels), *named}:
            source = Path(os.path.normpath(job.source.parent / relative))
            copy = Path(os.path.normpath(target.absolute().parent / relative))
            if source in self.handled_companions or self.plan.protected.covers(copy):
                continue
            self.handled_companions.add(source)
            if not copy.is_relative_to(os.path.abspath(self.log.record.path.parent)):
                warnings.append(
                    f"Its index {source} was not copied, as it lies outside the input. To keep "
                    f"it, clean the folder {source.parent} as a whole."
                )
            elif not os.path.lexists(copy):
                _copy(source, copy)
            elif copy.is_file() and filecmp.cmp(source, copy, shallow=False):
                continue
            elif self.overwrite and not self.plan.output_among_inputs:
                _copy(source, copy)
            else:
                warnings.append(
                    f"Its companion {source.name} was not copied, as {copy} exists and differs. "
                    "Move that file to have it copied."
                )
        return warnings


def _copy(source: Path, copy: Path) -> None:
    draft = files.draft_for(copy)
    try:
        shutil.copyfile(source, draft)
        files.publish(draft, copy, overwrite=True)
    finally:
        files.discard(draft)


def _check_letter_case(job: Job) -> None:
    """Refuse a job whose output is an earlier job's, on a drive that ignores letter case."""
    for path, earlier_path in job.near_namesakes:
        if path.exists() and earlier_path.exists() and path.samefile(earlier_path):
            raise InputError(
                f"Its output {path} is the same file as {earlier_path}, which is another input's: "
                "this drive does not tell such names apart. Rename one of the two inputs."
            )
