"""Cleaning frames one at a time, with models that were fitted to others."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from .._base.layout import Part
from .._base.threads import Tick, no_tick, parallel_map
from .._base.types import Array
from .._core.block import Block, Frames, Slab
from .._core.fitted import FittedFrames
from .._core.model import clean_block, refined_on
from .._core.pipeline import Pipeline
from .._core.raw import for_kernels
from .._core.repairs import Repairs
from .._core.survey import survey
from .cleaner import ImageCleaner
from .slabs import all_slabs, parts_to_read, parts_to_survey
from .source import Source
from .steps import Models, fit_slab


class FrameCleaner:
    """Holds all that does not change from frame to frame. No call changes it.

    The `pipeline` and the `inputs` are those of the stack that it is fitted to. That has its frames
    along the first axis, and its marks are the same for all of them.
    """

    def __init__(self, pipeline: Pipeline, inputs: Mapping[str, Any], tick: Tick = no_tick) -> None:
        pipeline = replace(pipeline, has_related_frames=False, is_fitted_for_others=True)
        fitted = ImageCleaner(pipeline, Source.of(pipeline.layout, inputs))
        layout = replace(pipeline.layout, shape=(1, *pipeline.layout.shape[1:]))
        self.pipeline = replace(pipeline, layout=layout)
        first = Source.of(layout, {name: each[:1] for name, each in inputs.items()})
        self._steps = [
            _SlabCleaner(self.pipeline, slab, fitted.models(slab, tick), first)
            for slab in all_slabs(self.pipeline, 1)
        ]

    @property
    def defect_count(self) -> int:
        """How many fixed defects it knows."""
        groups = (models for step in self._steps for models in step.models)
        return sum(len(m.fixed.defects.rows) for each in groups for m in each.values() if m.fixed)

    def describes(self, frame: Array) -> bool:
        """Tell whether its models serve for a frame. Any other is fitted anew in each call."""
        fits = (fit for step in self._steps for fit in step.fits(step.read(frame)))
        return all(fit.model.filler and fit.model.filler.is_shared for fit in fits)

    def repairs(self, frame: Array) -> list[Repairs]:
        """Return those of one frame."""
        cleaned = parallel_map(lambda step: step.repairs(frame), self._steps)
        return [block for blocks in cleaned for block in blocks]

    def apply(self, repairs: list[Repairs], frame: Array) -> None:
        """Put `repairs` into a frame."""
        layout = self.pipeline.layout
        planes = layout.stacked(frame[None])
        for block in repairs:
            planes[block.channel].put(block.sites, block.new)


class _SlabCleaner:
    """The same for one channel, or for several that are linked."""

    def __init__(self, pipeline: Pipeline, slab: Slab, models: list[Models], first: Source) -> None:
        self._pipeline, self._slab, self.models = pipeline, slab, list(models)
        self._surveyed = [part.channel for part in parts_to_survey(pipeline, slab)]
        self._marks: dict[Part, tuple[Array | None, Array | None]] = {}
        for part in parts_to_read(pipeline, slab):
            frames = first.read(part)
            self._marks[part] = frames.marks, frames.protected
            for k, group in enumerate(self.models):
                if pipeline.searches and part.channel in group:
                    refined = refined_on(pipeline, group[part.channel], frames)
                    self.models[k] = group | {part.channel: refined}

    def read(self, frame: Array) -> Block:
        """Return the planes that it needs of a frame."""
        layout, channels = self._pipeline.layout, {}
        planes = layout.stacked(frame[None])
        for part, marks in self._marks.items():
            values = for_kernels(planes[part.channel][None])
            channels[part.channel] = Frames(part, values, *marks)
        return Block(channels, *map(range, layout.plane_shape))

    def fits(self, whole: Block) -> list[FittedFrames]:
        """Test the models on a frame, and fit its own where they fail."""
        shape = self._pipeline.layout.plane_shape
        surveys = [
            survey(whole.channels[channel], shape, copies=False) for channel in self._surveyed
        ]
        return fit_slab(self._pipeline, self._slab, surveys, self.models)

    def repairs(self, frame: Array) -> list[Repairs]:
        """Return its repairs in a frame."""
        whole = self.read(frame)  # as one block, since each costs much time in Python
        return clean_block(self._pipeline, whole, self.fits(whole), no_tick)
