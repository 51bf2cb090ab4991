"""The steps that every way of running shares: fit a channel, and clean a slab of its frames."""

import math
from collections import ChainMap
from collections.abc import Sequence
from functools import partial
from typing import TypeAlias

import numpy as np

from .._base.layout import Index, Part
from .._base.threads import Tick, in_parallel, no_tick, parallel_map
from .._base.tiles import split_range
from .._core.block import Block, Slab
from .._core.camera.cameras import LearnedCamera
from .._core.camera.placed import PlacedDefects
from .._core.fill.link import link_channels
from .._core.fit_frames import fit_frames
from .._core.fitted import FittedFrames, Model
from .._core.frame_choice import frames_to_fit
from .._core.model import clean_block, fit
from .._core.pipeline import Pipeline
from .._core.repairs import Repairs
from .._core.survey import SAMPLE_SIDE, Surveys, join_frames, survey
from .learning import defects_of, own_parts, parts_to_average
from .slabs import parts_to_read, parts_to_survey, with_helpers
from .source import Source

Models: TypeAlias = dict[Index, Model]  # of channels that are fitted together


def fitted_together(pipeline: Pipeline, slab: Slab) -> list[tuple[Index, ...]]:
    """Return the channels whose models a slab needs: each alone, or with those linked to it."""
    layout = pipeline.layout
    linked = layout.linked if pipeline.fills_jointly else ()
    groups = (layout.along(channel, linked) for channel in with_helpers(pipeline, slab).channels)
    return list(
        dict.fromkeys(tuple(c for c in group if not layout.is_alpha(c)) for group in groups)
    )


def parts_to_fit(pipeline: Pipeline, channels: Sequence[Index], has_cameras: bool) -> list[Part]:
    """Return what `fit_channels` may read."""
    layout, runs, parts = pipeline.layout, frames_to_fit(pipeline), []
    for channel in channels:
        parts += [layout.whole_frames(channel, run) for run in runs]
        parts += own_parts(pipeline, channel)
        parts += parts_to_average(layout, [channel]) if has_cameras else []
    return parts


def fit_channels(
    pipeline: Pipeline,
    channels: Sequence[Index],
    source: Source,
    cameras: Sequence[LearnedCamera],
    tick: Tick = no_tick,
) -> Models:
    """Read a bounded sample of each channel's frames, and fit its model.

    `cameras` are those that the channels have taught together.
    """
    runs, models, middle_frames = frames_to_fit(pipeline), {}, {}
    for channel in channels:
        learn = partial(_placed_defects, pipeline, source, channel, cameras, tick)
        if not runs:
            models[channel] = Model(fixed=learn())
            continue
        read = partial(_survey_runs, pipeline, source, channel, runs, tick)
        fixed, surveys = in_parallel(learn, read)
        models[channel] = fit(pipeline, fixed, surveys, tick)
        middle_frames[channel] = surveys.subset(np.array([len(surveys.frames) // 2]))
    if runs and len(channels) > 1 and pipeline.layout.depth is None:
        return link_channels(pipeline, models, middle_frames)
    return models


def _placed_defects(
    pipeline: Pipeline, source: Source, channel: Index, cameras: Sequence[LearnedCamera], tick: Tick
) -> PlacedDefects | None:
    defects = defects_of(pipeline, source, channel, cameras, tick)
    return None if defects is None else PlacedDefects(defects, pipeline.layout.plane_shape)


def _survey_runs(
    pipeline: Pipeline, source: Source, channel: Index, runs: Sequence[range], tick: Tick
) -> Surveys:
    layout = pipeline.layout

    def read(frames: range) -> Surveys:
        tick(0)
        return source.survey(layout.whole_frames(channel, frames), find_holes=False)

    length = max(SAMPLE_SIDE**2 // math.prod(layout.plane_shape), 1)
    surveys = parallel_map(read, (frames for run in runs for frames in split_range(run, length)))
    return join_frames(surveys)


def fit_slab(
    pipeline: Pipeline,
    slab: Slab,
    surveys: Sequence[Surveys],
    models: Sequence[Models],
    tick: Tick = no_tick,
) -> list[FittedFrames]:
    """Fit frames, given the surveys of `parts_to_survey` and the models of `fitted_together`."""
    by_channel = dict(zip(with_helpers(pipeline, slab).channels, surveys, strict=True))
    return fit_frames(pipeline, slab, by_channel, ChainMap(*models), tick)


def clean_slab(
    pipeline: Pipeline, slab: Slab, source: Source, models: Sequence[Models], tick: Tick = no_tick
) -> list[Repairs]:
    """Read whole planes once, and survey, fit and clean them."""
    shape = pipeline.layout.plane_shape
    block = _read_block(pipeline, source, slab, (range(shape[0]), range(shape[1])))
    parts = parts_to_survey(pipeline, slab)
    surveys = [
        survey(block.channels[part.channel].cut(part), shape, copies=False) for part in parts
    ]
    return _clean_blocks(pipeline, block, fit_slab(pipeline, slab, surveys, models, tick), tick)


def clean_chunk(
    pipeline: Pipeline,
    slab: Slab,
    box: tuple[range, range],
    source: Source,
    fits: Sequence[FittedFrames],
    tick: Tick = no_tick,
) -> list[Repairs]:
    """Clean some rows and columns of large planes, which have been surveyed and fitted whole."""
    return _clean_blocks(pipeline, _read_block(pipeline, source, slab, box), fits, tick)


def _read_block(pipeline: Pipeline, source: Source, slab: Slab, box: tuple[range, range]) -> Block:
    parts = parts_to_read(pipeline, slab, box)
    return Block({part.channel: source.read(part) for part in parts}, *box)


def _clean_blocks(
    pipeline: Pipeline, whole: Block, fits: Sequence[FittedFrames], tick: Tick
) -> list[Repairs]:
    blocks = whole.on_grid(pipeline.layout.plane_shape)
    cleaned = parallel_map(lambda block: clean_block(pipeline, block, fits, tick), blocks)
    return [repairs for of_block in cleaned for repairs in of_block]
