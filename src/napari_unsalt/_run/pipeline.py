"""The steps from an image to its outputs, and what each one needs.

A step's result is named by a `Key`. `Pipeline.rule` says how to make it from others, and does
no work: an engine follows the rules, and knows no step by name.

    source, marks -> survey -> sample -> kinds -> mask, count
                                      -> channels, slices -> filler -> denoised, error
                                      -> splitter -> cartoon -> texture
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
from .._steps import error, repair, sample, split
from .._steps.detect import NOISES, Search
from .._steps.detectors import WITH_MASK
from .._steps.repair import METHODS
from ..core._types import Array

BLOCK = 4 * WIDE_TILE  # the side of a lazy block
OUTPUTS = "denoised", "cartoon", "texture", "mask"
# The inputs beside "source". Each marks pixels as of one kind, and the first to do so counts.
MARKS = {"given": Kind.GIVEN, "invalid": Kind.NON_FINITE}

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

    @property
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

    def _is_marked(self, plane: Index) -> bool:
        return bool(self.marks) and not self.layout.is_alpha(plane)

    def _with_helpers(self, plane: Index) -> list[Index]:
        joint = METHODS[self.settings.method].joint and not self.layout.is_alpha(plane)
        return [plane, *(self.layout.neighbours(plane) if joint else [])]

    def _marks(self, key: Key, tick: Tick) -> Rule:
        return partial(_marked, self.marks), [[key._replace(step=name) for name in self.marks]]

    def _survey(self, key: Key, tick: Tick) -> Rule:
        source = key._replace(step="glance" if self.read_twice else "source")
        marks = key._replace(step="marks") if self._is_marked(key.plane) else None
        return partial(sample.survey, self.layout.plane_shape, self.box(key)), [source, marks]

    def _sample(self, key: Key, tick: Tick) -> Rule:
        search = None if self.layout.is_alpha(key.plane) else self.search
        gather = partial(sample.gather, self.settings, search, self.layout.plane_shape)
        return gather, [self.blocks("survey", key.plane)]

    def _kinds(self, key: Key, tick: Tick) -> Rule:
        if self.layout.is_alpha(key.plane):
            return _all_good, [key._replace(step="source")]
        fitted = Key("sample", key.plane)
        if sample.is_whole(self.layout.plane_shape):
            return partial(_sampled_kinds, self.box(key)), [fitted]
        marks = self._around(key, "marks") if self._is_marked(key.plane) else None
        return partial(_scan, key, tick), [fitted, self._around(key, "source"), marks]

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
        return partial(repair.fit_filler, self.settings, planes), [_samples(planes), groups, kinds]

    def _denoised(self, key: Key, tick: Tick) -> Rule:
        planes = self._with_helpers(key.plane)
        blocks = [
            [self._around(key._replace(plane=plane), step) for step in ("source", "kinds")]
            for plane in planes
        ]
        return partial(_repair, key, planes, tick), [Key("filler", key.plane), blocks]

    def _error(self, key: Key, tick: Tick) -> Rule:
        planes = self._with_helpers(key.plane)
        needs = [key._replace(step="filler"), _samples(planes)]
        return partial(error.expected_error, tick, planes), needs

    def _splitter(self, key: Key, tick: Tick) -> Rule:
        fit = METHODS[self.settings.method].splitter.fit
        return partial(fit, self.settings), [Key("sample", key.plane)]

    def _cartoon(self, key: Key, tick: Tick) -> Rule:
        needs = [Key("splitter", key.plane), *(self._around(key, s) for s in ("denoised", "mask"))]
        return partial(_split, key, tick), needs


def _of_same_block(function: Callable[..., Any], *steps: str) -> Callable[..., Rule]:
    return lambda pipeline, key, tick: (function, [key._replace(step=step) for step in steps])


_RULES: dict[str, Callable[[Pipeline, Key, Tick], Rule]] = {
    "marks": Pipeline._marks,
    "survey": Pipeline._survey,
    "sample": Pipeline._sample,
    "kinds": Pipeline._kinds,
    "mask": _of_same_block(is_repaired, "kinds"),
    "count": _of_same_block(Findings.count, "kinds"),
    "channels": Pipeline._channels,
    "slices": Pipeline._slices,
    "filler": Pipeline._filler,
    "denoised": Pipeline._denoised,
    "error": Pipeline._error,
    "splitter": Pipeline._splitter,
    "cartoon": Pipeline._cartoon,
    "texture": _of_same_block(split.texture, "denoised", "cartoon"),
}
_LIVES = {"survey": Life.ONCE, "slices": Life.ONCE, "filler": Life.SMALL, "count": Life.SMALL}


def _samples(planes: Sequence[Index]) -> list[Key]:
    return [Key("sample", plane) for plane in planes]


def _group(planes: list[Index]) -> Rule:
    return partial(repair.Group, planes), [_samples(planes)]


def _marked(names: Sequence[str], blocks: list[Array]) -> Array:
    kinds = np.zeros(blocks[0].shape, np.uint8)
    for name, block in zip(names, blocks, strict=True):
        claim(kinds, MARKS[name].at(block != 0))
    return kinds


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
    marked = None if marks is None else _windows(key, fitted.chain.reach, marks)[0]
    return fitted.chain.scan(window, marked, tick)


def _repair(
    key: Key,
    planes: list[Index],
    tick: Tick,
    filler: repair.Filler | None,
    blocks: list[list[_Blocks]],
) -> Array:
    if filler is None:
        copy = _windows(key, 0, blocks[0][0])[0].block.copy()
        tick(copy.size)
        return copy
    used = [_windows(key, filler.reach, *blocks[planes.index(plane)]) for plane in filler.planes]
    values, kinds = zip(*used, strict=True)
    return repair.repair(filler, values, kinds, tick)


def _split(key: Key, tick: Tick, splitter: split.Splitter, *blocks: _Blocks) -> Array:
    denoised, repaired = _windows(key, splitter.reach, *blocks)
    return split.cartoon(splitter, denoised, repaired, tick)
