"""Rebuilding the bad pixels of a plane: tuned once on its sample, then applied tile by tile."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ._layout import Index
from ._sample import Sample, check_trusted
from ._scale import Scale
from ._settings import Settings
from ._threads import Tick, parallel_map
from ._tiles import TILE, WIDE_TILE, Tile, Window
from .core import sft_lp
from .core._sft_lp_numba import split_step
from .core._types import Array, Floats, Mask
from .core.averages import first_guess
from .core.fill import Recipe, fill
from .core.tuning import best_companions, hide, likeness_to, tune

HALO = 24
_SPARSE = 0.005
_HIDDEN_SHARE = 0.04
_HIDDEN_WANTED = 4000
_MOST_FOLDS = 8


@dataclass(frozen=True)
class Filler:
    """How one plane is filled."""

    low: float
    high: float
    chosen: list[int]  # the plane itself (0), then its helpers, counted among its neighbours
    scales: list[Scale]
    recipe: Recipe | sft_lp.Parameters
    side: int = TILE  # of its tiles

    def reduce(self, planes: Sequence[Array], missing: Mask) -> Floats:
        """Stack the chosen planes on their working scales."""
        return np.stack(list(map(Scale.reduce, self.scales, planes, missing)))

    def __call__(self, x: Floats, missing: Mask, tick: Tick) -> Floats:
        """Return the first of the reduced planes, filled."""
        if isinstance(self.recipe, Recipe):
            return fill(x, missing, self.recipe)
        cartoon, texture = paper_parts(x[0], missing[0], self.recipe, tick)
        return cartoon + texture


def paper_scale(sample: Sample) -> Scale:
    """Return the scale of the paper's parameters: good pixels run from 0 to 255."""
    offset, unit = sample.trusted_scale()
    return Scale(offset, unit / 255 or unit)


def paper_parts(
    x: Floats, missing: Mask, parameters: sft_lp.Parameters, tick: Tick
) -> sft_lp.Parts:
    """Run the paper's solver to its end."""
    trusted = (~missing).astype(np.float32)
    with np.errstate(over="ignore", invalid="ignore"):
        for parts in sft_lp.iterate(first_guess(x, missing), trusted, parameters, step=split_step):  # noqa: B007
            tick(0)
    if not all(np.isfinite(part).all() for part in parts):
        raise ValueError("The sft-lp solver diverged. Move its parameters nearer the defaults.")
    return parts


def fit_filler(
    settings: Settings, index: Index, samples: Sequence[Sample], kinds: Array | None
) -> Filler | None:
    """Tune the fill of the first of `samples`; None if its `kinds` are known and all good."""
    own = samples[0]
    if kinds is not None and not kinds.any():
        return None
    check_trusted(own, index)
    if settings.method == "sft-lp":
        return Filler(own.low, own.high, [0], [paper_scale(own)], settings.parameters)
    # A neighbour that is constant, or has no good pixel, cannot help.
    usable = {k: s.normalised() for k, s in enumerate(samples) if k == 0 or s.low < s.high}
    x, own_missing = usable[0][0], own.missing
    likeness = [
        likeness_to(x, own_missing, usable[k][0], other.missing) if k in usable else 0.0
        for k, other in enumerate(samples[1:], 1)
    ]
    chosen = [0, *(k + 1 for k in best_companions(likeness))]
    planes, scales = zip(*(usable[k] for k in chosen), strict=True)
    missing = np.stack([samples[k].missing for k in chosen])
    recipe = tune(np.stack(planes), missing, settings.method == "nonlocal", parallel_map)
    count = len(recipe.whiten)
    side = WIDE_TILE if missing[:count].mean() < _SPARSE else TILE
    return Filler(own.low, own.high, chosen[:count], list(scales[:count]), recipe, side)


def repair(
    filler: Filler | None,
    windows: Sequence[Window],
    kinds: Sequence[Window],
    tick: Tick,
) -> Array:
    """Return a repaired copy of a block, given the windows on the chosen planes."""
    out = windows[0].block.copy()
    if filler is None:
        tick(out.size)
        return out

    def repair_tile(tile: Tile) -> None:
        target = out[tile.target]
        missing = np.stack([marks.array[tile.outer] for marks in kinds]) != 0
        sites = np.flatnonzero(missing[0][tile.inner])
        if len(sites):
            x = filler.reduce([window.array[tile.outer] for window in windows], missing)
            filled = filler(x, missing, tick)[tile.inner].take(sites)
            target.put(sites, filler.scales[0].restore(filled, filler.low, filler.high, out.dtype))
        tick(target.size)

    parallel_map(repair_tile, windows[0].tiles(HALO, filler.side))
    return out


def expected_error(tick: Tick, filler: Filler | None, samples: Sequence[Sample]) -> float:
    """Hide good pixels of the sample, fill them, and return the root mean square error."""
    if filler is None:
        return 0.0
    own, scale = samples[0], filler.scales[0]
    missing = np.stack([samples[k].missing for k in filler.chosen])
    x = filler.reduce([samples[k].values for k in filler.chosen], missing)
    # Where few pixels are good, hiding many would make the task harder than it was.
    good = max(own.kinds.size - int(np.count_nonzero(own.kinds)), 1)
    folds = min(int(np.ceil(_HIDDEN_WANTED / (_HIDDEN_SHARE * good))), _MOST_FOLDS)

    def fold(seed: int) -> Floats:
        tick(0)
        hidden = hide(missing, _HIDDEN_SHARE, seed)
        lost = missing | hidden
        filled = filler(x * ~lost, lost, tick)[hidden[0]]
        values = scale.restore(filled, filler.low, filler.high, own.values.dtype)
        return scale.reduce(values) - x[0][hidden[0]]

    errors = np.concatenate(parallel_map(fold, range(100, 100 + folds)))
    if not len(errors):  # too few good pixels to hide any: their spread is all that we know
        errors = x[0][~missing[0]]
    return scale.unit * float(np.sqrt(np.square(errors, dtype=float).sum() / max(len(errors), 1)))
