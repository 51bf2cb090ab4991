"""The steps that the frames of a channel share, and the kinds that they lead to."""

from functools import partial

from ..._base.threads import Tick
from ..._base.tiles import Box
from ..._steps import frames, repair
from ...core._types import Array
from ..pipeline import Blocks, Key, Life, Pipeline, Rule, step
from .detection import own


def _averaged(pipeline: Pipeline, key: Key) -> list[Key]:
    layout = pipeline.layout
    return pipeline.at_frames(key, frames.averaged_frames(layout.frame_count, layout.plane_shape))


@step(Life.SHARED)
def _pooled(pipeline: Pipeline, key: Key, tick: Tick) -> Rule:
    shape = pipeline.layout.plane_shape
    chosen = pipeline.at_frames(key, frames.pooled_frames(pipeline.layout.frame_count, shape))
    surveys = [pipeline.blocks("survey", other.plane) for other in chosen]
    return partial(frames.pool, pipeline.settings, pipeline.search, shape), [surveys]


@step(Life.SHARED)
def _hits(pipeline: Pipeline, key: Key, tick: Tick) -> Rule:
    samples = pipeline.at_frames(key.of("sample"), frames.spread(pipeline.layout.frame_count, 3))
    others = [[pipeline.blocks("survey", k.plane) for k in pipeline.nearest(s, 2)] for s in samples]
    return partial(frames.Hits.fit, pipeline.settings, pipeline.search), [samples, others]


@step(Life.ONCE)
def _average(pipeline: Pipeline, key: Key, tick: Tick) -> Rule:
    return frames.average, [_averaged(pipeline, key.of(pipeline.glance))]


@step(Life.SHARED)
def _standing(pipeline: Pipeline, key: Key, tick: Tick) -> Rule:
    find = partial(frames.standing, pipeline.settings, pipeline.search, tick)
    return find, [pipeline.blocks("average", key.plane)]


@step(Life.SHARED)
def _persistent(pipeline: Pipeline, key: Key, tick: Tick) -> Rule:
    sources = [pipeline.around(other, pipeline.glance) for other in _averaged(pipeline, key)]
    check = partial(_lasting, key, pipeline.box(key), pipeline.settings.sensitivity)
    return check, [Key("standing", key.plane), sources]


def _lasting(
    key: Key, box: Box, sensitivity: float, places: frames.Standing, sources: list[Blocks]
) -> frames.Standing:
    return frames.persistent(places.within(box), key.windows(1, *sources), sensitivity)


@step(Life.SHARED)
def _reference(pipeline: Pipeline, key: Key, tick: Tick) -> Rule:
    (middle,) = pipeline.at_frames(key.of("sample"), [pipeline.layout.frame_count // 2])
    return partial(repair.fit_filler, pipeline.settings, [middle.plane]), [[middle], [], None, None]


@step()
def _kinds(pipeline: Pipeline, key: Key, tick: Tick) -> Rule:
    if not (hits := pipeline.shared("hits", key)):
        return own(pipeline, key, tick)
    sources = [pipeline.around(k, "source") for k in (key, *pipeline.nearest(key, 2))]
    lasting = Key("persistent", hits.plane, key.row, key.col) if _averaged(pipeline, key) else None
    return partial(_across, key, tick), [pipeline.around(key, "own"), sources, hits, lasting]


def _across(
    key: Key,
    tick: Tick,
    alone: Blocks,
    sources: list[Blocks],
    hits: frames.Hits | None,
    lasting: frames.Standing | None,
) -> Array:
    kinds, source, *others = key.windows(frames.REACH, alone, *sources)
    return frames.across_frames(kinds, source, others, hits, lasting, tick)
