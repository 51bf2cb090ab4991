"""Splitting a repaired plane into cartoon and texture."""

from typing import NamedTuple

import numpy as np

from ._repair import HALO, paper_parts, paper_scale
from ._sample import Sample
from ._scale import Scale, part_dtype
from ._settings import Settings
from ._threads import Tick, parallel_map
from ._tiles import Tile, Window
from .core import split
from .core._types import Array, Floats
from .core.averages import first_guess


class Splitter(NamedTuple):
    """What was fitted to a plane for its split."""

    scale: Scale
    contrast: float


def halo(settings: Settings) -> int:
    """Return how far around a block its cartoon looks."""
    return HALO if settings.method == "sft-lp" else split.reach(settings.texture_scale)


def fit_splitter(settings: Settings, sample: Sample) -> Splitter:
    """Fit the split to a plane's sample."""
    if settings.method == "sft-lp":
        return Splitter(paper_scale(sample), 0.0)
    x, scale = sample.normalised()
    guess = first_guess(x, sample.missing)
    return Splitter(scale, split.edge_contrast(guess, settings.texture_scale))


def cartoon(
    settings: Settings,
    splitter: Splitter,
    denoised: Window,
    kinds: Window,
    tick: Tick,
) -> Floats:
    """Return the cartoon of a block."""
    out = np.empty(denoised.block.shape, part_dtype(denoised.array.dtype))
    limit, scale = float(np.finfo(out.dtype).max), splitter.scale

    def split_tile(tile: Tile) -> None:
        values = denoised.array[tile.outer]
        if settings.method == "sft-lp":
            missing = kinds.array[tile.outer] != 0
            x = scale.reduce(values, missing)
            smooth = paper_parts(x, missing, settings.parameters, tick).cartoon
        else:
            smooth = split.cartoon(scale.reduce(values), settings.texture_scale, splitter.contrast)
        out[tile.target] = scale.restore(smooth[tile.inner], -limit, limit, out.dtype)
        tick(out[tile.target].size)

    parallel_map(split_tile, denoised.tiles(halo(settings)))
    return out


def texture(denoised: Array, cartoon: Floats) -> Floats:
    """Return whatever the cartoon leaves."""
    with np.errstate(over="ignore"):
        rest: Floats = np.subtract(denoised, cartoon, dtype=cartoon.dtype)
    return rest
