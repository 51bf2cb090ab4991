"""Nikon's ND2."""

import json
import math
import os
import re
import struct
from collections import defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import nd2
import numpy as np

from ..._base.errors import InputError
from ..._base.types import Array
from ..._base.words import counted
from .image import damaged
from .instrument import instrument
from .scenes import Channel, Place, Plane, Scene
from .units import Steps, time_step
from .vendor import Locate, PatchedVendor

Address = tuple[int, int]  # the number of a frame, and a channel in it
_IN_FRAME = "C", "Y", "X", "S"
_SCANNING = {"laserScanConfocal", "multiphoton"}  # among a channel's modalities
_CHUNK = struct.Struct("<4xIQ")  # the header of a chunk: the lengths of its name and its data
_MAP_ENTRY = re.compile(rb"([^!]*)!(.{8}).{8}", re.DOTALL)  # a chunk's name, offset and length
_TIME_STAMP = 8  # bytes before the pixels of a frame


def _open(path: Path) -> Any:
    return nd2.ND2File(path)


def _read(file: Any, address: Address) -> Array:
    frame, channel = address
    shape = [file.sizes.get(axis, 1) for axis in _IN_FRAME]
    plane = np.array(file.read_frame(frame).reshape(shape)[channel])
    return plane[..., ::-1] if shape[3] == 3 else plane  # it has blue first


def _frame_chunks(path: Path) -> dict[int, int]:
    """Return where the chunk of each recorded frame starts. The library does not tell."""
    with path.open("rb") as file:
        file.seek(-8, os.SEEK_END)
        file.seek(int.from_bytes(file.read(8), "little"))
        name_length, length = _CHUNK.unpack(file.read(_CHUNK.size))
        file.seek(name_length, os.SEEK_CUR)
        entries = _MAP_ENTRY.findall(file.read(length))
    return {
        int(name.removeprefix(b"ImageDataSeq|")): int.from_bytes(offset, "little")
        for name, offset in entries
        if name.startswith(b"ImageDataSeq|")
    }


def _channel(channel: Any) -> Channel:
    wavelengths = {"Excitation": channel.excitationLambdaNm, "Emission": channel.emissionLambdaNm}
    ome = {f"{name}Wavelength": value for name, value in wavelengths.items() if (value or 0) > 0}
    return Channel(channel.name, channel.color[:3], ome)


def _steps(file: Any, loops: Mapping[str, Any]) -> Steps:
    volumes = file.metadata.channels or []
    # Without a calibration, the library gives a size of 1.
    is_calibrated = volumes[0].volume.axesCalibrated if volumes else [False] * 3
    sizes = zip("XYZ", file.voxel_size(), is_calibrated, strict=True)
    steps = {axis: (size, "µm") for axis, size, is_known in sizes if is_known}
    phases = [loops["TimeLoop"]] if "TimeLoop" in loops else []
    if "NETimeLoop" in loops:
        phases = [phase for phase in loops["NETimeLoop"].periods if phase.count > 1]
    periods = [(phase.periodDiff.avg or phase.periodMs) / 1000 for phase in phases]
    # A loop that runs as fast as it can has no period.
    return {**steps, **time_step(periods if all(periods) else [])}


def _when_and_where(file: Any, frame: int, readings: Mapping[str, Any]) -> tuple[float, Any]:
    """Return a frame's time and stage position. The library gives all slices the same Z."""
    if file.is_legacy or not file.metadata.channels:
        return math.nan, ()
    described = file.frame_metadata(frame).channels[0]
    x, y, z = described.position.stagePositionUm
    z = readings.get("Z Coord [µm]") or z + readings.get("Z-Series", 0)
    return described.time.relativeTimeMs, (x, y, z)


class Nd2(PatchedVendor):
    """An ND2 file, with a scene for each stage position."""

    opener, read_plane = _open, _read

    @classmethod
    def can_be_patched(cls, path: Path) -> bool:
        with _open(path) as file:
            return not file.is_legacy and file.attributes.compressionType in (None, "none")

    def _planes(self, file: Any) -> dict[tuple[tuple[str, int], ...], dict[Place, Plane]]:
        """Return the recorded planes, by their place in the loops other than T and Z."""
        loops = {axis: n for axis, n in file.sizes.items() if axis not in _IN_FRAME}
        planned, readings = math.prod(loops.values()), {}
        if file.is_legacy:
            frames = list(range(min(planned, file.attributes.sequenceCount)))
        else:
            chunks = _frame_chunks(self.path)
            if max(chunks.values(), default=0) > self.path.stat().st_size:
                raise damaged("a frame lies beyond its end")
            frames = sorted(frame for frame in chunks if frame < planned)
            if surplus := len(chunks) - len(frames):
                self.leave([counted(surplus, "frame")], "as they lie outside the planned loops")
            readings = {row["Index"]: row for row in file.events() if "Index" in row}
        if not frames:
            raise InputError("It holds no frame. Leave it out.")
        planes = defaultdict[Any, dict[Place, Plane]](dict)
        for frame in frames:
            indices = np.unravel_index(frame, (*loops.values(), 1))
            place = dict(zip(loops, map(int, indices), strict=False))
            t, z = place.pop("T", 0), place.pop("Z", 0)
            when_and_where = _when_and_where(file, frame, readings.get(frame, {}))
            for c in range(file.sizes.get("C", 1)):
                planes[tuple(place.items())][t, z, c] = Plane((frame, c), *when_and_where)
        return planes

    def scenes(self, file: Any) -> Iterator[Scene]:
        loops = {loop.type: loop.parameters for loop in file.experiment}
        volumes, steps = file.metadata.channels or [], _steps(file, loops)
        points = loops["XYPosLoop"].points if "XYPosLoop" in loops else []
        scans = [bool(_SCANNING & {*each.microscope.modalityFlags}) for each in volumes]
        apertures = (each.microscope.objectiveNumericalAperture for each in volumes)
        used = instrument(bool(scans) and all(scans), apertures, steps)
        shape = file.sizes.get("Y", 1), file.sizes.get("X", 1)
        for place, planes in self._planes(file).items():
            name = points[dict(place)["P"]].name if "P" in dict(place) and points else None
            yield Scene(
                name or " ".join([self.path.stem, *(f"{axis}{k}" for axis, k in place)]),
                (*shape, 3) if "S" in file.sizes else shape,
                np.dtype(file.dtype),
                planes,
                {c: _channel(volume.channel) for c, volume in enumerate(volumes)},
                steps,
                bits=file.attributes.bitsPerComponentSignificant or 0,
                time_unit="ms",
                instrument=used,
            )

    def beside_pixels(self, file: Any) -> tuple[str, list[str]]:
        if file.is_legacy:
            return json.dumps({"text": file.text_info}, default=str), ["its events and regions"]
        rows, losses = file.events(), []
        if any("Events" in row for row in rows):
            losses.append("its events, except as text in its comment")
        if file.rois:
            losses.append("its regions")
        if file.binary_data:
            losses.append("its masks")
        return json.dumps(file.unstructured_metadata() | {"events": rows}, default=str), losses

    def locator(self) -> Locate:
        chunks = _frame_chunks(self.path)
        with _open(self.path) as file:
            row_bytes, itemsize = file.attributes.widthBytes, np.dtype(file.dtype).itemsize
            channels, colours = file.sizes.get("C", 1), file.sizes.get("S", 1)

        def locate(address: Address, pixels: tuple[Array, ...]) -> Array:
            (frame, channel), (y, x, *colour) = address, pixels
            with self.path.open("rb") as raw:
                raw.seek(chunks[frame])
                name_length, _ = _CHUNK.unpack(raw.read(_CHUNK.size))
            start = chunks[frame] + _CHUNK.size + name_length + _TIME_STAMP
            sample = (x * channels + channel) * colours + (2 - colour[0] if colour else 0)
            return start + y * row_bytes + sample * itemsize

        return locate
