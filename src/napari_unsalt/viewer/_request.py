"""From a layer and settings to a checked piece of work. This runs on the main thread."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from napari.layers import Image, Labels

from .._base.checks import checked_inputs, checked_marks, is_lazy
from .._base.layout import NO_FRAMES, Index, Layout, axis_number
from .._base.settings import Settings
from .._run.local import Local
from .._run.pipeline import Pipeline
from ..core._errors import InputError
from ._access import full_resolution
from ._masks import mask_data

_BUDGET = 768 << 20


@dataclass(frozen=True)
class Request:
    """What to do, and to which pixels."""

    inputs: dict[str, Any]
    layout: Layout
    settings: Settings
    rgb: bool
    shown: tuple[int, ...]  # the place on show, on each axis of the layer

    @classmethod
    def of(
        cls,
        viewer: Any,
        layer: Any,
        mask: Any = None,
        channel_axis: Any = None,
        frame_axis: Any = None,
        defects: Any = None,
        **options: Any,
    ) -> "Request":
        """Check the arguments of `denoise_layer`."""
        if not isinstance(layer, Image):
            what = (
                "No image layer is selected"
                if layer is None
                else f"{layer!s:.40} is not an image layer"
            )
            raise InputError(f"{what}. Open an image, and select its layer.")
        settings, inputs = Settings.of(**options), checked_inputs(full_resolution(layer))
        shape = tuple(inputs["source"].shape)
        last = len(shape) - 1
        names = [*map(str, layer.axis_labels), *["rgb"] * layer.rgb]
        channel = (
            last if layer.rgb else axis_number(channel_axis, "channel_axis", len(shape), names)
        )
        layout = Layout.of(shape, channel, settings.volume).with_frames(frame_axis, names)
        if layer.rgb and shape[-1] == 4:
            layout = replace(layout, alpha=(last, 3))
        mask, defects = (
            mask_data(m, shape) if isinstance(m, Labels) else m for m in (mask, defects)
        )
        point = np.array(viewer.dims.point[-layer.ndim :])
        shown = (
            np.rint(layer.world_to_data(point)) if len(point) == layer.ndim else [0] * layer.ndim
        )
        shown = tuple(int(np.clip(at, 0, n - 1)) for at, n in zip(shown, shape, strict=False))
        return cls(
            inputs | checked_marks(layout, mask, defects), layout, settings, layer.rgb, shown
        )

    @property
    def image(self) -> Any:
        """The layer's pixels."""
        return self.inputs["source"]

    @property
    def lazy(self) -> bool:
        """Whether the image is read piece by piece."""
        return is_lazy(self.image)

    @property
    def options(self) -> dict[str, Any]:
        """The arguments of `denoise` that would do the same."""
        axis = -1 if self.rgb else next(iter(self.layout.linked), None)
        options = {**self.settings.as_dict(), "channel_axis": axis}
        if self.layout.frames != self.layout.with_frames(None).frames:
            options["frame_axis"] = NO_FRAMES if self.layout.frames is None else self.layout.frames
        return options

    @property
    def planes_on_show(self) -> list[Index]:
        """The plane on show, or one for each of its colours."""
        index = tuple(self.shown[a] for a in self.layout.other_axes if a < len(self.shown))
        return [(*index, c) for c in range(self.layout.shape[-1])] if self.rgb else [index]

    @property
    def pipeline(self) -> Pipeline:
        """The rules, for whole planes."""
        return Pipeline.of(self.layout, self.settings, self.inputs)

    def engine(self, block: int) -> Local:
        """Return an engine that makes blocks of that side on demand, and holds the latest."""
        return Local(replace(self.pipeline, block=block), self.inputs, _BUDGET)
