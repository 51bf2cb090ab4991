"""From a layer and settings to a checked piece of work. This runs on the main thread."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from napari.layers import Image, Labels

from .._base.checks import checked_inputs, checked_mask, is_lazy
from .._base.layout import Index, Layout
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
        cls, viewer: Any, layer: Any, mask: Any = None, channel_axis: Any = None, **options: Any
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
        if layer.rgb:
            layout = Layout.of(shape, last, settings.volume)
            layout = replace(layout, alpha=(last, 3) if shape[-1] == 4 else None)
        else:
            layout = Layout.of(shape, channel_axis, settings.volume)
        if isinstance(mask, Labels):
            mask = mask_data(mask, shape)
        point = np.array(viewer.dims.point[-layer.ndim :])
        shown = (
            np.rint(layer.world_to_data(point)) if len(point) == layer.ndim else [0] * layer.ndim
        )
        shown = tuple(int(np.clip(at, 0, n - 1)) for at, n in zip(shown, shape, strict=False))
        return cls(inputs | checked_mask(mask, layout), layout, settings, layer.rgb, shown)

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
        return {**self.settings.as_dict(), "channel_axis": axis}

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
