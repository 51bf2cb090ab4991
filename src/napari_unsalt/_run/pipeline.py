"""The steps from an image to its outputs, and how each one is named.

A step's result is named by a `Key`. `Pipeline.rule` says how to make it from others, and does
no work: an engine follows the rules, and knows no step by name. They are in `rules`.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._base.findings import Kind
from .._base.layout import Index, Layout
from .._base.scale import part_dtype
from .._base.settings import Settings
from .._base.threads import Tick, no_tick
from .._base.tiles import WIDE_TILE, Box, Window, join
from .._steps import frames
from .._steps.detect import NOISES, Search
from .._steps.detectors import WITH_MASK
from ..core._errors import InputError
from ..core._types import Array

BLOCK = 4 * WIDE_TILE  # the side of a lazy block
OUTPUTS = "denoised", "cartoon", "texture", "mask"
# The inputs beside "source". Each marks pixels as of one kind, and the first to do so counts.
MARKS = {"given": Kind.GIVEN, "defects": Kind.MAPPED, "invalid": Kind.NON_FINITE}
MARKS["reserved"] = Kind.MARKER

Rule: TypeAlias = tuple[Callable[..., Any], list[Any]]  # arguments: keys, lists of them, or None
Blocks: TypeAlias = list[list[Array]]  # what the keys of `Pipeline.around` give


class Key(NamedTuple):
    """The result of one step: for a block, for all of a plane, or for planes that share it."""

    step: str
    plane: Index
    row: int = 0
    col: int = 0

    def of(self, step: str) -> "Key":
        """Return the key of another step for the same block."""
        return Key(step, *self[1:])

    def windows(self, reach: int, *steps: Blocks) -> list[Window]:
        """Join the blocks of each step around this one."""
        return [join(blocks, min(self.row, 1), min(self.col, 1), reach) for blocks in steps]


class Life(Enum):
    """How long a step's result is worth holding."""

    ONCE = auto()  # it is cheap, or only one other step asks for it
    RECENT = auto()
    SMALL = auto()  # it may be held for the whole run
    SHARED = auto()  # many planes ask for it, so it must be


_RuleMaker: TypeAlias = Callable[["Pipeline", Key, Tick], Rule]
_STEPS: dict[str, tuple[_RuleMaker, Life]] = {}


def step(life: Life = Life.RECENT) -> Callable[[_RuleMaker], _RuleMaker]:
    """Enter a function as the rule of the step that it is named after."""

    def enter(rule: _RuleMaker) -> _RuleMaker:
        _STEPS[rule.__name__.lstrip("_")] = rule, life
        return rule

    return enter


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
        if self.search.transients and not self.weighs_frames:
            raise InputError(
                f"Transients are found in a stack of at least {frames.FEWEST} frames, and an image "
                f"of shape {self.layout.shape} has {self.layout.frame_count}. Name the axis of its "
                "frames, or choose another kind of noise."
            )

    def rule(self, key: Key, tick: Tick = no_tick) -> Rule:
        """Return the function that makes `key`, and its arguments."""
        return _STEPS[key.step][0](self, key, tick)

    def life(self, key: Key) -> Life:
        """Return how long the result is worth holding."""
        return _STEPS[key.step][1] if key.step in _STEPS else Life.RECENT

    def input_for(self, key: Key) -> tuple[str, list[Key]]:
        """Return the name of the input that could supply `key`, and what reading waits for."""
        if key.step == "source" and self.read_twice:
            return "source", [Key("sample", key.plane)]
        return "source" if key.step == "glance" else key.step, []

    @property
    def glance(self) -> str:
        """The step that gives a block of the source to whatever is fitted before the sample."""
        return "glance" if self.read_twice else "source"

    @cached_property
    def search(self) -> Search:
        """What is looked for."""
        return WITH_MASK if "given" in self.marks else NOISES[self.settings.noise]

    @cached_property
    def weighs_frames(self) -> bool:
        """Whether the frames are evidence for each other."""
        enough = self.layout.frame_count >= frames.FEWEST and min(self.layout.plane_shape) >= 3
        return self.search.across_frames and enough

    def is_marked(self, plane: Index) -> bool:
        """Tell whether a plane has the step "marks"."""
        return bool(self.marks) and not self.layout.is_alpha(plane)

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

    def around(self, key: Key, step: str) -> list[list[Key]]:
        """Return the keys of a block and of those that touch it, in rows."""
        rows, cols = (
            range(max(at - 1, 0), min(at + 2, len(cuts)))
            for at, cuts in zip(key[2:], self.cuts, strict=True)
        )
        return [[Key(step, key.plane, i, j) for j in cols] for i in rows]

    def at_frames(self, key: Key, chosen: Sequence[int]) -> list[Key]:
        """Return the same key in other frames of its channel."""
        return [key._replace(plane=self.layout.at_frame(key.plane, frame)) for frame in chosen]

    def nearest(self, key: Key, wanted: int) -> list[Key]:
        """Return the same key in the nearest frames."""
        place, count = self.layout.frame_of(key.plane), self.layout.frame_count
        return self.at_frames(key, frames.nearest(place, count, wanted))

    def shared(self, step: str, key: Key) -> Key | None:
        """Return the key of a step that the frames of a channel share, if they are evidence."""
        if not self.weighs_frames or self.layout.is_alpha(key.plane):
            return None
        return Key(step, self.layout.at_frame(key.plane, 0))
