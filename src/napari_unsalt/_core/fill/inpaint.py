"""Rebuilding the bad pixels of a block: sparse ones at their own sites, and dense ones by tile."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeAlias

import numpy as np

from ..._base.findings import is_untrusted
from ..._base.threads import Tick, parallel_map
from ..._base.tiles import Box, Tile, Window
from ..._base.types import Array, Floats, Mask
from ..block import Block
from ..detect.chain import WHOLE, Pixels, halved, sites_of_colour
from ..fitted import FittedFrames
from ..neighbours import Neighbours
from ..scale import Scale
from ..windows import patches_at
from .filler import Fill, Filler
from .holes import depths
from .temporal import temporal_inpaint

_CELL = 8  # sparse bad pixels are filled in cells of this side
_MARGIN = 8  # from a patch that extends this far around the cell
_RADIUS = _CELL // 2 + _MARGIN
_PATCH_COST = 2 * (2 * _RADIUS + 1) ** 2  # the time that one patch takes, in pixels of a whole tile
# Given a tile's missing pixels and its corner: those that are deep in a hole, and their values.
Depths: TypeAlias = Callable[[Mask, tuple[int, int]], tuple[Mask, Floats]]


def inpaint(
    block: Block,
    fitted: FittedFrames,
    filler: Filler,
    planes: Sequence[Pixels],
    near: Neighbours,
    sites: Array,
    tick: Tick,
) -> Array:
    """Return new values for some `sites` of the first of `planes`. The others are its helpers."""
    values = np.empty(len(sites), planes[0].values.dtype)
    for colour, fill in zip(filler.colours, filler.fills, strict=True):
        used = [plane[:, *colour] for plane in planes[: len(fill.scales)]]
        chosen, inside = sites_of_colour(sites, planes[0].kinds.shape, colour)
        if not len(inside):
            continue
        holes = (
            None if fitted.holes is None else partial(_depths, block, fitted, fitted.holes, fill)
        )
        box = block.inner if filler.colours == WHOLE else halved(block.inner)
        estimates = fill_sites(fill, used, near.of_colour(colour), inside, box, holes, tick)
        frames = inside // used[0].kinds[0].size if len(fitted.frames) > 1 else 0
        limits = fitted.low[frames], fitted.high[frames]
        values[chosen] = fill.scales[0].restore(estimates, *limits, values.dtype)
    return values


def _depths(
    block: Block,
    fitted: FittedFrames,
    coarse: Floats,
    fill: Fill,
    missing: Mask,
    corner: tuple[int, int],
) -> tuple[Mask, Floats]:
    low, high = float(fitted.low[0]), float(fitted.high[0])
    deep, values = depths(
        missing, coarse, (block.origin[0] + corner[0], block.origin[1] + corner[1])
    )
    return deep, fill.scales[0].reduce(
        Scale.spanning(low, high).restore(values, low, high, np.dtype(float))
    )


def fill_sites(
    fill: Fill,
    planes: Sequence[Pixels],
    near: Neighbours,
    sites: Array,
    box: Box,
    holes: Depths | None,
    tick: Tick,
) -> Floats:
    """Estimate sorted `sites` of the first of `planes`, on the fill's scale. They lie in `box`."""
    estimates, area = fill.predict(planes[0], sites), planes[0].kinds[0].size
    (rest,) = np.isnan(estimates).nonzero()
    starts = sites[rest].searchsorted(area * np.arange(len(planes[0].kinds) + 1))
    for frame in (starts[1:] > starts[:-1]).nonzero()[0]:
        run = rest[starts[frame] : starts[frame + 1]]
        same_frame, inside = [plane[frame] for plane in planes], sites[run] - frame * area
        filled = _fill_patches(fill, same_frame, inside, tick) if fill.is_local else None
        estimates[run] = (
            _fill_tiles(fill, same_frame, inside, box, holes, tick) if filled is None else filled
        )
    if fill.joint and len(planes) == 1:
        temporal_inpaint(estimates, planes[0], near, fill.scales[0], sites)
    return estimates


def _fill_patches(fill: Fill, planes: Sequence[Pixels], sites: Array, tick: Tick) -> Floats | None:
    """Fill a patch around each cell that has sites; None if they are too many, or lie in a hole."""
    kinds = planes[0].kinds
    if len(sites) * _PATCH_COST > kinds.size * _CELL:
        return None
    rows, cols = np.divmod(sites, kinds.shape[1])
    cells, which = np.unique(rows // _CELL * kinds.shape[1] + cols // _CELL, return_inverse=True)
    is_deep = is_untrusted(patches_at(kinds, rows, cols, 2)).all(axis=(1, 2))
    if len(cells) * _PATCH_COST > kinds.size or is_deep.any():
        return None
    down, across = (at * _CELL + _CELL // 2 for at in np.divmod(cells, kinds.shape[1]))

    def cut(plane: Array) -> Array:
        """Return the patches one below the other, as if they were one plane."""
        return patches_at(plane, down, across, _RADIUS).reshape(-1, 2 * _RADIUS + 1)

    x, missing = fill.reduce([cut(p.values) for p in planes], [cut(p.kinds) for p in planes])
    filled = fill.apply(x, missing, tick).reshape(len(cells), 2 * _RADIUS + 1, -1)
    return filled[which, rows % _CELL + _MARGIN, cols % _CELL + _MARGIN]


def _fill_tiles(
    fill: Fill, planes: Sequence[Pixels], sites: Array, box: Box, holes: Depths | None, tick: Tick
) -> Floats:
    shape = planes[0].kinds.shape
    filled, wanted = np.empty(shape, np.float32), np.zeros(shape, bool)
    wanted.put(sites, True)

    def fill_tile(tile: Tile) -> None:
        tick(0)
        if not wanted[tile.outer][tile.inner].any():
            return
        cut = [plane[tile.outer] for plane in planes]
        x, missing = fill.reduce([each.values for each in cut], [each.kinds for each in cut])
        if holes is not None:  # then only the edges of the holes are left to fill
            deep, values = holes(missing[0], (tile.outer[0].start, tile.outer[1].start))
            x[0][deep], missing[0][deep] = values, False
        filled[tile.outer][tile.inner] = fill.apply(x, missing, tick)[tile.inner]

    parallel_map(fill_tile, Window(filled, box).tiles(fill.reach, fill.tile))
    return filled.take(sites)
