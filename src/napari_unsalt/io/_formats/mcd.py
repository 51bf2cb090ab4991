"""MCD, from imaging mass cytometers such as the Hyperion."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import readimc

from ..._base.errors import InputError
from ..._base.types import Array
from .image import damaged
from .scenes import Channel, Plane, Scene
from .vendor import Locate, PatchedVendor

Address = tuple[int, int]  # the number of an acquisition, and a channel of it
_COORDINATES = 3  # values that stand before the channels of each pixel: X, Y and Z
_VALUE = np.dtype("<f4")


@contextmanager
def _open(path: Path) -> Iterator[Any]:
    with closing(readimc.MCDFile(path)) as file:  # its own `with` leaves a bad file open
        file.open()
        yield file


def _acquisitions(file: Any) -> list[Any]:
    return [acquisition for slide in file.slides for acquisition in slide.acquisitions]


def _read(file: Any, address: Address) -> Array:
    acquisition = _acquisitions(file)[address[0]]
    # Some versions of the instrument's software end an acquisition one byte early.
    size = _pixels_held(acquisition) * _bytes_per_pixel(acquisition)
    acquisition.metadata["DataEndOffset"] = str(_start(acquisition) + size)
    return file.read_acquisition(acquisition, channels=[address[1]])[0]


def _start(acquisition: Any) -> int:
    return int(acquisition.metadata["DataStartOffset"])


def _bytes_per_pixel(acquisition: Any) -> int:
    return (acquisition.num_channels + _COORDINATES) * _VALUE.itemsize


def _pixels_held(acquisition: Any) -> int:
    size = int(acquisition.metadata["DataEndOffset"]) + 1 - _start(acquisition)
    return max(size, 0) // _bytes_per_pixel(acquisition)


def _shots(path: Path, acquisition: Any) -> Array:
    """Return the number of the laser shot that gave each pixel; -1 if there was none."""
    shape = _pixels_held(acquisition), acquisition.num_channels + _COORDINATES
    x, y = np.memmap(path, _VALUE, "r", _start(acquisition), shape)[:, :2].astype(int).T
    shots = np.full((acquisition.height_px, acquisition.width_px), -1)
    shots[y, x] = np.arange(len(x))
    return shots


class Mcd(PatchedVendor):
    """An MCD file, with a scene for each acquisition."""

    opener, read_plane = _open, _read

    def scenes(self, file: Any) -> Iterator[Scene]:
        empty = []
        for number, acquisition in enumerate(_acquisitions(file)):
            name = acquisition.description or f"acquisition {acquisition.id}"
            if _pixels_held(acquisition):
                yield self._scene(number, name, acquisition)
            else:
                empty.append(name)
        if not self.images:
            raise InputError("It holds no acquisition with any pixels. Leave it out.")
        self.warn_not_cleaned(empty, "as they were never acquired")

    def _scene(self, number: int, name: str, acquisition: Any) -> Scene:
        if int(acquisition.metadata["DataEndOffset"]) > self.path.stat().st_size:
            raise damaged(f"{name} reaches beyond its end")
        shape, no_data = (acquisition.height_px, acquisition.width_px), None
        self._limits.check(shape, _VALUE, shape[0] * shape[1])
        if _pixels_held(acquisition) < shape[0] * shape[1]:
            self.warnings.append(f"{name} was stopped early. The pixels that it lacks read as 0.")
            no_data = _shots(self.path, acquisition) < 0
        pixel = {"X": acquisition.pixel_size_x_um, "Y": acquisition.pixel_size_y_um}
        named = zip(acquisition.channel_labels, acquisition.channel_names, strict=True)
        channels = [Channel(label or metal, ome={"Fluor": metal}) for label, metal in named]
        return Scene(
            name,
            shape,
            np.dtype(np.float32),
            {(0, 0, c): Plane((number, c)) for c in range(len(channels))},
            dict(enumerate(channels)),
            {axis: (size or 0, "µm") for axis, size in pixel.items()},
            no_data=no_data,
        )

    def beside_pixels(self, file: Any) -> tuple[str, list[str]]:
        photographs = "its photographs, such as panoramas"
        has_some = any(slide.panoramas for slide in file.slides) or any(
            int(acquisition.metadata.get(f"{when}AblationImageEndOffset") or 0)
            for acquisition in _acquisitions(file)
            for when in ("Before", "After")
        )
        return str(file.schema_xml), [photographs] if has_some else []

    def locator(self) -> Locate:
        with _open(self.path) as file:
            acquisitions = _acquisitions(file)

        @lru_cache(1)
        def shots_of(number: int) -> Array:
            return _shots(self.path, acquisitions[number])

        def locate(address: Address, pixels: tuple[Array, ...]) -> Array:
            number, channel = address
            first = _start(acquisitions[number]) + (_COORDINATES + channel) * _VALUE.itemsize
            return first + shots_of(number)[pixels] * _bytes_per_pixel(acquisitions[number])

        return locate
