"""The main widget."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from magicgui.widgets import CheckBox, ComboBox, Label
from napari.components import ViewerModel
from napari.layers import Image, Labels, Layer
from napari.utils.events import Event
from qtpy.QtWidgets import QApplication, QMenu

from ..._base.errors import InputError
from ..._base.words import counted
from ...io._batch.dataset.stacks import stem_of
from .._access import (
    camera_of,
    data_place,
    full_resolution,
    go_to_slice,
    shown_place,
    unwrapped,
    world_place,
)
from .._actions import denoise_layers, detect_layer, find_layer_defects
from .._cleaning import Cleaning
from .._job import Job
from .._layers import KEY, output_of, role_of
from .._masks import camera_shown_by, is_edited
from .._open import LayerData, add_layers, read_layers
from .._outputs import cleaning_of
from .._request import Request
from .._save import formats_for, save_job
from .._summary import headline, summary
from ._choosers import ImageChooser, MaskChooser, RegionChooser
from ._dialogs import ask_for_input, ask_for_output
from ._form import SettingsForm
from ._live_preview import LivePreview
from ._mask_files import MaskFiles
from ._panel import LayerPanel, button, column, fold, row, scrolling
from ._review import Review

_REGION_USES = ("protect", "protect"), ("clean only", "within")  # and the option of each
_EXTRAS = {
    "cartoon": "the cleaned image's smooth shapes, without fine detail",
    "texture": "the fine detail that the cartoon lacks",
    "mask": "the repaired pixels",
}


class DenoiseWidget(LayerPanel):
    """Repair the selected layers, review the changes, and save the result."""

    def __init__(self, napari_viewer: ViewerModel) -> None:
        super().__init__(viewer := unwrapped(napari_viewer))
        self.image = ImageChooser(
            viewer, True, label="Image", tooltip="Select several layers to repair them all."
        )
        self.mask = MaskChooser(
            viewer, label="Mask", tooltip="Repair what a Labels layer marks, and nothing else."
        )
        self.defects = MaskChooser(
            viewer,
            "none",
            label="Camera",
            tooltip="Also repair the known defects that this layer marks.",
        )
        self.region = RegionChooser(
            viewer, "none", tooltip="A Shapes or Labels layer. A shape counts on every slice."
        )
        self.region_use = ComboBox(
            choices=_REGION_USES, tooltip="Change nothing inside the region, or nothing outside."
        )
        self.form = SettingsForm(slider=True)
        self.review = Review(viewer, self._say_if_idle, self._show_run_summary)
        self._notes: list[str] = []  # on the latest run
        self.extras = {
            role: CheckBox(text=role, value=True, tooltip=f"Add a hidden layer with {text}.")
            for role, text in _EXTRAS.items()
        }
        self.preview = CheckBox(
            text="Preview", tooltip="Show the visible area repaired, and update it as you go."
        )
        self._live = LivePreview(self, self._previewed_layer, self._request)
        self._make_buttons()
        self._lay_out()
        self._connect()
        self.watch_layers(self.image, self.mask, self.defects, self.region)
        self._on_image()

    def _make_buttons(self) -> None:
        self.open_button = button(
            "Open…", "Open a file, or a folder of frames.", self._show_open_menu
        )
        self.run_button = button("Run", "Find the bad pixels, and rebuild only those.", self.run)
        self.save_button = button(
            "Save…", "Save the cleaned layers in one file, with their calibration.", self.save
        )
        self.methods_button = button(
            "Copy methods", "Copy a sentence for a paper's methods section.", self._copy_methods
        )
        self.detect_button = button(
            "Detect", "Show the bad pixels. Paint or erase, then Run.", self.detect
        )
        self.defects_button = button(
            "Find sensor defects",
            "Calibrate the camera from this layer: dark frames, or different fields.",
            self.find_defects,
        )
        files = MaskFiles(self.viewer, self.image, self.mask, self.defects)
        self.save_mask_button = button(
            "Save mask…",
            "Save the chosen mask, or else the defect map, as a TIFF.",
            files.save_mask,
        )
        self.open_mask_button = button("Open mask…", "Use a saved mask.", files.open_mask)
        self.open_map_button = button(
            "Open camera or map…", "Use a saved camera or defect map.", files.open_map
        )
        self.save_camera_button = button(
            "Save camera…", "Save the chosen camera as a TIFF.", files.save_camera
        )
        self._start_buttons = [self.open_button, self.run_button, self.save_button]
        self._start_buttons += [self.detect_button, self.defects_button]

    def _lay_out(self) -> None:
        controls, extras = self.form.controls, row(*self.extras.values())
        extras.label = "Also add"
        words = Label(value=f"Cartoon: {_EXTRAS['cartoon']}. Texture: {_EXTRAS['texture']}.")
        words.native.setWordWrap(True)
        self._saving = row(self.save_button, self.methods_button)
        self.review.native.layout().addWidget(self._saving.native)
        self._folded = column(
            column(
                *(controls["method"], self.mask, self.defects),
                *(controls["polarity"], controls["mosaic"]),
                *(self.form.channels, self.form.frames, controls["volume"], self.preview),
                *(extras, controls["texture_scale"]),
            ),
            words,
            row(self.detect_button, self.defects_button),
            row(self.save_mask_button, self.open_mask_button),
            row(self.save_camera_button, self.open_map_button),
            self.form.buttons,
            labels=False,
        )
        self.more = fold("More: method, camera, masks", self._folded.native, self.form.folded)
        image, region = row(self.image, self.open_button), row(self.region, self.region_use)
        image.label, region.label = "Image", "Region"
        for line in (image, region):
            line.native.layout().setStretch(0, 1)
        first = column(image, controls["noise"], controls["sensitivity"], region)
        buttons = row(self.run_button, self.cancel_button)
        parts = first, buttons, self.progress, self.status_block, self.review
        self._body = column(*parts, labels=False)
        self.review.native.layout().setSpacing(4)
        self.margins = 0, 0, 0, 0
        self._body.native.layout().setStretch(4, 10)
        self._body.native.layout().addWidget(self.more)
        self._body.native.layout().addStretch(1)
        self.native.layout().addWidget(scrolling(self._body.native))

    def _connect(self) -> None:
        controls, viewer = self.form.controls, self.viewer
        inputs = self.form.frames, self.defects, self.region, self.region_use
        settings = "noise", "sensitivity", "polarity", "mosaic"
        detection = *(controls[name] for name in settings), *inputs
        for control in detection:
            control.changed.connect(self._drop_detected_mask)
        for control in (*controls.values(), *inputs, self.form.channels, self.mask, self.preview):
            control.changed.connect(self._on_setting)
        for control in detection:
            if control is controls["sensitivity"]:
                control.changed.connect(self._try_settings)
            else:
                control.changed.connect(self._try_settings_if_reviewing)
        self.mask.changed.connect(self._try_settings_if_reviewing)
        for box in self.extras.values():
            box.changed.connect(self._enable)
        self.image.changed.connect(self._on_image)
        dims, camera = viewer.dims.events, camera_of(viewer).events
        for event in (dims.point, dims.order, dims.ndisplay, dims.margin_left, dims.margin_right):
            self.listen(event, self._live.on_view)
        for event in (camera.zoom, camera.center):
            self.listen(event, self._live.on_view)
        for event, callback in self.review.connections():
            self.listen(event, callback)
        self.listen(viewer.layers.events, self._on_region_drawn)
        self.listen(viewer.layers.events, self._live.on_layers)

    @property
    def preview_job(self) -> Job | None:
        """The latest job of the preview."""
        return self._live.job

    def _show_open_menu(self) -> None:
        menu = QMenu(self.native)
        menu.addAction("A file…", lambda: self._open(ask_for_input(self.native, False)))
        menu.addAction(
            "A folder of frames, or an OME-Zarr…",
            lambda: self._open(ask_for_input(self.native, True)),
        )
        menu.aboutToHide.connect(menu.deleteLater)
        menu.popup(self.open_button.native.mapToGlobal(self.open_button.native.rect().bottomLeft()))

    def _open(self, path: str) -> None:
        def finish(found: tuple[list[LayerData], list[str]]) -> str:
            self.set_status_layers(layers := add_layers(self.viewer, found[0]))
            self.viewer.reset_view()
            notes = f", with {counted(len(found[1]), 'note')}" if found[1] else ""
            return "\n".join(
                [f"opened {counted(len(layers), 'layer')}{notes}. Press Run", *found[1]]
            )

        if path:
            self.follow(Job(lambda _: read_layers(path), finish).start(), str)

    def run(self) -> None:
        """Do what the Run button does."""
        sources, extras = self.image.layers, [k for k, box in self.extras.items() if box.value]
        job = denoise_layers(
            self.viewer, sources, extras=extras, mask=self.mask.layer, **self._options
        )
        self.preview.value = False
        self.review.show_run([])
        job.add_done_callback(self._review_chosen)
        self.follow(job, lambda shown: self._after_run(sources, shown))

    def detect(self) -> None:
        """Do what the Detect button does."""
        job = detect_layer(self.viewer, self.image.require_layer(), **self._options)
        self.follow(job, self._use_mask)

    def find_defects(self) -> None:
        """Do what the sensor defects button does."""
        job = find_layer_defects(self.viewer, self.image.require_layer(), **self.form.values)
        self.follow(job, self._use_map)

    def save(self) -> None:
        """Do what the Save button does."""
        outputs = [output_of(self.viewer, source, "denoised") for source in self.review.sources]
        layers = [layer for layer in outputs if layer is not None]
        if not layers:
            raise InputError("There is nothing to save yet. Press Run first.")
        raw = Path(layers[0].metadata[KEY].get("source_path", "image"))
        suggestion = f"{raw.parent / stem_of(raw)}_cleaned"
        data = [layer.as_layer_data_tuple() for layer in layers]

        def describe(losses: list[str]) -> str:
            hint = "; Details says what the format lost" if losses else ""
            return self._beside_summary(f"Saved {Path(path).name}{hint}", losses)

        if path := ask_for_output(self.native, suggestion, formats_for(data)):
            self.follow(save_job(path, data).start(), describe)

    def _copy_methods(self) -> None:
        text, clipboard = self.review.methods, QApplication.clipboard()
        if clipboard is not None:
            clipboard.setText(text)
        self.say(self._beside_summary("Copied a sentence for your methods", [text]))

    def _beside_summary(self, news: str, details: list[str]) -> str:
        """Add some news to the summary of the run, which stays on the screen."""
        first, *rest = self._run_summary(self.review.sources).split("\n")
        return "\n".join([f"{first}. {news}", *details, *rest])

    @property
    def _options(self) -> dict[str, Any]:
        layer = self.defects.layer
        options = {**self.form.values, "camera" if camera_shown_by(layer) else "defects": layer}
        return options | {self.region_use.value: self.region.layer}

    def _request(self, layer: Image) -> Request:
        mask, layer_mask = self.mask.layer, output_of(self.viewer, layer, "mask")
        if (
            mask is not None
            and mask is not layer_mask
            and role_of(mask) == "mask"
            and len(self.image.layers) > 1
        ):
            # The chosen mask is another channel's, so use this layer's own if it was painted on.
            mask = layer_mask if layer_mask is not None and is_edited(layer_mask) else None
        return Request.of(self.viewer, layer, mask, **self._options)

    def _previewed_layer(self) -> Image | None:
        return self.image.layer if self.preview.value else None

    def _say_if_idle(self, text: str) -> None:
        if not self.busy:
            self.say(text)

    def _after_run(self, sources: list[Image], shown: list[list[Layer]]) -> str:
        layers = [layer for outputs in shown for layer in outputs]
        for mask in (layer for layer in layers if role_of(layer) == "mask"):
            mask.events.paint.connect(self._on_paint)
        if shown[0]:  # the sliders may be past its end, if another layer has more frames
            place = shown_place(self.viewer, sources[0])
            if not np.array_equal(data_place(self.viewer, sources[0]), place):
                go_to_slice(self.viewer, world_place(self.viewer, sources[0], place)[0])
        self.set_status_layers([*sources, *(outputs[0] for outputs in shown if outputs)])
        self._notes = list({w: 0 for layer in layers for w in layer.metadata[KEY]["warnings"]})
        return self._run_summary(sources)

    def _run_summary(self, sources: list[Image]) -> str:
        """Return a line on the runs of some layers, and then their details."""
        cleanings = filter(None, (cleaning_of(self.viewer, source) for source in sources))
        measures = [cleaning.measures for cleaning in cleanings]
        warned = f". {counted(len(self._notes), 'warning')}" if self._notes else ""
        return "\n".join(
            [
                headline(measures) + warned,
                summary(measures),
                *(f"Warning: {w}" for w in self._notes),
            ]
        )

    def _show_run_summary(self) -> None:
        self._say_if_idle(self._run_summary(self.review.sources))

    def _on_region_drawn(self, event: Event) -> None:
        is_change = event.type == "paint" or str(getattr(event, "action", "")).endswith("ed")
        if is_change and (region := self.region.layer) is not None and region in event.sources:
            self._on_setting()
            self._try_settings_if_reviewing()

    def _use_map(self, labels: Labels) -> str:
        labels.events.paint.connect(self._on_paint)
        self.defects.layer = labels
        self.set_status_layers([labels])
        return (
            f"{labels.metadata[KEY]['summary']}. Run will also repair them in this camera's images"
        )

    def _use_mask(self, labels: Labels) -> str:
        labels.events.paint.connect(self._on_paint)
        self.mask.layer = labels
        self.set_status_layers([labels, *self.image.layers])
        return f"{labels.metadata[KEY]['summary']}. Run will use this mask"

    def _on_paint(self, event: Event) -> None:
        if not self.is_gone:
            if any(event.source is output_of(self.viewer, x, "mask") for x in self.image.layers):
                self.mask.layer = event.source
            self._on_setting()

    def _drop_detected_mask(self) -> None:
        """Deselect an unedited mask from Detect, since the detection settings have changed."""
        mask = self.mask.layer
        if mask is not None and role_of(mask) == "mask" and not is_edited(mask):
            self.mask.layer = None

    def _on_setting(self) -> None:
        self._enable()
        self._live.restart()

    def _try_settings_if_reviewing(self) -> None:
        if self.review.is_active:
            self._try_settings()

    def _try_settings(self) -> None:
        """Mark what the settings would find on the slice, unless they are those of the run."""
        layers, trial = [] if self.busy else self.image.layers, {}
        for layer in layers:
            try:
                request = replace(self._request(layer), sharing=len(layers))
            except InputError as error:
                self.say(str(error))
                return
            trial[layer] = Cleaning(request, cleaning_of(self.viewer, layer))
        runs = [cleaning_of(self.viewer, layer) for layer in trial]
        if all(
            run and run.request.is_like(tried.request)
            for run, tried in zip(runs, trial.values(), strict=True)
        ):
            trial = {}
            if runs:
                self.say(self._run_summary(layers))
        self.set_status_layers(layers)
        self.review.show_trial(trial)

    def _review_chosen(self, job: object = None) -> None:
        if not self.is_gone:
            self.review.show_run([x for x in self.image.layers if cleaning_of(self.viewer, x)])

    def _enable(self) -> None:
        mask, is_single = self.mask.layer, len(self.image.layers) < 2
        is_given = mask is not None and (role_of(mask) != "mask" or (is_single and is_edited(mask)))
        self.form.enable(not is_given, self.extras["cartoon"].value or self.extras["texture"].value)
        self.preview.enabled = is_single
        self.detect_button.enabled = self.defects_button.enabled = is_single and not self.busy

    def _set_busy(self, busy: bool) -> None:
        super()._set_busy(busy)
        self._enable()

    def _on_image(self) -> None:
        layers, mask = self.image.layers, self.mask.layer
        if not self.busy:
            self.say("")  # it was about another image
            self._notes = []
            self._review_chosen()
        layer = min(layers, key=lambda each: each.ndim, default=None)
        sizes = () if layer is None else full_resolution(layer).shape[: layer.ndim]
        is_stack = len(sizes) > 2
        rgb = bool(layers) and all(each.rgb for each in layers)
        labels = {axis: f"{axis} (length {n})" for axis, n in enumerate(sizes)}
        axes = labels if is_stack and not rgb else {}
        self.form.offer_axes(axes, rgb, {axis: labels[axis] for axis in range(len(sizes) - 2)})
        volume = self.form.controls["volume"]
        volume.visible = is_stack
        volume.value = volume.value and is_stack
        self.form.channels.visible, self.form.frames.visible = bool(axes), is_stack
        output_masks = [m for x in layers if (m := output_of(self.viewer, x, "mask")) is not None]
        if (edited := next(filter(is_edited, output_masks), None)) is not None:
            self.mask.layer = edited
        elif mask is not None and role_of(mask) == "mask" and mask not in output_masks:
            self.mask.layer = None  # that of another image
        self._on_setting()

    def _leave(self) -> None:
        super()._leave()
        self.preview.value = False
        self.review.show_run([])

    def _on_destroyed(self) -> None:
        super()._on_destroyed()
        self._live.cancel()
        self.review.stop()
