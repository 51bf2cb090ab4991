"""Imaris 5.5 and later: HDF5 with a dataset for each level, time point and channel."""

import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime
from itertools import pairwise
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..._base.errors import InputError
from ..._base.layout import Index
from ..._base.types import Array, Mask
from .chunks import ChunkPatcher, all_boxes, slab_for
from .container import Container
from .hdf5_datasets import Pixels, check_storage, is_stored_elsewhere, open_hdf5
from .image import Calibration, Colour, Image, Region, Write, damaged
from .limits import Limits
from .units import Steps, time_step


def _text(node: Any, name: str, default: str = "") -> str:
    """Return an attribute, which Imaris stores as an array of single characters."""
    if node is None or name not in node.attrs:
        return default
    pieces = np.ravel(node.attrs[name]).tolist()
    content = b"".join(p if isinstance(p, bytes) else str(p).encode() for p in pieces)
    return content.decode(errors="replace")


def _count(group: Any, word: str) -> int:
    return sum(bool(re.fullmatch(rf"{word} \d+", name)) for name in group)


def _volume(dataset: Any, level: int, time: int, channel: int) -> Pixels:
    """Return one volume, without the padding that fills its last chunks."""
    group = dataset[f"ResolutionLevel {level}/TimePoint {time}/Channel {channel}"]
    node = group["Data"]
    sides = zip("ZYX", node.shape, strict=True)
    shape = tuple(int(_text(group, f"ImageSize{axis}", str(n))) for axis, n in sides)
    return Pixels(node, shape, node.dtype)


@dataclass(frozen=True)
class _Loader:
    """Reads an image with the axes TCZYX, and holds no file open."""

    path: Path
    name: str

    def __call__(self, region: Region) -> Array:
        times, channels = (range(part.start, part.stop) for part in region[:2])
        with open_hdf5(self.path) as file:
            volumes = [[_volume(file[self.name], 0, t, c) for c in channels] for t in times]
            return np.array([[volume[region[2:]] for volume in row] for row in volumes])


def _steps_and_origin(info: Any, shape: tuple[int, ...]) -> tuple[Steps, dict[str, float]]:
    steps, origin, extent = dict[str, tuple[float, str]](), {}, info.get("Image")
    for number, (axis, length) in enumerate(zip("XYZ", shape[::-1], strict=False)):
        with suppress(ValueError):
            low, high = (float(_text(extent, f"Ext{end}{number}")) for end in ("Min", "Max"))
            steps[axis], origin[axis] = ((high - low) / length, _text(extent, "Unit", "µm")), low
    with suppress(ValueError):
        stamps = (_text(info.get("TimeInfo"), f"TimePoint{k + 1}") for k in range(shape[0]))
        times = map(datetime.fromisoformat, stamps)
        steps |= time_step([(after - before).total_seconds() for before, after in pairwise(times)])
    return steps, origin


def _colour(channel: Any) -> Colour | None:
    with suppress(ValueError):
        red, green, blue = (round(255 * float(part)) for part in _text(channel, "Color").split())
        return red, green, blue
    return None


def _update_histograms(volume: Pixels) -> None:
    """Update the histograms of a volume, keeping their ranges."""
    group = volume.node.parent
    for suffix in ("", "1024"):
        histogram = group.get(f"Histogram{suffix}")
        ends = [_text(group, f"Histogram{end}{suffix}") for end in ("Min", "Max")]
        if histogram is None or not all(ends) or not _is_in(histogram, volume.node.file):
            continue
        low, high = map(float, ends)
        histogram[:] = sum(
            np.histogram(np.clip(volume[box], low, high), len(histogram), (low, high))[0]
            for box in all_boxes(volume.shape, volume.chunked(2).chunks)
        )


def _is_in(node: Any, file: Any) -> bool:
    return node.file == file and not is_stored_elsewhere(node)


class Imaris(Container):
    """An Imaris file. Its pyramid and its histograms follow the repairs."""

    def __init__(self, path: Path, limits: Limits) -> None:
        super().__init__(path)
        if not h5py.is_hdf5(path):
            raise InputError(
                "It is damaged, or in a format older than Imaris 5.5. Save it again from Imaris."
            )
        with open_hdf5(path) as file:
            self._names = [name for name in file if re.fullmatch(r"DataSet\d*", name)]
            for name in self._names:
                self._add(file, name, limits)
        if not self.images:
            raise damaged("it has no group named DataSet")
        self.check_held(limits)

    def _add(self, file: Any, name: str, limits: Limits) -> None:
        dataset, info = file[name], file.get(name.replace("DataSet", "DataSetInfo"), {})
        times = _count(dataset["ResolutionLevel 0"], "TimePoint")
        channels = _count(dataset["ResolutionLevel 0/TimePoint 0"], "Channel")
        sizes = []
        for level in range(_count(dataset, "ResolutionLevel")):
            first = _volume(dataset, level, 0, 0)
            sizes.append(first.shape[1:])
            for time, channel in np.ndindex(times, channels):
                volume = _volume(dataset, level, time, channel)
                if not _is_in(volume.node, file):
                    raise InputError("Its pixels lie in other files. Save it again from Imaris.")
                is_held = np.less_equal(volume.shape, volume.node.shape).all()
                if not is_held or (volume.shape, volume.dtype) != (first.shape, first.dtype):
                    raise damaged(f"{volume.node.name} has the wrong size or type")
                check_storage(volume.node, 1, limits)
        full = _volume(dataset, 0, 0, 0)
        shape = times, channels, *full.shape
        limits.check(shape, full.dtype, shape[-1] * shape[-2])
        unit = 1, 1, *slab_for(full.shape, full.chunked(2).chunks, 1, full.dtype.itemsize)
        described = [info.get(f"Channel {channel}") for channel in range(channels)]
        steps, origin = _steps_and_origin(info, shape)
        self.images.append(
            Image(
                *(shape, full.dtype, "TCZYX", _Loader(self.path, name), unit, 2),
                channel_names=tuple(_text(channel, "Name") for channel in described),
                calibration=Calibration(name, steps, origin, tuple(map(_colour, described))),
            )
        )

    @contextmanager
    def patched(self, path: Path) -> Iterator[Write]:
        shutil.copyfile(self.path, path)
        with open_hdf5(path, "r+") as file:
            patcher: ChunkPatcher

            def write(number: int, index: Index, frame: Array, repaired: Mask) -> None:
                nonlocal patcher
                dataset, (time, channel, z) = file[self._names[number]], index
                if z == 0:
                    levels = range(_count(dataset, "ResolutionLevel"))
                    volumes = [_volume(dataset, k, time, channel).chunked(2) for k in levels]
                    patcher = ChunkPatcher(volumes[0], [volumes[1:]])
                patcher.add((z,), frame, repaired)
                if z + 1 == self.images[number].shape[2]:
                    for changed in patcher.finish():
                        _update_histograms(changed)

            yield write
