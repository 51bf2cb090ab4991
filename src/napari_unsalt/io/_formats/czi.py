"""Zeiss's CZI."""

import struct
from collections import Counter
from functools import partial
from itertools import zip_longest
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from pylibCZIrw import czi

from ..._base.errors import InputError
from ..._base.types import Array
from .image import Calibration, Colour
from .instrument import instrument, names_point_scanning
from .units import time_step
from .vendor import UNEVEN_TIMES, Place, Vendor, bit_depth, scenes

_TYPES = {"Gray8": ("u1", 1), "Gray16": ("u2", 1), "Gray32Float": ("f4", 1)}
_TYPES |= {"Bgr24": ("u1", 3), "Bgr48": ("u2", 3), "Bgr96Float": ("f4", 3)}
_IMAGE = "Metadata/Information/Image/Dimensions"
# In bytes, from the ZISRAW specification: where the file's header points to the attachments; the
# header of any segment; and that with the fixed part of an attachment, or of their directory.
_ATTACHMENTS_AT, _SEGMENT_HEADER, _FIRST_ENTRY = 104, 32, 288


def _open(path: Path) -> Any:
    return czi.open_czi(str(path))


def _read(number: int | None, box: Any, first: Place, file: Any, place: Place) -> Array:
    plane = {axis: k + first.get(axis, 0) for axis, k in place.items()}
    return file.read(roi=tuple(box), plane=plane, scene=number)[..., ::-1]  # it has blue first


def _colour(text: str | None) -> Colour | None:
    if not text or len(text) < 7:
        return None
    red, green, blue = bytes.fromhex(text[-6:])
    return red, green, blue


def _wavelengths(channel: ElementTree.Element) -> dict[str, float]:
    wavelengths = {
        key: channel.findtext(key) for key in ("ExcitationWavelength", "EmissionWavelength")
    }
    return {
        key: float(value) for key, value in wavelengths.items() if float(value or 0) > 0 and value
    }


def _attached_times(path: Path) -> list[float]:
    """Read the attachment "TimeStamps", for which pylibCZIrw has no function."""
    with path.open("rb") as file:

        def read(start: int, layout: str) -> tuple[Any, ...]:
            file.seek(start)
            return struct.unpack(layout, file.read(struct.calcsize(layout)))

        (directory,) = read(_ATTACHMENTS_AT, "<q")
        for number in range(read(directory + _SEGMENT_HEADER, "<i")[0] if directory else 0):
            start, name = read(directory + _FIRST_ENTRY + 128 * number, "<12xq28x80s")
            if name.rstrip(b"\0") == b"TimeStamps":
                _, count = read(start + _FIRST_ENTRY, "<ii")
                return list(read(start + _FIRST_ENTRY + 8, f"<{count}d"))
    return []


def _times(root: ElementTree.Element, path: Path) -> tuple[float, ...]:
    """Return the seconds from the first time point to each, if the file lists them."""
    times = [*map(float, root.findtext(f"{_IMAGE}/T/Positions/List/Offsets", "").split())]
    if root.find(f"{_IMAGE}/T/Positions/BinaryList") is not None:
        times = _attached_times(path)
    return tuple(time - times[0] for time in times) if np.isfinite(times).all() else ()


class Czi(Vendor):
    """A CZI file, with a series for each scene."""

    opener = _open

    def _first_place(self, file: Any) -> Place:
        """Return where each axis starts, which in a subset need not be at 0."""
        places: Counter[tuple[Any, ...]] = Counter()

        def note(index: int, info: Any) -> bool:
            if info.physicalSize.w == info.logicalRect.w:  # and not a part of a pyramid
                places[(*sorted(info.coordinate.to_dict().items()),)] += 1
            return True

        file.enumerate_subblocks(note)
        if max(places.values(), default=0) > 1:
            self.warnings.append(
                "Its tiles are laid side by side at their stage positions, in one plane. Where "
                "they overlap, only the upper one is kept."
            )
        first: Place = {}
        for axis, k in (pair for place in places for pair in place):
            first[axis] = min(first.get(axis, k), k)
        return first

    def add_scenes(self, file: Any) -> str:
        root, first = ElementTree.fromstring(file.raw_metadata), self._first_place(file)
        sizes = {axis: stop - start for axis, (start, stop) in file.total_bounding_box.items()}
        kinds = {file.get_channel_pixel_type(first.get("C", 0) + c) for c in range(sizes["C"])}
        if len(kinds) > 1 or not kinds <= {*_TYPES}:
            raise InputError(
                f"Its channels hold {' and '.join(sorted(kinds))}, which do not fit one OME-TIFF. "
                "Export them one by one."
            )
        dtype, sizes["S"] = _TYPES[kinds.pop()]
        steps = {
            item.get("Id", ""): (float(item.findtext("Value") or 0) * 1e6, "µm")
            for item in root.iterfind("Metadata/Scaling/Items/Distance")
            if item.get("Id") in ("X", "Y", "Z")
        }
        times = _times(root, self.path)[: sizes.get("T", 1)]
        increment = float(root.findtext(f"{_IMAGE}/T/Positions/Interval/Increment") or 0)
        steps |= time_step([increment] if increment else np.diff(times).tolist())
        if len(times) > 1 and "T" not in steps:
            self.warnings.append(UNEVEN_TIMES)
        channels = root.findall(f"{_IMAGE}/Channels/Channel")
        shown = root.findall("Metadata/DisplaySetting/Channels/Channel")
        pairs = list(zip_longest(channels, shown, fillvalue=ElementTree.Element("Channel")))
        if len(pairs) >= first.get("C", 0) + sizes["C"]:  # a subset may still describe them all
            pairs = pairs[first.get("C", 0) :]
        pairs = pairs[: sizes["C"]]
        colours = tuple(_colour(b.findtext("Color") or a.findtext("Color")) for a, b in pairs)
        names = tuple(a.get("Name") or b.get("Name") or a.findtext("Fluor", "") for a, b in pairs)
        bits = int(root.findtext("Metadata/Information/Image/ComponentBitCount") or 0)
        ome = {"Channel": [_wavelengths(a) for a, _ in pairs], **bit_depth(bits, dtype)}
        is_scanned = names_point_scanning(a.findtext("AcquisitionMode") for a, _ in pairs)
        used = instrument(is_scanned, (each.text for each in root.iterfind(".//LensNA")), steps)
        titles = {s.get("Index"): s.get("Name") for s in root.iterfind(f"{_IMAGE}/S/Scenes/Scene")}
        boxes = file.scenes_bounding_rectangle_no_pyramid
        for number, box in (boxes or {None: file.total_bounding_rectangle_no_pyramid}).items():
            title = titles.get(str(number)) or f"{self.path.stem} {number or 0}"
            origin = {a: k * steps[a][0] for a, k in zip("XY", box, strict=False) if a in steps}
            for scene in scenes(sizes):
                name = " ".join([title, *(f"{a}{k}" for a, k in scene.items() if sizes[a] > 1)])
                calibration = Calibration(
                    name, steps, origin, colours, ome=ome, times=times, instrument=used
                )
                read = partial(_read, number, box, first)
                self.add(sizes | {"Y": box.h, "X": box.w}, dtype, read, scene, names, calibration)
        return str(file.raw_metadata)
