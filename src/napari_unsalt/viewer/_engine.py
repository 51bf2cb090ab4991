"""All that the viewer knows of the engine: `Work` to be done, and its `Reviewable` result."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, Self

from .._api.placing import GivenCamera
from .._base.checks import is_lazy
from .._base.findings import Findings
from .._base.layout import NO_FRAMES, Axis, Index, Layout
from .._base.pieces import CachedArray
from .._base.settings import Settings
from .._base.threads import Progress, no_tick
from .._base.types import Mask
from .._core.camera.fixed import FixedDefects
from .._core.compiled.jit import COMPILING, is_compiling
from .._core.detect.chain import NOISES
from .._core.pipeline import PROTECT, Pipeline
from .._run import changes
from .._run.cleaner import ImageCleaner
from .._run.decisions import Pixel, checked_pixels
from .._run.follower import Follower
from .._run.in_memory import mask_of
from .._run.learning import CameraPool, pools_channels
from .._run.methods import methods_sentence
from .._run.reviewable import LoadedReviewable, Reviewable
from .._run.rounding import RoundingCleaner
from .._run.slabs import parts_to_read, slab_of_plane
from .._run.source import CHUNK, Source, chunk_shape
from .._run.unused_settings import fill_settings, unused_settings, warn
from ..io._batch.dataset.dataset import Dataset
from ..io._batch.dataset.layer_cleaner import cleaner_in_dataset
from ..io._batch.dataset.origin import Origin
from ..io._batch.options import Options
from ..io._batch.stored_cleaner import Stored, StoredCleaner

__all__ = [
    "CHUNK",
    "COMPILING",
    "NOISES",
    "PROTECT",
    "Follower",
    "Pixel",
    "Reviewable",
    "Work",
    "checked_pixels",
    "fill_settings",
    "is_compiling",
    "methods_sentence",
    "warn",
]

_SPARE_CACHE_BYTES = 32 << 20  # of lazy pixels for all the layers of a run, besides those in use
_MAX_CACHE_BYTES = 768 << 20  # of lazy pixels for one layer


@lru_cache(maxsize=2)
def _cached_dataset(paths: tuple[Path, ...], modified: int, settings: Settings) -> Dataset:
    """Return what some files tell each other. Their channels share it, and so do later runs."""
    return Dataset(paths, Options(settings), no_tick)


@dataclass(frozen=True, kw_only=True)
class Work:
    """The checked arguments for cleaning one image.

    Making a result may read its files, to learn their camera, so do that in the background.
    """

    inputs: dict[str, Any]  # the image as "source", and any marks
    layout: Layout
    settings: Settings
    origin: Origin | None = None
    frame_axis: Axis = None  # as the user gave it
    sharing: int = 1  # how many images are repaired together
    stored: Stored | None = None  # what a batch has made of it, if only that is to be shown
    camera: GivenCamera | None = None
    placed: dict[Index, FixedDefects] = field(default_factory=dict)  # its defects, by channel
    warnings: tuple[str, ...] = ()  # of a camera that was not applied
    pool: CameraPool | None = None  # of the images that are cleaned with it, and teach its camera

    def with_camera(self, camera: GivenCamera) -> Self:
        """Return it with a camera, which is looked for in the image."""
        placed, warnings = camera.place(self.settings, Source.of(self.layout, self.inputs))
        return replace(self, camera=camera, placed=placed, warnings=tuple(warnings))

    @classmethod
    def together(cls, works: Sequence[Self]) -> list[Self]:
        """Let images of one plane shape and dtype teach one camera. Files do so as a dataset."""
        groups: dict[Any, list[int]] = {}
        for number, work in enumerate(works):
            if work.origin is None and pools_channels(pipeline := work._pipeline()):
                groups.setdefault((work.layout.plane_shape, pipeline.dtype), []).append(number)
        pooled = list(works)
        for numbers in groups.values():
            sources = [Source.of(works[k].layout, works[k].inputs) for k in numbers]
            pool = CameraPool(works[numbers[0]].settings, [(s.layout, s.values) for s in sources])
            for k in numbers:
                pooled[k] = replace(works[k], pool=pool)
        return pooled

    def unused_settings(self, ignoring_marks: bool) -> list[str]:
        """Return a sentence for each setting that has no effect."""
        pipeline = self._pipeline()
        return unused_settings(replace(pipeline, marks=()) if ignoring_marks else pipeline)

    def result_on_demand(self, fills: bool = True) -> Reviewable:
        """Return a result that cleans only what is read. Without `fills`, it only has a mask."""
        return Reviewable(self._cleaner(fills))

    def result(self, report: Callable[[float], object]) -> Reviewable:
        """Clean the whole of an image that is in memory."""
        image = self.inputs["source"]
        return LoadedReviewable(self._cleaner(True), image, Progress(report, image.size))

    def follower(self) -> Follower:
        """Return what cleans other frames like this one, which is all of its image."""
        return Follower(self._pipeline(), self.inputs)

    def detect(self, report: Callable[[float], object], is_rgb: bool) -> tuple[Mask, Findings]:
        """Return the mask of the whole image, and what is in it."""
        size = math.prod(self.layout.shape)
        repairs = self._cleaner(False).clean_all(Progress(report, size))
        count = partial(changes.count_coloured, self.layout) if is_rgb else changes.count
        return mask_of(self.layout, repairs), count(repairs, size)

    def _pipeline(self) -> Pipeline:
        pipeline = replace(
            Pipeline.of(self.layout, self.settings, self.inputs),
            camera=self.placed,
            is_camera_given=self.camera is not None,
            pools_channels=self.frame_axis != NO_FRAMES,
        )
        if self.origin is None:
            return pipeline
        return replace(pipeline, instrument=self.origin.stack.image.calibration.instrument)

    def _source(self, pipeline: Pipeline) -> Source:
        """Return the inputs. Lazy ones keep what a plane needs, and a little more."""
        middle = tuple(length // 2 for length in self.layout.stack_shape)
        parts = parts_to_read(pipeline, slab_of_plane(pipeline, middle))
        in_use = sum(math.prod(part.shape) for part in parts) * pipeline.dtype.itemsize
        budget = min(_SPARE_CACHE_BYTES // self.sharing + in_use, _MAX_CACHE_BYTES)
        inputs, unit = dict(self.inputs), chunk_shape(self.layout, 1)
        for name, array in self.inputs.items():
            if is_lazy(array):
                inputs[name] = CachedArray(array.__getitem__, array.shape, unit, budget)
        reserved = self.origin.stack.image.reserved if self.origin else ()
        return Source.of(self.layout, inputs, reserved)

    def _cleaner(self, fills: bool) -> ImageCleaner:
        """Return what cleans it as the command would."""
        pipeline, origin = replace(self._pipeline(), fills=fills), self.origin
        source = self._source(pipeline)
        if origin is None:
            return ImageCleaner(pipeline, source, self.pool)
        if self.stored is not None:
            return StoredCleaner(pipeline, source, origin, self.stored)
        cleaner = ImageCleaner(pipeline, source)
        is_alone = "given" in self.inputs or self.camera is not None or self.frame_axis == NO_FRAMES
        if origin.path.exists() and not is_alone:
            modified = origin.path.stat().st_mtime_ns
            dataset = _cached_dataset(origin.stack.dataset, modified, self.settings)
            cleaner = cleaner_in_dataset(pipeline, source, origin, dataset, self.frame_axis is None)
        if fills and origin.is_whole_file and origin.stack.image.make_storable:
            return RoundingCleaner(cleaner, origin.stack.image.make_storable)
        return cleaner
