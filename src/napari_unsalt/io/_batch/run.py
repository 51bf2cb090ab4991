"""Cleaning many files: from the arguments to the plan, its jobs and their outcomes."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ..._api.camera import Camera
from ..._base.checks import names_in
from ..._base.errors import InputError
from ..._base.layout import Axis, checked_axis
from ..._base.settings import Settings
from ..._base.threads import thread_count
from ..._core.pipeline import OUTPUTS
from .._coordinates import Coordinates
from .._formats.limits import Limits
from .._masks import load_map, load_mask
from . import identity
from .axes import checked_letters
from .calibration import save_calibration, with_camera
from .clean import RunContext
from .cluster import connect
from .darks import StrPath, files_in
from .dataset.dataset import Dataset
from .dataset.growing import GrowingDataset
from .jobs import Batch, camera_entries
from .options import Options
from .outcome import Outcome, Outcomes
from .output_folder import OutputFolder
from .paths import relative_path
from .plan import Inputs, Plan, names_one_file
from .record import Record
from .report import REPORT_NAME, Report
from .sources import count_by_kind
from .stored import methods_of
from .watch import Watcher, first_plan

STEPS = *OUTPUTS, "changes"


class _Interrupted(BaseException):
    """Carries a listener's exception past the handling of a file's own errors."""


@contextmanager
def _passing_on_interruptions() -> Iterator[None]:
    try:
        yield
    except _Interrupted as stop:
        raise (stop.__cause__ or stop) from None


def clean_files(
    inputs: StrPath | Iterable[StrPath],
    output: StrPath,
    *,
    extras: Iterable[str] = (),
    overwrite: bool = False,
    convert: bool = False,
    report: StrPath | None = None,
    axes: str | None = None,
    link_channels: bool = False,
    channel_axis: Axis = None,
    frame_axis: Axis = None,
    mask: Any = None,
    defects: Any = None,
    protect: Any = None,
    darks: Any = None,
    save_defects: StrPath | None = None,
    camera: Camera | StrPath | None = None,
    origin: tuple[int, int] | None = None,
    binning: int | None = None,
    save_camera: StrPath | None = None,
    each_file_alone: bool = False,
    watch: bool = False,
    scheduler: str | None = None,
    max_plane_megapixels: float = Limits.plane_megapixels,
    max_gigabytes: float = Limits.gigabytes,
    progress: Callable[[float], object] | None = None,
    finished: Callable[[Outcome], object] | None = None,
    **settings: Any,
) -> Outcomes:
    """Clean files, folders and globs, as the ``unsalt`` command does.

    Inputs are never changed. Outputs that are whole and up to date are skipped, so a second call
    carries on where an interrupted one stopped. A file that fails does not stop the others.

    Parameters
    ----------
    inputs : path, or list of paths
        Files, folders (with their subfolders) or patterns such as ``"plate/*.tif"``.
    output : path
        The folder for the cleaned files, or a file name if there is one input.
    extras : list of {"mask", "cartoon", "texture", "changes"}
        More outputs to write beside each cleaned file.
    overwrite : bool
        Whether to replace outputs that already exist.
    convert : bool
        Whether ND2, LIF and MCD files become OME-TIFF. By default they come back as themselves.
    report : path, optional
        The CSV report. By default it is ``unsalt-report.csv`` in the output folder.
    axes : str, optional
        Overrides the files' axes, with one letter for each, such as "TCYX".
    link_channels : bool
        Whether similar channels help to rebuild each other. RGB colours always do.
    channel_axis : int or str, optional
        As in saved settings. It links the channels, and names their axis if a file does not.
    frame_axis : int or str, optional
        "T", "Z", a number, or "none". By default it is T, else Z, else the last axis before the
        planes.
    mask, defects, protect : array or path, optional
        As in `denoise`, or files that hold them. `defects` may be a text file of coordinates.
    darks : array, path, or list of paths, optional
        Dark frames to calibrate the camera with, as in `calibrate`.
    save_defects : path, optional
        Where to save a map of the defects in the `darks`.
    camera : Camera or path, optional
        A calibrated camera. Without it or `darks`, the camera is learned from the inputs.
    origin, binning : optional
        As in `denoise`.
    save_camera : path, optional
        Where to save the camera, for later runs.
    each_file_alone : bool
        If true, no camera is learned, and numbered files are not treated as frames of one movie.
    watch : bool
        Whether to go on, and clean files as they arrive. The call then ends only by an exception:
        Ctrl-C, or one that `progress` or `finished` raises.
    scheduler : str, optional
        The address of a dask.distributed cluster to run on.
    max_plane_megapixels, max_gigabytes : float
        Larger files are refused, since a damaged header can claim any size.
    progress : callable, optional
        Called often with the share that is done. It may raise to cancel.
    finished : callable, optional
        Called with the `Outcome` of each file.
    **settings
        Those of `denoise`, such as `noise` and `sensitivity`.

    Returns
    -------
    Outcomes
        A list with the `Outcome` of each input.

    Raises
    ------
    InputError
        If the arguments are wrong. Nothing has been cleaned then.
    """
    names = [inputs] if isinstance(inputs, str | os.PathLike) else list(inputs)
    wanted, output = {"denoised", *extras}, Path(output).expanduser()
    if unknown := wanted - {*STEPS}:
        raise InputError(f"There is no output {unknown.pop()!r}. Use {', '.join(STEPS[1:])}.")
    if not (max_plane_megapixels > 0 and max_gigabytes > 0):
        raise InputError("max_plane_megapixels and max_gigabytes must be above 0.")
    thread_count()  # raise for a wrong UNSALT_THREADS now, not once for each file
    marks = {"mask": mask, "defects": defects, "protect": protect}
    also_read = [Path(name) for given in (*marks.values(), camera) for name in names_in(given)]
    also_read += files_in(names_in(darks))
    if camera is not None and darks is not None:
        raise InputError("Both dark frames and a camera were given. Give only one of them.")
    if save_defects is not None and darks is None:
        raise InputError("There is no map of defects to save. Give dark frames (--darks) too.")
    options = Options(
        Settings.of(**settings),
        checked_axis(channel_axis),
        link_channels,
        None if axes is None else checked_letters(axes),
        load_mask(mask) if names_in(mask) else mask,
        Limits(max_plane_megapixels, max_gigabytes),
        checked_axis(frame_axis, "frame_axis"),
        load_map(Path(defects)) if names_in(defects) else defects,
        each_file_alone=bool(each_file_alone),
        protect=load_mask(protect) if names_in(protect) else protect,
    )
    steps = [step for step in STEPS if step in wanted]
    places = Inputs([os.fspath(name) for name in names], output, steps, also_read, bool(convert))
    if watch and save_camera is not None and camera is None and darks is None:
        raise InputError(
            "A watch goes on learning, so it has no one camera to save. Give dark frames "
            "(--darks), or leave --save-camera out."
        )
    work_plan = first_plan(places) if watch else places.plan_all()
    single = names_one_file(output)
    folder = output.parent if single else output
    if report is None and not single:
        report = folder / REPORT_NAME
    csv_report = _report(report, folder, work_plan)
    outcomes = Outcomes()

    def report_progress(share: float) -> None:
        try:
            if progress:
                progress((len(outcomes) + share) / max(len(work_plan.jobs), 1))
        except Exception as error:
            raise _Interrupted from error

    def tick(_: float = 0) -> None:
        report_progress(0)

    for saved in map(Path, filter(None, (save_defects, save_camera))):
        if _is_image(saved, work_plan):
            raise InputError(f"{saved} would overwrite an image. Save it under another name.")
    with _passing_on_interruptions():
        options = with_camera(options, camera, darks, origin, binning, tick)
        sources = [job.source for job in work_plan.jobs if not job.problem]
        dataset = GrowingDataset(options, tick) if watch else Dataset(sources, options, tick)
        outcomes.cameras = save_calibration(options, dataset, save_defects, save_camera, overwrite)
    described = _run_entry(options, marks, darks, camera)
    described["report"] = relative_path(csv_report.path, folder) if csv_report else None
    record = Record(folder, described)
    images = [record.name_of(job.outputs["denoised"]) for job in work_plan.jobs if job.outputs]
    in_this_run = {*images, *(job.name for job in work_plan.jobs)}
    destination = OutputFolder(record, csv_report, tick, in_this_run)
    destination.remove_stale_drafts(work_plan.outputs)

    with _passing_on_interruptions(), connect(scheduler) as cluster:
        run = RunContext(options, dataset, cluster)
        if watch:
            Watcher(places, run, destination, overwrite, tick, finished).run()
        batch = Batch(work_plan, run, destination, overwrite, report_progress)
        try:
            for job in work_plan.jobs:
                report_progress(0)
                outcomes.append(batch.attempt(job))
                destination.keep_current()
                if finished:
                    finished(outcomes[-1])
            report_progress(0)
            used = batch.companions.handled | {Path(os.path.abspath(path)) for path in also_read}
            outcomes.passed_over = _passed_over(work_plan, record, used)
            _conclude(outcomes, work_plan, run, destination)
        finally:
            if work_plan.has_work:
                outcomes.errors += destination.close(with_page=not single)
    return outcomes


def _passed_over(work_plan: Plan, record: Record, used: set[Path]) -> dict[str, int]:
    """Count the files among the inputs that were neither cleaned nor `used`, by kind."""
    others = count_by_kind(sorted(work_plan.others - used))
    unsearched = (record.folder / name for name in work_plan.unsearched)
    others["in the output folder"] = sum(not record.about(path) for path in unsearched)
    return dict((+others).most_common())


def _conclude(outcomes: Outcomes, work_plan: Plan, run: RunContext, folder: OutputFolder) -> None:
    """Say what the outputs are as a whole, whichever run has made them, and record that."""
    recorded, camera = folder.record.cleaned_images(), run.options.camera
    images = [
        recorded[folder.record.name_of(job.outputs["denoised"])]
        for job, outcome in zip(work_plan.jobs, outcomes, strict=True)
        if outcome.status != "failed"
    ]
    is_applied = any(image.entry.get("cameras") for image in images)
    if images and camera is not None and len(camera.camera) and not is_applied:
        outcomes.errors.append(
            "The camera fits none of the files, so they were cleaned without it. Give their own "
            "camera, or none, and use --overwrite."
        )
    if any(outcome.channels for outcome in outcomes):
        software = folder.record.run["software"]
        outcomes.methods = methods_of([i for i in images if i.run.get("software") == software])
        has_cameras = any(channel.camera for outcome in outcomes for channel in outcome.channels)
        cameras = camera_entries(run) if has_cameras else []
        end = {"outcome": outcomes.tally, "methods": outcomes.methods, "cameras": cameras}
        with suppress(OSError):  # every file has its own entry
            folder.add("end", end)


def _is_image(path: Path, work_plan: Plan) -> bool:
    return work_plan.protected.covers(path) or path in work_plan.outputs


def _report(path: StrPath | None, folder: Path, work_plan: Plan) -> Report | None:
    if path is None:
        return None
    if Path(path).suffix.lower() != ".csv":
        raise InputError(f"The report is a CSV file. Give a name that ends in .csv, not {path}.")
    report = Report(Path(path), folder)
    if _is_image(report.path, work_plan):
        raise InputError(
            f"{report.path} would overwrite an image. Choose another output or report."
        )
    return report


def _run_entry(
    options: Options, given_marks: dict[str, Any], darks: Any, camera: Any
) -> dict[str, Any]:
    """Return a run's entry in the record."""
    settings = options.settings.as_dict() | options.axis_arguments
    entry = {"settings": settings}
    for name, given in given_marks.items():
        if isinstance(marks := getattr(options, name), Coordinates):
            entry[name] = identity.of_file(given) | {"pixels_sha256": identity.sha256(marks.path)}
        elif marks is not None:
            entry[name] = identity.of_marks(given, marks)
    if options.each_file_alone:
        settings["each_file_alone"] = True
    if options.camera is not None:
        entry["camera"] = identity.of_marks(camera, options.camera.camera.defects)
        place = {"origin": options.camera.origin, "binning": options.camera.binning}
        settings |= {name: value for name, value in place.items() if value is not None}
    if darks is not None:
        is_file = isinstance(darks, str | os.PathLike) and Path(darks).exists()
        entry["darks"] = (
            identity.of_file(darks) if is_file else {"names": [*map(str, names_in(darks))]}
        )
    return entry
