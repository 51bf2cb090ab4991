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
from ..core.inpainting.tuning import best_companions, helpfulness
from .detect import WHOLE
from .sample import Sample, without_markers
from .split import RollingGuidance, Splitter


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
) -> Filler | None:
    """Fit the fill of the first of `planes`; None if its `kinds` are known, and none is bad."""
    own = samples[0]
    if kinds is not None and not is_repaired(kinds).any():
        return None
    if own.low > own.high or (own.missing.all() and any(own.chain.detectors)):
        place = f"plane {', '.join(map(str, planes[0]))}" if planes[0] else "the image"
        raise InputError(
            f"Every pixel of {place} is noisy, masked or not finite, so there is nothing to "
            "rebuild from. Choose another kind of noise, or a mask that leaves some pixels."
        )
    helps = {plane: h for group in groups for plane, h in group.help_for(planes[0]).items()}
    chosen = [0, *(k + 1 for k in best_companions([helps.get(p, 0.0) for p in planes[1:]]))]
    fills = [
        METHODS[settings.method].fit(settings, [samples[k].of_colour(colour) for k in chosen])
        for colour in own.chain.colours
    ]
    used = [planes[k] for k in chosen[: max(len(fill.scales) for fill in fills)]]
    return Filler(own.low, own.high, used, own.chain.colours, fills)


def repair(filler: Filler, values: Sequence[Window], kinds: Sequence[Window], tick: Tick) -> Array:
    """Return a repaired copy of a block, given a window on each of the filler's planes."""
    out = np.empty(values[0].block.shape, values[0].array.dtype)

    def repair_tile(tile: Tile) -> None:
        out[tile.target] = values[0].block[tile.target]
        for colour, fill in zip(filler.colours, filler.fills, strict=True):
            sites = np.flatnonzero(is_repaired(kinds[0].block[tile.target][colour]))
            if len(sites):
                x, missing = fill.reduce(
                    *(
                        [window.array[tile.outer][colour] for window in own[: len(fill.scales)]]
                        for own in (values, kinds)
                    )
                )
                whole = np.empty(values[0].array[tile.outer].shape, np.float32)
                whole[colour] = fill.apply(x, missing, tick)
                filled = whole[tile.inner][colour].take(sites)
                out[tile.target][colour].put(sites, filler.restore(fill, filled, out.dtype))
        tick(out[tile.target].size)

    parallel_map(repair_tile, values[0].tiles(filler.reach, filler.fills[0].tile))
    return out
