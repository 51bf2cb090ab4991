"""Seeing every change, and having the last word on each."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from magicgui.widgets import CheckBox, ComboBox, Container

from .. import _marks, _outputs
from .._access import camera_of, go_to_slice, world_place
from .._cleaning import Cleaning
from .._gl_guard import changing
from .._job import Job, Report, watched
from .._layers import output_of, role_of
from .._listing import Viewed, joined
from .._summary import methods_of
from ._panel import after_a_pause, button, notifying, row
from ._table import RADIUS, ChangeModel, ChangeTable, Loupe

FLIP_KEY = "U"
_LISTS = "repaired", "doubtful"
_ENLARGED = 10  # screen pixels for one of the image's, at least, when we go to a change


class Review(Container[Any]):
    """The marks and the table of some layers' changes: of their run, or of a trial of settings."""

    def __init__(self, viewer: Any, say: Callable[[str], None]) -> None:
        super().__init__(labels=False)
        self.margins = 0, 0, 0, 0
        self.viewer, self._say = viewer, say
        self.job: Job | None = None
        self.sources: list[Any] = []
        self._trial: dict[Any, Cleaning] = {}
        self._viewed: list[Viewed] = []
        self._marked: list[_marks.Marked] = []
        self._lists = dict.fromkeys(_LISTS, pd.DataFrame())
        self._drawn: list[bool] = []
        self._is_listed = self._is_drawing = False
        self.before = CheckBox(
            text=f"Show before ({FLIP_KEY})", tooltip="Flip between the raw and the cleaned layers."
        )
        self.marks = CheckBox(
            text="Marks",
            value=True,
            tooltip="Orange rings: repaired. Blue squares: left as doubtful.",
        )
        self.which = ComboBox(
            choices=_LISTS, tooltip="Which pixels the table lists. Here: on this slice alone."
        )
        self.model = ChangeModel(self._verdict)
        self.table, self.loupe = ChangeTable(self.model), Loupe()
        self.verdict_button = button(
            "Reject",
            "Overrule the run on this pixel. That lasts through later runs.",
            self.overrule,
        )
        self._tools = row(self.which, self.verdict_button)
        self.extend([row(self.before, self.marks), self._tools])
        self.native.layout().addWidget(self.table, 1)
        self.native.layout().addWidget(self.loupe)
        self._pause, self._redraw, self._resize = (
            after_a_pause(self.native, 60, action)
            for action in (self._update, self._draw, self._follow_zoom)
        )
        self.before.changed.connect(self._flip)
        self.marks.changed.connect(self._draw)
        self.which.changed.connect(self._fill_table)
        selection = self.table.selectionModel()
        assert selection is not None
        selection.currentRowChanged.connect(lambda *_: self._go_to_row())
        self.visible = False

    def reset_choices(self, *_: Any) -> None:
        """Keep the counts in the list, though napari asks each widget to reset its choices."""

    def show_run(self, sources: list[Any]) -> None:
        """Review the latest runs of these layers; with none, put everything away."""
        self.before.value = False
        self.sources, self._trial, self._is_listed = sources, {}, False
        self._restart()

    def show_trial(self, cleanings: dict[Any, Cleaning]) -> None:
        """Mark what these would repair on the slice, by source; with none, go back to the run."""
        self._trial, self._is_listed = cleanings, False
        self._restart()

    @property
    def is_active(self) -> bool:
        """Whether there are marks to keep up to date."""
        return bool(self.sources or self._trial)

    @property
    def is_settled(self) -> bool:
        """Whether the marks and the table are up to date."""
        return not self._pause.isActive() and (self.job is None or self.job.done())

    def _restart(self) -> None:
        self.stop()
        self._marked = []
        self.visible = bool(self.sources)
        self._tools.enabled = not self._trial
        self.table.setEnabled(not self._trial)
        self._pause.start()

    def stop(self) -> None:
        """Give up any work on the marks."""
        if self.job is not None:
            self.job.cancel()

    def on_slice(self, event: Any = None) -> None:
        """Follow the view to another slice."""
        if self.is_active:
            self._pause.start()

    def on_camera(self, event: Any = None) -> None:
        """Size the marks anew; and thin them anew, if they are too many to show at once."""
        is_thinned = sum(len(own.places) for own in self._marked) > _marks.MOST
        if self._marked:
            (self._redraw if is_thinned else self._resize).start()

    def _follow_zoom(self) -> None:
        _marks.follow_zoom(self.viewer)

    def on_removed(self, event: Any) -> None:
        """Let go of a layer that is gone."""
        if role_of(event.value) == _marks.ROLE and self._marked and not self._is_drawing:
            self.marks.value = False  # the user wants them no more
        kept = [s for s in self.sources if s in self.viewer.layers]
        kept = [s for s in kept if _outputs.cleaning_of(self.viewer, s)]
        if kept != self.sources or event.value in self._trial:
            self.show_run(kept)

    def _update(self) -> None:
        self.stop()
        runs = {s: _outputs.cleaning_of(self.viewer, s) for s in self.sources}
        viewed = [Viewed.of(s, own) for s, own in (self._trial or runs).items() if own]
        if not viewed:
            self._viewed, self._marked = [], []
            self._lists = dict.fromkeys(_LISTS, pd.DataFrame())
            self._fill_table()
            _marks.remove(self.viewer)
            return
        is_same = [own[:2] for own in viewed] == [own[:2] for own in self._viewed] and all(
            new.cleaning.listed is not None or new.shown == old.shown
            for new, old in zip(viewed, self._viewed, strict=False)
        )
        needs_lists = not self._trial and not (self._is_listed and is_same)

        def work(report: Report) -> tuple[list[_marks.Marked], Any]:
            tables = [own.rows(report) for own in viewed]
            marked = [own.marked(rows) for own, rows in zip(viewed, tables, strict=True)]
            return marked, joined(tables) if needs_lists else None

        def finish(value: tuple[list[_marks.Marked], Any]) -> None:
            self._marked, lists = value
            if lists is not None:
                self._viewed, self._is_listed = viewed, True
                self._lists = dict(zip(_LISTS, lists, strict=True))
                self._fill_table()
            if self._trial:
                count = sum(np.count_nonzero(~own.doubtful) for own in self._marked)
                self._say(f"these settings find {count:,} on this slice. Press Run to repair them")
            self._draw()

        self.job = watched(self.viewer, [own.source for own in viewed], work, finish).start()

    def _seen(self) -> list[bool]:
        pairs = ((m.source, output_of(self.viewer, m.source, "denoised")) for m in self._marked)
        return [source.visible or layer is None or layer.visible for source, layer in pairs]

    def _draw(self) -> None:
        if not self._marked or not (self.marks.value or _marks.layer_of(self.viewer)):
            return
        self._drawn, self._is_drawing = self._seen(), True
        seen = [
            own if is_seen else _marks.Marked(own.source, own.places[:0], own.doubtful[:0])
            for own, is_seen in zip(self._marked, self._drawn, strict=True)
        ]
        try:
            _marks.show(self.viewer, seen, self.marks.value)
        finally:
            self._is_drawing = False

    def on_layer(self, event: Any) -> None:
        """Mark only the channels that are on show."""
        if event.type == "visible" and self._marked and self._seen() != self._drawn:
            self._redraw.start()

    @property
    def methods(self) -> str:
        """A sentence on the run, for a paper."""
        cleanings = (_outputs.cleaning_of(self.viewer, source) for source in self.sources)
        return methods_of([own for own in cleanings if own])

    def _flip(self) -> None:
        with changing(self.viewer):
            _outputs.flip(self.viewer, self.sources, self.before.value)

    def flip(self, viewer: Any = None) -> None:
        """Do what the key does."""
        self.before.value = bool(self.sources) and not self.before.value

    def _fill_table(self) -> None:
        where = " here" * any(own.cleaning.listed is None for own in self._viewed)
        for k, (name, rows) in enumerate(self._lists.items()):
            self.which.native.setItemText(k, f"{len(rows):,} {name}{where}")
        self.model.show_rows(
            self._lists[self.which.value], [own.source.name for own in self._viewed]
        )
        self.table.setColumnHidden(1, len(self._viewed) < 2)
        self._show_row()

    def _at(self, row: int) -> tuple[Viewed, tuple[int, ...]]:
        return self._viewed[self.model.rows["layer"].to_numpy()[row]], self.model.pixel(row)

    def _verdict(self, row: int) -> bool | None:
        viewed, pixel = self._at(row)
        return viewed.cleaning.verdicts.get(pixel)

    def _show_row(self) -> None:
        row = self.table.currentIndex().row()
        self.verdict_button.enabled = row >= 0
        self.verdict_button.text = "Reject" if self.which.value == _LISTS[0] else "Accept"
        if row < 0:
            self.loupe.show_crops()
            return
        viewed, pixel = self._at(row)
        *crops, at = viewed.cleaning.around(pixel, RADIUS)
        self.loupe.show_crops(*crops, at=at)
        if pixel in viewed.cleaning.verdicts:
            self.verdict_button.text = "Undo"

    def _go_to_row(self) -> None:
        self._show_row()
        if (row := self.table.currentIndex().row()) < 0:
            return
        (viewed, pixel), dims, camera = self._at(row), self.viewer.dims, camera_of(self.viewer)
        point, size = world_place(self.viewer, viewed.source, pixel[: viewed.source.ndim])
        go_to_slice(self.viewer, point)
        camera.center = [point[axis] for axis in dims.displayed]
        camera.zoom = max(camera.zoom, _ENLARGED / size)

    def overrule(self) -> None:
        """Reject the repair of the chosen row, accept a doubtful one, or undo either."""
        if (row := self.table.currentIndex().row()) < 0:
            return
        viewed, pixel = self._at(row)
        verdict = None if pixel in viewed.cleaning.verdicts else self.which.value != _LISTS[0]
        with notifying():
            _outputs.judge(self.viewer, viewed.source, pixel, verdict)
        self.model.dataChanged.emit(self.model.index(row, 0), self.model.index(row, 0))
        self._show_row()
        self.on_slice()
