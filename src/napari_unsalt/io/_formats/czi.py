"""Zeiss's CZI."""

from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from pylibCZIrw import czi

from ...core._errors import InputError
from ...core._types import Array
from .image import Calibration, Colour
from .vendor import Place, Vendor, scenes

_TYPES = {"Gray8": ("u1", 1), "Gray16": ("u2", 1), "Gray32Float": ("f4", 1)}
_TYPES |= {"Bgr24": ("u1", 3), "Bgr48": ("u2", 3), "Bgr96Float": ("f4", 3)}
_IMAGE = "Metadata/Information/Image/Dimensions"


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
    own = {key: channel.findtext(key) for key in ("ExcitationWavelength", "EmissionWavelength")}
    return {key: float(value) for key, value in own.items() if float(value or 0) > 0 and value}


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

    def survey(self, file: Any) -> str:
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
        steps["T"] = float(root.findtext(f"{_IMAGE}/T/Positions/Interval/Increment") or 0), "s"
        channels = root.findall(f"{_IMAGE}/Channels/Channel")[: sizes["C"]]
        shown = root.findall("Metadata/DisplaySetting/Channels/Channel") or channels
        colours = tuple(_colour(channel.findtext("Color")) for channel in shown)
        ome = {"Channel": list(map(_wavelengths, channels))} if len(channels) == sizes["C"] else {}
        names = tuple(channel.get("Name", "") for channel in channels)
        titles = {s.get("Index"): s.get("Name") for s in root.iterfind(f"{_IMAGE}/S/Scenes/Scene")}
        boxes = file.scenes_bounding_rectangle_no_pyramid
        for number, box in (boxes or {None: file.total_bounding_rectangle_no_pyramid}).items():
            title = titles.get(str(number)) or f"{self.path.stem} {number or 0}"
            origin = {a: k * steps[a][0] for a, k in zip("XY", box, strict=False) if a in steps}
            for scene in scenes(sizes):
                name = " ".join([title, *(f"{a}{k}" for a, k in scene.items() if sizes[a] > 1)])
                known = Calibration(name, steps, origin, colours, (), ome)
                read = partial(_read, number, box, first)
                self.add(sizes | {"Y": box.h, "X": box.w}, dtype, read, scene, names, known)
        return str(file.raw_metadata)
