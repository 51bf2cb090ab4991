"""Splitting a repaired plane into cartoon and texture."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from ..._base.settings import Settings
from ..._base.threads import Tick, parallel_map
from ..._base.tiles import Tile, Window
from ..._base.types import Array, Floats, Mask
from ..sample import Sample
from ..scale import Scale, part_dtype
from . import rolling_guidance
from .averages import first_guess


@dataclass(frozen=True)
class Splitter(ABC):
    """A way to find the cartoon. An instance is what was fitted to one plane."""

    reads: ClassVar[tuple[str, ...]] = ()  # the settings that have an effect on it

    settings: Settings
    scale: Scale

    @classmethod
    @abstractmethod
    def fit(cls, settings: Settings, sample: Sample) -> Self:
        """Fit to a plane's sample."""

    @classmethod
    @abstractmethod
    def reach(cls, settings: Settings) -> int:
        """How far it looks around a pixel."""

    @abstractmethod
    def apply(self, denoised: Array, repaired: Mask, tick: Tick) -> Floats:
        """Return the cartoon of a tile, on `scale`."""


@dataclass(frozen=True)
class RollingGuidance(Splitter):
    """An edge-preserving filter of the repaired image."""

    reads = ("texture_scale",)

    contrast: float

    @classmethod
    def fit(cls, settings: Settings, sample: Sample) -> Self:
        x, scale = sample.normalised()
        guess = first_guess(x, sample.missing)
        return cls(settings, scale, rolling_guidance.edge_contrast(guess, settings.texture_scale))

    @classmethod
    def reach(cls, settings: Settings) -> int:
        return rolling_guidance.reach(settings.texture_scale)

    def apply(self, denoised: Array, repaired: Mask, tick: Tick) -> Floats:
        x = self.scale.reduce(denoised)
        return rolling_guidance.cartoon(x, self.settings.texture_scale, self.contrast)


def tiled_cartoon(splitter: Splitter, denoised: Window, repaired: Window, tick: Tick) -> Floats:
    """Return the cartoon of a block."""
    out = np.empty(denoised.block.shape, part_dtype(denoised.array.dtype))
    if not np.isfinite(denoised.block).all():  # a skipped plane
        tick(out.size)
        return denoised.block.astype(out.dtype)
    limit = float(min(np.finfo(out.dtype).max, np.finfo(np.float64).max))

    def split_tile(tile: Tile) -> None:
        smooth = splitter.apply(denoised.array[tile.outer], repaired.array[tile.outer], tick)
        out[tile.target] = splitter.scale.restore(smooth[tile.inner], -limit, limit, out.dtype)
        tick(out[tile.target].size)

    parallel_map(split_tile, denoised.tiles(splitter.reach(splitter.settings)))
    return out


def texture(denoised: Array, cartoon: Floats) -> Floats:
    """Return whatever the cartoon leaves."""
    with np.errstate(over="ignore", invalid="ignore"):
        rest: Floats = np.subtract(denoised, cartoon, dtype=cartoon.dtype)
    return rest
