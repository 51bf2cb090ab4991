"""Cleaning an image that is in memory."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from .._base.findings import Findings
from .._base.layout import Index, Layout
from .._base.threads import Listener, Progress, Tick, in_parallel, parallel_map
from .._base.types import Array, Mask
from .._core.fill.cartoon import texture
from .._core.pipeline import Pipeline
from .._core.repairs import Repairs, apply_repairs, mark_repairs
from . import changes
from .cartoon import cartoon_in_memory
from .cleaner import ImageCleaner
from .estimate import Trial, prepare_trials
from .result import Label, Result, bare
from .source import Source


def clean_in_memory(
    pipeline: Pipeline, inputs: Mapping[str, Any], progress: Listener, label: Label = bare
) -> Result:
    """Repair an image. The result holds no reference to the inputs."""
    layout, source = pipeline.layout, Source.of(pipeline.layout, inputs)
    # Fresh memory is slow to write to, so a spare thread makes the copy meanwhile.
    repairs, denoised = in_parallel(
        lambda: _find_repairs(pipeline, source, progress), lambda: inputs["source"].copy()
    )
    put_repairs(layout, repairs, apply_repairs, denoised)
    return _InMemory(pipeline, label, denoised, repairs, _prepare_trials(pipeline, source, repairs))


def detect_in_memory(
    pipeline: Pipeline, inputs: Mapping[str, Any], progress: Listener
) -> tuple[Mask, Findings]:
    """Return the mask alone, and what is in it."""
    layout = pipeline.layout
    repairs = _find_repairs(replace(pipeline, fills=False), Source.of(layout, inputs), progress)
    return mask_of(layout, repairs), changes.count(repairs, math.prod(layout.shape))


def _find_repairs(pipeline: Pipeline, source: Source, progress: Listener) -> list[Repairs]:
    repairs = ImageCleaner(pipeline, source).clean_all(
        Progress(progress, math.prod(source.layout.shape))
    )
    if progress:
        progress(1.0)
    return repairs


def mask_of(layout: Layout, repairs: Sequence[Repairs]) -> Mask:
    """Mark the repaired pixels of a whole image."""
    mask = np.zeros(layout.shape, bool)
    put_repairs(layout, repairs, mark_repairs, mask)
    return mask


def put_repairs(
    layout: Layout, repairs: Sequence[Repairs], put: Callable[..., Any], image: Array
) -> None:
    """Apply `put` to a whole `image`, block by block."""

    def put_block(block: Repairs) -> None:
        whole = layout.whole_frames(block.channel, range(layout.frame_count))
        put([block], whole, layout.as_frames(image[layout.region(whole)]))

    parallel_map(put_block, repairs)


def _prepare_trials(pipeline: Pipeline, source: Source, repairs: Sequence[Repairs]) -> list[Trial]:
    layout = pipeline.layout

    def repairs_of(plane: Index) -> list[Repairs]:
        channel, frame = layout.channel_of(plane), layout.frame_of(plane)
        return [r.of_frame(frame) for r in repairs if r.channel == channel and frame in r.frames]

    return prepare_trials(pipeline, source, changes.repaired_by_plane(layout, repairs), repairs_of)


class _InMemory(Result):
    """Its numbers and tables come from the repairs, so editing its arrays cannot alter them."""

    def __init__(
        self,
        pipeline: Pipeline,
        label: Label,
        denoised: Array,
        repairs: list[Repairs],
        trials: list[Trial],
    ) -> None:
        super().__init__(pipeline, label)
        self._values, self._all_repairs, self._all_trials = denoised, repairs, trials
        self.denoised = label(denoised)

    @cached_property
    def mask(self) -> Any:
        return self._label(mask_of(self._pipeline.layout, self._all_repairs))

    @property
    def findings(self) -> Findings:
        return changes.count(self._all_repairs, self._values.size)

    def _split(self, tick: Tick) -> tuple[Any, Any]:
        settings, layout = self._pipeline.settings, self._pipeline.layout
        mask = mask_of(layout, self._all_repairs)
        cartoon = cartoon_in_memory(settings, layout, self._values, mask, tick)
        return cartoon, texture(self._values, cartoon)

    def _repairs(self) -> Sequence[Repairs]:
        return self._all_repairs

    def _count(self) -> Mapping[Index, Findings]:
        return changes.count_by_plane(self._pipeline.layout, self._all_repairs)

    def _trials(self, tick: Tick) -> Sequence[Trial]:
        return self._all_trials
