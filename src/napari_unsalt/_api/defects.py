"""Finding a camera's own bad pixels, from frames that are in memory or lazy."""

from collections.abc import Callable, Sequence
from datetime import date
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._base.checks import checked_image
from .._base.errors import InputError
from .._base.layout import Axis, Index, Layout
from .._base.settings import Settings
from .._base.threads import Listener, Progress, Tick
from .._base.types import Array, Mask
from .._core.camera.average import independent
from .._core.camera.cameras import sample_size
from .._core.camera.darks import SensorMaps, are_dark, sensor_maps
from .._core.camera.learn import Calibration, calibrate
from .camera import Camera
from .labelled import axis_names

_MIN_FRAMES = 3  # to tell a fixed defect from a photon
_MAX_FRAMES = 256  # that are read; bounds the time


def find_defects(
    stack: Any,
    *,
    channel_axis: Axis = None,
    sensitivity: float = Settings.sensitivity,
    progress: Callable[[float], object] | None = None,
) -> Mask:
    """Return a map of the pixels and lines that are hot, dead, stuck or noisy throughout a stack.

    `calibrate` finds the same defects, and also measures their offsets.

    Parameters
    ----------
    stack : array, shape (frames, ..., rows, columns)
        At least three frames from one camera. Up to 100 are searched. Dark frames or
        moving scenes are best: a sharp detail that never moves cannot be told from a defect.
    channel_axis : int or str, optional
        The axis of channels, if each should get its own map.
    sensitivity : float
        From 0.1 to 4. Higher values find fainter defects.
    progress : callable, optional
        Called often with the share that is done. It may raise to cancel.

    Returns
    -------
    array of bool
        One plane, or one for each channel. Give it as `defects` to `denoise`, for any image from
        that camera.

    Examples
    --------
    >>> stack = np.random.default_rng(0).normal(100, 5, (40, 32, 32))
    >>> stack[:, 8, 9] += 10
    >>> np.argwhere(find_defects(stack)).tolist()
    [[8, 9]]
    """
    planes = Planes.of_array(stack, channel_axis)
    if len(planes.by_channel()[0]) < _MIN_FRAMES:
        raise InputError(
            f"Sensor defects are found from a stack of at least {_MIN_FRAMES} frames, and this has "
            f"shape {planes.layout.shape}. Give a stack, or give a master dark to calibrate."
        )
    return camera_from([planes], Settings(sensitivity=sensitivity), progress).defects


class Planes(NamedTuple):
    """The planes of one image, which are read one by one."""

    layout: Layout
    read: Callable[[Index], Array]

    @classmethod
    def of_array(cls, image: Any, channel_axis: Axis) -> "Planes":
        """Take an image as `denoise` would."""
        names, image = axis_names(image), checked_image(image)
        layout = Layout.of(tuple(image.shape), channel_axis, names=names)
        every = slice(None)
        return cls(layout, lambda index: np.asarray(image[layout.selection(index, every, every)]))

    def by_channel(self) -> list[list[Index]]:
        """Sort the planes by their place on the axes that are known to hold channels."""
        layout, groups = self.layout, dict[Index, list[Index]]()
        places = [layout.other_axes.index(axis) for axis in layout.colour_axes]
        for index in layout.indices():
            groups.setdefault(tuple(index[k] for k in places), []).append(index)
        return list(groups.values())

    @property
    def map_axes(self) -> tuple[tuple[int, ...], tuple[int, int]]:
        """The shape of a map that has a plane for each channel, and the axes of that plane."""
        layout = self.layout
        kept = (*layout.plane_axes, *layout.colour_axes)
        shape = [length if axis in kept else 1 for axis, length in enumerate(layout.shape)]
        rows, cols = (axis - min(kept) for axis in layout.plane_axes)
        return tuple(shape[min(kept) :]), (rows, cols)


def camera_from(
    images: Sequence[Planes],
    settings: Settings,
    progress: Listener,
    exposure: float | None = None,
    recorded: str = "",
) -> Camera:
    """Calibrate a camera from some images, whose planes have one shape.

    `recorded` is their date, if it is known.
    """
    if min(shape := images[0].layout.plane_shape) < 3:
        raise InputError(f"The frames have shape {shape}. Give some of at least 3 x 3 pixels.")
    channels = []
    for groups in zip(*(image.by_channel() for image in images), strict=True):
        pairs = zip(images, groups, strict=True)
        readers = [partial(image.read, index) for image, group in pairs for index in group]
        channels.append([readers[k] for k in _spread(len(readers), _MAX_FRAMES)])
    tick = Progress(progress, sum(map(len, channels)))
    results = [_calibrated(each, shape[0] * shape[1], settings, tick) for each in channels]
    maps = [each for _, each in results if each is not None]
    when = recorded or date.today().isoformat()
    found, (map_shape, plane_axes) = [each for each, _ in results], images[0].map_axes
    maps = maps if len(maps) == len(found) else []
    return Camera(found, map_shape, plane_axes, len(channels[0]), when, exposure, maps)


def _spread(count: int, wanted: int) -> list[int]:
    chosen: list[int] = np.linspace(0, count - 1, min(count, wanted)).round().astype(int).tolist()
    return chosen


def _calibrated(
    readers: Sequence[Callable[[], Array]], pixels: int, settings: Settings, tick: Tick
) -> tuple[Calibration, SensorMaps | None]:
    """Search as many frames of one channel as fit the memory. If they are dark, measure all."""

    def read(number: int) -> Array:
        tick(1)
        return readers[number]()

    held = {k: read(k) for k in _spread(len(readers), sample_size(pixels, is_calibration=True))}
    sample = independent(list(held.values())) or [held[0]]
    calibration = calibrate(settings, sample, tick)
    if not are_dark(sample, calibration):
        tick(len(readers) - len(held))
        return calibration, None
    frames = (held[k] if k in held else read(k) for k in range(len(readers)))
    return calibration, sensor_maps(frames, sample, calibration)
