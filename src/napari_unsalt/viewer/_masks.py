"""What we remember of the mask layers that we made."""

import zlib
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from napari.layers import Labels, Layer

from .._api.camera import Camera
from .._base.types import Array, Mask
from ._access import full_resolution


class _Original(NamedTuple):
    checksum: int
    by_colour: Any  # for an RGB image, whose Labels layer cannot say which colours are bad
    camera: Camera | None = None  # whose defects it shows


_originals: WeakKeyDictionary[Layer, _Original] = WeakKeyDictionary()


def _checksum(layer: Layer) -> int:
    data = full_resolution(layer)
    return zlib.crc32(np.ascontiguousarray(data).data) if isinstance(data, np.ndarray) else 0


def remember(layer: Layer, by_colour: Any, camera: Camera | None = None) -> None:
    """Note a mask layer as it was made."""
    _originals[layer] = _Original(_checksum(layer), by_colour, camera)


def mark(layer: Layer, places: tuple[Array, ...], is_bad: Mask) -> None:
    """Set some pixels of a mask layer, which does not count as the user's painting."""
    was_edited = is_edited(layer)
    layer.data[places] = is_bad
    layer.refresh()
    if layer in _originals and not was_edited:
        _originals[layer] = _originals[layer]._replace(checksum=_checksum(layer))


def is_edited(layer: Layer) -> bool:
    """Tell whether the user has changed a mask layer of ours."""
    return layer in _originals and _originals[layer].checksum != _checksum(layer)


def camera_shown_by(layer: Layer | None) -> Camera | None:
    """Return the camera that a layer stands for. Once it is painted on, it is a plain map."""
    if layer is None or layer not in _originals or is_edited(layer):
        return None
    return _originals[layer].camera


def mask_data(layer: Labels, shape: tuple[int, ...]) -> Any:
    """Return a copy of a Labels layer's marks, for an image of `shape`.

    In our own mask of an RGB image, a mark that we made stands for its bad colours alone.
    """
    labels = full_resolution(layer)
    if not isinstance(labels, np.ndarray) and not hasattr(labels, "dask"):
        return labels
    marks = labels != 0
    by_colour = _originals[layer].by_colour if layer in _originals else None
    if by_colour is None or by_colour.shape != shape or marks.shape != shape[:-1]:
        return marks
    return marks[..., None] & (by_colour | ~by_colour.any(axis=-1, keepdims=True))
