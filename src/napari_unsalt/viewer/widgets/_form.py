"""A control for each setting, made from its one definition."""

import textwrap
from typing import Any

from magicgui.widgets import (
    CheckBox,
    ComboBox,
    FloatSlider,
    FloatSpinBox,
    SpinBox,
    show_file_dialog,
)
from napari.utils.notifications import show_warning
from superqt import QCollapsible

from ..._api.settings_file import load_settings, save_settings
from ..._base.layout import NO_FRAMES
from ..._base.settings import DEFINITIONS, Definition
from .._engine import NOISES, fill_settings
from ._panel import button, column, row

_NO_AXIS, _AUTO = ("none", "none"), ("auto", "auto")


def _control(setting: Definition, slider: bool) -> Any:
    common: dict[str, Any] = {
        "name": setting.name,
        "label": setting.label,
        "tooltip": textwrap.fill(setting.help),
    }
    if setting.choices:
        return ComboBox(choices=list(setting.choices), value=setting.default, **common)
    if isinstance(setting.default, bool):
        return CheckBox(value=setting.default, **common)
    low, high = setting.bounds
    if isinstance(setting.default, int):
        return SpinBox(min=low, max=high, value=setting.default, **common)
    if slider:
        return FloatSlider(min=low, max=high, step=0.05, value=setting.default, **common)
    box = FloatSpinBox(min=low, max=high, step=None if setting.paper else 0.1, **common)
    box.native.setDecimals(8 if setting.paper else 2)
    box.native.setRange(low, high)  # the first range was rounded to fewer decimals
    box.value = setting.default
    return box


class SettingsForm:
    """The controls, which a widget lays out as it likes."""

    def __init__(self, slider: bool = False) -> None:
        self.controls = {
            name: _control(setting, slider and name == "sensitivity")
            for name, setting in DEFINITIONS.items()
        }
        self._detects = self._splits = True
        self._axes: dict[int, str] = {}
        self.channels = ComboBox(
            name="channel_axis",
            label="Channel axis",
            choices=lambda _: [_NO_AXIS, *((label, axis) for axis, label in self._axes.items())],
            tooltip="Similar channels along this axis help to rebuild each other.\n"
            "The colours of an RGB image always do.",
        )
        self._frames: dict[int, str] = {}
        self.frames = ComboBox(
            name="frame_axis",
            label="Frame axis",
            choices=lambda _: [
                *(_AUTO, (NO_FRAMES, NO_FRAMES)),
                *((label, axis) for axis, label in self._frames.items()),
            ],
            tooltip="The axis of time, angle or depth. Its frames are compared with each other.\n"
            "none: clean each plane separately.",
        )
        self.rgb = False
        self.save_button = button(
            "Save settings…", "Save these settings for the unsalt command or a script.", self._save
        )
        self.load_button = button("Load settings…", "Use saved settings.", self._load)
        self.buttons = row(self.save_button, self.load_button)
        paper = column(*(self.controls[n] for n, s in DEFINITIONS.items() if s.paper))
        self.folded = QCollapsible("The paper's parameters (sft-lp)")
        self.folded.addWidget(paper.native)
        for name in ("method", "noise"):
            self.controls[name].changed.connect(self._enable)
        self._enable()

    def offer_axes(
        self, labels: dict[int, str], rgb: bool = False, frames: dict[int, str] | None = None
    ) -> None:
        """List the axes that could hold channels, and those that could hold frames."""
        self._axes, self.rgb, self._frames = labels, rgb, frames or {}
        self.frames.reset_choices()
        self.channels.reset_choices()

    def enable(self, detects: bool, splits: bool) -> None:
        """Say whether a run looks for bad pixels, and whether it makes a cartoon or a texture."""
        self._detects, self._splits = detects, splits
        self._enable()

    def _enable(self) -> None:
        controls, search = self.controls, NOISES[self.controls["noise"].value]
        used = fill_settings(controls["method"].value)
        self.folded.setHidden(not any(DEFINITIONS[name].paper for name in used))
        controls["texture_scale"].enabled = "texture_scale" in used and self._splits
        controls["volume"].enabled = self.channels.enabled = "volume" in used
        controls["noise"].enabled = self._detects
        has_sensitivity = any("sensitivity" in detector.reads for detector in search.detectors)
        controls["sensitivity"].enabled = self._detects and has_sensitivity
        self.frames.enabled = "volume" in used or (self._detects and search.across_frames)

    @property
    def values(self) -> dict[str, Any]:
        """The settings, as arguments of `denoise`."""
        axis = None if self.channels.value == _NO_AXIS[1] else self.channels.value
        values = {name: control.value for name, control in self.controls.items()}
        if self.frames.value != _AUTO[1]:
            values["frame_axis"] = self.frames.value
        return values | {"channel_axis": -1 if self.rgb else axis}

    @values.setter
    def values(self, values: dict[str, Any]) -> None:
        for name, control in self.controls.items():
            control.value = values.get(name, control.value)
        axis = values.get("channel_axis")
        self.channels.value = axis if axis in self._axes else _NO_AXIS[1]
        if (frames := values.get("frame_axis")) is not None and frames not in self.frames.choices:
            show_warning(f"Unsalt: frame_axis {frames!r} does not fit this image, so auto is used.")
        self.frames.value = frames if frames in self.frames.choices else _AUTO[1]

    def _save(self) -> None:
        if path := show_file_dialog("w", "Save settings", "unsalt.json", "Settings (*.json)"):
            save_settings(path, **self.values)

    def _load(self) -> None:
        if path := show_file_dialog("r", "Load settings", None, "Settings (*.json)"):
            self.values = load_settings(path)
