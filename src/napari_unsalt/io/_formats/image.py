"""What every file format offers: images that are read piece by piece, and written in order."""

import math
import threading
from abc import ABC, abstractmethod
from collections import OrderedDict
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from ..._base.checks import check_kind
from ..._base.layout import Index, Layout
from ..._run.engine import Reader
from ..._run.pipeline import Key, output_dtype
from ...core._errors import InputError
from ...core._types import Array
from ...core.colours import ends_in_colours

Region: TypeAlias = tuple[slice, ...]
Write: TypeAlias = Callable[[int, Index, Array], None]  # which image, where, and the frame
JPEG_WARNING = (
    "JPEG compression has smeared its impulses, so most cannot be found; use the original. "
    "The output is lossless."
)
_SLABS = 128 << 20  # bytes


@dataclass(frozen=True)
class Limits:
    """The most that a file's header may claim."""

    plane_megapixels: float = 300
    gigabytes: float = 1000
    masks: bool = False  # whether booleans will do

    def check(self, shape: tuple[int, ...], dtype: np.dtype[Any], plane: int) -> None:
        """Refuse an image of `shape` of which `plane` values must be in memory at once."""
        check_kind(shape, np.dtype(np.uint8) if self.masks and dtype.kind == "b" else dtype)
        if plane > self.plane_megapixels * 1e6:
            raise InputError(
                f"Its header claims shape {shape}, beyond the limit of {self.plane_megapixels:g} "
                "megapixels a plane. If that is real, raise --max-plane-megapixels."
            )
        if math.prod(shape) * dtype.itemsize > self.gigabytes * 1e9:
            raise InputError(
                f"Its header claims shape {shape}, beyond the limit of {self.gigabytes:g} GB. "
                "If that is real, raise --max-gigabytes."
            )


def damaged(detail: str) -> InputError:
    """Return the error for a file that does not hold what it claims."""
    return InputError(f"It is cut short or damaged: {detail}. Copy or export it again.")


@dataclass(frozen=True)
class Image:
    """One image of a file. It can be sent to another process."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    axes: str  # a letter each: T, Z, C, Y, X, S for the colours of a pixel, and Q if unknown
    load: Callable[[Region], Array]
    unit: tuple[int, ...]  # the shape of what is stored together
    page_ndim: int  # how many last axes must be written together
    channel_names: tuple[str, ...] = ()
    alpha: bool = False  # whether the last S is transparency


def guess_axes(shape: tuple[int, ...]) -> str:
    """Name the axes of a bare array as `denoise` would take them."""
    if len(shape) < 2:
        return "Q" * len(shape)
    last = "YX" + "CCSS"[shape[-1] - 1] if ends_in_colours(shape) else "YX"
    return last.rjust(len(shape), "Q")


def stored_dtype(step: str, dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Return the dtype of an output file; a mask is 0 and 255."""
    return np.dtype(np.uint8) if step == "mask" else output_dtype(step, dtype)


@dataclass
class Document(ABC):
    """A file whose header has been read and checked."""

    path: Path
    images: list[Image] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @abstractmethod
    def writer(self, path: Path, step: str) -> AbstractContextManager[Write]:
        """Start a file like this one, to hold an output. Its frames are written in order."""


class PlaneReader(Reader):
    """Reads planes, and keeps the latest of the units that hold several."""

    def __init__(self, image: Image, layout: Layout) -> None:
        self._image, self._layout = image, layout
        self._slabs: OrderedDict[Index, Array] = OrderedDict()
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return PlaneReader, (self._image, self._layout)

    def __call__(self, key: Key) -> Array:
        """Return one whole plane."""
        image, layout, plane = self._image, self._layout, key.plane
        units = [image.unit[axis] for axis in layout.other_axes]
        start = tuple(place - place % unit for place, unit in zip(plane, units, strict=True))
        region = [slice(0, n) for n in image.shape]
        for axis, first, unit in zip(layout.other_axes, start, units, strict=True):
            region[axis] = slice(first, min(first + unit, image.shape[axis]))
        inside = tuple(np.subtract(plane, start, dtype=int) if plane else ())
        if math.prod(units) == 1:
            return np.asarray(layout.stacked(image.load(tuple(region)))[inside])
        with self._lock:
            if start not in self._slabs:
                while sum(slab.nbytes for slab in self._slabs.values()) > _SLABS:
                    self._slabs.popitem(last=False)
                self._slabs[start] = image.load(tuple(region))
            return np.array(layout.stacked(self._slabs[start])[inside])
