"""Dividing the planes of an image into slabs, and what must be read for each.

The size of a slab has no effect on the result.
"""

import math
from itertools import product

from .._base.layout import Index, Part
from .._base.tiles import BLOCK, grow_range, split_range
from .._core.block import HALO, Slab, with_neighbours
from .._core.pipeline import Pipeline

_MIN_BLOCK_PIXELS = 1_100_000  # with fewer, a call of `clean_block` is mostly overhead
_SLABS = 12  # per image if possible, so that the threads finish together
_SLAB_PIXELS = 17_000_000  # bounds the memory of one slab
_AHEAD_PIXELS = 70_000_000  # bounds the memory of planes that are cleaned but not yet written
_SLICES = 8  # in a slab of a volume, which has two more on either side as helpers


def frames_per_slab(pipeline: Pipeline, block_pixels: int | None = None) -> int:
    """Return how many frames are cleaned in one call."""
    layout = pipeline.layout
    if layout.frames is None:
        return 1
    if block_pixels is None:
        block_pixels = max(math.prod(layout.shape) // _SLABS, _MIN_BLOCK_PIXELS)
    height, width = layout.plane_shape
    linked = math.prod(layout.shape[axis] for axis in layout.linked)
    interleaved = math.prod(layout.shape[a] for a in layout.other_axes if a > layout.frames)
    counts = (
        block_pixels // (linked * min(height, BLOCK) * min(width, BLOCK)),
        _SLAB_PIXELS // (linked * height * width),
        _AHEAD_PIXELS // (interleaved * height * width),
    )
    return max(min(counts), 1)


def _slab(pipeline: Pipeline, ranges: dict[int, range]) -> Slab:
    """Return the slab with these `ranges` on the axes beside the planes."""
    layout = pipeline.layout
    places = (range(1) if axis == layout.frames else ranges[axis] for axis in layout.other_axes)
    frames = range(1) if layout.frames is None else ranges[layout.frames]
    return Slab(tuple(product(*places)), frames)


def all_slabs(pipeline: Pipeline, frame_count: int) -> list[Slab]:
    """Divide the image into slabs of up to `frame_count` frames, in the order of its planes."""
    layout, lengths = pipeline.layout, dict.fromkeys(pipeline.layout.other_axes, 1)
    if pipeline.fills_jointly:
        lengths |= {axis: layout.shape[axis] for axis in layout.linked}
        if layout.depth is not None:
            lengths[layout.depth] = _SLICES
    if layout.frames is not None:
        lengths[layout.frames] = frame_count
    cuts = [split_range(range(layout.shape[axis]), n) for axis, n in lengths.items()]
    return [_slab(pipeline, dict(zip(lengths, ranges, strict=True))) for ranges in product(*cuts)]


def slab_of_plane(pipeline: Pipeline, plane: Index) -> Slab:
    """Return the smallest slab that holds a plane."""
    layout = pipeline.layout
    ranges = {a: range(p, p + 1) for a, p in zip(layout.other_axes, plane, strict=True)}
    if pipeline.fills_jointly:
        ranges |= {axis: range(layout.shape[axis]) for axis in layout.linked}
    return _slab(pipeline, ranges)


def with_helpers(pipeline: Pipeline, slab: Slab) -> Slab:
    """Return the planes in which bad pixels must be found, for a slab to be filled."""
    layout, channels, frames = pipeline.layout, list(slab.channels), slab.frames
    if pipeline.fills_jointly and layout.depth is not None:
        if layout.depth == layout.frames:
            frames = grow_range(frames, 2, layout.frame_count)
        else:
            channels += [n for c in slab.channels for n in layout.neighbours(c, [layout.depth])]
    return Slab(tuple(c for c in dict.fromkeys(channels) if not layout.is_alpha(c)), frames)


def parts_to_survey(pipeline: Pipeline, slab: Slab) -> list[Part]:
    """Return the whole frames of each channel of a slab, and of its helpers."""
    channels, frames = with_helpers(pipeline, slab)
    return [pipeline.layout.whole_frames(channel, frames) for channel in channels]


def parts_to_read(
    pipeline: Pipeline, slab: Slab, box: tuple[range, range] | None = None
) -> list[Part]:
    """Return what must be read to clean a slab: all of it, or the rows and columns of a `box`."""
    layout, (channels, frames) = pipeline.layout, with_helpers(pipeline, slab)
    if pipeline.uses_neighbours:
        frames = with_neighbours(frames, layout.frame_count)
    compared = (other for channel in channels for other in pipeline.compared_channels(channel))
    height, width = layout.plane_shape
    rows, cols = box or (range(height), range(width))
    outer = grow_range(rows, HALO, height), grow_range(cols, HALO, width)
    return [Part(channel, frames, *outer) for channel in dict.fromkeys([*channels, *compared])]
