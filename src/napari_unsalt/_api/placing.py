"""Applying a camera that the user has given: finding it in an image, or saying why not."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from .._base.errors import InputError
from .._base.layout import Index, Layout
from .._base.settings import Settings
from .._core.camera.fixed import FixedDefects
from .._core.camera.locate import BINNINGS, Match, View, colour_step, fitting_binnings, locate
from .._run.learning import mean_plane
from .._run.source import Source
from .camera import Camera, channels_of

_ASK = "Give origin, the sensor's row and column at the image's first pixel: 0, 0 if it is whole."


@dataclass(frozen=True)
class GivenCamera:
    """A camera, with the origin and the binning that the user has given."""

    camera: Camera
    origin: tuple[int, int] | None = None
    binning: int | None = None
    trusts_shape: bool = False  # whether an image of the sensor's shape needs no proof

    @classmethod
    def of(cls, camera: Any, origin: Any, binning: Any) -> "GivenCamera | None":
        """Check these arguments of `denoise`."""
        if camera is None:
            if origin is not None or binning is not None:
                raise InputError(
                    "origin and binning say where an image lies on a camera's sensor. Give a "
                    "camera too, or leave them out."
                )
            return None
        if not isinstance(camera, Camera):
            raise InputError(
                f"camera is a {type(camera).__name__}. Give a Camera, from calibrate or "
                "Camera.load; give a defect map as defects."
            )
        if binning is not None and (isinstance(binning, bool) or binning not in BINNINGS):
            raise InputError(f"binning is {binning!r}. Give 1, 2 or 4, or leave it out.")
        if origin is not None:
            if np.shape(origin) != (2,) or not all(
                isinstance(n, Integral) and int(n) >= 0 for n in origin
            ):
                raise InputError(f"origin is {origin!r}. Give a row and a column, counted from 0.")
            origin = int(origin[0]), int(origin[1])
        return cls(camera, origin, None if binning is None else int(binning))

    def place(
        self, settings: Settings, source: Source
    ) -> tuple[dict[Index, FixedDefects], list[str]]:
        """Return the defects in each channel of an image, or else none and a warning."""
        layout, defects = source.layout, [c.defects for c in channels_of(self.camera)]
        sensor, shape = self.camera.shape, layout.plane_shape
        binnings = fitting_binnings(sensor, shape, self.origin or (0, 0))
        if not (binnings := [b for b in binnings if self.binning in (None, b)]):
            at = f" at origin {self.origin}" if self.origin else ""
            binned = f" with binning {self.binning}" if self.binning else ""
            raise InputError(
                f"Planes of shape {shape} do not fit{at}{binned} on the camera's sensor, of shape "
                f"{sensor}. Give the image's own camera, or correct the origin or the binning."
            )
        if not len(self.camera):
            return {}, []
        numbers = _channel_numbers(layout, len(defects))
        fullest = max(range(len(defects)), key=lambda number: len(defects[number].rows))
        plane = mean_plane(source, [c for c, number in numbers.items() if number == fullest])
        step = colour_step(settings, plane)
        match = locate(defects[fullest], sensor, plane, step, self.origin, binnings)
        if warning := self._reason_to_refuse(match, shape):
            return {}, [f"The camera was not applied: {warning}"]
        placed = [match.view.of(each, sensor, shape).scaled(match.scale) for each in defects]
        return {channel: placed[number] for channel, number in numbers.items()}, []

    def _reason_to_refuse(self, match: Match, shape: tuple[int, int]) -> str:
        if match.verdict == "contradicts":
            where = " at that origin" if self.origin else ""
            return (
                f"the image does not show its defects{where}, so it is from another camera, or has "
                "a far shorter exposure. Give the image's own camera, or none."
            )
        is_whole = self.trusts_shape and shape == self.camera.shape and match.view == View()
        if match.verdict == "matches" or self.origin is not None or is_whole:
            return ""
        return f"the image is too bright or too small to show where it lies on the sensor. {_ASK}"


def _channel_numbers(layout: Layout, count: int) -> dict[Index, int]:
    """Return which of a camera's `count` channels goes with each of an image."""
    channels = layout.channels()
    if count == 1:
        return dict.fromkeys(channels, 0)
    axes = [*layout.colour_axes, *layout.other_axes[::-1]]
    if not (axes := [a for a in axes if a != layout.frames and layout.shape[a] == count]):
        raise InputError(
            f"The camera has {count} channels, and the image of shape {layout.shape} has no such "
            "axis. Name its channel axis, or calibrate with frames of one channel."
        )
    return {channel: channel[layout.other_axes.index(axes[0])] for channel in channels}
