"""Cleaning one block with models that are already fitted: detect, verify, inpaint."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.special import erf

from .._base.findings import Kind, is_repaired
from .._base.layout import Index
from .._base.scale import Scale
from .._base.threads import Tick, parallel_map
from .._base.tiles import Box, Tile, Window
from ..core._types import Array
from ..core.inpainting.holes import depths
from .block import Block, nearest_frames
from .borrow import Frame, borrow
from .detect import Pixels
from .fill import Fill
from .fit import FittedFrames
from .frames import across_frames
from .pipeline import Pipeline
from .repairs import Repairs

# These are not judged pixel by pixel.
_CERTAIN = Kind.GIVEN, Kind.MAPPED, Kind.NON_FINITE, Kind.LINE


def clean_block(
    pipeline: Pipeline, block: Block, fits: Sequence[FittedFrames], tick: Tick
) -> list[Repairs]:
    """Return the repairs of one block of the fixed grid."""

    def find(fitted: FittedFrames) -> Pixels:
        tick(0)
        return verify(pipeline, block, fitted, detect(block, fitted))

    found = parallel_map(find, fits)
    planes = {
        pipeline.layout.at_frame(fitted.channel, int(fitted.frames[0])): pixels[0]
        for fitted, pixels in zip(fits, found, strict=True)
    }

    def repair(pair: tuple[FittedFrames, Pixels]) -> Repairs:
        fitted, pixels = pair
        kinds = pixels.kinds[:, *block.inner]
        sites = np.flatnonzero(is_repaired(kinds) | (kinds == Kind.DOUBTFUL.value))
        kinds, old = kinds.take(sites), pixels.values[:, *block.inner].take(sites)
        new, confidence = old, pixels.confidence[:, *block.inner].take(sites)
        confidence[np.isin(kinds, _CERTAIN)] = 1
        if fitted.model.filler and fitted.model.noise:
            new = inpaint(pipeline, block, fitted, pixels[0], planes, tick).take(sites)
            rest = (confidence == 0) & is_repaired(kinds)
            with np.errstate(all="ignore"):
                sigmas = np.abs(old[rest] - new[rest].astype(float))
                sigmas /= fitted.model.noise.sigma(new[rest])
            confidence[rest] = erf(np.nan_to_num(sigmas.astype(float)) / 2**0.5)
        tick(len(fitted.frames) * len(block.rows) * len(block.cols))
        place = fitted.channel, fitted.frames, block.rows, block.cols, sites.astype(np.int32)
        return Repairs(*place, old, new, kinds, confidence, fitted.model.filler, fitted.is_skipped)

    return parallel_map(repair, [p for p in zip(fits, found, strict=True) if not p[0].is_helper])


def detect(block: Block, fitted: FittedFrames) -> Pixels:
    """Find what each frame shows by itself."""
    frames = block.channels[fitted.channel]
    pixels = Pixels.of(*frames.pick(fitted.frames))
    if fitted.is_skipped:
        pixels.kinds[:] = Kind.STRANDED
    elif fitted.judged is not None:
        rows, cols = frames.part.rows, frames.part.cols
        box = np.s_[rows.start : rows.stop, cols.start : cols.stop]
        pixels.kinds[0], pixels.confidence[0] = (
            fitted.judged.kinds[box],
            fitted.judged.confidence[box],
        )
    else:
        fitted.model.chain.apply(pixels)
    return pixels


def _neighbours(pipeline: Pipeline, block: Block, fitted: FittedFrames) -> list[Frame]:
    frames = block.channels[fitted.channel]
    near = nearest_frames(fitted.frames, pipeline.layout.frame_count)[0] - frames.part.frames.start
    return [
        Frame(frames.values[k], None if frames.marks is None else frames.marks[k]) for k in near
    ]


def verify(pipeline: Pipeline, block: Block, fitted: FittedFrames, pixels: Pixels) -> Pixels:
    """Add the evidence of the other frames."""
    if not pipeline.compares_frames or fitted.is_skipped:
        return pixels
    kinds, before = pixels.kinds[0], pixels.kinds.copy()
    near = [frame.values for frame in _neighbours(pipeline, block, fitted)[:2]]
    across_frames(kinds, pixels.values[0], near, fitted.model.hits)
    if (fixed := fitted.model.fixed) is not None:
        rows, cols = fixed.rows - block.origin[0], fixed.cols - block.origin[1]
        inside = (rows >= 0) & (rows < len(kinds)) & (cols >= 0) & (cols < kinds.shape[1])
        rows, cols = rows[inside], cols[inside]
        free = np.isin(kinds[rows, cols], (Kind.GOOD, Kind.DOUBTFUL))
        kinds[rows[free], cols[free]] = fixed.kinds[inside][free]
    pixels.confidence[before != pixels.kinds] = 0
    return pixels


def inpaint(
    pipeline: Pipeline,
    block: Block,
    fitted: FittedFrames,
    pixels: Pixels,
    planes: Mapping[Index, Pixels],
    tick: Tick,
) -> Array:
    """Return a repaired copy of a frame's block."""
    filler, low, high = fitted.model.filler, float(fitted.low[0]), float(fitted.high[0])
    assert filler is not None
    used, out = [pixels, *(planes[p] for p in filler.helpers)], pixels.values[block.inner].copy()
    others = _neighbours(pipeline, block, fitted) if pipeline.fills_jointly else []

    def repair_colour(tile: Tile, colour: Box, fill: Fill) -> None:
        wanted = np.zeros(pixels.values[tile.outer].shape, bool)
        wanted[tile.inner] = is_repaired(pixels.kinds[tile.outer][tile.inner])
        if not len(sites := np.flatnonzero(wanted[colour])):
            return
        cut = [each[tile.outer][colour] for each in used[: len(fill.scales)]]
        x, missing = fill.reduce([each.values for each in cut], [each.kinds for each in cut])
        if fitted.holes is not None:
            start = block.origin[0] + tile.outer[0].start, block.origin[1] + tile.outer[1].start
            deep, values = depths(missing[0], fitted.holes, start)
            values = Scale.spanning(low, high).restore(values, low, high, np.dtype(float))
            x[0][deep], missing[0][deep] = fill.scales[0].reduce(values), False
        filled = fill.apply(x, missing, tick)
        near = [other.cut(tile.outer).cut(colour) for other in others if len(cut) == 1]
        borrow(filled, cut[0].values, cut[0].kinds, near, fill.scales[0], sites)
        repaired = fill.scales[0].restore(filled.take(sites), low, high, out.dtype)
        out[tile.target][colour].put(np.flatnonzero(wanted[tile.inner][colour]), repaired)

    def repair_tile(tile: Tile) -> None:
        for colour, fill in zip(filler.colours, filler.fills, strict=True):
            repair_colour(tile, colour, fill)

    window = Window(pixels.values, block.inner)
    parallel_map(repair_tile, window.tiles(filler.reach, filler.fills[0].tile))
    return out
