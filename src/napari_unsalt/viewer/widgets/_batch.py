"""The batch widget, over the code of the ``unsalt`` command."""

from collections import deque
from pathlib import Path
from typing import Any

from magicgui.types import FileDialogMode
from magicgui.widgets import CheckBox, FileEdit, LineEdit, TextEdit
from napari.utils.notifications import show_warning

from ...core._errors import InputError
from ...io import Outcome, Outcomes, clean_files
from .._job import Job, Report
from ._form import SettingsForm
from ._panel import Panel, button, column, row, scrolling

_MOST_AXES = 5


def _path(edit: FileEdit) -> Path | None:
    text = str(edit.line_edit.value).strip()
    return Path(text).expanduser() if text else None


class BatchWidget(Panel):
    """Clean every image in a folder."""

    def __init__(self) -> None:
        super().__init__()
        self.input = FileEdit(
            mode=FileDialogMode.EXISTING_DIRECTORY,
            label="Input",
            tooltip="A folder; subfolders are searched.",
        )
        self.output = FileEdit(
            mode=FileDialogMode.EXISTING_DIRECTORY,
            label="Output",
            tooltip="A folder for the cleaned files.",
        )
        self.mask = FileEdit(label="Mask", tooltip="Optional: repair these pixels and no others.")
        self.defects = FileEdit(label="Defect map", tooltip="Optional: repair these pixels too.")
        self.darks = FileEdit(
            label="Dark frames",
            tooltip="Optional: calibrate the camera from a file, or a typed folder or glob.",
        )
        self.camera = FileEdit(label="Camera", tooltip="Optional: a saved camera.")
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
        self.overwrite = CheckBox(text="Overwrite earlier outputs", tooltip="Inputs never are.")
        self.form = SettingsForm()
        numbers = {axis: str(axis) for axis in range(-1, _MOST_AXES)}
        self.form.offer_axes(numbers, frames={axis: numbers[axis] for axis in range(3)})
        self.form.channels.tooltip = (
            "Any choice lets alike channels help each other.\n"
            "The number counts only in files that do not name their axes."
        )
        self.run_button = button("Run", "Clean the files that have no output yet.", self.run)
        self._starters = [self.run_button]
        self.log = TextEdit()
        self.log.native.setReadOnly(True)
        self._news: deque[Outcome] = deque()
        extras, c = row(*self.extras.values()), self.form.controls
        extras.label = "Also save"
        self._fields = column(
            *(self.input, self.output, c["method"], c["noise"], c["sensitivity"], self.mask),
            *(self.defects, self.darks, self.camera, self.form.frames),
            *(c["polarity"], c["mosaic"], c["texture_scale"]),
            *(self.axes, self.form.channels, c["volume"]),
            *(extras, self.each_file_alone, self.overwrite),
        )
        self._fields.native.layout().addWidget(self.form.folded)
        self._fields.native.layout().addStretch()
        buttons = row(self.run_button, self.cancel_button)
        self.extend([self.form.buttons, buttons, self.progress, self.status, self.log])
        self.native.layout().insertWidget(0, scrolling(self._fields.native), 3)

    def run(self) -> None:
        """Do what the Run button does."""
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
        }
        news = self._news = deque()
        self.log.value = ""

        def work(report: Report) -> Outcomes:
            return clean_files(source, output, progress=report, finished=news.append, **options)

        self.follow(Job(work, lambda outcomes: outcomes).start(), self._summary)

    def _summary(self, outcomes: Outcomes) -> str:
        self._show_news()
        if any(outcome.status == "failed" for outcome in outcomes):
            show_warning(f"Unsalt: {outcomes.tally}. The widget's log says why.")
        if outcomes.methods:
            self.log.native.insertPlainText(f"\nMethods: {outcomes.methods}\n")
        return outcomes.tally

    def _show_progress(self) -> None:
        super()._show_progress()
        self._show_news()

    def _show_news(self) -> None:
        while self._news:
            outcome = self._news.popleft()
            self.log.native.moveCursor(self.log.native.textCursor().MoveOperation.End)
            self.log.native.insertPlainText(" ".join([f"{outcome}", *outcome.warnings]) + "\n")
