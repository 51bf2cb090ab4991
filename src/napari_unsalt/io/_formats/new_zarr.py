"""A new OME-Zarr (version 0.4, which most programs read), with axes and calibration."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from .image import Image, Write, by_page
from .units import NAMES
from .zarr_writers import SIDE, DraftStore, level_writer

_TYPES = {"T": "time", "C": "channel"}


def _multiscale(image: Image, shapes: list[tuple[int, ...]]) -> dict[str, Any]:
    calibration, axes, datasets = image.calibration, [], []
    steps = np.array([calibration.steps.get(axis, (1.0, ""))[0] for axis in image.axes], float)
    origin = np.array([calibration.origin.get(axis, 0.0) for axis in image.axes], float)
    for axis in image.axes:
        axes.append({"name": axis.lower(), "type": _TYPES.get(axis, "space")})
        if unit := NAMES.get(calibration.steps.get(axis, (1, ""))[1]):
            axes[-1]["unit"] = unit
    for number, shape in enumerate(shapes):
        scale = steps * np.divide(image.shape, shape)
        moves = [{"type": "scale", "scale": scale.tolist()}]
        if (shift := origin + (scale - steps) / 2).any():
            moves.append({"type": "translation", "translation": shift.tolist()})
        datasets.append({"path": str(number), "coordinateTransformations": moves})
    return {"version": "0.4", "name": calibration.name, "axes": axes, "datasets": datasets}


def _channels(image: Image) -> list[dict[str, Any]]:
    calibration = image.calibration
    return [
        {
            "label": name,
            "color": bytes(colour or (255, 255, 255)).hex().upper(),
            "window": {"start": low, "end": high, "min": min(low, 0), "max": high},
            "active": True,
        }
        for name, colour, (low, high) in zip(
            image.channel_names, calibration.colours, calibration.limits, strict=True
        )
    ]


@contextmanager
def write_ome_zarr(path: Path, image: Image, notes: dict[str, Any]) -> Iterator[Write]:
    """Start a folder for an image whose axes are among TCZYX, in that order."""
    shapes = [image.shape, *((*image.shape[:-2], *level) for level in image.levels)]
    ome = {"multiscales": [_multiscale(image, shapes)], "omero": {"channels": _channels(image)}}
    group = zarr.create_group(DraftStore(path.absolute()), zarr_format=2, attributes=ome | notes)
    levels = [
        group.create_array(
            str(number),
            shape=shape,
            dtype=image.dtype,
            chunks=tuple(min(n, SIDE) for n in by_page(shape, 2)),
            chunk_key_encoding={"name": "v2", "separator": "/"},
            fill_value=0,
        )
        for number, shape in enumerate(shapes)
    ]
    yield level_writer(levels, False)
