"""The files of a batch as a table, and the review of one of them."""

from collections.abc import Iterator
from concurrent.futures import Future
from dataclasses import replace
from html import escape
from pathlib import Path
from typing import Any

import pandas as pd
from magicgui.widgets import Container
from napari.components import ViewerModel
from napari.layers import Image
from qtpy.QtCore import QUrl
from qtpy.QtGui import QDesktopServices

from ..._base.errors import InputError
from ..._base.layout import Region
from ..._base.types import Array
from ..._base.words import counted, percent
from ...io._batch.dataset.origin import Origin, matching_axes
from ...io._batch.dataset.stacks import Stack, open_stacks
from ...io._batch.output_folder import load_overview
from ...io._batch.overview import FileSummary, Overview
from ...io._batch.page import PAGE_NAME, write_page
from ...io._batch.record import OutputEntry, Record
from ...io._batch.stored import listed_pixels, options_of, raw_path
from ...io._batch.stored_cleaner import Stored
from ...io._batch.write_back import Edit, write_back
from ...io._formats import open_document
from ...io._formats.limits import NO_LIMITS
from .. import _open
from .._actions import Task, cleaning_job
from .._job import Job, Report
from .._layers import output_of
from .._origin import origin_of
from .._outputs import cleaning_of
from .._summary import headline
from ._panel import Panel, button, notifying, row
from ._review import Review
from ._table import Column, FileNames, Table, TableModel


def _repaired(row: Any) -> str:
    return "failed" if row.summary.has_failed else percent(row.repaired)


_COLUMNS = {
    "file": Column(["file"], lambda row: row.file, 21),
    "repaired": Column(["repaired"], _repaired, 7),
    "light lost": Column(["light"], lambda row: percent(row.light), 8),
    "unusual": Column(["unusual"], lambda row: row.unusual, 7),
}


def _tooltip(row: Any) -> str:
    return f"<p>{escape(row.file)}<br>{escape(row.summary.note)}</p>"


def _read_pair(folder: Path, recorded: OutputEntry) -> tuple[list[_open.LayerData], list[Stored]]:
    """Return the raw layers of a cleaned file, and for each of them what was made of it."""
    raw, options = raw_path(recorded, folder), options_of(recorded.run)
    output = folder / recorded.output["name"]
    stacks, cleaned = open_stacks(raw, options.letters)[0], open_stacks(output, None)[0]
    by_number = {number: stack for stack in cleaned for _, number in stack.members}
    document = open_document(raw, NO_LIMITS)
    listed = listed_pixels(Record(folder), recorded, document)
    layouts = list(map(options.layout, document.images))
    layers, stored = _open.layers_of(raw, stacks), []
    for stack in stacks:
        output_stack = _with_axes_of(stack, by_number[stack.members[0][1]])
        pixels = _open.cached_pixels(output_stack)
        for origin in _open.origins_in(output, output_stack):
            stored.append(Stored(_open.lazy_array(origin, pixels), listed, layouts))
    return layers, stored


def _with_axes_of(stack: Stack, output_stack: Stack) -> Stack:
    """Give an output the axes of its input, which may have more or fewer of length one."""
    if (axes := matching_axes(stack.image.shape, output_stack.image.shape)) is None:
        raise InputError("The output and the input differ in shape. Run again with Overwrite.")
    origin = Origin(Path(), output_stack, axes, (0,) * len(output_stack.image.shape))

    def load(region: Region) -> Array:
        return origin.as_in_layer(output_stack.image.read(origin.region(region)))

    return replace(stack, image=replace(stack.image, load=load))


class Results(Container[Any]):
    """The files of an output folder. With a viewer, a click opens one for review."""

    def __init__(self, panel: Panel, viewer: ViewerModel | None) -> None:
        super().__init__(labels=False)
        self.margins = 0, 0, 0, 0
        self._panel, self._viewer = panel, viewer
        self.overview: Overview | None = None
        self._opened: FileSummary | None = None
        self._layers: list[Image] = []  # the raw ones of that file
        self._is_unsaved = False
        self.model = TableModel(_COLUMNS, _tooltip)
        self.table = Table(self.model, selects_many=False)
        self.table.setItemDelegateForColumn(0, FileNames(self.table))
        self.table.clicked.connect(lambda index: self._on_click(index.row()))
        self.table.activated.connect(lambda index: self._on_click(index.row()))
        self.page_button = button(
            "Show the page", f"Open {PAGE_NAME} in a browser.", self._show_page
        )
        self.write_button = button(
            "Write back",
            "Put your decisions into this file's outputs, and record them.",
            self.write_back,
        )
        self.native.layout().addWidget(self.table, 1)
        self.review = None if viewer is None else Review(viewer, panel.say, self._on_decision)
        if self.review is not None:
            self.review.native.layout().setSpacing(3)
            self.native.layout().addWidget(self.review.native, 2)
        self._buttons = row(self.page_button, self.write_button)
        self.native.layout().addWidget(self._buttons.native)
        self.visible = self.write_button.enabled = False

    def reset_choices(self, *_: Any) -> None:
        """Do nothing: napari calls this on every widget, and this one has no choices."""

    def show_overview(self, overview: Overview) -> None:
        """List these files."""
        self.overview, files = overview, overview.files
        rows: dict[str, Any] = {"file": [each.name for each in files], "summary": files}
        rows |= {"repaired": [each.share_repaired for each in files]}
        rows |= {"light": [each.light_removed for each in files]}
        self.model.show_rows(pd.DataFrame(rows | {"unusual": [each.unusual for each in files]}))
        self.visible = True

    def _show_page(self) -> None:
        assert self.overview is not None
        if not (page := self.overview.folder / PAGE_NAME).exists():
            write_page(self.overview)
        QDesktopServices.openUrl(QUrl.fromLocalFile(str(page.absolute())))

    def _on_click(self, number: int) -> None:
        summary, panel = self.model.record(number).summary, self._panel
        if panel.busy or (self._opened and self._opened.name == summary.name and self._sources()):
            return
        if self._is_unsaved and self._sources() and self._opened:
            self._is_unsaved = False
            panel.say(
                f"{self._opened.name} is not written back. Click again to drop your decisions"
            )
        elif summary.recorded is None or self._viewer is None:
            panel.say(f"{summary.name}: {summary.unusual or summary.findings}")
        else:
            with notifying():
                self.open(summary)

    def _sources(self) -> list[Image]:
        return self.review.sources if self.review else []

    def close_file(self) -> None:
        """Take the layers of the file under review away."""
        viewer, self._opened, self._is_unsaved = self._viewer, None, False
        self.write_button.enabled = False
        if viewer is None:
            return
        for source in self._layers:
            for layer in (output_of(viewer, source, "denoised"), source):
                if layer is not None and layer in viewer.layers:
                    viewer.layers.remove(layer)
        self._layers = []

    def open(self, summary: FileSummary) -> None:
        """Close the file under review, and show another before and after cleaning."""
        viewer = self._viewer
        overview = self.overview
        review = self.review
        recorded = summary.recorded
        assert viewer is not None and overview is not None and review is not None and recorded  # noqa: PT018
        options = options_of(recorded.run)
        settings = options.settings.as_dict()
        if settings["noise"] == "transients":  # its frames may have been other files
            settings["noise"] = "auto"

        def show(pair: tuple[list[_open.LayerData], list[Stored]]) -> Job:
            self.close_file()
            self._layers = sources = _open.add_layers(viewer, pair[0])
            viewer.reset_view()
            tasks = [
                Task.of(viewer, source, len(sources), dict(settings), stored)
                for source, stored in zip(sources, pair[1], strict=True)
            ]
            return cleaning_job(viewer, tasks, (), is_single=False)

        def describe(_: object) -> str:
            self._opened, review.batch = summary, overview.sightings
            review.show_run(list(self._layers))
            found = headline([cleaning.measures for cleaning in review.cleanings])
            return f"{summary.name}: {found}\n{summary.note}"

        def then(job: Future[Any]) -> None:
            if not job.cancelled() and not job.exception() and not self._panel.is_gone:
                self._panel.follow(job.result().start(), describe)

        reading = Job(lambda _: _read_pair(overview.folder, recorded), show).start()
        self._panel.follow(reading, lambda _: "working…")
        reading.add_done_callback(then)

    def _on_decision(self) -> None:
        assert self.review is not None and self._opened is not None  # noqa: PT018
        self.write_button.enabled = self._is_unsaved = True
        found = headline([cleaning.measures for cleaning in self.review.cleanings])
        self._panel.say(f"{self._opened.name}: {found}. Not yet written back")

    def _edits(self) -> Iterator[Edit]:
        assert self._viewer is not None
        for source in self._sources():
            origin, cleaning = origin_of(source), cleaning_of(self._viewer, source)
            for pixel, value, kind in cleaning.result.pixel_edits() if origin and cleaning else ():
                assert origin is not None
                yield Edit(*origin.in_file(pixel), value, kind)

    def write_back(self) -> None:
        """Do what the Write back button does."""
        opened, overview = self._opened, self.overview
        if opened is None or opened.recorded is None or overview is None or not self._sources():
            raise InputError("There is nothing to write back. Click a file, and reject a defect.")
        name, edits = opened.recorded.output["name"], list(self._edits())

        def work(report: Report) -> tuple[int, Overview]:
            count = write_back(overview.folder, name, edits, lambda: report(0.5))
            return count, load_overview(overview.folder, lambda: report(0.9))

        def describe(done: tuple[int, Overview]) -> str:
            self.write_button.enabled = self._is_unsaved = False
            self.show_overview(done[1])
            return f"{counted(done[0], 'pixel')} written back to {name}, and recorded"

        self._panel.follow(Job(work, lambda done: done).start(), describe)
