"""Cleaning many files: from the arguments to the plan, its jobs and the books."""

import os
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..._base.findings import Findings
from ..._base.layout import Axis, checked_axis
from ..._base.settings import Settings
from ..._base.threads import thread_count
from ..._model.pipeline import OUTPUTS
from ..._run.methods import methods_sentence
from ...core._errors import InputError
from .._formats.limits import Limits
from .._masks import load_mask
from . import identity
from .axes import checked_letters
from .clean import Options
from .cluster import connect
from .darks import with_darks
from .drafts import sweep
from .jobs import Batch
from .outcome import Outcome, Outcomes
from .plan import Plan, names_one_file, plan
from .record import Record, turn
from .report import Report
from .sources import count_by_kind

StrPath = str | os.PathLike[str]
REPORT_NAME = "unsalt-report.csv"
STEPS = *OUTPUTS, "changes"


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
) -> Outcomes:
    """Clean files, folders and globs, as the ``unsalt`` command does.

    `output` is a folder, or a file's name for a single input. `extras` may hold "mask",
    "cartoon", "texture" and "changes". `mask` and `defects` are arrays or the names of files, and
    so is `darks`, a stack whose defects are mapped, added and saved to `save_defects`. Saved
    settings fit here too: their `channel_axis` links the channels, and names them in a file that
    does not.
    `progress` is given the share that is done, and may raise to cancel; `finished` is given
    each outcome. A file that fails does not stop the rest: see the outcomes.
    """
    names = [inputs] if isinstance(inputs, str | os.PathLike) else list(inputs)
    wanted, output = {"denoised", *extras}, Path(output).expanduser()
    if unknown := wanted - {*STEPS}:
        raise InputError(f"There is no output {unknown.pop()!r}. Use {', '.join(STEPS[1:])}.")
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
    steps = [step for step in STEPS if step in wanted]
    todo = plan([os.fspath(name) for name in names], output, steps, also_read)
    single = names_one_file(output)
    folder = output.parent if single else output
    sheet = _report(folder / REPORT_NAME if report is None and not single else report, todo)
    if darks is not None:
        saved = None if save_defects is None else Path(save_defects)
        if saved and _is_image(saved, todo):
            raise InputError(f"{saved} would overwrite an image. Save the map under another name.")
        options = replace(options, defects=with_darks(options, darks, saved, overwrite))
    record = Record(folder, _described(options, mask, defects, darks))
    written = (path for job in todo.jobs for path in job.outputs.values())
    for place in {path.parent for path in (*written, *([sheet.path] if sheet else []))}:
        sweep(place)

    outcomes = Outcomes()

    def report_progress(share: float) -> None:
        try:
            if progress:
                progress((len(outcomes) + share) / len(todo.jobs))
        except Exception as error:
            raise _Interrupted from error

    try:
        with connect(scheduler) as client:
            batch = Batch(todo, options, overwrite, record, sheet, client, report_progress)
            for job in todo.jobs:
                report_progress(0)
                outcomes.append(batch.attempt(job))
                if finished:
                    finished(outcomes[-1])
            report_progress(0)
    except _Interrupted as stop:
        raise (stop.__cause__ or stop) from None
    finally:
        if sheet and sheet.path.parent.is_dir():
            with suppress(OSError), turn(sheet.path.parent):  # its rows are there all the same
                sheet.tidy()
    _conclude(outcomes, batch, also_read)
    return outcomes


def _is_image(path: Path, todo: Plan) -> bool:
    return todo.protected.covers(path) or any(path in job.outputs.values() for job in todo.jobs)


def _report(path: StrPath | None, todo: Plan) -> Report | None:
    if path is None:
        return None
    if Path(path).suffix.lower() != ".csv":
        raise InputError(f"The report is a CSV file. Give a name that ends in .csv, not {path}.")
    report = Report(Path(path))
    if _is_image(report.path, todo):
        raise InputError(
            f"{report.path} would overwrite an image. Choose another output or report."
        )
    return report


def _described(options: Options, mask: Any, defects: Any, darks: Any) -> dict[str, Any]:
    """Return a run's entry in the record. The map includes that of any dark frames."""
    entry = {"settings": options.settings.as_dict() | options.axis_arguments}
    for name, given in (("mask", mask), ("defects", defects)):
        if (marks := getattr(options, name)) is not None:
            entry[name] = identity.of_marks(given, marks)
    return entry | ({} if darks is None else {"darks": identity.of_file(darks)})


def _conclude(outcomes: Outcomes, batch: Batch, also_read: list[Path]) -> None:
    """Say what was passed over and what was done, in the record too."""
    used = batch.carried | {Path(os.path.abspath(path)) for path in also_read}
    others = count_by_kind(sorted(batch.plan.others - used))
    there = (batch.record.path.parent / name for name in batch.plan.unsearched)
    others["in the output folder"] = sum(not batch.record.about(path) for path in there)
    outcomes.passed_over = dict((+others).most_common())
    if not batch.record.has_begun:
        return
    found = sum((c.findings for outcome in outcomes for c in outcome.channels), Findings())
    is_all = all(outcome.status != "skipped" for outcome in outcomes)
    given = {"given": batch.options.mask, "defects": batch.options.defects}
    marks = [name for name, own in given.items() if own is not None]
    outcomes.methods = methods_sentence(
        batch.options.settings, batch.options.axis_arguments, marks, found if is_all else None
    )
    with suppress(OSError), turn(batch.record.path.parent):
        batch.record.add("end", {"outcome": outcomes.tally, "methods": outcomes.methods})
