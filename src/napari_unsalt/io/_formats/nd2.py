"""Nikon's ND2."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import nd2
import numpy as np

from ..._base.types import Array
from .image import Calibration
from .instrument import instrument
from .units import time_step
from .vendor import UNEVEN_TIMES, Place, Vendor, bit_depth, scenes

_IN_FRAME = "C", "Y", "X", "S"

_SCANNING = {"laserScanConfocal", "multiphoton"}  # among a channel's modalities


def _open(path: Path) -> Any:
    return nd2.ND2File(path)


def _frame_number(file: Any, place: Place) -> int:
    loops = {axis: n for axis, n in file.sizes.items() if axis not in _IN_FRAME}
    return int(np.ravel_multi_index([place[a] for a in loops], (*loops.values(),))) if loops else 0


def _read(file: Any, place: Place) -> Array:
    shape = [file.sizes.get(axis, 1) for axis in _IN_FRAME]
    plane = np.array(file.read_frame(_frame_number(file, place)).reshape(shape)[place["C"]])
    return plane[..., ::-1] if shape[3] == 3 else plane  # it has blue first


def _planes(file: Any, scene: Place) -> list[dict[str, Any]]:
    """Return when and where each plane was taken."""
    planes: list[dict[str, Any]] = []
    for t, z in np.ndindex(file.sizes.get("T", 1), file.sizes.get("Z", 1)):
        for channel in file.frame_metadata(_frame_number(file, {"T": t, "Z": z} | scene)).channels:
            places = zip("XYZ", channel.position.stagePositionUm, strict=True)
            fields = [(f"Position{axis}", value, "µm") for axis, value in places]
            planes.append({})
            for name, value, unit in [("DeltaT", channel.time.relativeTimeMs, "ms"), *fields]:
                if math.isfinite(value):
                    planes[-1] |= {name: value, f"{name}Unit": unit}
    return planes


def _wavelengths(channel: Any) -> dict[str, float]:
    wavelengths = {"Excitation": channel.excitationLambdaNm, "Emission": channel.emissionLambdaNm}
    return {f"{name}Wavelength": value for name, value in wavelengths.items() if (value or 0) > 0}


def _intervals(file: Any, loops: Mapping[str, Any]) -> list[float]:
    """Return the seconds between time points: for each phase of the loop, or else as measured."""
    phases = [loops["TimeLoop"]] if "TimeLoop" in loops else []
    if "NETimeLoop" in loops:
        phases = [phase for phase in loops["NETimeLoop"].periods if phase.count > 1]
    periods = [(phase.periodDiff.avg or phase.periodMs) / 1000 for phase in phases]
    if (periods and all(periods)) or file.is_legacy or not file.metadata.channels:
        return periods
    # A loop that runs as fast as it can has no period.
    start = dict.fromkeys(file.sizes, 0)
    frames = (_frame_number(file, start | {"T": t}) for t in range(file.sizes.get("T", 0)))
    times = [file.frame_metadata(frame).channels[0].time.relativeTimeMs for frame in frames]
    return list(np.diff(times) / 1000)


class Nd2(Vendor):
    """An ND2 file, with a series for each stage position."""

    opener = _open

    def add_scenes(self, file: Any) -> str:
        sizes, loops = dict(file.sizes), {loop.type: loop.parameters for loop in file.experiment}
        volumes = file.metadata.channels or []
        channels = [volume.channel for volume in volumes]
        # Without a calibration, the library gives a size of 1.
        is_calibrated = volumes[0].volume.axesCalibrated if volumes else [False] * 3
        sizes_known = zip("XYZ", file.voxel_size(), is_calibrated, strict=True)
        steps = {axis: (size, "µm") for axis, size, is_known in sizes_known if is_known}
        steps |= time_step(intervals := _intervals(file, loops))
        if intervals and "T" not in steps:
            self.warnings.append(UNEVEN_TIMES)
        points = loops["XYPosLoop"].points if "XYPosLoop" in loops else []
        microscopes = [volume.microscope for volume in volumes]
        scans = [bool(_SCANNING & {*each.modalityFlags}) for each in microscopes]
        apertures = (each.objectiveNumericalAperture for each in microscopes)
        used = instrument(bool(scans) and all(scans), apertures, steps)
        for scene in scenes(sizes):
            name = points[scene["P"]].name if "P" in scene and points else None
            ome: dict[str, Any] = {"Channel": list(map(_wavelengths, channels))}
            ome |= bit_depth(file.attributes.bitsPerComponentSignificant, file.dtype)
            if channels and not file.is_legacy:
                ome["Plane"] = _planes(file, scene)
            name = name or " ".join([self.path.stem, *(f"{a}{k}" for a, k in scene.items())])
            colours = tuple(channel.color[:3] for channel in channels)
            names = tuple(channel.name for channel in channels)
            self.add(
                sizes,
                file.dtype,
                _read,
                scene,
                names,
                Calibration(name, steps, {}, colours, (), ome, instrument=used),
            )
        original = {"text": file.text_info} if file.is_legacy else file.unstructured_metadata()
        return json.dumps(original, default=str)
