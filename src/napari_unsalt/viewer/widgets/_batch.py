"""The batch widget, over the code of the ``unsalt`` command."""

import logging
from collections import Counter, deque
from concurrent.futures import Future
from pathlib import Path
from typing import Any

import numpy as np
from magicgui.types import FileDialogMode
from magicgui.widgets import CheckBox, FileEdit, LineEdit, TextEdit
from napari.components import ViewerModel
from napari.utils.notifications import show_warning

from ..._base.errors import InputError
from ...io import Outcome, Outcomes, clean_files
from ...io._batch.outcome import tally_of
from ...io._batch.output_folder import load_overview
from ...io._batch.overview import Overview
from ...io._batch.plan import names_one_file
from ...io._batch.record import Record
from ...io._batch.watch import telling
from .._access import unwrapped
from .._job import Job, Report
from ._form import SettingsForm
from ._panel import Panel, button, column, fold, row, scrolling
from ._results import Results
from ._warm_up import warm_up

_MAX_AXES = 5  # that are offered, since the files' axes are not known yet
_MAX_LOG_LINES = 5000  # the report has them all


def _path(edit: FileEdit) -> Path | None:
    text = str(edit.line_edit.value).strip()
    return Path(text).expanduser() if text else None


class _Notices(logging.Handler):
    """Collects what a batch says of itself, such as that it is waiting for another."""

    def __init__(self) -> None:
        super().__init__()
        self.messages: deque[str] = deque()

    def emit(self, record: logging.LogRecord) -> None:
        self.messages.append(record.getMessage())


class BatchWidget(Panel):
    """Clean every image in a folder, and review the results. That needs a viewer."""

    def __init__(self, napari_viewer: ViewerModel | None = None) -> None:
        super().__init__()
        self.results = Results(self, unwrapped(napari_viewer))
        for event, callback in (
            self.results.review.connections() if self.results.review is not None else ()
        ):
            self.listen(event, callback)
        warm_up(np.dtype(np.uint16))
        self.input = FileEdit(
            mode=FileDialogMode.EXISTING_DIRECTORY,
            label="Input",
            tooltip="The folder with the raw images. Its subfolders are searched too.",
        )
        self.output = FileEdit(
            mode=FileDialogMode.EXISTING_DIRECTORY,
            label="Output",
            tooltip="A folder for the cleaned files.",
        )
        self.mask = FileEdit(
            label="Mask", tooltip="Optional: an image. Only the pixels marked in it are repaired."
        )
        self.defects = FileEdit(
            label="Defect map",
            tooltip="Optional: an image or a list of known bad pixels, to repair too.",
        )
        self.darks = FileEdit(
            label="Dark frames",
            tooltip="Optional: dark frames to calibrate with. Choose a file, or type a folder.",
        )
        self.camera = FileEdit(
            label="Camera", tooltip="Optional: a camera file that you saved earlier."
        )
        self.each_file_alone = CheckBox(
            text="Each file alone", tooltip="Do not let the files learn a camera from each other."
        )
        for edit in (self.input, self.output, self.mask, self.defects, self.darks, self.camera):
            edit.line_edit.value, edit.choose_btn.text = "", "…"
        self.axes = LineEdit(label="Axes", tooltip="Optional: override the files' axes, as TCYX.")
        self.extras = {
            step: CheckBox(text=step, tooltip=f"Also write each file's {step}.")
            for step in ("mask", "cartoon", "texture", "changes")
        }
        self.overwrite = CheckBox(
            text="Overwrite earlier outputs", tooltip="Inputs are never overwritten."
        )
        self.convert = CheckBox(
            text="Convert to OME-TIFF",
            tooltip="For ND2, LIF and MCD files, which otherwise come back as themselves.",
        )
        self.form = SettingsForm()
        numbers = {axis: str(axis) for axis in range(-1, _MAX_AXES)}
        self.form.offer_axes(numbers, frames={axis: numbers[axis] for axis in range(3)})
        self.form.channels.tooltip = (
            "Choose any axis to let similar channels help to rebuild each other.\n"
            "The number counts only in files that do not name their axes."
        )
        self.run_button = button("Run", "Clean the files that have no output yet.", self.run)
        self.watch_button = button(
            "Watch", "Go on cleaning files as they arrive, until you press Cancel.", self.watch
        )
        self.review_button = button(
            "Review",
            "List the files that an earlier batch has left in the output folder.",
            self.review,
        )
        self._start_buttons = [self.run_button, self.watch_button, self.review_button]
        self._notices = _Notices()
        self.log = TextEdit()
        self.log.native.setReadOnly(True)
        self.log.native.document().setMaximumBlockCount(_MAX_LOG_LINES)
        self._watch_status = ""
        self._counts = Counter[str]()
        self._new_outcomes: deque[Outcome] = deque()
        extras, controls = row(*self.extras.values()), self.form.controls
        extras.label = "Also save"
        self._fields = column(
            *(controls["method"], controls["noise"], controls["sensitivity"], self.mask),
            *(self.defects, self.darks, self.camera, self.form.frames),
            *(controls["polarity"], controls["mosaic"], controls["texture_scale"]),
            *(self.axes, self.form.channels, controls["volume"]),
            *(extras, self.each_file_alone, self.convert, self.overwrite),
        )
        folded = self._fields.native, self.form.folded, self.form.buttons.native, self.log.native
        self.more = fold("More: settings, camera, log", *folded)
        buttons = row(self.run_button, self.watch_button, self.review_button, self.cancel_button)
        parts = column(self.input, self.output), buttons, self.progress, self.status_block
        self._body = column(*parts, self.results, labels=False)
        self._body.native.layout().setStretch(4, 10)
        self._body.native.layout().addWidget(self.more)
        self._body.native.layout().addStretch(1)
        self.margins = 0, 0, 0, 0
        self.native.layout().addWidget(scrolling(self._body.native))

    def review(self) -> None:
        """Do what the Review button does."""
        if (output := _path(self.output)) is None:
            raise InputError("There is no folder to review. Choose the output folder of a batch.")

        def load(report: Report) -> Overview:
            return load_overview(output, lambda: report(0))

        def describe(overview: Overview) -> str:
            self.results.show_overview(overview)
            return f"{len(overview.files):,} files. Click one to review it\n{overview.verdict}"

        self.results.close_file()
        self.follow(Job(load, lambda found: found).start(), describe)

    def run(self) -> None:
        """Do what the Run button does."""
        self._start(watch=False)

    def watch(self) -> None:
        """Do what the Watch button does."""
        self._start(watch=True)

    def _start(self, watch: bool) -> None:
        source, output = _path(self.input), _path(self.output)
        if source is None or output is None:
            raise InputError("A batch needs two folders. Choose an input and an output.")
        options: dict[str, Any] = self.form.values | {
            "extras": [step for step, box in self.extras.items() if box.value],
            "overwrite": self.overwrite.value,
            "axes": self.axes.value.strip() or None,
            "mask": _path(self.mask),
            "defects": _path(self.defects),
            "darks": _path(self.darks),
            "camera": _path(self.camera),
            "each_file_alone": self.each_file_alone.value,
            "convert": self.convert.value,
            "watch": watch,
        }
        new_outcomes = self._new_outcomes = deque()
        self.log.value, self._counts = "", Counter()
        self._watch_status = "starting to watch" if watch else ""

        def work(report: Report) -> tuple[Outcomes, Overview]:
            logger = logging.getLogger("napari_unsalt")
            logger.addHandler(self._notices)
            try:
                with telling(self._note_watch_status):
                    done = clean_files(
                        source, output, progress=report, finished=new_outcomes.append, **options
                    )
            finally:
                logger.removeHandler(self._notices)
            return done, Overview.of(Record(output.parent if names_one_file(output) else output))

        self.results.close_file()
        self.follow(Job(work, lambda done: done).start(), lambda done: self._summary(*done))
        if watch and self.job is not None:
            self.progress.visible = False
            self.job.add_done_callback(self._after_watch)

    def _note_watch_status(self, text: str) -> None:
        """Keep the worker's news, which may come before the panel follows its job."""
        if self._watch_status:
            self._watch_status = text

    def _after_watch(self, job: Future[Any]) -> None:
        if job.cancelled() and not self.is_gone:
            self._show_messages()
            tally = tally_of(self._counts) or "no file was cleaned"
            self.say(f"stopped watching: {tally}. Press Watch to go on, or Review")

    def _summary(self, outcomes: Outcomes, overview: Overview) -> str:
        self.results.show_overview(overview)
        self._show_messages()
        if failed := [outcome for outcome in outcomes if outcome.status == "failed"]:
            show_warning(f"Unsalt: {outcomes.tally}. {failed[0]}")
        for error in outcomes.errors:
            show_warning(f"Unsalt: {error}")
        if outcomes.methods:
            self.log.native.insertPlainText(f"\nMethods: {outcomes.methods}\n")
        return "\n".join([outcomes.tally, *outcomes.errors, overview.verdict])

    def _show_progress(self) -> None:
        super()._show_progress()
        self._show_messages()
        if self._watch_status:
            so_far = f"; {tally_of(self._counts)}" if self._counts else ""
            self.say_working(f"{self._watch_status}{so_far}…")

    def _show_messages(self) -> None:
        while self._notices.messages:
            show_warning(self._notices.messages.popleft())
        while self._new_outcomes:
            outcome = self._new_outcomes.popleft()
            self._counts[outcome.status] += 1
            if self._watch_status and outcome.status == "failed":
                show_warning(f"Unsalt: {outcome}")
            self.log.native.moveCursor(self.log.native.textCursor().MoveOperation.End)
            self.log.native.insertPlainText(" ".join([f"{outcome}", *outcome.warnings]) + "\n")

    def _leave(self) -> None:
        super()._leave()
        if self.results.review is not None:
            self.results.review.show_run([])

    def _on_destroyed(self) -> None:
        super()._on_destroyed()
        if self.results.review is not None:
            self.results.review.stop()
