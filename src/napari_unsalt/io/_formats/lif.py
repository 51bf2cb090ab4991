"""Leica's LIF."""

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import liffile
import numpy as np
from PIL import ImageColor

from ..._base.errors import InputError
from ..._base.types import Array
from .image import Calibration, Colour, damaged
from .instrument import instrument
from .vendor import Place, Vendor, bit_depth, scenes

_DESCRIPTION = "Data/Image/ImageDescription"
_AXES = {"1": "X", "2": "Y", "3": "Z", "4": "T"}
_UNITS = {"m": (1e6, "µm"), "s": (1, "s")}
Value = TypeVar("Value")


def _open(path: Path) -> Any:
    return liffile.LifFile(path)


def _with_rows_as_y(by_axis: Mapping[str, Value], rows: str) -> dict[str, Value]:
    """Swap Y and the axis of the `rows`, which is Z in an XZ scan and T in a line scan."""
    swapped = {"Y": rows, rows: "Y"}
    return {swapped.get(axis, axis): value for axis, value in by_axis.items()}


def _read(number: int, rows: str, file: Any, place: Place) -> Array:
    image, place = file.images[number], _with_rows_as_y(place, rows)
    return np.asarray(image.frame(**{axis: k for axis, k in place.items() if axis in image.sizes}))


def _colour(name: str) -> Colour | None:
    name = {"green": "lime", "gray": "white"}.get(name.lower(), name.lower())
    return ImageColor.getrgb(name)[:3] if name in ImageColor.colormap else None


def _steps(element: Any) -> dict[str, tuple[float, str]]:
    steps = {}
    for axis in element.iterfind(f"{_DESCRIPTION}/Dimensions/DimensionDescription"):
        gaps = int(axis.get("NumberOfElements")) - 1  # the length runs from centre to centre
        if axis.get("DimID") in _AXES and axis.get("Unit") in _UNITS and gaps:
            factor, unit = _UNITS[axis.get("Unit")]
            steps[_AXES[axis.get("DimID")]] = abs(float(axis.get("Length"))) * factor / gaps, unit
    return steps


class Lif(Vendor):
    """A LIF file, with a series for each image and tile."""

    opener = _open

    def add_scenes(self, file: Any) -> str:
        left = []
        for number, image in enumerate(file.images):
            *_, rows, columns = "", "", *(axis for axis in image.dims if axis != "S")
            if image.is_flim or columns != "X" or rows in ("", "C"):
                left.append(image.path)
                continue
            if image.memory_block.size < image.nbytes:
                raise damaged(f"{image.path} claims shape {image.shape}, more than it holds")
            element, sizes = image.xml_element, _with_rows_as_y(image.sizes, rows)
            if rows != "Y":
                self.warnings.append(f"The rows of {image.path} run along {rows}: they become Y.")
            steps = _with_rows_as_y(_steps(element), rows)
            channels = element.findall(f"{_DESCRIPTION}/Channels/ChannelDescription")
            has_all_channels = len(channels) == sizes.get("C", 1)
            tables = [c.get("LUTName", "") for c in channels] if has_all_channels else []
            dyes = [band.get("DyeName", "") for band in element.iterfind(".//MultiBand[@DyeName]")]
            dyes = [*dict.fromkeys(filter(None, dyes))]
            names = tuple(dyes if len(dyes) == len(tables) else tables)
            bits = max((int(c.get("Resolution", 0)) for c in channels), default=0)
            ome = bit_depth(bits, image.dtype)
            scans = element.findall(".//ATLConfocalSettingDefinition")
            apertures = (
                e.get("NumericalAperture") for e in element.iterfind(".//*[@NumericalAperture]")
            )
            used = instrument(bool(scans), apertures, steps)
            tiles = element.findall("Data/Image/Attachment[@Name='TileScanInfo']/Tile")
            for scene in scenes(sizes):
                name = " ".join([image.path, *(f"{axis}{k}" for axis, k in scene.items())])
                tile = tiles[scene.get("M", 0)] if len(tiles) == sizes.get("M", 1) else {}
                origin = {axis: 1e6 * float(tile.get(f"Pos{axis}", 0)) for axis in "XY"}
                calibration = Calibration(
                    name, steps, origin, tuple(map(_colour, tables)), ome=ome, instrument=used
                )
                self.add(
                    sizes, image.dtype, partial(_read, number, rows), scene, names, calibration
                )
        if not self.images:
            raise InputError(
                "It holds no image, only spectra, profiles or FLIM data. Export it as TIFF."
            )
        self.warn_not_cleaned(
            left, "and not in the output, as they are spectra, profiles or FLIM data"
        )
        return str(file.xml_header())
