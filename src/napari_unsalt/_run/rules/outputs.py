"""From the kinds to the mask, the repaired image, its error and its two parts."""

from functools import partial

from ..._base.findings import Findings, Kind, is_repaired
from ..._base.layout import Index
from ..._base.threads import Tick
from ..._base.tiles import Box
from ..._steps import changes, error, repair, sample, split
from ..._steps.borrow import Frame
from ..._steps.detectors import WITH_MASK
from ..._steps.repair import METHODS
from ...core._types import Array
from ..pipeline import Blocks, Key, Life, Pipeline, Rule, step


def _with_helpers(pipeline: Pipeline, plane: Index) -> list[Index]:
    """Return a plane, and the channels and slices that may be filled together with it."""
    joint = METHODS[pipeline.settings.method].joint and not pipeline.layout.is_alpha(plane)
    return [plane, *(pipeline.layout.neighbours(plane) if joint else [])]


def _lenders(pipeline: Pipeline, key: Key) -> list[Key]:
    """Return the frames that its values may be taken from."""
    return pipeline.nearest(key, 4) if METHODS[pipeline.settings.method].joint else []


def _group(planes: list[Index]) -> Rule:
    return partial(repair.Group, planes), [[Key("sample", plane) for plane in planes]]


@step()
def _mask(pipeline: Pipeline, key: Key, tick: Tick) -> Rule:
    return is_repaired, [key.of("kinds")]


@step(Life.SMALL)
def _count(pipeline: Pipeline, key: Key, tick: Tick) -> Rule:
    return Findings.count, [key.of("kinds")]


@step()
def _channels(pipeline: Pipeline, key: Key, tick: Tick) -> Rule:
    planes = pipeline.layout.along(key.plane, pipeline.layout.linked)
    return _group([plane for plane in planes if not pipeline.layout.is_alpha(plane)])


@step(Life.ONCE)
def _slices(pipeline: Pipeline, key: Key, tick: Tick) -> Rule:
    depth = [] if pipeline.layout.depth is None else [pipeline.layout.depth]
    return _group([key.plane, *pipeline.layout.neighbours(key.plane, depth)])


@step(Life.SMALL)
def _filler(pipeline: Pipeline, key: Key, tick: Tick) -> Rule:
    layout, planes, groups = pipeline.layout, _with_helpers(pipeline, key.plane), []
    if len(planes) > 1 and layout.linked:
        groups.append(Key("channels", layout.first_along(key.plane, layout.linked)))
    if len(planes) > 1 and layout.depth is not None:
        groups.append(Key("slices", key.plane))
    kinds = key.of("kinds") if pipeline.is_one_block else None
    needs = [[Key("sample", p) for p in planes], groups, kinds, pipeline.shared("reference", key)]
    return partial(repair.fit_filler, pipeline.settings, planes), needs


@step()
def _denoised(pipeline: Pipeline, key: Key, tick: Tick) -> Rule:
    planes = _with_helpers(pipeline, key.plane)
    keys = [key._replace(plane=plane) for plane in planes]
    blocks = [[pipeline.around(k, "source"), pipeline.around(k, "kinds")] for k in keys]
    steps = ["source", *["marks"] * pipeline.is_marked(key.plane)]
    others = [[pipeline.around(k, name) for name in steps] for k in _lenders(pipeline, key)]
    needs = [Key("filler", key.plane), blocks, others]
    return partial(_repair, key, pipeline.box(key), planes, tick), needs


def _repair(
    key: Key,
    box: Box,
    planes: list[Index],
    tick: Tick,
    filler: repair.Filler | None,
    blocks: list[list[Blocks]],
    others: list[list[Blocks]],
) -> Array:
    if filler is None:
        copy = key.windows(0, blocks[0][0])[0].block.copy()
        tick(copy.size)
        return copy
    used = [key.windows(filler.reach, *blocks[planes.index(plane)]) for plane in filler.planes]
    values, kinds = zip(*used, strict=True)
    near = [Frame(*(window.array for window in key.windows(filler.reach, *o))) for o in others]
    corner = box[0].start - values[0].own[0].start, box[1].start - values[0].own[1].start
    return repair.repair(filler, corner, values, kinds, near, tick)


@step(Life.SMALL)
def _undo(pipeline: Pipeline, key: Key, tick: Tick) -> Rule:
    return changes.Undo.of, [key.of("source"), key.of("kinds")]


@step(Life.ONCE)
def _changes(pipeline: Pipeline, key: Key, tick: Tick) -> Rule:
    marks = pipeline.around(key, "marks") if pipeline.is_marked(key.plane) else None
    needs = [Key("sample", key.plane), pipeline.around(key, "source"), marks]
    listing = partial(_listing, key, pipeline.box(key), tick)
    return listing, [*needs, key.of("kinds"), key.of("denoised")]


def _listing(
    key: Key,
    box: Box,
    tick: Tick,
    fitted: sample.Sample,
    source: Blocks,
    marks: Blocks | None,
    kinds: Array,
    denoised: Array,
) -> changes.Listed:
    (window,) = key.windows(fitted.chain.reach, source)
    marked = None if marks is None else key.windows(fitted.chain.reach, marks)[0]
    return changes.listing(box, tick, fitted, window, marked, kinds, denoised)


# What is read later is fitted to the good pixels by the final mask, which the outputs hold too.
@step(Life.ONCE)
def _resurvey(pipeline: Pipeline, key: Key, tick: Tick) -> Rule:
    survey = partial(_masked_survey, pipeline.layout.plane_shape, pipeline.box(key))
    return survey, [key.of("source"), key.of("mask")]


def _masked_survey(shape: tuple[int, int], box: Box, block: Array, mask: Array) -> sample.Survey:
    return sample.survey(shape, box, block, Kind.GIVEN.at(mask), holes=False)


@step()
def _settled(pipeline: Pipeline, key: Key, tick: Tick) -> Rule:
    gather = partial(sample.gather, pipeline.settings, WITH_MASK, pipeline.layout.plane_shape, True)
    return gather, [pipeline.blocks("resurvey", key.plane), None]


@step()
def _error(pipeline: Pipeline, key: Key, tick: Tick) -> Rule:
    planes = _with_helpers(pipeline, key.plane)
    others = [pipeline.blocks("resurvey", other.plane) for other in _lenders(pipeline, key)]
    needs = [key.of("filler"), [Key("settled", plane) for plane in planes], others]
    return partial(error.expected_error, tick, planes), needs


@step()
def _splitter(pipeline: Pipeline, key: Key, tick: Tick) -> Rule:
    fit = METHODS[pipeline.settings.method].splitter.fit
    return partial(fit, pipeline.settings), [key.of("settled")]


@step()
def _cartoon(pipeline: Pipeline, key: Key, tick: Tick) -> Rule:
    blocks = [pipeline.around(key, name) for name in ("denoised", "mask")]
    return partial(_split, key, tick), [Key("splitter", key.plane), *blocks]


def _split(key: Key, tick: Tick, splitter: split.Splitter, *blocks: Blocks) -> Array:
    denoised, repaired = key.windows(splitter.reach, *blocks)
    return split.cartoon(splitter, denoised, repaired, tick)


@step()
def _texture(pipeline: Pipeline, key: Key, tick: Tick) -> Rule:
    return split.texture, [key.of("denoised"), key.of("cartoon")]
