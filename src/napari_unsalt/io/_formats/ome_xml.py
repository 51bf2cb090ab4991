"""The OME-XML of a TIFF, cut down for reading to the planes that lie in that very file."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from .image import MAX_ABSENT, Calibration, Colour, damaged, day_of, saved_record
from .instrument import instrument, names_point_scanning
from .units import SECONDS, Steps


def _colour(channel: Element) -> Colour | None:
    if "Color" not in channel.attrib:
        return None
    red, green, blue, _ = (int(channel.attrib["Color"]) % 2**32).to_bytes(4)
    return red, green, blue


def _exposure(pixels: Element) -> float | None:
    if (plane := pixels.find("{*}Plane[@ExposureTime]")) is None:
        return None
    unit = SECONDS.get(plane.get("ExposureTimeUnit", "s"), 0)
    return float(plane.attrib["ExposureTime"]) * unit or None


def _detectors(root: Element) -> str:
    words = "Manufacturer", "Model", "SerialNumber"
    named = (element.get(word) for element in root.iterfind(".//{*}Detector") for word in words)
    return " ".join(filter(None, named))


def _origin(pixels: Element, steps: Steps) -> dict[str, float]:
    """Return the place of the first plane, on the axes where it has the unit of the pixels."""
    first = next((plane.attrib for plane in pixels.iterfind("{*}Plane")), {})
    return {
        axis: float(first[f"Position{axis}"])
        for axis, (_, unit) in steps.items()
        if f"Position{axis}" in first and first.get(f"Position{axis}Unit") == unit
    }


def _calibration(
    root: Element, image: Element, pixels: Element, detector: str, record: Mapping[str, Any]
) -> Calibration:
    keys = {axis: f"PhysicalSize{axis}" for axis in "XYZ"} | {"T": "TimeIncrement"}
    steps = {
        axis: (float(pixels.get(key) or 0), pixels.get(f"{key}Unit", "s" if axis == "T" else "µm"))
        for axis, key in keys.items()
    }
    colours = tuple(map(_colour, pixels.findall("{*}Channel")))
    more: dict[str, Any] = {"detector": detector, "exposure": _exposure(pixels), "record": record}
    more["date"] = day_of(image.findtext("{*}AcquisitionDate"))
    modes = (channel.get("AcquisitionMode") for channel in pixels.findall("{*}Channel"))
    types = (each.get("Type") for each in root.iterfind("{*}Instrument/{*}Detector"))
    apertures = (each.get("LensNA") for each in root.iterfind("{*}Instrument/{*}Objective"))
    more["instrument"] = instrument(names_point_scanning(modes, types), apertures, steps)
    origin = _origin(pixels, steps) if record else {}  # any other file's is that of its stage
    return Calibration(image.get("Name", ""), steps, origin, colours, **more)


def _planes(pixels: Element) -> int:
    samples = [int(c.get("SamplesPerPixel") or 1) for c in pixels.findall("{*}Channel")]
    return max(math.prod(int(pixels.attrib[f"Size{a}"]) for a in "ZCT") // max([1, *samples]), 1)


class OmeXml:
    """The description of the OME-TIFF at `path`, which has that many `pages`."""

    def __init__(self, path: Path, text: str, pages: int) -> None:
        root = ElementTree.fromstring(text)
        uuid, self.companion = root.get("UUID"), ""
        if (pointer := root.find("{*}BinaryOnly")) is not None:
            name = Path(pointer.get("MetadataFile", "")).name
            if name.lower().endswith(".ome") and path.with_name(name).is_file():
                root, self.companion = ElementTree.parse(path.with_name(name)).getroot(), name
        links = list(root.findall(".//{*}TiffData/{*}UUID"))
        files = {((link.text or "").strip(), link.get("FileName")) for link in links}
        self.is_linked = pointer is not None or len(files) > 1
        # Without a UUID of its own, a file is known by its name, unless it is the only one.
        own_files = {f for f in files if f[0] == uuid} or {f for f in files if f[1] == path.name}
        own_files = own_files if self.is_linked else files
        self.channel_names: list[tuple[str, ...]] = []
        self.calibrations: list[Calibration] = []
        self.largest_plane, claimed, detector = 0, 0, _detectors(root)
        note = ".//{*}CommentAnnotation[@Namespace='napari-unsalt/record']/{*}Value"
        record = saved_record(root.findtext(note))
        for image in root.findall("{*}Image"):
            pixels = image.find("{*}Pixels")
            if pixels is None or not self._keep_own(pixels, own_files, pages):
                root.remove(image)
                continue
            channels = pixels.findall("{*}Channel")
            self.channel_names.append(tuple(channel.get("Name", "") for channel in channels))
            self.calibrations.append(_calibration(root, image, pixels, detector, record))
            plane = int(pixels.attrib["SizeX"]) * int(pixels.attrib["SizeY"])
            self.largest_plane, claimed = max(self.largest_plane, plane), claimed + _planes(pixels)
        if claimed > pages + MAX_ABSENT:
            raise damaged(f"its header claims {claimed} planes, and it holds {pages}")
        self.text = ElementTree.tostring(root, encoding="unicode") if claimed else None

    @staticmethod
    def _keep_own(pixels: Element, own_files: set[tuple[str, str | None]], pages: int) -> bool:
        """Remove the planes that lie elsewhere, and the links; tell whether any are left."""
        for data in pixels.findall("{*}TiffData"):
            link, first = data.find("{*}UUID"), int(data.get("IFD", 0))
            is_own = link is None or ((link.text or "").strip(), link.get("FileName")) in own_files
            if not is_own or first >= pages:
                pixels.remove(data)
                continue
            data[:] = []
            if first + int(data.get("PlaneCount", 0)) > pages:
                data.set("PlaneCount", str(pages - first))
        return pixels.find("{*}TiffData") is not None
