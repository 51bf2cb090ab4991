"""From a layer and settings to a checked piece of work. This runs on the main thread."""

from dataclasses import dataclass, replace
from typing import Any

import dask.array as da
import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Labels

from .._api.camera import Camera
from .._api.placing import GivenCamera
from .._base.checks import checked_inputs, checked_marks, is_lazy, is_xarray
from .._base.errors import InputError
from .._base.layout import NO_FRAMES, Axis, Index, Layout, axis_letter, axis_number
from .._base.settings import Settings
from .._base.types import DType
from ..io._batch.axes import layout_for
from ..io._batch.dataset.origin import Origin
from ..io._batch.dataset.stacks import POSITION
from ._access import full_resolution, shown_place
from ._engine import PROTECT, Work
from ._layers import NO_IMAGE_SELECTED
from ._masks import camera_shown_by, mask_data
from ._open import is_opened_array
from ._origin import origin_of
from ._regions import protected_area

# Bytes of all the layers of a run, up to which a file is cleaned in memory.
_MAX_LOADED_BYTES = 400 << 20


def _dtype_of(data: Any) -> DType:
    try:
        return np.dtype(data.dtype)
    except TypeError:  # it is a tensor, with a type of its library's own
        return np.asarray(data[(slice(0, 1),) * len(data.shape)]).dtype


def _as_lazy(data: Any, rgb: bool) -> Any:
    """Return data that is neither in memory nor chunked as a dask array, without reading it."""
    if isinstance(data, np.ndarray) or is_lazy(data):
        return data
    shape, first = tuple(data.shape), len(data.shape) - 2 - rgb
    meta = np.empty((0,) * len(shape), _dtype_of(data))
    chunks = (1,) * first + shape[first:]
    return da.from_array(data, chunks, name=False, asarray=True, fancy=False, meta=meta)


def _given_camera(
    camera: Camera | Labels | None, origin: tuple[int, int] | None, binning: int | None
) -> GivenCamera | None:
    """Check a camera, or the layer that shows one. A layer applies to any image of its shape."""
    if not isinstance(camera, Labels):
        return GivenCamera.of(camera, origin, binning)
    if (given := GivenCamera.of(camera_shown_by(camera), origin, binning)) is None:
        raise InputError(
            f"{camera.name} is a defect map, or has been painted on. Give it as defects."
        )
    return replace(given, trusts_shape=True)


def _layout(
    layer: Image, origin: Origin | None, volume: bool, channel_axis: Axis, frame_axis: Axis
) -> Layout:
    """Give the axes the roles that the command would, unless the user has said otherwise."""
    shape = tuple(full_resolution(layer).shape)
    names = [*map(str, layer.axis_labels), *(["rgb"] if layer.rgb else [])]
    channel = axis_number(-1 if layer.rgb else channel_axis, "channel_axis", len(shape), names)
    if origin is not None:
        letters, labels = origin.letters, [*map(axis_letter, names[: layer.ndim]), ""]
        agrees = all(label in ("", letter) for letter, label in zip(letters, labels, strict=False))
        if agrees and (channel is None or letters[channel] in "CS") and {*"YX"} <= {*letters}:
            image = replace(origin.stack.image, shape=shape)
            if isinstance(frame_axis, str) and frame_axis in names:
                frame_axis = names.index(frame_axis)
            link = channel is not None and not layer.rgb
            layout = layout_for(image, letters, link, volume, frame_axis)
            is_position = layout.frames is not None and letters[layout.frames] == POSITION
            return replace(layout, frames=None) if is_position and frame_axis is None else layout
    layout = Layout.of(shape, channel, volume).with_frames(frame_axis, names)
    return (
        replace(layout, alpha=(channel, 3)) if channel and layer.rgb and shape[-1] == 4 else layout
    )


@dataclass(frozen=True, kw_only=True)
class Request(Work):
    """The work on one layer."""

    rgb: bool
    shown: tuple[int, ...]  # the place in view, on each axis of the layer

    @classmethod
    def of(
        cls,
        viewer: ViewerModel,
        layer: Image | None,
        mask: Any = None,
        channel_axis: Axis = None,
        frame_axis: Axis = None,
        defects: Any = None,
        camera: Camera | Labels | None = None,
        origin: tuple[int, int] | None = None,
        binning: int | None = None,
        protect: Any = None,
        within: Any = None,
        **options: Any,
    ) -> "Request":
        """Check the arguments of `denoise_layer`."""
        if layer is None:
            raise InputError(NO_IMAGE_SELECTED)
        if not isinstance(layer, Image):
            raise InputError(
                f"{layer!s:.40} is not an image layer. Open an image, and select its layer."
            )
        data = full_resolution(layer)
        if not is_xarray(data):
            data = _as_lazy(data, layer.rgb)
        settings, inputs = Settings.of(**options), checked_inputs(data)
        file = origin_of(layer)
        layout = _layout(layer, file, settings.volume, channel_axis, frame_axis)
        mask, defects = (
            mask_data(m, layout.shape) if isinstance(m, Labels) else m for m in (mask, defects)
        )
        inputs |= checked_marks(layout, mask, defects, None)
        if (protected := protected_area(protect, within, layer, layout)) is not None:
            inputs[PROTECT] = protected
        if file is not None and file.stack.image.no_data is not None:
            inputs["reserved"] = file.as_in_layer(file.stack.image.no_data)
        request = cls(
            inputs=inputs,
            layout=layout,
            settings=settings,
            origin=file,
            frame_axis=frame_axis,
            rgb=layer.rgb,
            shown=shown_place(viewer, layer),
        )
        given = _given_camera(camera, origin, binning)
        return request if given is None else request.with_camera(given)

    def at(self, shown: tuple[int, ...]) -> "Request":
        """Return the same with another place in view."""
        return replace(self, shown=shown)

    def loaded(self) -> "Request":
        """Return it with its pixels in memory, if it is a small file that we have opened."""
        is_ours = self.lazy and is_opened_array(self.image)
        if not is_ours or self.image.nbytes * self.sharing > _MAX_LOADED_BYTES:
            return self
        return replace(self, inputs={name: np.asarray(a) for name, a in self.inputs.items()})

    def is_like(self, other: "Request") -> bool:
        """Tell whether another has the same settings, camera, masks and regions."""
        if self.options != other.options or self.camera != other.camera:
            return False
        ours, theirs = ({*each.inputs} - {"source"} for each in (self, other))
        return ours == theirs and all(_is_same(self.inputs[n], other.inputs[n]) for n in ours)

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
        if self.origin is not None:  # whose file names them
            return axes if self.frame_axis is None else axes | {"frame_axis": self.frame_axis}
        if self.layout.frames != self.layout.with_frames(None).frames:
            axes["frame_axis"] = NO_FRAMES if self.layout.frames is None else self.layout.frames
        return axes

    @property
    def options(self) -> dict[str, Any]:
        """The arguments of `denoise` that would do the same."""
        return self.settings.as_dict() | self.axes

    @property
    def current_planes(self) -> list[Index]:
        """The plane in view, or one for each of its colours."""
        index = tuple(self.shown[a] for a in self.layout.other_axes if a < len(self.shown))
        return [(*index, c) for c in range(self.layout.shape[-1])] if self.rgb else [index]


def _is_same(first: Any, second: Any) -> bool:
    if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
        return np.array_equal(first, second)
    return getattr(first, "name", id(first)) == getattr(second, "name", id(second))
