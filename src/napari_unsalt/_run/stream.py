"""Cleaning the slabs of an image in order and a few at a time, on threads or on a cluster."""

import math
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from .._base.layout import Index, Layout, Part
from .._base.pieces import Excerpt, Piece
from .._base.threads import Tick, no_tick, thread_count
from .._base.types import Array, Floats
from .._core.block import Slab
from .._core.camera.cameras import LearnedCamera
from .._core.pipeline import Pipeline
from .._core.repairs import Repairs, mark_repairs
from .cartoon import cartoon_in_memory
from .cleaner import ImageCleaner
from .slabs import parts_to_read
from .source import Source, region_in
from .steps import Models, clean_slab, fit_channels, fitted_together, parts_to_fit

if TYPE_CHECKING:
    from distributed import Client

_POLL = 0.1  # seconds between the chances to cancel
Poll: TypeAlias = Callable[[], None]  # is called on the waiting thread, and may raise to cancel


class CleanedSlab(NamedTuple):
    """What comes back from a thread or a worker."""

    slab: Slab
    repairs: list[Repairs]
    cartoons: dict[Index, Floats]  # by plane, if they were asked for


Slabs: TypeAlias = Generator[CleanedSlab, None, None]


def _clean(
    pipeline: Pipeline,
    source: Source,
    slab: Slab,
    models: Sequence[Models],
    with_cartoons: bool,
    tick: Tick = no_tick,
) -> CleanedSlab:
    layout, cartoons = pipeline.layout, dict[Index, Floats]()
    repairs = clean_slab(pipeline, slab, source, models, tick)
    for channel in slab.channels if with_cartoons else ():
        part = layout.whole_frames(channel, slab.frames)
        denoised, mask = source.repaired(repairs, part), mark_repairs(repairs, part)
        frames = Layout(part.shape, (1, 2))
        split = cartoon_in_memory(pipeline.settings, frames, denoised, mask, tick)
        cartoons |= {
            layout.at_frame(channel, k): c for k, c in zip(slab.frames, split, strict=True)
        }
    return CleanedSlab(slab, repairs, cartoons)


def _in_order(futures: Iterable[Any], ahead: int, poll: Poll) -> Slabs:
    """Yield the results of futures, which are submitted as they are drawn, a few `ahead`."""
    unsent = iter(futures)
    sent = deque(islice(unsent, ahead))
    while sent:
        is_done = threading.Event()
        sent[0].add_done_callback(lambda _, event=is_done: event.set())
        while not is_done.wait(_POLL):
            poll()
        sent.extend(islice(unsent, 1))
        yield sent.popleft().result()


class _WorkerInput:
    """What a worker needs to read some parts: the file's reader, and their marks as packed bits."""

    def __init__(self, source: Source, inputs: Mapping[str, Any], parts: Sequence[Part]) -> None:
        self._layout, self._reserved, self._image = source.layout, source.reserved, inputs["source"]
        self._marks: dict[str, tuple[tuple[int, ...], dict[Any, tuple[Any, Array]]]] = {}
        for name in inputs.keys() - {"source"}:
            array, packed = inputs[name], {}
            for region in (region_in(source.layout, array.shape, part) for part in parts):
                if (corner := tuple(cut.start for cut in region)) not in packed:
                    marks = np.asarray(array[region]) != 0
                    packed[corner] = marks.shape, np.packbits(marks)
            self._marks[name] = array.shape, packed

    def open(self, only: Sequence[Part] = ()) -> Source:
        """Return the source. If `only` some parts are needed, they are read now, in one piece."""
        regions = list(map(self._layout.region, only))
        inputs = {"source": self._image.excerpt(regions) if regions else self._image}
        for name, (whole_shape, packed) in self._marks.items():
            pieces = [
                Piece(corner, np.unpackbits(bits, count=math.prod(shape)).reshape(shape))
                for corner, (shape, bits) in packed.items()
            ]
            inputs[name] = Excerpt(whole_shape, pieces)
        return Source.of(self._layout, inputs, self._reserved)


def _fit_on_worker(
    pipeline: Pipeline,
    channels: Sequence[Index],
    worker_input: _WorkerInput,
    cameras: Sequence[LearnedCamera],
) -> Models:
    return fit_channels(pipeline, channels, worker_input.open(), cameras)


def _clean_on_worker(
    pipeline: Pipeline,
    slab: Slab,
    worker_input: _WorkerInput,
    with_cartoons: bool,
    *models: Models,
) -> CleanedSlab:
    slab_parts = [pipeline.layout.whole_frames(channel, slab.frames) for channel in slab.channels]
    source = worker_input.open(slab_parts + parts_to_read(pipeline, slab))
    return _clean(pipeline, source, slab, models, with_cartoons)


class Stream:
    """Cleans some slabs of one image at a time. Its models are kept for the next."""

    def __init__(self, cleaner: ImageCleaner, inputs: Mapping[str, Any]) -> None:
        self._cleaner, self._inputs = cleaner, inputs
        self._fits: dict[tuple[Index, ...], Any] = {}  # the futures of the models, on a cluster

    def cleaned(
        self, slabs: Sequence[Slab], with_cartoons: bool, client: "Client | None", poll: Poll
    ) -> Slabs:
        """Yield each slab, from this machine's threads or else from the workers of a `client`."""
        if client is None:
            return self._on_threads(slabs, with_cartoons, poll)
        return self._on_cluster(slabs, with_cartoons, client, poll)

    def _on_threads(self, slabs: Sequence[Slab], with_cartoons: bool, poll: Poll) -> Slabs:
        cleaner, stop = self._cleaner, threading.Event()

        def tick(pixels: float) -> None:
            if stop.is_set():
                raise CancelledError

        def clean(slab: Slab) -> CleanedSlab:
            models = cleaner.models(slab, tick)
            return _clean(cleaner.pipeline, cleaner.source, slab, models, with_cartoons, tick)

        with ThreadPoolExecutor(thread_count(), "unsalt-slab") as pool:
            try:
                futures = (pool.submit(clean, slab) for slab in slabs)
                yield from _in_order(futures, thread_count(), poll)
            finally:
                stop.set()

    def _on_cluster(
        self, slabs: Sequence[Slab], with_cartoons: bool, client: "Client", poll: Poll
    ) -> Slabs:
        pipeline, source = self._cleaner.pipeline, self._cleaner.source

        def fit(channels: tuple[Index, ...]) -> Any:
            if channels not in self._fits:
                cameras = self._cleaner.pool.cameras(lambda _: poll())
                parts = parts_to_fit(pipeline, channels, bool(cameras))
                worker_input = _WorkerInput(source, self._inputs, parts)
                work = partial(_fit_on_worker, pipeline, channels, worker_input, cameras)
                self._fits[channels] = client.submit(work, pure=False)
            return self._fits[channels]

        def submit(slab: Slab) -> Any:
            worker_input = _WorkerInput(source, self._inputs, parts_to_read(pipeline, slab))
            work = partial(_clean_on_worker, pipeline, slab, worker_input, with_cartoons)
            return client.submit(work, *map(fit, fitted_together(pipeline, slab)), pure=False)

        yield from _in_order(map(submit, slabs), 2 * max(sum(client.nthreads().values()), 1), poll)
