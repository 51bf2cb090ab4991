"""From the planes that an instrument has recorded to images of the form TZCYX.

An acquisition may have been stopped, or may skip some slices in some channels. Such a scene becomes
several images, so that none holds a plane that was never recorded.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from ..._base.instrument import Instrument
from ..._base.types import DType, Mask
from .image import Calibration, Colour
from .units import SECONDS, Steps, time_step

Place = tuple[int, int, int]  # along T, Z and C


class Channel(NamedTuple):
    """What a file says of a channel."""

    name: str = ""
    colour: Colour | None = None
    ome: Mapping[str, Any] = {}  # more fields of OME's Channel


class Plane(NamedTuple):
    """A recorded plane. What is unknown of it is NaN."""

    address: Any  # by which its format finds it in the file
    time: float = math.nan  # in the scene's `time_unit`
    position: tuple[float, ...] = ()  # of the stage along X, Y and Z, in micrometres


@dataclass(frozen=True)
class Scene:
    """The planes of one stage position or tile."""

    name: str
    shape: tuple[int, ...]  # of a plane: Y, X and any colours
    dtype: DType
    planes: Mapping[Place, Plane]
    channels: Mapping[int, Channel]
    steps: Steps  # that along T counts only if the planes' times bear it out
    origin: Mapping[str, float] = field(default_factory=dict)
    bits: int = 0  # that the detector uses, if known
    time_unit: str = "s"
    instrument: Instrument = field(default_factory=Instrument)
    no_data: Mask | None = None


class Box(NamedTuple):
    """Places on each axis, of which every combination was recorded."""

    times: tuple[int, ...]
    slices: tuple[int, ...]
    channels: tuple[int, ...]

    def places(self) -> Iterator[Place]:
        """Yield them in the order of an image's planes."""
        return product(self.times, self.slices, self.channels)


def full_boxes(places: Iterable[Place]) -> list[Box]:
    """Divide the recorded `places` into boxes."""
    slices_at = defaultdict[tuple[int, int], list[int]](list)
    for t, z, c in sorted(places):
        slices_at[t, c].append(z)
    channels_with = defaultdict[tuple[int, tuple[int, ...]], list[int]](list)
    for (t, c), slices in sorted(slices_at.items()):
        channels_with[t, tuple(slices)].append(c)
    times_with = defaultdict[tuple[tuple[int, ...], tuple[int, ...]], list[int]](list)
    for (t, depths), channels in channels_with.items():
        times_with[depths, tuple(channels)].append(t)
    return [Box(tuple(times), *rest) for rest, times in times_with.items()]


def part_name(scene: Scene, box: Box, whole: Box) -> str:
    """Name one of a scene's boxes by where it differs from the `whole`: "well 3 T7 Z0-2"."""
    words = [scene.name]
    for axis, places, all_places in zip("TZC", box, whole, strict=True):
        if places != all_places:
            words.append(f"{axis}{places[0]}" + (f"-{places[-1]}" if len(places) > 1 else ""))
    return " ".join(words)


def _seconds(scene: Scene, box: Box) -> tuple[float, ...]:
    """Return when each time point starts, if that is known."""
    first = box.slices[0], box.channels[0]
    times = [scene.planes[t, *first].time * SECONDS[scene.time_unit] for t in box.times]
    return tuple(times) if np.isfinite(times).all() else ()


def _steps(scene: Scene, box: Box) -> Steps:
    steps = dict(scene.steps)
    for axis, places in (("T", box.times), ("Z", box.slices)):
        gaps = set(np.diff(places).tolist())
        if len(gaps) > 1:
            steps.pop(axis, None)
        elif gaps and axis in steps:
            size, unit = steps[axis]
            steps[axis] = size * gaps.pop(), unit
    intervals = np.diff(_seconds(scene, box))
    if not intervals.any():
        return steps
    if measured := time_step(intervals.tolist()):
        return {**measured, **steps}
    steps.pop("T", None)
    return steps


def _ome_plane(plane: Plane, time_unit: str) -> dict[str, Any]:
    known = [("DeltaT", plane.time, time_unit)]
    for axis, place in zip("XYZ", plane.position, strict=False):
        known.append((f"Position{axis}", place, "µm"))
    fields: dict[str, Any] = {}
    for name, value, unit in known:
        if math.isfinite(value):
            fields |= {name: float(value), f"{name}Unit": unit}
    return fields


def calibration_of(scene: Scene, box: Box, name: str) -> Calibration:
    """Return what is known of the image that holds one box of a scene."""
    channels = [scene.channels.get(c, Channel()) for c in box.channels]
    ome: dict[str, Any] = {"Channel": [channel.ome for channel in channels]}
    planes = [_ome_plane(scene.planes[place], scene.time_unit) for place in box.places()]
    if any(planes):
        ome["Plane"] = planes
    if scene.dtype.kind in "iu" and 0 < scene.bits <= 8 * scene.dtype.itemsize:
        ome["SignificantBits"] = scene.bits
    return Calibration(
        name,
        _steps(scene, box),
        scene.origin,
        tuple(channel.colour for channel in channels),
        ome=ome,
        times=_seconds(scene, box),
        instrument=scene.instrument,
    )
