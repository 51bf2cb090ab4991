"""The steps from an image to its outputs, and what each one needs.

A step's result is named by a `Key`. `Pipeline.rule` says how to make it from others, and
does no work: `_memo` follows the rules on this machine, and `_graph` hands them to dask.

    source, given -> survey -> sample -> kinds -> count
                                      -> filler -> denoised -> cartoon -> texture
                                                -> error
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from . import _cartoon, _detector, _repair, _sample
from ._findings import Findings
from ._layout import Index, Layout
from ._scale import part_dtype
from ._settings import Settings
from ._threads import Tick, no_tick
from ._tiles import WIDE_TILE, Box, join
from .core._types import Array

BLOCK = 4 * WIDE_TILE  # the side of a lazy block
OUTPUTS = "denoised", "cartoon", "texture", "mask"
Rule: TypeAlias = tuple[Callable[..., Any], list[Any]]  # arguments: keys, lists of them, or None


class Key(NamedTuple):
    """The result of one step, for one block of one plane or for all of that plane."""

    step: str
    plane: Index
    row: int = 0
    col: int = 0


def output_dtype(step: str, dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Return the dtype of one of the `OUTPUTS` for an image of `dtype`."""
    return dtype if step == "denoised" else np.dtype(bool) if step == "mask" else part_dtype(dtype)


@dataclass(frozen=True)
class Pipeline:
    """The rules for one image. Whoever follows them supplies "source" and "given"."""

    layout: Layout
    settings: Settings
    masked: bool = False  # whether there is a "given" mask
    block: int | None = None  # None for whole planes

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

    def rule(self, key: Key, tick: Tick = no_tick) -> Rule:
        """Return the function that makes `key`, and its arguments."""
        settings, shape, plane = self.settings, self.layout.plane_shape, key.plane
        spared = self.layout.is_spared(plane)
        place = min(key.row, 1), min(key.col, 1)

        def own(step: str) -> Key:
            return key._replace(step=step)

        def around(step: str, plane: Index = plane) -> list[list[Key]]:
            rows, cols = (
                range(max(at - 1, 0), min(at + 2, len(cuts)))
                for at, cuts in zip(key[2:], self.cuts, strict=True)
            )
            return [[Key(step, plane, i, j) for j in cols] for i in rows]

        def group() -> list[Index]:
            alone = spared or settings.method == "sft-lp"
            return [plane, *([] if alone else self.layout.neighbours(plane))]

        sample, given = Key("sample", plane), own("given") if self.masked and not spared else None
        match key.step:
            case "survey":
                return partial(_sample.survey, shape, self.box(key)), [own("source"), given]
            case "sample":
                return partial(_sample.gather, settings, spared), [self.blocks("survey", plane)]
            case "kinds" if spared:
                return _all_good, [own("source")]
            case "kinds" if _sample.is_whole(shape):
                return partial(_sampled_kinds, self.box(key)), [sample]
            case "kinds" if self.masked:
                return _detector.given_kinds, [own("source"), given]
            case "kinds":
                return partial(_scan, place, tick), [sample, around("source")]
            case "mask":
                return _mask, [own("kinds")]
            case "count":
                return Findings.count, [own("kinds")]
            case "filler":
                kinds = own("kinds") if self.is_one_block else None
                samples = [Key("sample", other) for other in group()]
                return partial(_repair.fit_filler, settings, plane), [samples, kinds]
            case "denoised":
                blocks = [
                    [around(step, other) for other in group()] for step in ("source", "kinds")
                ]
                return partial(_denoised, place, tick), [Key("filler", plane), *blocks]
            case "error":
                samples = [Key("sample", other) for other in group()]
                return partial(_repair.expected_error, tick), [own("filler"), samples]
            case "splitter":
                return partial(_cartoon.fit_splitter, settings), [sample]
            case "cartoon":
                needs = [Key("splitter", plane), around("denoised"), around("kinds")]
                return partial(_split, settings, place, tick), needs
            case "texture":
                return _cartoon.texture, [own("denoised"), own("cartoon")]
        raise KeyError(key)


_Place: TypeAlias = tuple[int, int]  # of a block among those around it
_Blocks: TypeAlias = list[list[Array]]


def _all_good(block: Array) -> Array:
    return np.zeros(block.shape, np.uint8)


def _sampled_kinds(box: Box, sample: _sample.Sample) -> Array:
    return sample.kinds[box]


def _mask(kinds: Array) -> Array:
    return np.not_equal(kinds, 0)


def _scan(place: _Place, tick: Tick, sample: _sample.Sample, blocks: _Blocks) -> Array:
    return sample.detector.scan(join(blocks, *place, _detector.HALO), tick)


def _denoised(
    place: _Place,
    tick: Tick,
    filler: _repair.Filler | None,
    planes: list[_Blocks],
    kinds: list[_Blocks],
) -> Array:
    windows = [
        [join(blocks[k], *place, _repair.HALO) for k in (filler.chosen if filler else [0])]
        for blocks in (planes, kinds)
    ]
    return _repair.repair(filler, windows[0], windows[1], tick)


def _split(
    settings: Settings,
    place: _Place,
    tick: Tick,
    splitter: _cartoon.Splitter,
    denoised: _Blocks,
    kinds: _Blocks,
) -> Array:
    windows = [join(blocks, *place, _cartoon.halo(settings)) for blocks in (denoised, kinds)]
    return _cartoon.cartoon(settings, splitter, windows[0], windows[1], tick)
