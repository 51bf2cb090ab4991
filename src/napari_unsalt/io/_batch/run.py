"""Cleaning many files, so that nothing is lost whatever happens on the way."""

import errno
import os
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

from ..._base import files
from ..._base.findings import Findings
from ..._base.layout import Axis, checked_axis
from ..._base.settings import Settings
from ..._base.threads import thread_count
from ..._run.pipeline import OUTPUTS
from ...core._errors import InputError
from .._formats import open_document
from .._formats.image import Limits
from .._masks import load_mask
from .axes import checked_letters
from .clean import Channel, Options, clean_image
from .cluster import connect
from .darks import with_darks
from .drafts import flushing, sweep
from .plan import Job, names_one_file, plan
from .report import Report

StrPath = str | os.PathLike[str]
REPORT_NAME = "unsalt-report.csv"


@dataclass(frozen=True)
class Outcome:
    """What became of one input; ``str()`` of it is a line for the user."""

    name: str
    status: Literal["done", "skipped", "failed"]
    message: str
    warnings: list[str] = field(default_factory=list)
    channels: list[Channel] = field(default_factory=list)

    def __str__(self) -> str:
        return f"{self.name}: {'' if self.status == 'done' else self.status + '. '}{self.message}"


def tally(outcomes: list[Outcome]) -> str:
    """Say how a batch went, such as "12 done, 1 failed"."""
    statuses = [outcome.status for outcome in outcomes]
    return ", ".join(
        f"{statuses.count(s)} {s}" for s in ("done", "skipped", "failed") if s in statuses
    )


def _loaded(marks: Any) -> Any:
    return load_mask(marks) if isinstance(marks, str | os.PathLike) else marks


class _Interrupted(BaseException):
    """Carries a listener's exception past the handling of a file's own errors."""


def clean_files(
    inputs: StrPath | Iterable[StrPath],
    output: StrPath,
    *,
    extras: Iterable[str] = (),
    overwrite: bool = False,
    report: StrPath | None = None,
    axes: str | None = None,
    link_channels: bool = False,
    channel_axis: Axis = None,
    frame_axis: Axis = None,
    mask: Any = None,
    defects: Any = None,
    darks: Any = None,
    save_defects: StrPath | None = None,
    scheduler: str | None = None,
    max_plane_megapixels: float = Limits.plane_megapixels,
    max_gigabytes: float = Limits.gigabytes,
    progress: Callable[[float], object] | None = None,
    finished: Callable[[Outcome], object] | None = None,
    **settings: Any,
) -> list[Outcome]:
    """Clean files, folders and globs, as the ``unsalt`` command does.

    `output` is a folder, or a file's name for a single input. `extras` may hold "mask",
    "cartoon" and "texture". `mask` and `defects` are arrays or the names of files, and so is
    `darks`, a stack whose defects are mapped, added and saved to `save_defects`. Saved settings fit
    here too: their `channel_axis` links the channels, and names them in a file that does not.
    `progress` is given the share that is done, and may raise to cancel; `finished` is given
    each outcome. A file that fails does not stop the rest: see the outcomes.
    """
    names = [inputs] if isinstance(inputs, str | os.PathLike) else list(inputs)
    wanted, output = {"denoised", *extras}, Path(output).expanduser()
    if unknown := wanted - {*OUTPUTS}:
        raise InputError(f"There is no output {unknown.pop()!r}. Use mask, cartoon or texture.")
    if not (max_plane_megapixels > 0 and max_gigabytes > 0):
        raise InputError("A limit on the size of files must be above 0.")
    thread_count()  # a wrong UNSALT_THREADS is no fault of any file
    also_read = [Path(one) for one in (mask, defects, darks) if isinstance(one, str | os.PathLike)]
    if save_defects is not None and darks is None:
        raise InputError("There is no map of defects to save. Give dark frames (--darks) too.")
    options = Options(
        Settings.of(**settings),
        checked_axis(channel_axis),
        link_channels,
        None if axes is None else checked_letters(axes),
        _loaded(mask),
        Limits(max_plane_megapixels, max_gigabytes),
        checked_axis(frame_axis, "frame_axis"),
        _loaded(defects),
    )
    steps = [step for step in OUTPUTS if step in wanted]
    jobs, protected = plan([os.fspath(name) for name in names], output, steps, also_read)
    single = names_one_file(output)
    folder = output.parent if single else output
    if report is None and not single:
        report = folder / REPORT_NAME
    if report is not None and Path(report).suffix.lower() != ".csv":
        raise InputError(f"The report is a CSV file. Give a name that ends in .csv, not {report}.")
    sheet = None if report is None else Report(Path(report))
    if sheet and (
        protected.covers(sheet.path) or any(sheet.path in j.outputs.values() for j in jobs)
    ):
        raise InputError(f"{sheet.path} would overwrite an image. Choose another output or report.")
    if darks is not None:
        saved = None if save_defects is None else Path(save_defects)
        if saved and (protected.covers(saved) or any(saved in j.outputs.values() for j in jobs)):
            raise InputError(f"{saved} would overwrite an image. Save the map under another name.")
        options = replace(options, defects=with_darks(options, darks, saved, overwrite))
    written = [
        *(path for job in jobs for path in job.outputs.values()),
        *([sheet.path] if sheet else []),
    ]
    for place in {path.parent for path in written}:
        sweep(place)

    outcomes: list[Outcome] = []

    def report_progress(share: float) -> None:
        try:
            if progress:
                progress((len(outcomes) + share) / len(jobs))
        except Exception as error:
            raise _Interrupted from error

    try:
        with connect(scheduler) as client:
            batch = _Batch(options, overwrite, folder, sheet, client, report_progress)
            for job in jobs:
                report_progress(0)
                outcomes.append(batch.attempt(job))
                if finished:
                    finished(outcomes[-1])
            report_progress(0)
    except _Interrupted as stop:
        raise (stop.__cause__ or stop) from None
    return outcomes


@dataclass(frozen=True)
class _Batch:
    options: Options
    overwrite: bool
    folder: Path
    report: Report | None
    client: Any
    progress: Callable[[float], None]

    def attempt(self, job: Job) -> Outcome:
        try:
            if job.problem:
                raise InputError(job.problem)
            todo = {
                s: p for s, p in job.outputs.items() if self.overwrite or not os.path.lexists(p)
            }
            if not todo:
                return Outcome(job.name, "skipped", "Its output exists; overwrite to replace it.")
            return self._clean(job, todo)
        except Exception as error:  # decoders raise all kinds
            message = _explain(error)
        try:
            if self.report and not job.problem:
                self.report.record(job.name, "", [], message)
        except OSError:
            message += " The report could not be written either."
        return Outcome(job.name, "failed", message)

    def _clean(self, job: Job, todo: dict[str, Path]) -> Outcome:
        document = open_document(job.source, self.options.limits)
        drafts = {step: files.draft_for(path) for step, path in todo.items()}
        target = job.outputs["denoised"]
        target.parent.mkdir(parents=True, exist_ok=True)
        channels: list[Channel] = []
        try:
            with flushing(drafts.values()), ExitStack() as stack:
                writers = {s: stack.enter_context(document.writer(p, s)) for s, p in drafts.items()}
                for number, image in enumerate(document.images):

                    def progress(share: float, done: int = number) -> None:
                        self.progress((done + share) / len(document.images))

                    done, idle = clean_image(
                        image, number, writers, self.options, self.client, progress
                    )
                    channels += done
                    document.warnings += [text for text in idle if text not in document.warnings]
            # The report comes first: a rerun would skip this file, and never mend a gap in it.
            if self.report and "denoised" in todo:
                self.report.record(job.name, target.relative_to(self.folder).as_posix(), channels)
            for step in reversed(todo):
                files.publish(drafts[step], todo[step], self.overwrite)
        finally:
            for draft in drafts.values():
                files.discard(draft)
        found = sum((channel.findings for channel in channels), Findings())
        return Outcome(job.name, "done", str(found), document.warnings, channels)


def _explain(error: Exception) -> str:
    cause = error.__cause__ if isinstance(error.__cause__, OSError) else error
    if isinstance(cause, OSError) and cause.errno in (errno.ENOSPC, errno.EFBIG, errno.EDQUOT):
        return "The disk is full, or the file too large for it. Make room, and run again."
    if isinstance(error, MemoryError):
        return "There is not enough memory for its planes. Use fewer threads, or a larger computer."
    if isinstance(error, OSError) and error.strerror:
        return f"{error.strerror}: {error.filename}. Check the path and its permissions."
    if isinstance(error, InputError):
        return str(error)
    return f"{type(error).__name__}: {error}. Check that the file is whole and the disk has room."
