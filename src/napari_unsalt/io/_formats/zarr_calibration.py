"""What OME-Zarr's attributes say of an image beside its pixels."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from .image import Calibration, Colour

_GARBLED = LookupError, TypeError, ValueError


def display_range(channel: Mapping[str, Any]) -> tuple[float, float] | None:
    """Return the window of one of omero's channels. Some programs write its numbers as text."""
    with suppress(*_GARBLED):
        return float(channel["window"]["start"]), float(channel["window"]["end"])
    return None


def _colour(channel: Mapping[str, Any]) -> Colour | None:
    with suppress(*_GARBLED):
        red, green, blue = bytes.fromhex(channel["color"].removeprefix("#"))
        return red, green, blue
    return None


def read_calibration(
    ome: Mapping[str, Any], multiscale: Mapping[str, Any], axes: str
) -> Calibration:
    """Return the calibration of one `multiscale` among a group's `ome` attributes."""
    steps, origin = {}, {}
    with suppress(*_GARBLED, AttributeError):  # versions before 0.4 have none
        scale, shift = np.ones(len(axes)), np.zeros(len(axes))
        for holder in (multiscale["datasets"][0], multiscale):
            for move in holder.get("coordinateTransformations") or ():
                factor = np.asarray(move.get("scale", 1), float)
                scale, shift = scale * factor, shift * factor + move.get("translation", 0)
        units = [axis.get("unit") or "" for axis in multiscale["axes"]]
        sizes = zip(axes, scale.tolist(), units, strict=True)
        steps = {axis: (size, unit) for axis, size, unit in sizes if unit or size != 1}
        origin = dict(zip(axes, shift.tolist(), strict=True))
    channels = ome.get("omero", {}).get("channels", ())
    windows = [window for window in map(display_range, channels) if window]
    limits = tuple(windows) if len(windows) == len(channels) else ()
    name = str(multiscale.get("name") or "")
    return Calibration(name, steps, origin, tuple(map(_colour, channels)), limits)
