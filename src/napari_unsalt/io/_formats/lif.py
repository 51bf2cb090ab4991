"""Leica's LIF."""

from functools import partial
from pathlib import Path
from typing import Any

import liffile
import numpy as np
from PIL import ImageColor

from ...core._errors import InputError
from ...core._types import Array
from .image import Calibration, Colour, damaged
from .vendor import Place, Vendor, scenes

_DESCRIPTION = "Data/Image/ImageDescription"
_AXES = {"1": "X", "2": "Y", "3": "Z", "4": "T"}
_UNITS = {"m": (1e6, "µm"), "s": (1, "s")}


def _open(path: Path) -> Any:
    return liffile.LifFile(path)


def _read(number: int, file: Any, place: Place) -> Array:
    image = file.images[number]
    return np.asarray(image.frame(**{axis: k for axis, k in place.items() if axis in image.sizes}))


def _colour(name: str) -> Colour | None:
    name = {"green": "lime", "gray": "white"}.get(name.lower(), name.lower())
    return ImageColor.getrgb(name)[:3] if name in ImageColor.colormap else None


def _model(element: Any) -> dict[str, tuple[float, str]]:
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

    def survey(self, file: Any) -> str:
        left = []
        for number, image in enumerate(file.images):
            if image.is_flim or "".join(image.dims).rstrip("S")[-2:] != "YX":
                left.append(image.path)
                continue
            if image.memory_block.size < image.nbytes:
                raise damaged(f"{image.path} claims shape {image.shape}, more than it holds")
            element, sizes = image.xml_element, dict(image.sizes)
            channels = element.findall(f"{_DESCRIPTION}/Channels/ChannelDescription")
            tables = [c.get("LUTName", "") for c in channels] * (len(channels) == sizes.get("C", 1))
            dyes = [band.get("DyeName", "") for band in element.iterfind(".//MultiBand[@DyeName]")]
            dyes = [*dict.fromkeys(dye.removeprefix("Leica/") for dye in dyes if dye)]
            names = tuple(dyes if len(dyes) == len(tables) else tables)
            tiles = element.findall("Data/Image/Attachment[@Name='TileScanInfo']/Tile")
            for scene in scenes(sizes):
                name = " ".join([image.path, *(f"{axis}{k}" for axis, k in scene.items())])
                tile = tiles[scene.get("M", 0)] if len(tiles) == sizes.get("M", 1) else {}
                origin = {axis: 1e6 * float(tile.get(f"Pos{axis}", 0)) for axis in "XY"}
                known = Calibration(name, _model(element), origin, tuple(map(_colour, tables)))
                self.add(sizes, image.dtype, partial(_read, number), scene, names, known)
        if not self.images:
            raise InputError("It holds no image with planes in X and Y. Export it as TIFF.")
        self.leave(left, "and not in the output, as they have no planes in X and Y")
        return str(file.xml_header())
