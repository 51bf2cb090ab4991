"""The steps that every way of running shares: fit a channel, and clean a slab of its frames."""

from collections.abc import Mapping, Sequence

from .._base.layout import Index, Part
from .._base.threads import Tick, no_tick, parallel_map
from .._model.block import Block, Slab
from .._model.clean import clean_block
from .._model.fit import FittedFrames, Model, fit, fit_frames, frames_to_average, frames_to_fit
from .._model.pipeline import Pipeline
from .._model.repairs import Repairs
from .._model.survey import join_frames, survey
from .slabs import parts_to_read, with_helpers
from .source import Source


def parts_to_fit(pipeline: Pipeline, channel: Index) -> list[Part]:
    """Return what `fit_channel` reads."""
    layout = pipeline.layout
    return [layout.whole_frames(channel, range(k, k + 1)) for k in frames_to_fit(pipeline)]


def fit_channel(pipeline: Pipeline, source: Source, channel: Index, tick: Tick = no_tick) -> Model:
    """Read a bounded sample of a channel's frames, and fit its model."""
    if not (parts := parts_to_fit(pipeline, channel)):
        return Model()
    surveys = join_frames([source.survey(channel, p.frames, find_holes=False) for p in parts])
    averaged = frames_to_average(pipeline)
    whole = [source.read(part).values[0] for part in parts if part.frames[0] in averaged]
    return fit(pipeline, surveys, whole, tick)


def clean_slab(
    pipeline: Pipeline,
    source: Source,
    slab: Slab,
    models: Mapping[Index, Model],
    tick: Tick = no_tick,
) -> list[Repairs]:
    """Clean whole planes, given the `models` of their channels and of their helpers."""
    layout, frames = pipeline.layout, with_helpers(pipeline, slab).frames
    block = _read_block(pipeline, source, slab, *map(range, layout.plane_shape))
    surveys = {
        channel: survey(pixels.cut(layout.whole_frames(channel, frames)), layout.plane_shape)
        for channel, pixels in block.channels.items()
    }
    return _clean_blocks(pipeline, block, fit_frames(pipeline, slab, surveys, models, tick), tick)


def clean_chunk(
    pipeline: Pipeline,
    source: Source,
    slab: Slab,
    box: tuple[range, range],
    fits: Sequence[FittedFrames],
    tick: Tick = no_tick,
) -> list[Repairs]:
    """Clean some rows and columns of large planes, which have been surveyed and fitted whole."""
    return _clean_blocks(pipeline, _read_block(pipeline, source, slab, *box), fits, tick)


def _read_block(pipeline: Pipeline, source: Source, slab: Slab, rows: range, cols: range) -> Block:
    parts = parts_to_read(pipeline, slab, rows, cols)
    return Block({part.channel: source.read(part) for part in parts}, rows, cols)


def _clean_blocks(
    pipeline: Pipeline, whole: Block, fits: Sequence[FittedFrames], tick: Tick
) -> list[Repairs]:
    blocks = whole.on_grid(pipeline.layout.plane_shape)
    cleaned = parallel_map(lambda block: clean_block(pipeline, block, fits, tick), blocks)
    return [repairs for of_block in cleaned for repairs in of_block]
