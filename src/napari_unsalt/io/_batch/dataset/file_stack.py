"""Cleaning files of one frame each as a stack: with one fit, and many of them in one call."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ...._base.layout import Index, Layout, Region
from ...._base.pieces import CachedArray
from ...._base.threads import no_tick, thread_count
from ...._base.types import Array
from ...._core.block import Slab
from ...._core.pipeline import Pipeline
from ...._core.repairs import Repairs
from ...._run import changes, stream
from ...._run.cleaner import ImageCleaner
from ...._run.estimate import estimate_rmse, prepare_trials
from ...._run.slabs import all_slabs, frames_per_slab
from ...._run.source import Source
from ..._formats.image import Image

if TYPE_CHECKING:
    from distributed import Client


@dataclass(frozen=True)
class _Files:
    """Reads images as if they lay along a new first axis. It can be sent to another process."""

    images: Sequence[Image]

    def __call__(self, region: Region) -> Array:
        values = np.zeros([cut.stop - cut.start for cut in region], self.images[0].dtype)
        for target, image in zip(values, self.images[region[0]], strict=True):
            with suppress(Exception):  # it stays blank here, and its own job says what is wrong
                target[...] = image.read(region[1:])
        return values


def stacked_inputs(
    images: Sequence[Image], layout: Layout, marks: Mapping[str, Any]
) -> tuple[Layout, dict[str, Any]]:
    """Return the layout and the inputs of a stack of images with that `layout` and `marks`."""
    layout = layout.in_stack(len(images))
    pixels = CachedArray(_Files(images), layout.shape, (1, *layout.shape[1:]), 0)
    return layout, {"source": pixels, **{name: each[None] for name, each in marks.items()}}


class FileStack:
    """Cleans `stacked_inputs` a few slabs at a time, and hands out the share of each image."""

    def __init__(self, pipeline: Pipeline, source: Source, inputs: Mapping[str, Any]) -> None:
        self.cleaner = ImageCleaner(pipeline, source)
        self.pixels = inputs["source"]
        self._stream = stream.Stream(self.cleaner, inputs)
        self._length = frames_per_slab(pipeline)
        self._slabs: dict[int, list[Slab]] = {}  # those to come, by their first frame
        for slab in all_slabs(pipeline, self._length):
            self._slabs.setdefault(slab.frames.start, []).append(slab)
        self._ready: dict[int, list[stream.CleanedSlab]] = {}  # by image
        self._errors: dict[Index, float] = {}  # by channel

    def cleaned(
        self, number: int, with_cartoons: bool, client: "Client | None", poll: stream.Poll
    ) -> stream.Slabs:
        """Yield the slabs of one image, as if it had been cleaned by itself. Ask once for each."""
        if number not in self._ready:
            first = number // self._length * self._length
            starts = range(first, first + thread_count() * self._length, self._length)
            slabs = [slab for start in starts for slab in self._slabs.get(start, ())]
            for cleaned in list(self._stream.cleaned(slabs, with_cartoons, client, poll)):
                self._share_out(cleaned)
                self._slabs.pop(cleaned.slab.frames.start, None)
        yield from self._ready.pop(number)

    def _share_out(self, cleaned: stream.CleanedSlab) -> None:
        layout = self.cleaner.pipeline.layout
        by_plane = changes.by_plane(layout, cleaned.repairs)
        file_slab = Slab(tuple(channel[1:] for channel in cleaned.slab.channels), range(1))
        for frame in cleaned.slab.frames:
            planes = [(frame, *channel) for channel in file_slab.channels]
            repairs = [
                without_file_axis(block) for plane in planes for block in by_plane.get(plane, ())
            ]
            cartoons = {p[1:]: cleaned.cartoons[p] for p in planes if p in cleaned.cartoons}
            self._ready.setdefault(frame, []).append(
                stream.CleanedSlab(file_slab, repairs, cartoons)
            )

    def shared_error(self, channel: Index) -> float:
        """Return the expected error of a channel's shared fill, which is estimated only once."""
        if channel not in self._errors:
            pipeline, source = self.cleaner.pipeline, self.cleaner.source
            count = pipeline.layout.frame_count
            planes = {(count * k // 3, *channel) for k in (1, 2)}
            repaired = {
                p: changes.count(self.cleaner.repairs_of(p), 0).repaired for p in sorted(planes)
            }
            trials = prepare_trials(pipeline, source, repaired, self.cleaner.repairs_of)
            self._errors[channel] = estimate_rmse(pipeline, trials, no_tick)
        return self._errors[channel]


def without_file_axis(block: Repairs) -> Repairs:
    """Return the repairs of one frame, without the axis of the files."""
    filler = block.filler and block.filler._replace(helpers=[p[1:] for p in block.filler.helpers])
    return replace(block, channel=block.channel[1:], frames=np.zeros(1, int), filler=filler)
