"""Rebuilding the bad pixels of a plane: a fill is fitted to its sample, then applied by tile."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np

from .._base import settings as _settings
from .._base.findings import is_repaired
from .._base.layout import Index
from .._base.scale import Scale
from .._base.settings import Settings
from .._base.threads import Tick, parallel_map
from .._base.tiles import TILE, Box, Tile, Window
from ..core._errors import InputError
from ..core._types import Array, Floats, Mask
from ..core.inpainting.holes import depths
from ..core.inpainting.tuning import best_companions, helpfulness
from .borrow import Frame, borrow
from .detect import WHOLE
from .sample import Sample, without_markers
from .split import RollingGuidance, Splitter

_SPARSE = 0.03  # the share of bad pixels below which it has no effect on the best fill


@dataclass(frozen=True)
class Fill(ABC):
    """A way to rebuild pixels. An instance is what was fitted to one plane."""

    reach: ClassVar[int] = 24  # how far it looks around a pixel
    joint: ClassVar[bool] = False  # whether other channels and slices can help it
    reads: ClassVar[tuple[str, ...]] = ()  # the settings that have an effect on it
    splitter: ClassVar[type[Splitter]] = RollingGuidance

    scales: Sequence[Scale]  # the working scale of the plane, then of each helper that it uses

    @classmethod
    @abstractmethod
    def fit(cls, settings: Settings, samples: Sequence[Sample]) -> Self:
        """Fit to a plane's sample, which those of its helpers follow, best first."""

    @abstractmethod
    def apply(self, x: Floats, missing: Mask, tick: Tick) -> Floats:
        """Return ``x[0]`` filled. Both arrays are ``(planes, H, W)``, and `x` is on `scales`."""

    @classmethod
    def rounds(cls, settings: Settings, sample: Sample) -> Iterator[tuple[Scale, Floats]]:
        """Yield the solver's estimate of a sample after each round, for a curve of convergence."""
        return iter(())

    @property
    def tile(self) -> int:
        """The side of its tiles."""
        return TILE

    def reduce(self, planes: Sequence[Array], kinds: Sequence[Array]) -> tuple[Floats, Mask]:
        """Return the arguments of `apply`."""
        missing = is_repaired(np.stack(kinds))
        reduced = map(Scale.reduce, self.scales, planes, missing)
        return np.stack(list(map(without_markers, reduced, kinds))), missing


METHODS: dict[str, type[Fill]] = _settings.METHODS


class Group:
    """Planes that may help each other. How far they do is worked out once, if one asks."""

    def __init__(self, planes: Sequence[Index], samples: Sequence[Sample]) -> None:
        # A plane that is constant, or has no good pixel, cannot help.
        self._samples = {p: s for p, s in zip(planes, samples, strict=True) if s.low < s.high}

    @cached_property
    def _matrix(self) -> Floats:
        samples = self._samples.values()
        return helpfulness([s.normalised()[0] for s in samples], [s.missing for s in samples])

    def help_for(self, plane: Index) -> dict[Index, float]:
        """Return how far each plane could help to fill `plane`, from 0 to 1."""
        if plane not in self._samples or len(self._samples) < 2:
            return {}
        row = self._matrix[list(self._samples).index(plane)]
        return dict(zip(self._samples, row.tolist(), strict=True))


class Filler(NamedTuple):
    """How one plane is filled."""

    low: float  # the range that repaired values keep to
    high: float
    planes: list[Index]  # itself, then its helpers
    colours: tuple[Box, ...]
    fills: list[Fill]  # one for each colour
    holes: Floats | None  # as in `Sample`
    is_typical: bool  # whether its fills would serve the other frames that are typical

    @property
    def reach(self) -> int:
        """How far it looks around a pixel."""
        return self.fills[0].reach * (1 if self.colours == WHOLE else 2)

    def restore(self, fill: Fill, x: Floats, dtype: np.dtype[np.generic]) -> Array:
        """Return what one of the `fills` gave, in the image's units."""
        return fill.scales[0].restore(x, self.low, self.high, dtype)


def fit_filler(
    settings: Settings,
    planes: Sequence[Index],
    samples: Sequence[Sample],
    groups: Sequence[Group],
    kinds: Array | None,
    reference: Filler | None,
) -> Filler | None:
    """Fit the fill of the first of `planes`; None if its `kinds` are known, and none is bad."""
    own = samples[0]
    if own.is_stranded or (kinds is not None and not is_repaired(kinds).any()):
        return None
    if own.is_hopeless:
        raise InputError(
            "Every pixel of the image is noisy, masked or not finite, so there is nothing to "
            "rebuild from. Choose another kind of noise, or a mask that leaves some pixels."
        )
    helps = {plane: h for group in groups for plane, h in group.help_for(planes[0]).items()}
    chosen = [0, *(k + 1 for k in best_companions([helps.get(p, 0.0) for p in planes[1:]]))]
    colours = own.chain.colours
    is_typical = len(chosen) == 1 and bool(own.missing.mean() < _SPARSE)
    is_typical &= all(any(d.is_shared for d in each) for each in own.chain.detectors)
    if is_typical and reference and reference.is_typical and reference.colours == colours:
        fills = reference.fills
    else:
        fit = METHODS[settings.method].fit
        fills = [fit(settings, [samples[k].of_colour(c) for k in chosen]) for c in colours]
    used = [planes[k] for k in chosen[: max(len(fill.scales) for fill in fills)]]
    holes = own.holes if colours == WHOLE else None
    return Filler(own.low, own.high, used, colours, fills, holes, is_typical)


def _fill_depths(filler: Filler, x: Floats, missing: Mask, corner: tuple[int, int]) -> None:
    """Trust the coarse plane in the depths of holes, which leaves the fill only their rims."""
    if filler.holes is not None:
        deep, values = depths(missing[0], filler.holes, corner)
        span = Scale.spanning(filler.low, filler.high)
        values = span.restore(values, filler.low, filler.high, np.dtype(float))
        x[0][deep], missing[0][deep] = filler.fills[0].scales[0].reduce(values), False


def repair(
    filler: Filler,
    corner: tuple[int, int],
    values: Sequence[Window],
    kinds: Sequence[Window],
    others: Sequence[Frame],
    tick: Tick,
) -> Array:
    """Return a repaired copy of a block.

    `values` and `kinds` are windows on each of the filler's planes, which start at `corner`.
    `others` are the same part of the nearest frames.
    """
    out = np.empty(values[0].block.shape, values[0].array.dtype)

    def repair_colour(tile: Tile, colour: Box, fill: Fill) -> None:
        wanted = np.zeros(values[0].array[tile.outer].shape, bool)
        wanted[tile.inner] = is_repaired(kinds[0].block[tile.target])
        if not len(sites := np.flatnonzero(wanted[colour])):
            return
        planes, marks = (
            [window.array[tile.outer][colour] for window in own[: len(fill.scales)]]
            for own in (values, kinds)
        )
        x, missing = fill.reduce(planes, marks)
        start = corner[0] + tile.outer[0].start, corner[1] + tile.outer[1].start
        _fill_depths(filler, x, missing, start)
        filled = fill.apply(x, missing, tick)
        near = [other.cut(tile.outer).cut(colour) for other in others if len(planes) == 1]
        borrow(filled, planes[0], marks[0], near, fill.scales[0], sites)
        repaired = filler.restore(fill, filled.take(sites), out.dtype)
        out[tile.target][colour].put(np.flatnonzero(wanted[tile.inner][colour]), repaired)

    def repair_tile(tile: Tile) -> None:
        out[tile.target] = values[0].block[tile.target]
        for colour, fill in zip(filler.colours, filler.fills, strict=True):
            repair_colour(tile, colour, fill)
        tick(out[tile.target].size)

    parallel_map(repair_tile, values[0].tiles(filler.reach, filler.fills[0].tile))
    return out
