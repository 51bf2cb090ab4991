"""What the formats of microscope makers share. Each can be converted, and most can be patched."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from ..._base.layout import Index
from ..._base.types import Array, Mask
from . import new_tiff
from .chunks import slab_for
from .image import Document, Image, Region, Write, load_pages, page_numbers
from .limits import Limits
from .raw import copy_except, write_scattered
from .scenes import Box, Channel, Scene, calibration_of, full_boxes, part_name

# Takes the address of a plane, and the indices of some pixels in it. Returns their file offsets.
Locate = Callable[[Any, tuple[Array, ...]], Array]


@dataclass(frozen=True)
class _Planes:
    """Reads one image, and holds no file open."""

    opened: Callable[[], AbstractContextManager[Any]]
    read: Callable[[Any, Any], Array]
    addresses: list[Any]
    shape: tuple[int, ...]

    def _pages(self, numbers: Array) -> Array:
        with self.opened() as file:
            return np.stack([self.read(file, self.addresses[number]) for number in numbers])

    def __call__(self, region: Region) -> Array:
        return load_pages(self.shape, len(self.shape) - 3, region, self._pages)


class Vendor(Document):
    """A file whose scenes can become the series of an OME-TIFF."""

    opener: ClassVar[Callable[[Path], AbstractContextManager[Any]]]
    read_plane: ClassVar[Callable[[Any, Any], Array]]  # from the open file, by its address

    def __init__(self, path: Path, limits: Limits) -> None:
        super().__init__(path)
        self._limits = limits
        self._addresses: list[list[Any]] = []  # of each image's planes
        self._left: list[str] = []  # the names of images that are not cleaned
        with type(self).opener(path) as file:
            for scene in self.scenes(file):
                self._add(scene)

    @abstractmethod
    def scenes(self, file: Any) -> Iterator[Scene]:
        """Yield each scene, and add any warnings."""

    @abstractmethod
    def beside_pixels(self, file: Any) -> tuple[str, list[str]]:
        """Return the maker's own metadata as text, and the names of what that leaves out."""

    def leave(self, names: list[str], reason: str) -> None:
        """Tell the user of images that are not cleaned. A conversion lacks them."""
        self.warn_not_cleaned(names, reason)
        self._left += names

    def _add(self, scene: Scene) -> None:
        boxes = full_boxes(scene.planes)
        whole = Box(*(tuple(sorted({*places})) for places in zip(*scene.planes, strict=True)))
        if len(boxes) > 1:
            self.warnings.append(
                "Some planes were never recorded. They stay absent, so the rest of such a scene "
                "counts as several images."
            )
        for box in boxes:
            shape = *map(len, box), *scene.shape
            self._limits.check(shape, scene.dtype, math.prod(scene.shape))
            addresses = [scene.planes[place].address for place in box.places()]
            opened = partial(type(self).opener, self.path)
            image = Image(
                shape,
                scene.dtype,
                "TZCYXS"[: len(shape)],
                _Planes(opened, type(self).read_plane, addresses, shape),
                slab_for(shape, shape, 3, scene.dtype.itemsize),  # opening such a file is slow
                len(scene.shape),
                tuple(scene.channels.get(c, Channel()).name for c in box.channels),
                calibration=calibration_of(scene, box, part_name(scene, box, whole)),
                no_data=None if scene.no_data is None else scene.no_data[None, None, None],
            )
            self.images.append(image)
            self._addresses.append(addresses)

    def writer(self, path: Path, step: str) -> AbstractContextManager[Write]:
        if step == "denoised":
            return self.converted(path)
        return new_tiff.write_ome(path, new_tiff.as_output(self.images, step), step == "mask")

    def converted(self, path: Path) -> AbstractContextManager[Write]:
        """Start an OME-TIFF, and warn of all that it cannot hold."""
        with type(self).opener(self.path) as file:
            original, losses = self.beside_pixels(file)
        if self._left:
            losses.append("the images that are not cleaned")
        if losses:
            self.warnings.append(f"The OME-TIFF lacks {'; '.join(losses)}. Keep the original.")
        first, *others = self.images
        note = {"Namespace": f"napari-unsalt/original{self.path.suffix.lower()}", "Value": original}
        ome = {**first.calibration.ome, "CommentAnnotation": note}
        first = replace(first, calibration=replace(first.calibration, ome=ome))
        return new_tiff.write_ome(path, [first, *others])


class PatchedVendor(Vendor):
    """Such a file that can also come back as itself, since its pixels lie in it as they are."""

    @classmethod
    def can_be_patched(cls, path: Path) -> bool:
        """Tell whether that holds for this file."""
        return True

    @abstractmethod
    def locator(self) -> Locate:
        """Return what finds pixels in the file."""

    def writer(self, path: Path, step: str) -> AbstractContextManager[Write]:
        return self._patched(path) if step == "denoised" else super().writer(path, step)

    @contextmanager
    def _patched(self, path: Path) -> Iterator[Write]:
        locate = self.locator()
        copy_except(self.path, path, ())
        with path.open("r+b") as file:

            def write(number: int, index: Index, frame: Array, repaired: Mask) -> None:
                image = self.images[number]
                shape = -1, *image.shape[-image.page_ndim :]
                pages = page_numbers(image.shape, image.page_ndim, index)
                planes = zip(pages, frame.reshape(shape), repaired.reshape(shape), strict=True)
                for page, plane, mask in planes:
                    if mask.any():
                        offsets = locate(self._addresses[number][page], mask.nonzero())
                        write_scattered(file, offsets, plane[mask])

            yield write
