"""What all our widgets share: one job at a time, with progress, Cancel and a status line."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from magicgui.widgets import ComboBox, Container, Label, ProgressBar, PushButton, Widget
from napari.components import ViewerModel
from napari.layers import Layer
from napari.utils.events import Event, EventEmitter
from napari.utils.notifications import show_error
from qtpy.QtCore import QEvent, QObject, QSize, Qt, QTimer
from qtpy.QtWidgets import QApplication, QProgressDialog, QScrollArea, QSizePolicy, QWidget
from superqt import QCollapsible

from .._engine import COMPILING, is_compiling
from .._job import Job, explain
from .._origin import follow_splits
from ._choosers import ImageChooser
from ._tabs import join_tabs
from ._warm_up import warm_up


def row(*widgets: Widget) -> Container[Any]:
    """Put widgets side by side."""
    container: Container[Any] = Container(widgets=widgets, layout="horizontal", labels=False)
    container.margins = 0, 0, 0, 0
    return container


def column(*widgets: Widget, labels: bool = True) -> Container[Any]:
    """Put widgets under each other, with their labels."""
    container: Container[Any] = Container(labels=labels)
    container.extend(widgets)  # unlike the constructor, this lines the labels up
    container.margins = 0, 0, 0, 0
    container.native.layout().setSpacing(4)
    return container


def paragraph(text_format: Qt.TextFormat = Qt.TextFormat.PlainText) -> Label:
    """Return a label whose text is wrapped to the width that there is."""
    label = Label()
    label.native.setWordWrap(True)
    label.native.setTextFormat(text_format)
    label.native.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Minimum)
    return label


def debounce(parent: QWidget, milliseconds: int, action: Callable[[], None]) -> QTimer:
    """Return a timer that runs `action` once it has not been restarted for a while."""
    timer = QTimer(parent)
    timer.setSingleShot(True)
    timer.setInterval(milliseconds)
    timer.timeout.connect(action)
    return timer


class _Scrolling(QScrollArea):
    def eventFilter(self, watched: QObject | None, event: QEvent | None) -> bool:
        if event is not None and event.type() == QEvent.Type.LayoutRequest:
            self.updateGeometry()  # the content may have become wider
        return super().eventFilter(watched, event)

    def minimumSizeHint(self) -> QSize:
        content, bar = self.widget(), self.verticalScrollBar()
        assert content is not None and bar is not None  # noqa: PT018
        return QSize(content.minimumSizeHint().width() + bar.sizeHint().width() + 4, 100)


def scrolling(content: QWidget) -> QScrollArea:
    """Let a widget scroll up and down, and never sideways, so that it fits on a small screen."""
    area = _Scrolling()
    area.setWidgetResizable(True)
    area.setWidget(content)
    return area


def fold(title: str, *contents: QWidget) -> QCollapsible:
    """Put widgets under a heading that opens and closes."""
    folded = QCollapsible(title)
    for layout in filter(None, (folded.layout(), folded.content().layout())):
        layout.setContentsMargins(0, 0, 0, 0)
    for content in contents:
        folded.addWidget(content)
        if isinstance(content, QCollapsible):  # or it could not grow
            content.toggled.connect(lambda _: folded.content().setMaximumHeight(9999))
    return folded


def progress_dialog(job: Job, text: str) -> None:
    """Show the progress of a job that no widget follows, with a button to cancel it."""
    dialog = QProgressDialog(text, "Cancel", 0, 100, QApplication.activeWindow())
    dialog.setMinimumDuration(300)
    dialog.canceled.connect(job.cancel)
    clock = QTimer(dialog)
    clock.timeout.connect(lambda: dialog.setValue(min(int(100 * job.progress), 99)))
    clock.start(100)

    def close(_: object) -> None:
        clock.stop()
        dialog.reset()
        dialog.deleteLater()

    job.add_done_callback(close)


def button(text: str, tooltip: str, action: Callable[[], object]) -> PushButton:
    """Return a button whose failures become notifications."""

    def act() -> None:
        with notifying():
            action()

    widget = PushButton(text=text, tooltip=tooltip)
    widget.min_height = 22  # or a fold that is closed would squash it
    widget.changed.connect(act)
    return widget


@contextmanager
def notifying() -> Iterator[None]:
    """Show errors that the user can correct as notifications."""
    try:
        yield
    except (ValueError, TypeError, OSError) as error:
        show_error(f"Unsalt: {error}")


def as_sentence(text: str) -> str:
    """Give a text its capital, unless it starts with a file's name, and its full stop."""
    if "." not in text.partition(" ")[0].rstrip("."):
        text = text[:1].upper() + text[1:]
    return text if not text or text.endswith((".", "…")) else f"{text}."


class Panel(Container[Any]):
    """A widget that runs jobs."""

    def __init__(self) -> None:
        super().__init__(labels=False)
        self.job: Job | None = None
        self.progress = ProgressBar(max=100, visible=False)
        self.cancel_button = button("Cancel", "Stop the work under way.", self.cancel)
        self.cancel_button.enabled = False
        self.status, self.details = paragraph(), paragraph()
        self.details_button = PushButton(text="Details")
        self.details_button.native.setCheckable(True)
        self.details_button.native.setSizePolicy(QSizePolicy.Policy.Fixed, QSizePolicy.Policy.Fixed)
        self.details_button.native.toggled.connect(self._show_details)
        self.status_block = column(
            row(self.status, self.details_button), self.details, labels=False
        )
        self._show_details()
        self._start_buttons: Sequence[Widget] = ()
        self.is_gone = False
        self._listening: list[tuple[EventEmitter, Callable[..., None]]] = []
        self._clock = QTimer(self.native)
        self._clock.setInterval(100)
        self._clock.timeout.connect(self._show_progress)
        self._placing = debounce(self.native, 0, lambda: join_tabs(self.native))
        self.native.destroyed.connect(self._on_destroyed)
        self.native_parent_changed.connect(self._on_new_parent)

    def listen(self, event: EventEmitter, callback: Callable[..., None]) -> None:
        """Connect to one of napari's events, for as long as the widget exists."""
        event.connect(callback)
        self._listening.append((event, callback))

    def follow(self, job: Job, describe: Callable[[Any], str]) -> None:
        """Show the progress of `job`, and then what `describe` says of its result."""
        self.job = job
        self._set_busy(True)
        self._show_progress()

        def done(_: object) -> None:
            if self.is_gone:
                return
            self._set_busy(False)
            if job.cancelled():
                self.say("cancelled")
            elif error := job.exception():
                self.say(explain(error))
            else:
                self.say(describe(job.result()))

        job.add_done_callback(done)

    @property
    def busy(self) -> bool:
        """Whether a job is under way."""
        return self.job is not None and not self.job.done()

    def say(self, text: str) -> None:
        """Show a sentence. Any lines after the first are details, which a button shows."""
        first, *rest = map(as_sentence, text.split("\n"))
        self.status.value, self.details.value = first, "\n".join(filter(None, rest))
        self._show_details()

    def _show_details(self) -> None:
        self.details_button.visible = bool(self.details.value)
        self.details.visible = bool(self.details.value) and self.details_button.native.isChecked()

    def cancel(self) -> None:
        """Stop the job under way."""
        if self.job is not None:
            self.job.cancel()

    def close(self) -> None:
        """Stop any work, and close."""
        self._leave()
        super().close()

    def _leave(self) -> None:
        """Stop whatever goes on without the user."""
        self.cancel()

    def _on_new_parent(self) -> None:
        if self.is_gone:
            return
        if self.native.parent() is None:
            self._leave()
        else:
            self._placing.start()  # by then, its dock is in the window

    def _on_destroyed(self) -> None:
        self.is_gone = True
        self.cancel()
        for event, callback in self._listening:
            event.disconnect(callback)

    def _set_busy(self, busy: bool) -> None:
        for widget in self._start_buttons:
            widget.enabled = not busy
        self.cancel_button.enabled = self.progress.visible = busy
        if busy:
            self._clock.start()
        else:
            self._clock.stop()

    def _show_progress(self) -> None:
        if self.job is not None:
            self.progress.value = int(100 * self.job.progress)
            self.say_working("working…")

    def say_working(self, text: str) -> None:
        """Show `text`, unless the wait is for the compiler."""
        self.say(f"{COMPILING}…" if is_compiling() else text)


class LayerPanel(Panel):
    """A widget that follows the viewer for as long as it exists."""

    def __init__(self, viewer: ViewerModel) -> None:
        super().__init__()
        self.viewer, self._subjects = viewer, set[Hashable]()
        follow_splits(viewer)

    def watch_layers(self, image: ImageChooser, *others: ComboBox) -> None:
        """Keep lists of layers up to date, and `image` on the selection."""
        self._image_chooser, self._choosers = image, (image, *others)
        layers = self.viewer.layers
        self.listen(layers.events, self._refresh_layers)
        self.listen(layers.selection.events.changed, self._follow_selection)
        self._follow_selection()

    def set_status_layers(self, layers: Iterable[Layer]) -> None:
        """Set the layers that the status is about. It is cleared when one of them is deleted."""
        self._subjects = {layer.unique_id for layer in layers}

    def _refresh_layers(self, event: Event) -> None:
        if event.type in ("inserted", "removed", "name", "renamed"):
            for chooser in self._choosers:
                chooser.reset_choices()
        gone = event.type == "removed" and getattr(event.value, "unique_id", None)
        if gone in self._subjects and not self.busy:
            self._forget()

    def _forget(self) -> None:
        self.say("")
        self._subjects = set()

    def _follow_selection(self, event: Event | None = None) -> None:
        self._image_chooser.follow_selection()
        for layer in self._image_chooser.layers[:1]:
            warm_up(np.dtype(layer.dtype))
