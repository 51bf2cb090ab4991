"""Zeiss's CZI. Zeiss's library cannot replace a subblock, so such a file is always converted."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from itertools import zip_longest
from pathlib import Path
from typing import IO, Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from ..._base.errors import InputError
from . import czi_segments
from .czi_segments import Subblock
from .image import Colour, damaged
from .instrument import instrument, names_point_scanning
from .scenes import Channel, Place, Plane, Scene
from .units import Steps
from .vendor import Vendor

_IMAGE = "Metadata/Information/Image/Dimensions"
_TAG = re.compile(r"<(Stage[XY]Position|FocusPosition|AcquisitionTime)>([^<]+)")
_CARRIED = {"TimeStamps", "Thumbnail", "LookupTables"}  # attachments that add nothing
_SERIES_AXES = "SRIHVBM"  # scene, rotation, illumination, phase, view, block and tile
Tags = Mapping[str, str]  # of a subblock


def _open(path: Path) -> IO[bytes]:
    return path.open("rb")


def _place(block: Subblock) -> Place:
    return block.place.get("T", 0), block.place.get("Z", 0), block.place.get("C", 0)


def _finest(blocks: list[Subblock]) -> list[Subblock]:
    """Leave out the coarser levels of a pyramid."""
    least = defaultdict[int, float](lambda: math.inf)
    for block in blocks:
        channel = block.place.get("C", 0)
        least[channel] = min(least[channel], max(block.scale))
    return [block for block in blocks if max(block.scale) < 1.5 * least[block.place.get("C", 0)]]


def _tiles(blocks: list[Subblock]) -> list[list[Subblock]]:
    """Group the planes by tile, or by phase, view and the like. A tile may drift a little."""
    tiles, corners = defaultdict[Any, list[Subblock]](list), dict[Any, Mapping[str, int]]()
    repeats = Counter[Any]()
    for block in sorted(blocks, key=_place):
        key = *(block.place.get(axis, 0) for axis in _SERIES_AXES), block.shape, block.dtype.str
        corner = corners.setdefault(key, block.place)
        sides = zip("YX", block.shape, block.scale, strict=False)
        shift = tuple(round((block.place[a] - corner[a]) / n / scale) for a, n, scale in sides)
        repeats[key, shift, _place(block)] += 1
        tiles[key, shift, repeats[key, shift, _place(block)]].append(block)
    return [tiles[key] for key in sorted(tiles)]


def _colour(text: str | None) -> Colour | None:
    if not text or len(text) < 7:
        return None
    red, green, blue = bytes.fromhex(text[-6:])
    return red, green, blue


def _channels(root: Element, used: set[int]) -> dict[int, Channel]:
    acquired = root.findall(f"{_IMAGE}/Channels/Channel")
    shown = root.findall("Metadata/DisplaySetting/Channels/Channel")
    channels = []
    for a, b in zip_longest(acquired, shown, fillvalue=Element("Channel")):
        name = a.get("Name") or b.get("Name") or a.findtext("Fluor", "")
        keys = "ExcitationWavelength", "EmissionWavelength"
        ome = {key: value for key in keys if (value := float(a.findtext(key) or 0)) > 0}
        channels.append(Channel(name, _colour(b.findtext("Color") or a.findtext("Color")), ome))
    # A subset of the channels keeps their numbers, and may still describe them all.
    return dict(enumerate(channels, start=0 if len(channels) > max(used) else min(used)))


def _listed_times(file: IO[bytes], root: Element) -> Sequence[float]:
    """Return the seconds from the first time point to each, if the file lists them."""
    offsets = root.findtext(f"{_IMAGE}/T/Positions/List/Offsets", "")
    times: Sequence[float] = [*map(float, offsets.split())]
    start = czi_segments.attachments(file).get("TimeStamps")
    if start and root.find(f"{_IMAGE}/T/Positions/BinaryList") is not None:
        times = czi_segments.time_stamps(file, start)
    return [time - times[0] for time in times]


def _times(
    blocks: list[Subblock], tags: Mapping[int, Tags], listed: Sequence[float]
) -> dict[int, float]:
    """Return the seconds of each subblock by its start: its own if it has any, else the listed."""
    points = {block.start: block.place.get("T", 0) for block in blocks}
    stamps = {start: tags[start].get("AcquisitionTime", "") for start in points}
    if all(stamps.values()) and len({*stamps.values()}) >= len({*points.values()}):
        times = {start: datetime.fromisoformat(text).timestamp() for start, text in stamps.items()}
        earliest = min(times.values())
        return {start: round(time - earliest, 6) for start, time in times.items()}
    first = min(points.values())
    return {start: listed[t - first] for start, t in points.items() if t - first < len(listed)}


def _depths(tile: list[Subblock], tags: Mapping[int, Tags], root: Element, step: float) -> Any:
    """Return the Z of each plane: as the focus drive has reported it, or else by the step."""
    slices = np.array([block.place.get("Z", 0) for block in tile])
    focus = np.array([float(tags[block.start].get("FocusPosition", "nan")) for block in tile])
    if np.ptp(focus) > 0 or not (np.ptp(slices) and step):
        return focus
    if np.isfinite(focus).all():
        return focus + (slices - slices.min()) * step
    start = float(root.findtext(f"{_IMAGE}/Z/Positions/Interval/Start") or 0)
    return start + slices * step


class Czi(Vendor):
    """A CZI file, with a scene for each tile."""

    opener, read_plane = _open, czi_segments.read_pixels

    def _blocks(self, file: IO[bytes]) -> list[Subblock]:
        blocks = _finest(list(czi_segments.subblocks(file)))
        if not blocks:
            raise InputError("It holds no image. Leave it out.")
        if max(block.start + block.size for block in blocks) > self.path.stat().st_size:
            raise damaged("a plane reaches beyond its end")
        return blocks

    def _names(self, root: Element, tiles: list[list[Subblock]]) -> Iterator[str]:
        """Name each tile by its scene, and by the axes on which that scene's tiles differ."""
        titles = {s.get("Index"): s.get("Name") for s in root.iterfind(f"{_IMAGE}/S/Scenes/Scene")}
        seen = defaultdict[tuple[int, str], set[int]](set)
        for first, *_ in tiles:
            for axis, k in first.place.items():
                seen[first.place.get("S", 0), axis].add(k)
        for first, *_ in tiles:
            scene = first.place.get("S", 0)
            axes = [a for a in first.place if a not in "XYTZ" and len(seen[scene, a]) > 1]
            title = titles.get(str(scene)) or f"{self.path.stem} {scene}"
            yield " ".join([title, *(f"{axis}{first.place[axis]}" for axis in axes)])

    def scenes(self, file: IO[bytes]) -> Iterator[Scene]:
        root, blocks = ElementTree.fromstring(czi_segments.metadata(file)), self._blocks(file)
        tags = {
            b.start: dict(_TAG.findall(czi_segments.subblock_metadata(file, b))) for b in blocks
        }
        times, tiles = _times(blocks, tags, _listed_times(file, root)), _tiles(blocks)
        channels = _channels(root, {block.place.get("C", 0) for block in blocks})
        distances = root.iterfind("Metadata/Scaling/Items/Distance")
        pixel = {d.get("Id", ""): float(d.findtext("Value") or 0) * 1e6 for d in distances}
        increment = float(root.findtext(f"{_IMAGE}/T/Positions/Interval/Increment") or 0)
        modes = [c.findtext("AcquisitionMode") for c in root.iterfind(f"{_IMAGE}/Channels/Channel")]
        apertures = [lens.text for lens in root.iterfind(".//LensNA")]
        shifts: dict[tuple[int, str], float] = {}

        def on_stage(block: Subblock, axis: str) -> float:
            """Keep the tiles of a scene as ZEN lays them out, with the first at its stage place."""
            place = block.place[axis] * (pixel.get(axis) or math.nan)
            recorded = float(tags[block.start].get(f"Stage{axis}Position", place))
            return place + shifts.setdefault((block.place.get("S", 0), axis), recorded - place)

        for name, tile in zip(self._names(root, tiles), tiles, strict=True):
            first, planes = tile[0], {}
            for block, z in zip(tile, _depths(tile, tags, root, pixel.get("Z", 0)), strict=True):
                position = on_stage(block, "X"), on_stage(block, "Y"), z
                planes[_place(block)] = Plane(block, times.get(block.start, math.nan), position)
            scales = dict(zip("YXZ", (*first.scale, 1), strict=True))
            steps: Steps = {a: (pixel[a] * scales[a], "µm") for a in "XYZ" if pixel.get(a)}
            yield Scene(
                name,
                first.shape,
                first.dtype,
                planes,
                channels,
                {**steps, "T": (increment, "s")} if increment and not times else steps,
                {axis: first.place[axis] * (pixel.get(axis) or 1) for axis in "XY"},
                int(root.findtext("Metadata/Information/Image/ComponentBitCount") or 0),
                instrument=instrument(names_point_scanning(filter(None, modes)), apertures, steps),
            )

    def beside_pixels(self, file: IO[bytes]) -> tuple[str, list[str]]:
        attached, losses = czi_segments.attachments(file), []
        if (events := attached.pop("EventList", 0)) and czi_segments.listed_count(file, events):
            losses.append("its events")
        if names := [name for name in attached if name not in _CARRIED]:
            losses.append(f"its attachments {', '.join(names)}")
        blocks = list(czi_segments.subblocks(file))
        if len(_finest(blocks)) < len(blocks):
            losses.append("the coarser levels of its pyramid")
        return czi_segments.metadata(file), losses
