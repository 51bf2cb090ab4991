"""From a layer and settings to a checked piece of work. This runs on the main thread."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import dask.array as da
import numpy as np
from napari.layers import Image, Labels
from napari.utils._dtype import normalize_dtype

from .._api.placing import GivenCamera
from .._base.checks import checked_inputs, checked_marks, is_lazy, is_xarray
from .._base.layout import NO_FRAMES, Index, Layout, axis_number
from .._base.pieces import CachedArray
from .._base.settings import Settings
from .._model.fixed import FixedDefects
from .._model.pipeline import Pipeline
from .._run.cleaner import Cleaner
from .._run.slabs import parts_to_read, slab_of_plane
from .._run.source import Source, chunk_shape
from ..core._errors import InputError
from ._access import full_resolution
from ._masks import camera_shown_by, mask_data

_BUDGET = 32 << 20  # bytes of lazy pixels to hold for all the layers of a run, beside those in use
_MOST = 768 << 20


def shown_place(layer: Any) -> tuple[int, ...]:
    """Return the place on show, on each axis of a layer; 0 on those that are displayed."""
    # Only napari's own slice knows the units: `world_to_data` does not convert them.
    point = np.rint(np.nan_to_num(np.array(layer._data_slice.point, float)))
    sizes = full_resolution(layer).shape
    return tuple(int(np.clip(at, 0, n - 1)) for at, n in zip(point, sizes, strict=False))


def _piecewise(data: Any, rgb: bool) -> Any:
    """Return data that is neither in memory nor chunked as a dask array, without reading it."""
    if isinstance(data, np.ndarray) or is_lazy(data):
        return data
    shape, first = tuple(data.shape), len(data.shape) - 2 - rgb
    meta = np.empty((0,) * len(shape), normalize_dtype(data.dtype))
    chunks = (1,) * first + shape[first:]
    return da.from_array(data, chunks, name=False, asarray=True, fancy=False, meta=meta)


def _given_camera(camera: Any, origin: Any, binning: Any) -> GivenCamera | None:
    """Check a camera, or the layer that shows one. That serves any image of its shape, as a map."""
    if not isinstance(camera, Labels):
        return GivenCamera.of(camera, origin, binning)
    if (given := GivenCamera.of(camera_shown_by(camera), origin, binning)) is None:
        raise InputError(
            f"{camera.name} is a plain map, or has been painted on. Give it as defects."
        )
    return replace(given, trusts_shape=True)


@dataclass(frozen=True)
class Request:
    """What to do, and to which pixels."""

    inputs: dict[str, Any]
    layout: Layout
    settings: Settings
    rgb: bool
    shown: tuple[int, ...]  # the place on show, on each axis of the layer
    coarsest: Any  # of the layer's levels
    sharing: int = 1  # how many layers are repaired together
    camera: GivenCamera | None = None
    placed: dict[Index, FixedDefects] = field(default_factory=dict)  # its defects, by channel
    warnings: tuple[str, ...] = ()  # of a camera that was not applied

    @classmethod
    def of(
        cls,
        viewer: Any,
        layer: Any,
        mask: Any = None,
        channel_axis: Any = None,
        frame_axis: Any = None,
        defects: Any = None,
        camera: Any = None,
        origin: Any = None,
        binning: Any = None,
        protect: Any = None,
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
        data = full_resolution(layer)
        if not is_xarray(data):
            data = _piecewise(data, layer.rgb)
        settings, inputs = Settings.of(**options), checked_inputs(data)
        shape = tuple(inputs["source"].shape)
        last = len(shape) - 1
        names = [*map(str, layer.axis_labels), *["rgb"] * layer.rgb]
        channel = (
            last if layer.rgb else axis_number(channel_axis, "channel_axis", len(shape), names)
        )
        layout = Layout.of(shape, channel, settings.volume).with_frames(frame_axis, names)
        if layer.rgb and shape[-1] == 4:
            layout = replace(layout, alpha=(last, 3))
        marks = (
            mask_data(m, shape) if isinstance(m, Labels) else m for m in (mask, defects, protect)
        )
        inputs |= checked_marks(layout, *marks)
        coarsest = layer.data[-1] if layer.multiscale else inputs["source"]
        request = cls(inputs, layout, settings, layer.rgb, shown_place(layer), coarsest)
        if (given := _given_camera(camera, origin, binning)) is None:
            return request
        placed, warnings = given.place(settings, Source.of(layout, inputs))
        return replace(request, camera=given, placed=placed, warnings=tuple(warnings))

    def at(self, shown: tuple[int, ...]) -> "Request":
        """Return the same with another place on show."""
        return replace(self, shown=shown)

    def is_like(self, other: "Request") -> bool:
        """Tell whether another has the same settings, and the same kinds of input."""
        is_same = self.options == other.options and self.camera == other.camera
        return is_same and self.inputs.keys() == other.inputs.keys()

    @property
    def image(self) -> Any:
        """The layer's pixels."""
        return self.inputs["source"]

    @property
    def lazy(self) -> bool:
        """Whether the image is read piece by piece."""
        return is_lazy(self.image)

    @property
    def axes(self) -> dict[str, Any]:
        """The arguments of `denoise` that would give the axes the same roles."""
        axes: dict[str, Any] = {
            "channel_axis": -1 if self.rgb else next(iter(self.layout.linked), None)
        }
        if self.layout.frames != self.layout.with_frames(None).frames:
            axes["frame_axis"] = NO_FRAMES if self.layout.frames is None else self.layout.frames
        return axes

    @property
    def options(self) -> dict[str, Any]:
        """The arguments of `denoise` that would do the same."""
        return self.settings.as_dict() | self.axes

    @property
    def planes_on_show(self) -> list[Index]:
        """The plane on show, or one for each of its colours."""
        index = tuple(self.shown[a] for a in self.layout.other_axes if a < len(self.shown))
        return [(*index, c) for c in range(self.layout.shape[-1])] if self.rgb else [index]

    @property
    def pipeline(self) -> Pipeline:
        """What is to be done."""
        return replace(Pipeline.of(self.layout, self.settings, self.inputs), camera=self.placed)

    def cleaner(self, fills: bool = True) -> Cleaner:
        """Return what cleans parts on demand. It holds its models, and the latest lazy pixels."""
        pipeline, layout = replace(self.pipeline, fills=fills), self.layout
        unit = chunk_shape(layout, 1)
        parts = parts_to_read(pipeline, slab_of_plane(pipeline, self.planes_on_show[0]))
        in_use = sum(math.prod(part.shape) for part in parts) * pipeline.dtype.itemsize
        budget = min(_BUDGET // self.sharing + in_use, _MOST)
        inputs = {
            name: CachedArray(array.__getitem__, array.shape, unit, budget)
            if is_lazy(array)
            else array
            for name, array in self.inputs.items()
        }
        return Cleaner(pipeline, Source.of(layout, inputs))
