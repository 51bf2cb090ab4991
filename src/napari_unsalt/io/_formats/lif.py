"""Leica's LIF."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import liffile
import numpy as np

from ..._base.errors import InputError
from ..._base.types import Array
from .image import MAX_ABSENT, damaged
from .lif_image import Address, LifImage, row_axis
from .scenes import Scene
from .vendor import Locate, PatchedVendor


class _Opened(NamedTuple):
    file: Any
    images: list[Any]  # the acquired ones
    derived: list[str]  # the names of the others


def _walk(opened: _Opened, parent: Any, path: str, is_derived: bool) -> None:
    """List the images below an element. liffile's own list keeps only one of each name."""
    for element in parent.iterfind("Children/Element"):
        name = path + element.get("Name", "")
        is_image = element.find("Data/Image") is not None
        is_flim = element.find("Data/SingleMoleculeDetection") is not None
        if is_flim or (is_image and is_derived):
            opened.derived.append(name)
        elif is_image:
            opened.images.append(liffile.LifImage(opened.file, element, name))
        _walk(opened, element, f"{name}/", is_derived or is_image or is_flim)


@contextmanager
def _open(path: Path) -> Iterator[_Opened]:
    with liffile.LifFile(path) as file:
        opened = _Opened(file, [], [])
        for project in file.xml_element.iterfind("Element"):
            if project.find("Data/Image") is not None:  # a file of one image
                opened.images.append(liffile.LifImage(file, project, project.get("Name", "")))
            _walk(opened, project, "", bool(opened.images))
        yield opened


def _read(opened: _Opened, address: Address) -> Array:
    image = opened.images[address.image]
    if address.is_plain:
        return np.asarray(image.frame(**address.indices))
    # liffile notices padded rows only if it is asked for the axes first.
    place = tuple(address.indices.get(axis, slice(None)) for axis in image.dims)
    return np.array(image.asarray(mode="c", out="memmap")[place])


def _can_be_cleaned(image: Any) -> bool:
    try:
        return bool(row_axis(image)) and image.dtype != np.float16
    except ValueError:  # liffile cannot read it, as when its channels differ in type
        return False


class Lif(PatchedVendor):
    """A LIF file, with a scene for each image and tile."""

    opener, read_plane = _open, _read

    def scenes(self, file: _Opened) -> Iterator[Scene]:
        others = []
        for number, image in enumerate(file.images):
            if not _can_be_cleaned(image) or not image.memory_block.size:
                others.append(image.path)
                continue
            self._check(image)
            if (rows := row_axis(image)) != "Y":
                self.warnings.append(f"The rows of {image.path} run along {rows}: they count as Y.")
            yield from LifImage(number, image).scenes()
        if not self.images:
            raise InputError(
                "It holds no image, only spectra, profiles or FLIM data. Export it as TIFF."
            )
        self.leave(others, "as they are spectra, profiles, maps or empty")
        self.leave(file.derived, "as they are FLIM data or derived from another image")

    def _check(self, image: Any) -> None:
        block, area = image.memory_block, image.sizes[row_axis(image)] * image.sizes["X"]
        if block.offset + block.size > self.path.stat().st_size:
            raise damaged(f"{image.path} reaches beyond its end")
        held = block.size // (area * image.itemsize)
        if not held or math.prod(image.shape) // area > held + MAX_ABSENT:
            raise damaged(f"{image.path} claims shape {image.shape}, more than it holds")
        if block.size < image.nbytes:
            self.warnings.append(f"{image.path} was stopped early.")

    def beside_pixels(self, file: _Opened) -> tuple[str, list[str]]:
        return str(file.file.xml_header()), []

    def locator(self) -> Locate:
        return lambda address, pixels: address.start + np.dot(address.strides, pixels)
