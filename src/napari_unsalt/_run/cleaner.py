"""Cleaning on this machine's threads: a whole image in memory, or parts of any image on demand."""

import math
from collections.abc import Sequence
from functools import partial
from itertools import product

from .._base.cache import Cache
from .._base.findings import is_repaired
from .._base.layout import Index, Part
from .._base.threads import Tick, no_tick, parallel_map
from .._base.tiles import BLOCK, split_range
from .._core.block import Slab
from .._core.fitted import FittedFrames
from .._core.pipeline import Pipeline
from .._core.repairs import Repairs, in_channel
from .learning import CameraPool, pool_of
from .slabs import all_slabs, frames_per_slab, parts_to_survey, slab_of_plane
from .source import Source, avoid_reserved
from .steps import Models, clean_chunk, clean_slab, fit_channels, fit_slab, fitted_together

_RECENT_PLANES = 4  # whose fits are cached
_RECENT_PIXELS = 2_000_000  # listed pixels in the cached blocks
_BLOCK_OVERHEAD = 1000  # added to each block's pixels, so that empty blocks fill the cache too


def _listed(repairs: Sequence[Repairs]) -> int:
    return sum(len(block.sites) + _BLOCK_OVERHEAD for block in repairs)


def _blocks_under(span: range, length: int) -> list[range]:
    """Return the rows, or the columns, of the blocks that `span` touches."""
    return split_range(range(length), BLOCK)[span.start // BLOCK : -(-span.stop // BLOCK)]


class ImageCleaner:
    """Fits each channel of an image once, when it is first needed. Any thread may use it."""

    def __init__(self, pipeline: Pipeline, source: Source, pool: CameraPool | None = None) -> None:
        self.pipeline, self.source = pipeline, source
        self.pool = pool or pool_of(pipeline, source)  # of the images that teach its camera
        self._models = Cache[Models](math.inf)
        self._fits = Cache[list[FittedFrames]](_RECENT_PLANES)
        self._blocks = Cache[list[Repairs]](_RECENT_PIXELS, _listed)

    @property
    def evidence(self) -> tuple[str, ...]:
        """The names of what it has been given beside the image: masks, and any camera."""
        return self.pipeline.evidence

    def models(self, slab: Slab, tick: Tick = no_tick) -> list[Models]:
        """Return the models that a slab needs, for each group of channels."""

        def fit(channels: tuple[Index, ...]) -> Models:
            return fit_channels(self.pipeline, channels, self.source, self.pool.cameras(tick), tick)

        def of_group(channels: tuple[Index, ...]) -> Models:
            return self._models.get(channels, partial(fit, channels))

        return parallel_map(of_group, fitted_together(self.pipeline, slab))

    def use_models(self, models: Models) -> None:
        """Take the models of a group of channels that has been fitted elsewhere."""
        self._models.get(tuple(models), lambda: models)

    def is_fixed_defect(self, plane: Index, row: int, col: int) -> bool:
        """Tell whether a pixel is among the camera's defects, in the channel of a plane."""
        channel = self.pipeline.layout.channel_of(plane)
        groups = self.models(slab_of_plane(self.pipeline, plane))
        fixed = next((models[channel].fixed for models in groups if channel in models), None)
        if fixed is None:
            return False
        return bool(((fixed.defects.rows == row) & (fixed.defects.cols == col)).any())

    def clean_all(self, tick: Tick = no_tick) -> list[Repairs]:
        """Return the repairs of the whole image."""
        slabs = all_slabs(self.pipeline, frames_per_slab(self.pipeline))
        self.models(slabs[0], tick)  # fit first, while all threads are free to help

        def clean(slab: Slab) -> list[Repairs]:
            return clean_slab(self.pipeline, slab, self.source, self.models(slab, tick), tick)

        return self._joined(parallel_map(clean, slabs))

    def repairs_in(self, part: Part, tick: Tick = no_tick) -> list[Repairs]:
        """Return the repairs in a part of one frame. Its blocks are kept for the next call."""
        plane = self.pipeline.layout.at_frame(part.channel, part.frames.start)
        slab = slab_of_plane(self.pipeline, plane)
        fits = self._fits.get(slab, partial(self._fit_planes, slab, tick))

        def clean(box: tuple[range, range]) -> list[Repairs]:
            work = partial(clean_chunk, self.pipeline, slab, box, self.source, fits, tick)
            return self._blocks.get((slab, box), work)

        height, width = self.pipeline.layout.plane_shape
        boxes = product(_blocks_under(part.rows, height), _blocks_under(part.cols, width))
        cleaned = self._joined(parallel_map(clean, boxes))
        return [block.within(part.rows, part.cols) for block in in_channel(cleaned, part)]

    def repairs_of(self, plane: Index, tick: Tick = no_tick) -> list[Repairs]:
        """Return the repairs of one plane."""
        return self.repairs_in(self.pipeline.layout.whole_plane(plane), tick)

    def _joined(self, lists: Sequence[list[Repairs]]) -> list[Repairs]:
        blocks = [block for each in lists for block in each]
        for block in blocks if self.source.reserved else ():
            avoid_reserved(self.source.reserved, block.new, is_repaired(block.kinds))
        return blocks

    def _fit_planes(self, slab: Slab, tick: Tick) -> list[FittedFrames]:
        surveys = list(map(self.source.survey, parts_to_survey(self.pipeline, slab)))
        return fit_slab(self.pipeline, slab, surveys, self.models(slab, tick), tick)
