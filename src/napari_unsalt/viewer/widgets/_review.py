"""The table of defects and their marks, with the buttons to reject or accept them."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import pandas as pd
from magicgui.widgets import CheckBox, ComboBox, Container
from napari.components import ViewerModel
from napari.layers import Image
from napari.utils.events import Event, EventEmitter

from ..._base.findings import KIND_NAMES, Evidence
from ..._base.words import counted
from ...io._batch.sightings import Sightings
from .. import _outputs
from .._access import camera_of, go_to_slice, world_place
from .._cleaning import Cleaning
from .._engine import Pixel
from .._gl_guard import changing
from .._job import Job, Report, watched
from .._layers import output_of
from .._listing import Listing, Viewed
from .._marks import MAX_RINGS, Marked, Marks, Style
from .._summary import methods_of
from ._panel import button, column, debounce, row
from ._table import RADIUS, Column, Loupe, Table, TableModel

FLIP_KEY = "U"
_LISTS = "repaired", "doubtful"
_ANY = -1
_FILTERS = {
    _ANY: "any evidence",
    Evidence.CAMERA: "the camera",
    Evidence.OTHER_FRAMES: "other frames",
    Evidence.SHARPNESS: "sharpness",
    Evidence.IMPULSE_STATISTICS: "falling at random",
    Evidence.GIVEN: "your settings",
}
_ENLARGED = 10  # screen pixels for one of the image's, at least, when we go to a change


class Review(Container[Any]):
    """The marks and the table of some layers' defects: of their run, or of a trial of settings.

    `say` is given news of a trial, and `on_decision` is called after the user has overruled the
    run.
    """

    def __init__(
        self, viewer: ViewerModel, say: Callable[[str], None], on_decision: Callable[[], None]
    ) -> None:
        super().__init__(labels=False)
        self.margins = 0, 0, 0, 0
        self.viewer, self._say, self._on_decision = viewer, say, on_decision
        self.job: Job | None = None  # that lists and marks
        self.decision_job: Job | None = None
        self.sources: list[Image] = []
        self.batch: Sightings | None = None  # if the sources show a file of a batch
        self._trial: dict[Image, Cleaning] = {}
        self._listing: Listing | None = None  # of the run
        self._marks, self._marked, self._drawn = Marks(viewer), list[Marked](), list[bool]()
        self._make_controls()
        self._pause = debounce(self.native, 30, self._update)
        self._redraw = debounce(self.native, 60, self._draw)
        self.visible = False

    def _make_controls(self) -> None:
        self.before = CheckBox(
            text=f"Show before ({FLIP_KEY})", tooltip="Flip between the raw and the cleaned layers."
        )
        self.marks = CheckBox(
            text="Marks",
            value=True,
            tooltip="Orange rings: repaired. Blue squares: left as doubtful. Yellow: selected.\n"
            f"They are shown while no more than {MAX_RINGS} are in view.",
        )
        self.which = ComboBox(
            choices=_LISTS, tooltip="Which defects to list. 'here' means on this slice only."
        )
        self.evidence = ComboBox(
            choices=[(name, int(each)) for each, name in _FILTERS.items()],
            tooltip="List only the defects with this evidence.",
        )
        self.keep_button = button(
            "Keep only these", "Reject every repair that has other evidence.", self.keep_listed
        )
        columns = {
            "kind": Column(["kind"], lambda row: KIND_NAMES[row.kind], 7),
            "y, x": Column(["y", "x"], lambda row: f"{row.y}, {row.x}", 9),
            "px": Column(["pixels", "planes"], lambda row: str(row.pixels), 4),
            "change": Column(["change"], lambda row: f"{row.change:+.4g}", 6),
            "evidence": Column(["evidence", "planes"], self._evidence_of, 16),
        }
        self.model = TableModel(columns, lambda row: self._in_words(row).replace("\n", ", "))
        self.table, self.loupe = Table(self.model, selects_many=True), Loupe()
        self.decision_button = button(
            "Reject",
            "Restore the selected repairs, or repair the selected doubtful pixels, in all\n"
            "frames and channels. Later runs keep your decision.",
            self.overrule,
        )
        lists = row(self.which, self.decision_button), row(self.evidence, self.keep_button)
        for line in lists:
            line.native.layout().setStretch(0, 3)
            line.native.layout().setStretch(1, 2)
        self._tools = column(*lists, labels=False)
        self.extend([row(self.before, self.marks), self._tools])
        self.native.layout().addWidget(self.table, 1)
        self.native.layout().addWidget(self.loupe)
        self.before.changed.connect(self._flip)
        self.marks.changed.connect(self._draw)
        self.which.changed.connect(self._fill_table)
        self.evidence.changed.connect(self._fill_table)
        selection = self.table.selectionModel()
        assert selection is not None
        selection.currentRowChanged.connect(lambda *_: self._go_to_row())
        selection.selectionChanged.connect(lambda *_: self._on_selection())
        self.model.modelReset.connect(self._on_selection)

    def connections(self) -> Iterator[tuple[EventEmitter, Callable[..., None]]]:
        """Yield each of napari's events that it must follow, with what to call."""
        dims, camera = self.viewer.dims.events, camera_of(self.viewer).events
        for event in (dims.point, dims.order, dims.ndisplay, dims.margin_left, dims.margin_right):
            yield event, self._on_slice
        yield from ((event, self._on_camera) for event in (camera.zoom, camera.center))
        yield self.viewer.layers.events.removed, self._on_removed
        yield self.viewer.layers.events, self._on_layer

    def reset_choices(self, *_: Any) -> None:
        """Keep the counts in the list, though napari asks each widget to reset its choices."""

    def show_run(self, sources: list[Image]) -> None:
        """Review the latest runs of these layers; with none, put everything away."""
        self.before.value = False
        if sources != self.sources:  # a filter that was left on might hide all their rows
            with self.evidence.changed.blocked():
                self.evidence.value = self.evidence.choices[0]
        self.sources, self._trial, self._listing = sources, {}, None
        self._fill_table()
        self._restart()
        if sources and self.flip not in self.viewer.keymap.values():
            holder = next(
                (f for key, f in self.viewer.keymap.items() if str(key) == FLIP_KEY), None
            )
            with suppress(ValueError):  # the user has given that key to something else
                is_ours = isinstance(getattr(holder, "__self__", None), Review)
                self.viewer.bind_key(FLIP_KEY, self.flip, overwrite=is_ours)

    def show_trial(self, cleanings: dict[Image, Cleaning]) -> None:
        """Mark what these would repair on the slice, by source; with none, go back to the run."""
        self._trial = cleanings
        self._restart()

    @property
    def is_active(self) -> bool:
        """Whether there are marks to keep up to date."""
        return bool(self.sources or self._trial)

    @property
    def is_settled(self) -> bool:
        """Whether the marks and the table are up to date."""
        jobs = filter(None, (self.job, self.decision_job))
        return not self._pause.isActive() and all(job.done() for job in jobs)

    @property
    def cleanings(self) -> list[Cleaning]:
        """The runs under review."""
        return [each for s in self.sources if (each := _outputs.cleaning_of(self.viewer, s))]

    @property
    def methods(self) -> str:
        """A sentence on the run, for a paper."""
        return methods_of(self.cleanings)

    def _restart(self) -> None:
        if self.job is not None:
            self.job.cancel()
        self._marked = []
        self.visible = bool(self.sources)
        self._tools.enabled = not self._trial
        self.table.setEnabled(not self._trial)
        self._pause.start()

    def stop(self) -> None:
        """Give up any work on the marks, and the key."""
        if self.job is not None:
            self.job.cancel()
        if self.flip in self.viewer.keymap.values():
            self.viewer.bind_key(FLIP_KEY, None, overwrite=True)

    def _on_slice(self, event: Event | None = None) -> None:
        if self.is_active:
            self._pause.start()

    def _on_camera(self, event: Event) -> None:
        if self._marked:
            self._redraw.start()

    def _on_layer(self, event: Event) -> None:
        """Mark only the channels that are in view."""
        if event.type == "visible" and self._marked and self._seen() != self._drawn:
            self._redraw.start()

    def _on_removed(self, event: Event) -> None:
        kept = [s for s in self.sources if s in self.viewer.layers]
        kept = [s for s in kept if _outputs.cleaning_of(self.viewer, s)]
        if kept != self.sources or event.value in self._trial:
            self.show_run(kept)
        elif self._marks.was_deleted:
            self._redraw.start()  # by then we know whether all the other layers have gone too

    def _update(self) -> None:
        if self.job is not None:
            self.job.cancel()
        runs = {s: _outputs.cleaning_of(self.viewer, s) for s in self.sources}
        viewed = [
            Viewed.of(self.viewer, s, each) for s, each in (self._trial or runs).items() if each
        ]
        if not viewed:
            self._marked = []
            self._marks.remove()
            self.marks.text = "Marks"
            return
        current_listing = (
            self._listing if self._listing and self._listing.still_holds(viewed) else None
        )
        is_trial, selected = bool(self._trial), self._selected() if current_listing else []

        def work(report: Report) -> tuple[Listing, list[Marked]]:
            listing = current_listing or Listing(viewed, report, self.batch)
            return listing, listing.marked(viewed, selected)

        def finish(value: tuple[Listing, list[Marked]]) -> Iterator[None]:
            listing, self._marked = value
            if is_trial:
                count = len(listing.repaired)
                self._say(f"these settings find {count:,} on this slice. Press Run to repair them")
            elif listing is not self._listing:
                self._listing = listing
                self._fill_table()
                yield
            self._draw()

        self.job = watched(self.viewer, [each.source for each in viewed], work, finish).start()

    def _seen(self) -> list[bool]:
        pairs = ((m.source, output_of(self.viewer, m.source, "denoised")) for m in self._marked)
        return [source.visible or layer is None or layer.visible for source, layer in pairs]

    def _draw(self) -> None:
        if not self._marked:
            return
        if self._marks.was_deleted:  # the user wants them no more
            self._marks.remove()
            self.marks.value = False
            return
        self._drawn = self._seen()
        seen = [
            each if is_seen else each.subset(each.styles == Style.SELECTED)
            for each, is_seen in zip(self._marked, self._drawn, strict=True)
        ]
        self._marks.show(seen, self.marks.value)
        self.marks.text = "Marks (zoom in)" if self._marks.are_too_many else "Marks"

    def _flip(self) -> None:
        with changing(self.viewer):
            _outputs.flip(self.viewer, self.sources, self.before.value)

    def flip(self, viewer: ViewerModel | None = None) -> None:
        """Do what the key does."""
        self.before.value = bool(self.sources) and not self.before.value

    def _fill_table(self) -> None:
        self._count()
        listing = self._listing
        rows = getattr(listing, self.which.value) if listing else pd.DataFrame()
        is_filtered = listing is not None and self.evidence.value != _ANY
        self.model.show_rows(rows[rows["evidence"] == self.evidence.value] if is_filtered else rows)
        # Of a lazy layer, only the slice is known, and the other slices would keep everything.
        is_whole = listing is not None and listing.is_whole
        self.keep_button.enabled = is_filtered and is_whole and self.which.value == _LISTS[0]

    def _count(self) -> None:
        if (listing := self._listing) is None:
            return
        where = "" if listing.is_whole else " here"
        for k, (name, decision) in enumerate(zip(_LISTS, ("rejected", "accepted"), strict=True)):
            overruled = listing.overruled(defects := getattr(listing, name))
            text = f"{len(defects) - overruled:,} {name}{where}"
            self.which.native.setItemText(
                k, f"{text}, {overruled:,} {decision}" if overruled else text
            )
        counts = getattr(listing, self.which.value)["evidence"].value_counts()
        for k, (evidence, name) in enumerate(_FILTERS.items()):
            if evidence != _ANY:
                self.evidence.native.setItemText(k, f"{name}: {counts.get(evidence, 0):,}")

    def _evidence_of(self, row: Any) -> str:
        assert self._listing is not None
        if (decision := self._listing.decision(row.Index)) is not None:
            return "accepted" if decision else "rejected"
        return self._listing.evidence_of(row)

    def _in_words(self, row: Any) -> str:
        assert self._listing is not None
        viewed, pixel = self._listing.largest_change(row.Index)
        extent = f"{row.pixels:,} px in {counted(row.planes, 'plane')}"
        place, change = ", ".join(map(str, pixel)), f"{row.old:.5g} to {row.new:.5g}"
        sure = "" if math.isnan(row.confidence) else f", {100 * row.confidence:.0f} % sure"
        kind, why = KIND_NAMES[row.kind] + sure, self._listing.evidence_of(row)
        return "\n".join([viewed.source.name, kind, why, extent, f"at {place}", change])

    def _selected(self) -> list[int]:
        """Return the numbers of the selected defects."""
        return list(self.model.rows.index[self.table.selected_rows()])

    def current_pixel(self) -> tuple[Viewed, Pixel] | None:
        """Return the layer and the pixel of the current row's largest change, if there is a row."""
        if self._listing is None or (row := self.table.currentIndex().row()) < 0:
            return None
        return self._listing.largest_change(self.model.record(row).Index)

    def _on_selection(self) -> None:
        self._show_row()
        self._on_slice()

    def _are_decided(self, defects: list[int]) -> bool:
        """Tell whether the user has already rejected or accepted all of some defects."""
        if self._listing is None or not defects:
            return False
        return self._listing.overruled(self.model.rows.loc[defects]) == len(defects)

    def _show_row(self) -> None:
        selected = self._selected()
        self.decision_button.enabled = bool(selected)
        verb = "Reject" if self.which.value == _LISTS[0] else "Accept"
        if self._are_decided(selected):
            verb = "Undo"
        self.decision_button.text = f"{verb} {len(selected):,}" if len(selected) > 1 else verb
        if (current := self.current_pixel()) is None:
            self.loupe.show_crops()
            return
        *crops, at = current[0].cleaning.around(current[1], RADIUS)
        row = self.model.record(self.table.currentIndex().row())
        self.loupe.show_crops(*crops, at=at, words=self._in_words(row._replace(new=crops[1][at])))

    def _go_to_row(self) -> None:
        self._show_row()
        if (current := self.current_pixel()) is None:
            return
        (viewed, pixel), dims, camera = current, self.viewer.dims, camera_of(self.viewer)
        point, size = world_place(self.viewer, viewed.source, pixel[: viewed.source.ndim])
        go_to_slice(self.viewer, point)
        camera.center = [point[axis] for axis in dims.displayed]
        camera.zoom = max(camera.zoom, _ENLARGED / size)

    def overrule(self) -> None:
        """Reject the repair of the selected defects, accept doubtful ones, or undo either."""
        selected = self._selected()
        decision = None if self._are_decided(selected) else self.which.value != _LISTS[0]
        self._decide(selected, decision)

    def keep_listed(self) -> None:
        """Reject the repair of every defect that the filter hides."""
        if self._listing is not None:
            hidden = self._listing.repaired.index.difference(self.model.rows.index)
            self._decide(list(hidden), False)

    def _decide(self, selected: list[int], decision: bool | None) -> None:
        listing, is_busy = self._listing, self.decision_job and not self.decision_job.done()
        if listing is None or not selected or is_busy:
            return
        self.decision_button.enabled = False

        def work(report: Report) -> list[tuple[Viewed, list[Pixel]]]:
            members = list(listing.members(selected))
            for viewed, pixels in members:
                viewed.cleaning.result.decide(dict.fromkeys(pixels, decision))
            return members

        def finish(members: list[tuple[Viewed, list[Pixel]]]) -> Iterator[None]:
            for viewed, pixels in members:
                _outputs.show_decisions(self.viewer, viewed.source, pixels)
                yield
            if self._listing is listing:
                self._count()
                self.model.redraw()
                self._on_selection()
                self._on_decision()

        self.decision_job = Job(work, finish).start()
