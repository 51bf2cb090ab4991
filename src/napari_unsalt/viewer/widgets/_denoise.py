"""The main widget."""

from pathlib import Path
from typing import Any

from magicgui.widgets import CheckBox, show_file_dialog
from qtpy.QtCore import QTimer

from ...core._errors import InputError
from ...io import load_mask, save_mask
from .._access import full_resolution, unwrapped
from .._actions import denoise_layer, detect_layer, find_layer_defects
from .._job import Job
from .._layers import KEY, add_mask, output_of, role_of
from .._masks import is_edited, mask_data
from .._preview import preview_job, region_on_show, remove_previews
from .._request import Request
from ._choosers import ImageChooser, MaskChooser
from ._form import SettingsForm
from ._panel import LayerPanel, button, column, row


class DenoiseWidget(LayerPanel):
    """Detect, preview and repair the selected layer."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(viewer := unwrapped(napari_viewer))
        self.image = ImageChooser(viewer, label="Image", tooltip="The layer to repair.")
        self.mask = MaskChooser(
            viewer, label="Mask", tooltip="Repair what a Labels layer marks, and nothing else."
        )
        self.defects = MaskChooser(
            viewer, "none", label="Defect map", tooltip="Repair a camera's defects as well."
        )
        self.form = SettingsForm()
        self.preview = CheckBox(text="Preview", tooltip="Repair what is on show, as you go.")
        self.detect_button = button(
            "Detect", "Show the bad pixels. Paint or erase, then Run.", self.detect
        )
        self.run_button = button(
            "Run", "Add the denoised, cartoon, texture and mask layers.", self.run
        )
        self.defects_button = button(
            "Find sensor defects",
            "Map what is hot, dead, stuck or noisy through a stack.",
            self.find_defects,
        )
        self.save_mask_button = button(
            "Save mask…",
            "Save the chosen mask, or else the defect map, as a TIFF.",
            self._save_mask,
        )
        self.open_mask_button = button("Open mask…", "Use a saved mask.", self._open_mask)
        self.open_map_button = button("Open map…", "Use a saved defect map.", self._open_map)
        self._starters = self.detect_button, self.run_button, self.defects_button
        c = self.form.controls
        self.extend(
            [
                column(
                    *(self.image, c["method"], c["noise"], c["sensitivity"]),
                    *(self.mask, self.defects, c["mosaic"], c["texture_scale"]),
                    *(self.form.channels, self.form.frames, c["volume"], self.preview),
                ),
                row(self.detect_button, self.run_button, self.cancel_button),
                *(self.progress, self.status, self.defects_button),
                *(
                    row(self.save_mask_button, self.open_mask_button, self.open_map_button),
                    self.form.buttons,
                ),
            ]
        )
        self.native.layout().addWidget(self.form.folded)
        self.native.layout().addStretch()

        self.preview_job: Job | None = None
        self._previewed: object = None
        self._pause = QTimer(self.native)  # lets a drag or a typed number come to rest
        self._pause.setSingleShot(True)
        self._pause.setInterval(150)
        self._pause.timeout.connect(self._update_preview)
        for control in (
            *c.values(),
            self.form.channels,
            self.form.frames,
            self.mask,
            self.defects,
            self.preview,
        ):
            control.changed.connect(self._restart_preview)
        for control in (c["noise"], c["sensitivity"], c["mosaic"], self.form.frames, self.defects):
            control.changed.connect(self._drop_detected_mask)
        self.image.changed.connect(self._on_image)
        dims, camera = viewer.dims.events, viewer.scene.camera.events
        for event in (dims.point, dims.order, dims.ndisplay, camera.zoom, camera.center):
            self.listen(event, self._on_view)
        self.watch_layers(self.image, self.mask, self.defects)
        self._on_image()

    def run(self) -> None:
        """Do what the Run button does."""
        job = denoise_layer(self.viewer, self.image.layer, mask=self.mask.layer, **self._options)
        self.preview.value = False
        self.follow(job, self._after_run)

    def detect(self) -> None:
        """Do what the Detect button does."""
        self.follow(detect_layer(self.viewer, self.image.layer, **self._options), self._adopt)

    def find_defects(self) -> None:
        """Do what the sensor defects button does."""
        job = find_layer_defects(self.viewer, self.image.layer, **self.form.values)
        self.follow(job, self._adopt_map)

    @property
    def _options(self) -> dict[str, Any]:
        return {**self.form.values, "defects": self.defects.layer}

    def _adopt_map(self, labels: Any) -> str:
        labels.events.paint.connect(self._on_paint)
        self.defects.layer = labels
        return f"{labels.metadata[KEY]['summary']}. Run will repair them too, in any image"

    def _after_run(self, layers: list[Any]) -> str:
        layers[3].events.paint.connect(self._on_paint)
        notes = layers[0].metadata[KEY]
        return "\n".join([f"{notes['summary']}.", *(f"Note: {w}" for w in notes["warnings"])])

    def _adopt(self, labels: Any) -> str:
        labels.events.paint.connect(self._on_paint)
        self.mask.layer = labels
        return f"{labels.metadata[KEY]['summary']}. Run will use this mask"

    def _on_paint(self, event: Any) -> None:
        if not self._gone and self.image.layer is not None:
            if event.source is output_of(self.viewer, self.image.layer, "mask"):
                self.mask.layer = event.source
            self._restart_preview()

    def _drop_detected_mask(self) -> None:
        """A mask that was only detected is out of date once the settings for it change."""
        mask = self.mask.layer
        if mask is not None and role_of(mask) == "mask" and not is_edited(mask):
            self.mask.layer = None

    def _on_image(self) -> None:
        layer, mask = self.image.layer, self.mask.layer
        if not self.busy:
            self.status.value = ""  # it spoke of another image
        sizes = () if layer is None else full_resolution(layer).shape[: layer.ndim]
        is_stack, rgb = len(sizes) > 2, layer is not None and layer.rgb
        axes = {
            axis: f"{axis} (length {n})" for axis, n in enumerate(sizes) if is_stack and not rgb
        }
        self.form.offer_axes(axes, rgb, {k: f"{k} (length {n})" for k, n in enumerate(sizes[:-2])})
        volume = self.form.controls["volume"]
        volume.visible = self.defects_button.visible = is_stack
        volume.value = volume.value and is_stack
        self.form.channels.visible, self.form.frames.visible = bool(axes), is_stack
        own = None if layer is None else output_of(self.viewer, layer, "mask")
        if own is not None and is_edited(own):
            self.mask.layer = own
        elif mask is not None and role_of(mask) == "mask" and mask is not own:
            self.mask.layer = None  # that of another image
        self._restart_preview()

    def _on_view(self, event: Any = None) -> None:
        if self.preview.value:
            self._pause.start()

    def _cancel_preview(self) -> None:
        if self.preview_job is not None:
            self.preview_job.cancel()

    def _restart_preview(self) -> None:
        self._previewed = None
        self._cancel_preview()
        self._pause.start()

    def _update_preview(self) -> None:
        layer = self.image.layer if self.preview.value else None
        remove_previews(self.viewer, but=layer)
        if layer is None:
            return
        try:
            request = Request.of(self.viewer, layer, self.mask.layer, **self._options)
            region = region_on_show(self.viewer, layer, request)
        except (ValueError, TypeError) as error:
            self._previewed = None
            remove_previews(self.viewer)
            self.say(str(error))
            return
        if (view := (request.planes_on_show, region)) == self._previewed:
            return
        self._cancel_preview()
        self._previewed, self.preview_job = view, preview_job(self.viewer, layer, request, region)
        self.preview_job.add_done_callback(self._after_preview)
        self.preview_job.start()
        if not self.busy:
            self.say_working("previewing…")

    def _after_preview(self, job: Any) -> None:
        if not (self._gone or self.busy or job.cancelled()):
            self.say(str(job.exception() or job.result()))

    def _leave(self) -> None:
        super()._leave()
        self.preview.value = False

    def _on_destroyed(self) -> None:
        super()._on_destroyed()
        self._cancel_preview()

    def _save_mask(self) -> None:
        image = self.image.layer
        labels = self.mask.layer or self.defects.layer
        labels = labels or (image and output_of(self.viewer, image, "mask"))
        if labels is None:
            raise InputError("There is no mask to save. Press Detect, or choose a Labels layer.")
        if path := show_file_dialog("w", "Save mask", f"{labels.name}.tif", "TIFF (*.tif *.tiff)"):
            shape = () if image is None else tuple(full_resolution(image).shape)
            save_mask(path, mask_data(labels, shape))

    def _open(self, title: str, chooser: MaskChooser) -> None:
        if path := show_file_dialog("r", title, None, "Masks (*.tif *.tiff *.png *.npy)"):
            chooser.layer = add_mask(
                self.viewer, self.image.layer, load_mask(path), Path(path).stem
            )

    def _open_mask(self) -> None:
        self._open("Open mask", self.mask)

    def _open_map(self) -> None:
        self._open("Open defect map", self.defects)
