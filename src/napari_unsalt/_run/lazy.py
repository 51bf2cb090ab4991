"""Cleaning a lazy image through dask, with the steps that clean one in memory."""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import dask.array as da

from .._base.findings import Findings
from .._base.layout import Index, Part
from .._base.threads import Tick
from .._core.block import Slab
from .._core.camera.cameras import LearnedCamera
from .._core.fill.cartoon import texture
from .._core.pipeline import Pipeline, output_dtype
from .._core.repairs import Repairs, mark_repairs
from .._core.scale import part_dtype
from . import changes
from .cartoon import cartoon_of, fit_splitters, with_split_halo
from .cleaner import ImageCleaner
from .estimate import Trial, prepare_trials
from .graph import Graph, Key, Task
from .learning import pool_of, pools_channels, teaching_parts
from .result import Label, Result
from .slabs import all_slabs, frames_per_slab, parts_to_read, parts_to_survey
from .source import Source, chunk_grid
from .steps import clean_chunk, clean_slab, fit_channels, fit_slab, fitted_together, parts_to_fit

_BLOCK_PIXELS = 600_000  # fewer than in memory, since reading one frame computes its whole chunk


def _learn(pipeline: Pipeline, source: Source) -> list[LearnedCamera]:
    return pool_of(pipeline, source).cameras()


class LazyResult(Result):
    """A result in dask arrays."""

    def __init__(self, pipeline: Pipeline, inputs: Mapping[str, Any], label: Label) -> None:
        super().__init__(pipeline, label)
        self._cleaner = ImageCleaner(pipeline, Source.of(pipeline.layout, inputs))
        self._frames = frames_per_slab(pipeline, _BLOCK_PIXELS)
        self._graph = Graph(
            pipeline.layout, self._frames, inputs, (repr(pipeline), pipeline.camera)
        )
        self._cameras: Key | None = None  # those that the channels teach together
        if pools_channels(pipeline) and (teaching := teaching_parts([pipeline.layout])):
            source = self._graph.source([part for _, part in teaching])
            self._cameras = self._graph.add("learn", (partial(_learn, pipeline), source))
        self._models: dict[tuple[Index, ...], Key] = {}
        self._chunks: dict[Part, Key] = {}  # each chunk of the outputs, and the key of its repairs
        for slab in all_slabs(pipeline, self._frames):
            self._add_slab(slab)

    def _fit(self, channels: tuple[Index, ...]) -> Key:
        if channels not in self._models:
            parts = parts_to_fit(self._pipeline, channels, self._cameras is not None)
            fit = partial(fit_channels, self._pipeline, channels)
            task: Task = fit, self._graph.source(parts), self._cameras or []
            self._models[channels] = self._graph.add("fit", task)
        return self._models[channels]

    def _add_slab(self, slab: Slab) -> None:
        pipeline, graph, layout = self._pipeline, self._graph, self._pipeline.layout
        models = list(map(self._fit, fitted_together(pipeline, slab)))
        grid = chunk_grid(layout.whole_frames(slab.channels[0], slab.frames))
        chunks, fits = [part for row in grid for part in row], None
        if len(chunks) > 1:  # a large plane needs its range, its holes and its fit first
            surveys = list(map(graph.survey, parts_to_survey(pipeline, slab)))
            fits = graph.add("fit-frames", (partial(fit_slab, pipeline, slab), surveys, models))
        for part in chunks:
            box = part.rows, part.cols
            source = graph.source(parts_to_read(pipeline, slab, box))
            task: Task = partial(clean_slab, pipeline, slab), source, models
            if fits is not None:
                task = partial(clean_chunk, pipeline, slab, box), source, fits
            key = graph.add("clean", task)
            self._chunks |= {part._replace(channel=channel): key for channel in slab.channels}

    def _array(self, output: str, tasks: Mapping[Part, Task]) -> Any:
        dtype = output_dtype(output, self._pipeline.dtype)
        return self._graph.array(output, dtype, tasks)

    @cached_property
    def _denoised(self) -> Any:
        tasks = {
            part: (partial(Source.repaired, part=part), self._graph.source([part]), repairs)
            for part, repairs in self._chunks.items()
        }
        return self._array("denoised", tasks)

    @cached_property
    def _mask(self) -> Any:
        tasks = {
            part: (partial(mark_repairs, part=part), key) for part, key in self._chunks.items()
        }
        return self._array("mask", tasks)

    @cached_property
    def denoised(self) -> Any:
        return self._label(self._denoised)

    @cached_property
    def mask(self) -> Any:
        return self._label(self._mask)

    def _split(self, tick: Tick) -> tuple[Any, Any]:
        settings, layout = self._pipeline.settings, self._pipeline.layout
        graph = Graph(
            layout, self._frames, {"source": self._denoised, "given": self._mask}, "split"
        )
        splitters, tasks = dict[Part, Key](), {}
        for part in self._chunks:
            if (whole := layout.whole_frames(part.channel, part.frames)) not in splitters:
                fit = partial(fit_splitters, settings, layout), graph.survey(whole, False)
                splitters[whole] = graph.add("fit-split", fit)
            source = graph.source([with_split_halo(settings, layout, part)])
            tasks[part] = partial(cartoon_of, part), source, splitters[whole]
        cartoon = graph.array("cartoon", part_dtype(self._pipeline.dtype), tasks)
        return cartoon, da.map_blocks(texture, self._denoised, cartoon, dtype=cartoon.dtype)

    def _repairs(self) -> Sequence[Repairs]:
        keys = list(dict.fromkeys(self._chunks.values()))
        return [block for chunk in self._graph.compute("repairs", keys) for block in chunk]

    def _count(self) -> Mapping[Index, Findings]:
        count = partial(changes.count_by_plane, self._pipeline.layout)
        tasks = [(count, key) for key in dict.fromkeys(self._chunks.values())]
        results = self._graph.compute("count", [*tasks, *self._models.values()])
        for models in results[len(tasks) :]:  # the error estimate needs them again
            self._cleaner.use_models(models)
        totals: dict[Index, Findings] = {}
        for counts in results[: len(tasks)]:
            totals |= {plane: totals.get(plane, Findings()) + n for plane, n in counts.items()}
        return totals

    def _trials(self, tick: Tick) -> Sequence[Trial]:
        repaired = {plane: found.repaired for plane, found in self.findings_by_plane.items()}
        repairs_of = partial(self._cleaner.repairs_of, tick=tick)
        return prepare_trials(self._pipeline, self._cleaner.source, repaired, repairs_of)
