"""Which planes teach a camera, and which fixed defects each channel then gets."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from .._base.cache import Cache
from .._base.layout import Index, Layout, Part
from .._base.settings import Settings
from .._base.threads import Tick, no_tick, parallel_map
from .._base.types import Array, Floats
from .._core.camera.cameras import LearnedCamera, learn_cameras, sampled
from .._core.camera.fixed import FixedDefects
from .._core.camera.learn import learn
from .._core.pipeline import Pipeline
from .source import Reader, Source

_MEAN_PLANES = 6  # that are averaged, so that the defects stand out from the noise


def _part(layout: Layout, channels: Sequence[Index], number: int) -> Part:
    """Return one of the planes of some channels, which are counted channel by channel."""
    channel, frame = divmod(number, layout.frame_count)
    return layout.whole_plane(layout.at_frame(channels[channel], frame))


def parts_to_average(layout: Layout, channels: Sequence[Index]) -> list[Part]:
    """Return what `mean_plane` reads."""
    last = len(channels) * layout.frame_count - 1
    chosen = np.unique(np.linspace(0, last, _MEAN_PLANES).round().astype(int))
    return [_part(layout, channels, number) for number in chosen.tolist()]


def mean_plane(source: Source, channels: Sequence[Index]) -> Floats:
    """Average a few planes of some channels, so that their defects stand out more."""
    parts, total = parts_to_average(source.layout, channels), np.zeros(source.layout.plane_shape)
    for part in parts:
        plane = source.values(part)[0]
        total += np.where(np.isfinite(plane), plane, 0) / len(parts)
    return total


def teaching_parts(layouts: Sequence[Layout]) -> list[tuple[int, Part]]:
    """Choose the planes that teach the cameras of some images, with the number of each one's image.

    A single channel has one camera, which `defects_of` learns.
    """
    channels = [layout.channels() for layout in layouts]
    if sum(map(len, channels)) < 2:
        return []
    counts = [len(c) * layout.frame_count for c, layout in zip(channels, layouts, strict=True)]
    starts, parts = np.cumsum([0, *counts]), []
    for number in sampled(int(starts[-1]), math.prod(layouts[0].plane_shape)):
        k = int(np.searchsorted(starts, number, "right")) - 1
        parts.append((k, _part(layouts[k], channels[k], number - int(starts[k]))))
    return parts


class CameraPool:
    """Images whose planes have one shape and dtype. Their cameras are learned when first needed."""

    def __init__(self, settings: Settings, images: Sequence[tuple[Layout, Reader]]) -> None:
        self._settings, self._images = settings, images
        self._cameras = Cache[list[LearnedCamera]](1)

    def cameras(self, tick: Tick = no_tick) -> list[LearnedCamera]:
        """Return the cameras, the commonest first."""
        return self._cameras.get(None, partial(self._learn, tick))

    def _learn(self, tick: Tick) -> list[LearnedCamera]:
        def read(item: tuple[int, Part]) -> Array | None:
            tick(0)
            with suppress(Exception):  # it is reported when that plane is cleaned
                plane: Array = self._images[item[0]][1](item[1])[0]
                return plane
            return None

        planes = parallel_map(read, teaching_parts([layout for layout, _ in self._images]))
        return learn_cameras([plane for plane in planes if plane is not None], self._settings, tick)


def pools_channels(pipeline: Pipeline) -> bool:
    """Tell whether the channels of an image learn their cameras together."""
    return pipeline.pools_channels and pipeline.learns_defects and not pipeline.is_camera_given


def pool_of(pipeline: Pipeline, source: Source) -> CameraPool:
    """Return the pool of one image's own channels."""
    images: list[tuple[Layout, Callable[[Part], Array]]] = [(source.layout, source.values)]
    return CameraPool(pipeline.settings, images if pools_channels(pipeline) else [])


def camera_in(source: Source, channel: Index, cameras: Sequence[LearnedCamera]) -> int | None:
    """Return the number of the first camera that a channel shows, if any."""
    if not cameras:
        return None
    plane = mean_plane(source, [channel])
    return next((k for k, camera in enumerate(cameras) if camera.is_in(plane)), None)


def own_parts(pipeline: Pipeline, channel: Index) -> list[Part]:
    """Return the frames in which a channel's defects are sought, unless it has a learned camera."""
    layout = pipeline.layout
    has_camera = channel in pipeline.camera
    if not pipeline.learns_defects or (has_camera and not pipeline.is_camera_given):
        return []
    if pipeline.is_camera_given and not (has_camera or pipeline.searches):
        return []
    numbers = sampled(layout.frame_count, math.prod(layout.plane_shape))
    return [_part(layout, [channel], number) for number in numbers]


def defects_of(
    pipeline: Pipeline, source: Source, channel: Index, cameras: Sequence[LearnedCamera], tick: Tick
) -> FixedDefects | None:
    """Return the defects of the learned camera that a channel shows, or else of its own frames."""
    if (number := camera_in(source, channel, cameras)) is not None:
        return cameras[number].defects.as_detected()
    known = pipeline.camera.get(channel)
    if not (parts := own_parts(pipeline, channel)):
        return known
    frames = parallel_map(lambda part: source.values(part)[0], parts)
    found = learn(pipeline.settings, frames, known, tick)
    if known is None:
        return found.as_detected()
    return found if pipeline.searches else found.subset(found.are_among(known))
