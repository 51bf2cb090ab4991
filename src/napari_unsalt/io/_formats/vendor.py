"""What the formats of microscope makers share: they are read, and written as OME-TIFF."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from ..._base.types import Array
from . import new_tiff
from .chunks import slab_for
from .image import Calibration, Document, Image, Region, Write, load_pages
from .limits import Limits

Place = dict[str, int]  # of a plane, by the maker's names of the axes
ReadPlane = Callable[[Any, Place], Array]  # from an open file
UNEVEN_TIMES = (
    "Its time points are unevenly spaced, so the output has the time of each, and no step."
)


def scenes(sizes: Mapping[str, int]) -> Iterator[Place]:
    """Yield each place on the axes that OME-TIFF has no room for."""
    others = {axis: range(n) for axis, n in sizes.items() if axis not in (*"TZCYXS",)}
    return (dict(zip(others, place, strict=True)) for place in product(*others.values()))


@dataclass(frozen=True)
class _Planes:
    """Reads one scene, and holds no file open."""

    opened: Callable[[], AbstractContextManager[Any]]
    read: ReadPlane
    scene: Place
    shape: tuple[int, ...]

    def _pages(self, numbers: Array) -> Array:
        places = zip(*np.unravel_index(numbers, self.shape[:3]), strict=True)
        with self.opened() as file:
            indices = (dict(zip("TZC", map(int, place), strict=True)) for place in places)
            return np.stack([self.read(file, place | self.scene) for place in indices])

    def __call__(self, region: Region) -> Array:
        return load_pages(self.shape, len(self.shape) - 3, region, self._pages)


def bit_depth(bits: int | None, dtype: Any) -> dict[str, int]:
    """Return the field of OME-XML for the bits that the detector uses, if the file tells."""
    if bits and np.dtype(dtype).kind in "iu" and 0 < bits <= 8 * np.dtype(dtype).itemsize:
        return {"SignificantBits": bits}
    return {}


class Vendor(Document):
    """A file whose scenes become the series of an OME-TIFF."""

    opener: ClassVar[Callable[[Path], AbstractContextManager[Any]]]

    def __init__(self, path: Path, limits: Limits) -> None:
        super().__init__(path)
        self._limits = limits
        with type(self).opener(path) as file:
            original = self.add_scenes(file)
        self.warnings = list(dict.fromkeys(self.warnings))
        if self.images:
            calibration = self.images[0].calibration
            note = {"Namespace": f"napari-unsalt/original{path.suffix.lower()}", "Value": original}
            calibration = replace(calibration, ome={**calibration.ome, "CommentAnnotation": note})
            self.images[0] = replace(self.images[0], calibration=calibration)

    def add_scenes(self, file: Any) -> str:
        """Add each scene, and return the maker's own metadata as text."""
        raise NotImplementedError

    def add(
        self,
        sizes: Mapping[str, int],
        dtype: Any,
        read: ReadPlane,
        scene: Place,
        channels: tuple[str, ...],
        calibration: Calibration,
    ) -> None:
        """Add the image at one of the `scenes`."""
        axes = "TZCYXS" if sizes.get("S", 1) > 1 else "TZCYX"
        shape = tuple(int(sizes.get(axis, 1)) for axis in axes)
        self._limits.check(shape, np.dtype(dtype), math.prod(shape[3:]))
        load = _Planes(partial(type(self).opener, self.path), read, scene, shape)
        unit = slab_for(shape, shape, 3, np.dtype(dtype).itemsize)  # opening such a file is slow
        layout = shape, np.dtype(dtype), axes, load, unit, len(shape) - 3
        self.images.append(Image(*layout, channels, calibration=calibration))

    def writer(self, path: Path, step: str) -> AbstractContextManager[Write]:
        images = self.images if step == "denoised" else new_tiff.as_output(self.images, step)
        return new_tiff.write_ome(path, images, step == "mask")
