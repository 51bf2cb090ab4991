"""The steps from an image to its outputs, and what each one needs.

A step's result is named by a `Key`. `Pipeline.rule` says how to make it from others, and does
no work: an engine follows the rules, and knows no step by name.

    source, marks -> survey -> sample -> own -> kinds -> mask, count
                                      -> channels, slices -> filler -> denoised
    mask -> resurvey -> settled -> error
                                -> splitter -> cartoon -> texture

Once for all the frames of a channel:

    survey -> pooled -> each sample
    sample -> hits -> each kinds
    sample -> reference -> each filler
    source -> average -> standing -> persistent -> each kinds
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._base.findings import Findings, Kind, claim, is_repaired
from .._base.layout import Index, Layout
from .._base.scale import part_dtype
from .._base.settings import Settings
from .._base.threads import Tick, no_tick
from .._base.tiles import WIDE_TILE, Box, Window, join
from .._steps import error, frames, repair, sample, split
from .._steps.borrow import Frame
from .._steps.detect import NOISES, Search
from .._steps.detectors import WITH_MASK
from .._steps.repair import METHODS
from ..core._errors import InputError
from ..core._types import Array

BLOCK = 4 * WIDE_TILE  # the side of a lazy block
OUTPUTS = "denoised", "cartoon", "texture", "mask"
# The inputs beside "source". Each marks pixels as of one kind, and the first to do so counts.
MARKS = {"given": Kind.GIVEN, "defects": Kind.MAPPED, "invalid": Kind.NON_FINITE}

Rule: TypeAlias = tuple[Callable[..., Any], list[Any]]  # arguments: keys, lists of them, or None
_Blocks: TypeAlias = list[list[Array]]


class Key(NamedTuple):
    """The result of one step: for a block, for all of a plane, or for planes that share it."""

    step: str
    plane: Index
    row: int = 0
    col: int = 0


class Life(Enum):
    """How long a step's result is worth holding."""

    ONCE = auto()  # only one other step asks for it
    RECENT = auto()
    SMALL = auto()  # it may be held for the whole run
    SHARED = auto()  # many planes ask for it, so it must be


def output_dtype(step: str, dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Return the dtype of one of the `OUTPUTS` for an image of `dtype`."""
    return dtype if step == "denoised" else np.dtype(bool) if step == "mask" else part_dtype(dtype)


@dataclass(frozen=True)
class Pipeline:
    """The rules for one image. An engine supplies "source", and those of the `marks`."""

    layout: Layout
    settings: Settings
    dtype: np.dtype[Any]
    marks: tuple[str, ...] = ()  # which of the MARKS there are
    block: int | None = None  # None for whole planes
    read_twice: bool = False  # whether to drop the blocks of a plane while it is being fitted

    @classmethod
    def of(cls, layout: Layout, settings: Settings, inputs: Mapping[str, Any]) -> "Pipeline":
        """Return the rules for whole planes of these inputs."""
        marks = tuple(name for name in MARKS if name in inputs)
        return cls(layout, settings, np.dtype(inputs["source"].dtype), marks)

    def __post_init__(self) -> None:
        if self.search.transients and not self._weighs_frames:
            raise InputError(
                f"Transients are found in a stack of at least {frames.FEWEST} frames, and an image "
                f"of shape {self.layout.shape} has {self.layout.frame_count}. Name the axis of its "
                "frames, or choose another kind of noise."
            )

    @cached_property
    def _weighs_frames(self) -> bool:
        enough = self.layout.frame_count >= frames.FEWEST and min(self.layout.plane_shape) >= 3
        return self.search.across_frames and enough

    @cached_property
    def cuts(self) -> list[list[slice]]:
        """The rows of each row of blocks, and the columns of each column."""
        return [
            [slice(a, min(a + (self.block or n), n)) for a in range(0, n, self.block or n)]
            for n in self.layout.plane_shape
        ]

    @property
    def is_one_block(self) -> bool:
        """Whether each plane is a single block."""
        return len(self.cuts[0]) == len(self.cuts[1]) == 1

    @cached_property
    def search(self) -> Search:
        """What is looked for."""
        return WITH_MASK if "given" in self.marks else NOISES[self.settings.noise]

    def box(self, key: Key) -> Box:
        """Return where a block lies in its plane."""
        return self.cuts[0][key.row], self.cuts[1][key.col]

    def blocks(self, step: str, plane: Index) -> list[list[Key]]:
        """Return the keys of all of a plane's blocks, in rows."""
        rows, cols = (range(len(cuts)) for cuts in self.cuts)
        return [[Key(step, plane, i, j) for j in cols] for i in rows]

    def keys(self, step: str) -> list[Key]:
        """Return the keys of all the blocks of the image."""
        return [k for p in self.layout.indices() for row in self.blocks(step, p) for k in row]

    def input_for(self, key: Key) -> tuple[str, list[Key]]:
        """Return the name of the input that could supply `key`, and what reading waits for."""
        if key.step == "source" and self.read_twice:
            return "source", [Key("sample", key.plane)]
        return "source" if key.step == "glance" else key.step, []

    def life(self, key: Key) -> Life:
        """Return how long the result is worth holding."""
        return _LIVES.get(key.step, Life.RECENT)

    def rule(self, key: Key, tick: Tick = no_tick) -> Rule:
        """Return the function that makes `key`, and its arguments."""
        return _RULES[key.step](self, key, tick)

    def _around(self, key: Key, step: str) -> list[list[Key]]:
        rows, cols = (
            range(max(at - 1, 0), min(at + 2, len(cuts)))
            for at, cuts in zip(key[2:], self.cuts, strict=True)
        )
        return [[Key(step, key.plane, i, j) for j in cols] for i in rows]

    @property
    def _glance(self) -> str:
        """The step that gives a block to whatever is fitted."""
        return "glance" if self.read_twice else "source"

    def _is_marked(self, plane: Index) -> bool:
        return bool(self.marks) and not self.layout.is_alpha(plane)

    def _with_helpers(self, plane: Index) -> list[Index]:
        joint = METHODS[self.settings.method].joint and not self.layout.is_alpha(plane)
        return [plane, *(self.layout.neighbours(plane) if joint else [])]

    def _marks(self, key: Key, tick: Tick) -> Rule:
        return partial(_marked, self.marks), [[key._replace(step=name) for name in self.marks]]

    def _survey(self, key: Key, tick: Tick) -> Rule:
        source = key._replace(step=self._glance)
        marks = key._replace(step="marks") if self._is_marked(key.plane) else None
        return partial(sample.survey, self.layout.plane_shape, self.box(key)), [source, marks]

    def _shared(self, step: str, key: Key) -> Key | None:
        """Return the key of a step that the frames of a channel share, if they are evidence."""
        if not self._weighs_frames or self.layout.is_alpha(key.plane):
            return None
        return Key(step, self.layout.at_frame(key.plane, 0))

    def _frames(self, key: Key, chosen: Sequence[int]) -> list[Key]:
        return [key._replace(plane=self.layout.at_frame(key.plane, frame)) for frame in chosen]

    def _nearest(self, key: Key, wanted: int) -> list[Key]:
        layout = self.layout
        return self._frames(
            key, frames.nearest(layout.frame_of(key.plane), layout.frame_count, wanted)
        )

    def _surveys(self, keys: Sequence[Key]) -> list[list[list[Key]]]:
        return [self.blocks("survey", key.plane) for key in keys]

    def _sample(self, key: Key, tick: Tick) -> Rule:
        layout = self.layout
        search = None if layout.is_alpha(key.plane) else self.search
        in_stack = any(layout.shape[axis] > 1 for axis in layout.other_axes)
        gather = partial(sample.gather, self.settings, search, layout.plane_shape, in_stack)
        return gather, [self.blocks("survey", key.plane), self._shared("pooled", key)]

    def _own(self, key: Key, tick: Tick) -> Rule:
        """The kinds that a plane shows by itself."""
        if self.layout.is_alpha(key.plane):
            return _all_good, [key._replace(step="source")]
        fitted = Key("sample", key.plane)
        if sample.is_whole(self.layout.plane_shape):
            return partial(_sampled_kinds, self.box(key)), [fitted]
        marks = self._around(key, "marks") if self._is_marked(key.plane) else None
        return partial(_scan, key, tick), [fitted, self._around(key, "source"), marks]

    def _kinds(self, key: Key, tick: Tick) -> Rule:
        if not (hits := self._shared("hits", key)):
            return self._own(key, tick)
        sources = [self._around(own, "source") for own in (key, *self._nearest(key, 2))]
        lasting = key._replace(step="persistent", plane=hits.plane) if self._averaged else None
        return partial(_across, key, tick), [self._around(key, "own"), sources, hits, lasting]

    def _pooled(self, key: Key, tick: Tick) -> Rule:
        shape = self.layout.plane_shape
        chosen = self._frames(key, frames.pooled_frames(self.layout.frame_count, shape))
        return partial(frames.pool, self.settings, self.search, shape), [self._surveys(chosen)]

    def _hits(self, key: Key, tick: Tick) -> Rule:
        chosen = self._frames(Key("sample", key.plane), frames.spread(self.layout.frame_count, 3))
        others = [self._surveys(self._nearest(own, 2)) for own in chosen]
        return partial(frames.Hits.fit, self.settings, self.search), [chosen, others]

    @cached_property
    def _averaged(self) -> list[int]:
        return frames.averaged_frames(self.layout.frame_count, self.layout.plane_shape)

    def _average(self, key: Key, tick: Tick) -> Rule:
        return frames.average, [self._frames(key._replace(step=self._glance), self._averaged)]

    def _standing(self, key: Key, tick: Tick) -> Rule:
        find = partial(frames.standing, self.settings, self.search, tick)
        return find, [self.blocks("average", key.plane)]

    def _persistent(self, key: Key, tick: Tick) -> Rule:
        sources = [self._around(own, self._glance) for own in self._frames(key, self._averaged)]
        return partial(_persistent, self.settings, key, self.box(key)), [Key("standing", key.plane), sources]

    def _reference(self, key: Key, tick: Tick) -> Rule:
        plane = self.layout.at_frame(key.plane, self.layout.frame_count // 2)
        return partial(repair.fit_filler, self.settings, [plane]), [
            _samples([plane]),
            [],
            None,
            None,
        ]

    def _lenders(self, key: Key) -> list[Key]:
        """Return the frames that may help to fill a plane."""
        return self._nearest(key, 4) if METHODS[self.settings.method].joint else []

    def _channels(self, key: Key, tick: Tick) -> Rule:
        """One step for all the planes along some axes, named by the first of them."""
        planes = self.layout.along(key.plane, self.layout.linked)
        return _group([plane for plane in planes if not self.layout.is_alpha(plane)])

    def _slices(self, key: Key, tick: Tick) -> Rule:
        depth = [] if self.layout.depth is None else [self.layout.depth]
        return _group([key.plane, *self.layout.neighbours(key.plane, depth)])

    def _filler(self, key: Key, tick: Tick) -> Rule:
        layout, planes, groups = self.layout, self._with_helpers(key.plane), []
        if len(planes) > 1 and layout.linked:
            groups.append(Key("channels", layout.first_along(key.plane, layout.linked)))
        if len(planes) > 1 and layout.depth is not None:
            groups.append(Key("slices", key.plane))
        kinds = key._replace(step="kinds") if self.is_one_block else None
        needs = [_samples(planes), groups, kinds, self._shared("reference", key)]
        return partial(repair.fit_filler, self.settings, planes), needs

    def _denoised(self, key: Key, tick: Tick) -> Rule:
        planes = self._with_helpers(key.plane)
        blocks = [
            [self._around(key._replace(plane=plane), step) for step in ("source", "kinds")]
            for plane in planes
        ]
        steps = ["source", *["marks"] * self._is_marked(key.plane)]
        others = [[self._around(other, step) for step in steps] for other in self._lenders(key)]
        needs = [Key("filler", key.plane), blocks, others]
        return partial(_repair, key, self.box(key), planes, tick), needs

    def _resurvey(self, key: Key, tick: Tick) -> Rule:
        """What is read after the repair is fitted to the good pixels, by the final mask."""
        needs = [key._replace(step=step) for step in ("source", "mask")]
        return partial(_resurvey, self.layout.plane_shape, self.box(key)), needs

    def _settled(self, key: Key, tick: Tick) -> Rule:
        gather = partial(sample.gather, self.settings, WITH_MASK, self.layout.plane_shape, True)
        return gather, [self.blocks("resurvey", key.plane), None]

    def _error(self, key: Key, tick: Tick) -> Rule:
        planes = self._with_helpers(key.plane)
        samples = [Key("settled", plane) for plane in planes]
        others = [self.blocks("resurvey", other.plane) for other in self._lenders(key)]
        needs = [key._replace(step="filler"), samples, others]
        return partial(error.expected_error, tick, planes), needs

    def _splitter(self, key: Key, tick: Tick) -> Rule:
        fit = METHODS[self.settings.method].splitter.fit
        return partial(fit, self.settings), [Key("settled", key.plane)]

    def _cartoon(self, key: Key, tick: Tick) -> Rule:
        needs = [Key("splitter", key.plane), *(self._around(key, s) for s in ("denoised", "mask"))]
        return partial(_split, key, tick), needs


def _of_same_block(function: Callable[..., Any], *steps: str) -> Callable[..., Rule]:
    return lambda pipeline, key, tick: (function, [key._replace(step=step) for step in steps])


_RULES: dict[str, Callable[[Pipeline, Key, Tick], Rule]] = {
    "marks": Pipeline._marks,
    "survey": Pipeline._survey,
    "sample": Pipeline._sample,
    "own": Pipeline._own,
    "kinds": Pipeline._kinds,
    "pooled": Pipeline._pooled,
    "hits": Pipeline._hits,
    "average": Pipeline._average,
    "standing": Pipeline._standing,
    "persistent": Pipeline._persistent,
    "reference": Pipeline._reference,
    "mask": _of_same_block(is_repaired, "kinds"),
    "count": _of_same_block(Findings.count, "kinds"),
    "channels": Pipeline._channels,
    "slices": Pipeline._slices,
    "filler": Pipeline._filler,
    "denoised": Pipeline._denoised,
    "resurvey": Pipeline._resurvey,
    "settled": Pipeline._settled,
    "error": Pipeline._error,
    "splitter": Pipeline._splitter,
    "cartoon": Pipeline._cartoon,
    "texture": _of_same_block(split.texture, "denoised", "cartoon"),
}
_LIVES = {
    **dict.fromkeys(["survey", "resurvey", "slices", "average"], Life.ONCE),
    **dict.fromkeys(["filler", "count"], Life.SMALL),
    **dict.fromkeys(["pooled", "hits", "standing", "persistent", "reference"], Life.SHARED),
}


def _samples(planes: Sequence[Index]) -> list[Key]:
    return [Key("sample", plane) for plane in planes]


def _group(planes: list[Index]) -> Rule:
    return partial(repair.Group, planes), [_samples(planes)]


def _marked(names: Sequence[str], blocks: list[Array]) -> Array:
    kinds = np.zeros(blocks[0].shape, np.uint8)
    for name, block in zip(names, blocks, strict=True):
        claim(kinds, MARKS[name].at(block != 0))
    return kinds


def _resurvey(shape: tuple[int, int], box: Box, block: Array, mask: Array) -> sample.Survey:
    return sample.survey(shape, box, block, Kind.GIVEN.at(mask), holes=False)


def _all_good(block: Array) -> Array:
    return np.zeros(block.shape, np.uint8)


def _sampled_kinds(box: Box, fitted: sample.Sample) -> Array:
    return fitted.kinds[box]


def _windows(key: Key, reach: int, *steps: _Blocks) -> tuple[Window, ...]:
    """Join the blocks of each step around that of `key`."""
    return tuple(join(blocks, min(key.row, 1), min(key.col, 1), reach) for blocks in steps)


def _scan(
    key: Key, tick: Tick, fitted: sample.Sample, source: _Blocks, marks: _Blocks | None
) -> Array:
    (window,) = _windows(key, fitted.chain.reach, source)
    if fitted.is_stranded:
        return np.full(window.block.shape, Kind.STRANDED, np.uint8)
    marked = None if marks is None else _windows(key, fitted.chain.reach, marks)[0]
    return fitted.chain.scan(window, marked, tick)


def _across(
    key: Key,
    tick: Tick,
    own: _Blocks,
    sources: list[_Blocks],
    hits: frames.Hits | None,
    lasting: frames.Standing | None,
) -> Array:
    kinds, source, *others = _windows(key, frames.REACH, own, *sources)
    return frames.across_frames(kinds, source, others, hits, lasting, tick)


def _persistent(
    settings: Settings, key: Key, box: Box, places: frames.Standing, sources: list[_Blocks]
) -> frames.Standing:
    return frames.persistent(places.within(box), _windows(key, 1, *sources), settings.sensitivity)


def _repair(
    key: Key,
    box: Box,
    planes: list[Index],
    tick: Tick,
    filler: repair.Filler | None,
    blocks: list[list[_Blocks]],
    others: list[list[_Blocks]],
) -> Array:
    if filler is None:
        copy = _windows(key, 0, blocks[0][0])[0].block.copy()
        tick(copy.size)
        return copy
    used = [_windows(key, filler.reach, *blocks[planes.index(plane)]) for plane in filler.planes]
    values, kinds = zip(*used, strict=True)
    parts = ([window.array for window in _windows(key, filler.reach, *own)] for own in others)
    near = [Frame(arrays[0], next(iter(arrays[1:]), None)) for arrays in parts]
    corner = box[0].start - values[0].own[0].start, box[1].start - values[0].own[1].start
    return repair.repair(filler, corner, values, kinds, near, tick)


def _split(key: Key, tick: Tick, splitter: split.Splitter, *blocks: _Blocks) -> Array:
    denoised, repaired = _windows(key, splitter.reach, *blocks)
    return split.cartoon(splitter, denoised, repaired, tick)
