"""The widget that shows a camera, and what has changed since an earlier calibration."""

from pathlib import Path

import numpy as np
import pandas as pd
from magicgui.widgets import show_file_dialog
from napari.components import ViewerModel
from napari.utils.events import Event
from qtpy.QtCore import Qt

from ..._api.camera import Camera
from ..._api.camera_health import changes_in_words, health_of
from ..._base.errors import InputError
from .._access import unwrapped
from .._actions import find_layer_defects
from .._layers import add_mask
from .._masks import camera_shown_by
from ._choosers import CameraChooser, ImageChooser
from ._defect_map import COLOURS, DefectMap
from ._mask_files import ask_and_save_camera
from ._panel import LayerPanel, as_sentence, button, column, paragraph, row, scrolling
from ._table import Column, Table, TableModel

_FILES = "Camera (*.tif *.tiff)"
_COLUMNS = {
    "change": Column(["change"], lambda row: row.change, 8),
    "kind": Column(["kind"], lambda row: row.kind, 7),
    "y, x": Column(["y", "x"], lambda row: f"{row.y}, {row.x}", 10),
    "offset": Column(["offset"], lambda row: f"{row.offset:.4g}", 6),
    "before": Column(["earlier_offset"], lambda row: f"{row.earlier_offset:.4g}", 6),
}


def _legend(names: "pd.Series[str]") -> str:
    counts = names.value_counts()
    return " &nbsp; ".join(
        f'<font color="{colour}">\N{BLACK SQUARE}</font>&nbsp;{counts[name]:,}&nbsp;{name}'
        for name, colour in COLOURS.items()
        if name in counts
    )


class CameraWidget(LayerPanel):
    """Calibrate or open a camera, look at its defects, and compare it with an earlier one."""

    def __init__(self, napari_viewer: ViewerModel) -> None:
        super().__init__(viewer := unwrapped(napari_viewer))
        self.image = ImageChooser(viewer, tooltip="Dark frames, or different fields.")
        self.chooser = CameraChooser(viewer, "none", tooltip="The layers that show a camera.")
        self.calibrate_button = button("Calibrate", "Find this layer's defects.", self.calibrate)
        self.open_button = button("Open…", "Open a saved camera.", self.open)
        self.save_button = button("Save…", "Save the camera as a TIFF.", self.save)
        self.compare_button = button(
            "Compare with earlier…", "List the new, healed and changed defects.", self.compare
        )
        self._start_buttons = [self.calibrate_button]
        self.facts, self.legend = paragraph(), paragraph(Qt.TextFormat.RichText)
        self.map = DefectMap()
        self.model = TableModel(_COLUMNS, lambda row: f"channel {row.channel}")
        self.table = Table(self.model, selects_many=False)
        self._lay_out()
        self.watch_layers(self.image, self.chooser)
        self.listen(viewer.layers.events, self._on_layers)
        self.chooser.changed.connect(self._show_camera)
        self.chooser.layer = next(filter(camera_shown_by, reversed(viewer.layers)), None)  # type: ignore[assignment]
        self._show_camera()

    def _lay_out(self) -> None:
        frames, camera = row(self.image, self.calibrate_button), row(self.chooser, self.open_button)
        frames.label, camera.label = "Frames", "Camera"
        for line in (frames, camera):
            line.native.layout().setStretch(0, 1)
        buttons = row(self.save_button, self.compare_button, self.cancel_button)
        parts = column(frames, camera), buttons, self.progress, self.facts
        self._body = column(*parts, self.status_block, self.legend, labels=False)
        self._body.native.layout().addWidget(self.map, 3)
        self._body.native.layout().addWidget(self.table, 1)
        self.margins = 0, 0, 0, 0
        self.native.layout().addWidget(scrolling(self._body.native))

    @property
    def camera(self) -> Camera | None:
        """The one that is shown."""
        return camera_shown_by(self.chooser.layer)

    def _chosen(self) -> Camera:
        if (camera := self.camera) is None:
            raise InputError("No camera is chosen. Press Calibrate, or open a camera file.")
        return camera

    def calibrate(self) -> None:
        """Do what the Calibrate button does."""

        def choose(labels: object) -> str:
            self.chooser.layer = labels  # type: ignore[assignment]
            self._show_camera()
            return ""

        self.follow(find_layer_defects(self.viewer, self.image.require_layer()), choose)

    def open(self) -> None:
        """Do what the Open button does."""
        if name := show_file_dialog("r", "Open camera", None, _FILES):
            camera, stem = Camera.load(name), Path(name).stem
            self.chooser.layer = add_mask(self.viewer, None, camera.defects, stem, camera)

    def save(self) -> None:
        """Do what the Save button does."""
        if name := ask_and_save_camera(self._chosen()):
            self.say(f"saved {Path(name).name}")

    def compare(self) -> None:
        """Do what the Compare button does."""
        camera = self._chosen()
        if name := show_file_dialog("r", "Compare with an earlier camera", None, _FILES):
            earlier = Camera.load(name)
            changes = camera.compare(earlier)
            self.model.show_rows(changes)
            self.table.setVisible(len(changes) > 0)
            self._draw(camera, changes)
            self.say(changes_in_words(changes, earlier))

    def _on_layers(self, event: Event) -> None:
        if event.type == "paint":  # a camera that is painted on is only a map
            self.chooser.reset_choices()

    def _show_camera(self) -> None:
        camera = self.camera
        self.table.hide()
        self.save_button.enabled = self.compare_button.enabled = camera is not None
        if not self.busy:
            self.say("" if camera else "calibrate from a layer of dark frames, or open a camera")
        self.facts.value = "\n".join(map(as_sentence, health_of(camera))) if camera else ""
        if camera is None:
            self.legend.value = ""
            self.map.show_defects((0, 0), np.zeros((0, 2), int), [])
        else:
            self._draw(camera, None)

    def _draw(self, camera: Camera, changes: pd.DataFrame | None) -> None:
        """Colour the defects by their kind, and any `changes` by what has become of them."""
        defects = camera.table[["y", "x", "kind"]]
        if changes is not None:
            changed = changes[["y", "x"]].assign(kind=changes["change"])
            defects = pd.concat([defects, changed], ignore_index=True)
        self.legend.value = _legend(defects["kind"])
        self.map.show_defects(camera.shape, defects[["y", "x"]].to_numpy(), list(defects["kind"]))
