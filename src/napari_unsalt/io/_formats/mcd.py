"""MCD, from imaging mass cytometers such as the Hyperion."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import readimc

from ..._base.errors import InputError
from ..._base.types import Array
from .image import Calibration, damaged
from .vendor import Place, Vendor

_COORDINATES = 3  # values that stand before the channels of each pixel: X, Y and Z


@contextmanager
def _open(path: Path) -> Iterator[Any]:
    with closing(readimc.MCDFile(path)) as file:  # its own `with` leaves a bad file open
        file.open()
        yield file


def _acquisitions(file: Any) -> list[Any]:
    return [acquisition for slide in file.slides for acquisition in slide.acquisitions]


def _read(number: int, file: Any, place: Place) -> Array:
    acquisition = _acquisitions(file)[number]
    # Some versions of the instrument's software end an acquisition one byte early.
    size = _pixels_held(acquisition) * _bytes_per_pixel(acquisition)
    acquisition.metadata["DataEndOffset"] = str(int(acquisition.metadata["DataStartOffset"]) + size)
    return file.read_acquisition(acquisition, channels=[place["C"]])[0]


def _bytes_per_pixel(acquisition: Any) -> int:
    return (acquisition.num_channels + _COORDINATES) * int(acquisition.metadata["ValueBytes"])


def _pixels_held(acquisition: Any) -> int:
    start, end = (int(acquisition.metadata[f"Data{end}Offset"]) for end in ("Start", "End"))
    return max(end + 1 - start, 0) // _bytes_per_pixel(acquisition)


class Mcd(Vendor):
    """An MCD file, with a series for each acquisition."""

    opener = _open

    def add_scenes(self, file: Any) -> str:
        empty = []
        for number, acquisition in enumerate(_acquisitions(file)):
            name = acquisition.description or f"acquisition {acquisition.id}"
            if _pixels_held(acquisition):
                self._add_acquisition(number, name, acquisition)
            else:
                empty.append(name)
        if not self.images:
            raise InputError("It holds no acquisition with any pixels. Leave it out.")
        self.warn_not_cleaned(empty, "and not in the output, as they were never acquired")
        if any(slide.panoramas for slide in file.slides):
            self.warnings.append("Its panoramas are photographs, and are not in the output.")
        return str(file.schema_xml)

    def _add_acquisition(self, number: int, name: str, acquisition: Any) -> None:
        if int(acquisition.metadata["DataEndOffset"]) > self.path.stat().st_size:
            raise damaged(f"{name} reaches beyond its end")
        sizes = {"Y": acquisition.height_px, "X": acquisition.width_px}
        if _pixels_held(acquisition) < sizes["Y"] * sizes["X"]:
            self.warnings.append(f"{name} was stopped early. The pixels that it lacks are 0.")
        pixel = {"X": acquisition.pixel_size_x_um, "Y": acquisition.pixel_size_y_um}
        steps = {axis: (size or 0, "µm") for axis, size in pixel.items()}
        metals = acquisition.channel_names
        labels = zip(acquisition.channel_labels, metals, strict=True)
        names = tuple(label or metal for label, metal in labels)
        calibration = Calibration(
            name, steps, ome={"Channel": [{"Fluor": metal} for metal in metals]}
        )
        self.add(sizes | {"C": len(metals)}, "f4", partial(_read, number), {}, names, calibration)
