"""From the inputs to the kinds that each plane shows by itself."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ..._base.findings import Kind, claim
from ..._base.threads import Tick
from ..._base.tiles import Box
from ..._steps import sample
from ...core._types import Array
from ..pipeline import MARKS, Blocks, Key, Life, Pipeline, Rule, step


@step()
def _marks(pipeline: Pipeline, key: Key, tick: Tick) -> Rule:
    return partial(_marked, pipeline.marks), [[key.of(name) for name in pipeline.marks]]


def _marked(names: Sequence[str], blocks: list[Array]) -> Array:
    kinds = np.zeros(blocks[0].shape, np.uint8)
    for name, block in zip(names, blocks, strict=True):
        claim(kinds, MARKS[name].at(block != 0))
    return kinds


@step(Life.ONCE)
def _survey(pipeline: Pipeline, key: Key, tick: Tick) -> Rule:
    needs = [key.of(pipeline.glance), key.of("marks") if pipeline.is_marked(key.plane) else None]
    return partial(sample.survey, pipeline.layout.plane_shape, pipeline.box(key)), needs


@step()
def _sample(pipeline: Pipeline, key: Key, tick: Tick) -> Rule:
    layout = pipeline.layout
    search = None if layout.is_alpha(key.plane) else pipeline.search
    in_stack = any(length > 1 for length in layout.stack_shape)
    gather = partial(sample.gather, pipeline.settings, search, layout.plane_shape, in_stack)
    return gather, [pipeline.blocks("survey", key.plane), pipeline.shared("pooled", key)]


@step()
def own(pipeline: Pipeline, key: Key, tick: Tick) -> Rule:
    """The kinds of a block, without the evidence of other frames."""
    if pipeline.layout.is_alpha(key.plane):
        return partial(np.zeros_like, dtype=np.uint8), [key.of("source")]
    fitted = Key("sample", key.plane)
    if sample.is_whole(pipeline.layout.plane_shape):
        return partial(_sampled, pipeline.box(key)), [fitted]
    marks = pipeline.around(key, "marks") if pipeline.is_marked(key.plane) else None
    return partial(_scan, key, tick), [fitted, pipeline.around(key, "source"), marks]


def _sampled(box: Box, fitted: sample.Sample) -> Array:
    return fitted.kinds[box]


def _scan(
    key: Key, tick: Tick, fitted: sample.Sample, source: Blocks, marks: Blocks | None
) -> Array:
    (window,) = key.windows(fitted.chain.reach, source)
    if fitted.is_stranded:
        return np.full(window.block.shape, Kind.STRANDED, np.uint8)
    marked = None if marks is None else key.windows(fitted.chain.reach, marks)[0]
    return fitted.chain.scan(window, marked, tick)
