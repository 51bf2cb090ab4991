"""One image of a LIF file: where its planes lie, and what its XML says of them."""

import math
from collections.abc import Iterator, Mapping
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from PIL import ImageColor

from ..._base.types import Array
from .image import Colour
from .instrument import instrument
from .scenes import Channel, Plane, Scene
from .units import Steps

Indices = Mapping[str, int]  # by liffile's names of the axes
_DESCRIPTION = "Data/Image/ImageDescription"
_AXES = "?XYZTλANQΛML"  # those names, by the file's numbers
_WAVELENGTHS = {"λ": "EmissionWavelength", "Λ": "ExcitationWavelength"}
_UNITS = {"m": (1e6, "µm"), "s": (1, "s")}


class Address(NamedTuple):
    """Where a plane lies."""

    image: int  # its number in the file
    indices: Indices
    is_plain: bool  # whether its rows follow each other, in a file with one axis of channels
    start: int  # in bytes
    strides: tuple[int, ...]  # along its rows, its columns and any colours


class _Dimension(NamedTuple):
    stride: int
    origin: float
    step: float
    unit: str

    def at(self, index: int) -> float:
        return self.origin + index * self.step


def _dimensions(element: Any) -> dict[str, _Dimension]:
    found = {}
    for axis in element.iterfind(f"{_DESCRIPTION}/Dimensions/DimensionDescription"):
        number, gaps = int(axis.get("DimID")), int(axis.get("NumberOfElements")) - 1
        step = float(axis.get("Length")) / gaps if gaps else 0  # from centre to centre
        origin, stride = float(axis.get("Origin")), int(axis.get("BytesInc"))
        name = _AXES[number] if number < len(_AXES) else "?"
        found[name] = _Dimension(stride, origin, step, axis.get("Unit"))
    return found


def _colour(name: str) -> Colour | None:
    name = {"green": "lime", "gray": "white"}.get(name.lower(), name.lower())
    return ImageColor.getrgb(name)[:3] if name in ImageColor.colormap else None


def row_axis(image: Any) -> str:
    """Return the axis of an image's rows: Y, Z in an XZ scan, or T in a line scan; else ""."""
    *_, rows, columns = "", "", *(axis for axis in image.dims if axis[0] not in "CS")
    return rows if columns == "X" and rows not in _WAVELENGTHS else ""


class LifImage:
    """Describes the `number`th image of a file, which liffile has opened as `image`."""

    def __init__(self, number: int, image: Any) -> None:
        self._number, self._image, self._element = number, image, image.xml_element
        self._sizes, self._rows = image.sizes, row_axis(image)
        self._dimensions = _dimensions(self._element)
        described = self._element.findall(f"{_DESCRIPTION}/Channels/ChannelDescription")
        self._samples = sorted(described, key=lambda each: int(each.get("BytesInc")))
        self._plane_axes = [axis for axis in (self._rows, "X", "S") if axis in self._sizes]
        self._outer = [axis for axis in self._sizes if axis not in self._plane_axes]
        tiles = image.tilescan
        self._tiles = tiles if tiles and len(tiles) == self._sizes.get("M", 1) else None
        # An image's own rows are always called Y, so that name may stand for slices or times.
        self._time, self._depth = ("Y" if self._rows == axis else axis for axis in "TZ")

    def _sample_number(self, indices: Indices) -> int:
        """Return which description belongs to a channel, or to its first colour."""
        number = 0
        for axis in (axis for axis in self._outer if axis[0] == "C"):
            number = number * self._sizes[axis] + indices[axis]
        return number * self._sizes.get("S", 1)

    def _address(self, indices: Indices) -> Address:
        sample, itemsize = self._samples[self._sample_number(indices)], self._image.itemsize
        start = self._image.memory_block.offset + int(sample.get("BytesInc"))
        start += sum(k * self._dimensions[a].stride for a, k in indices.items() if a[0] != "C")
        strides = [self._dimensions[axis].stride for axis in self._plane_axes[:2]]
        is_plain = strides[0] == strides[1] * self._sizes["X"] and "C0" not in self._sizes
        if "S" in self._sizes:
            is_blue_first = sample.get("ChannelTag") == "3"
            start += 2 * itemsize if is_blue_first else 0
            strides.append(-itemsize if is_blue_first else itemsize)
        return Address(self._number, indices, is_plain, start, tuple(strides))

    def _was_recorded(self, address: Address) -> bool:
        block, shape = self._image.memory_block, [self._sizes[a] for a in self._plane_axes]
        spans = (max(stride, 0) * (n - 1) for stride, n in zip(address.strides, shape, strict=True))
        return address.start + sum(spans) + self._image.itemsize <= block.offset + block.size

    def _channel(self, indices: Indices) -> Channel:
        sample = self._samples[self._sample_number(indices)]
        dye = sample.findtext("ChannelProperty[Key='DyeName']/Value", "").removeprefix("Leica/")
        table = "" if "S" in self._sizes else sample.get("LUTName", "")
        bands = [axis for axis in _WAVELENGTHS if axis in indices]
        nanometres = {a: round(1e9 * self._dimensions[a].at(indices[a]), 3) for a in bands}
        words = [dye or table] if dye or not bands or len(self._samples) > 1 else []
        words += [f"{value:g} nm" for value in nanometres.values()]
        ome = {_WAVELENGTHS[axis]: value for axis, value in nanometres.items() if value > 0}
        return Channel(" ".join(filter(None, words)), _colour(table), ome)

    def _steps(self) -> Steps:
        steps = {}
        roles = {"X": "X", "Y": self._rows, "Z": self._depth, "T": self._time}
        for role, axis in roles.items():
            if (dimension := self._dimensions.get(axis)) and dimension.unit in _UNITS:
                factor, unit = _UNITS[dimension.unit]
                steps[role] = abs(dimension.step) * factor, unit
        return steps

    def _times(self) -> Array:
        """Return the seconds at which each plane was taken, in the shape of the outer axes."""
        shape = [self._sizes[axis] for axis in self._outer]
        stamps = self._image.timestamps
        if stamps is not None and len(stamps):
            seconds = (stamps - stamps.min()) / np.timedelta64(1, "s")
            # There is a stamp for each plane, for the channels together, or for each time point.
            for stamped in (self._outer, [a for a in self._outer if a[0] != "C"], [self._time]):
                counts = [self._sizes[axis] if axis in stamped else 1 for axis in self._outer]
                if math.prod(counts) == len(seconds):
                    return np.broadcast_to(seconds.reshape(counts), shape)
        return np.broadcast_to(np.nan, shape)

    def _stage(self, tile: int) -> tuple[float, float]:
        """Return a tile's place in micrometres, along the image's own X and Y."""
        if self._tiles is None:
            return math.nan, math.nan
        x, y = (1e6 * float(self._tiles[f"pos_{axis}"][tile]) for axis in "xy")
        if self._tiles.swap_xy:
            x, y = y, x
        return -x if self._tiles.flip_x else x, -y if self._tiles.flip_y else y

    def _focus(self, indices: Indices) -> float:
        """Return the Z of a plane in micrometres. A stack's own range is that of its first tile."""
        tiles = [0] if self._tiles is None else self._tiles["pos_z"]
        of_tile = float(tiles[indices.get("M", 0) if len(tiles) > 1 else 0])
        if "Z" in indices and self._dimensions["Z"].unit == "m":
            return 1e6 * (self._dimensions["Z"].at(indices["Z"]) + of_tile - float(tiles[0]))
        return 1e6 * of_tile or math.nan

    def _places(self, axes: list[str]) -> list[dict[str, int]]:
        places = product(*(range(self._sizes[axis]) for axis in axes))
        return [dict(zip(axes, place, strict=True)) for place in places]

    def scenes(self) -> Iterator[Scene]:
        """Yield a scene for each tile. The bands of a lambda scan are its channels."""
        as_channels = [axis for axis in self._outer if axis[0] in "CλΛ"]
        as_frames = [axis for axis in self._outer if axis in (self._time, self._depth)]
        as_scenes = [axis for axis in self._outer if axis not in as_channels + as_frames]
        channels, steps, times = self._places(as_channels), self._steps(), self._times()
        described = {c: self._channel(indices) for c, indices in enumerate(channels)}
        is_confocal = self._element.find(".//ATLConfocalSettingDefinition") is not None
        lenses = self._element.iterfind(".//*[@NumericalAperture]")
        used = instrument(is_confocal, (lens.get("NumericalAperture") for lens in lenses), steps)
        for scene in self._places(as_scenes):
            stage, planes = self._stage(scene.get("M", 0)), {}
            for frame, (c, channel) in product(self._places(as_frames), enumerate(channels)):
                indices = scene | frame | channel
                time = times[tuple(indices[axis] for axis in self._outer)]
                plane = Plane(self._address(indices), time, (*stage, self._focus(indices)))
                if self._was_recorded(plane.address):
                    planes[frame.get(self._time, 0), frame.get(self._depth, 0), c] = plane
            if planes:
                yield Scene(
                    " ".join([self._image.path, *(f"{axis}{k}" for axis, k in scene.items())]),
                    tuple(self._sizes[axis] for axis in self._plane_axes),
                    self._image.dtype,
                    planes,
                    described,
                    steps,
                    {a: k for a, k in zip("XY", stage, strict=True) if math.isfinite(k)},
                    max(int(sample.get("Resolution")) for sample in self._samples),
                    instrument=used,
                )
