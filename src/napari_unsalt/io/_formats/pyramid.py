"""The coarser levels of a pyramid: making them, and carrying repairs into them."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from ..._base.types import Array, Mask
from ..._run.source import is_among

_AVERAGE, _FIRST, _MIDDLE = None, 0.0, 0.5  # what of each bin a level may hold, along one axis
_WINDOW = 8  # pixels to each side of a repair, from which that is told


def starts_of(old: int, new: int) -> Array:
    """Return where each pixel of a level starts in the finer one, and where the last one ends."""
    factor = max(round(old / new), 1)
    if new in (old // factor, -(-old // factor)):  # whole bins, with the rest kept or dropped
        return np.minimum(np.arange(new + 1) * factor, old)
    return np.arange(new + 1) * old // new


def shrink(frame: Array, shape: tuple[int, ...], is_mask: bool) -> Array:
    """Average `frame` down to `shape`; a mask keeps its every mark."""
    edges = list(map(starts_of, frame.shape, shape))
    for axis_edges, length in zip(edges, frame.shape, strict=True):
        axis_edges[-1] = length if is_mask else axis_edges[-1]
    return shrink_at(frame, edges, is_mask)


def shrink_at(frame: Array, edges: Sequence[Array], is_mask: bool) -> Array:
    """Average `frame` between the `edges` along each axis."""
    small = frame
    for axis, axis_edges in enumerate(edges):
        if len(axis_edges) - 1 == frame.shape[axis]:
            continue
        starts, sizes = axis_edges[:-1], np.maximum(np.diff(axis_edges), 1)
        along = (-1,) + (1,) * (frame.ndim - axis - 1)
        total = small.take(starts, axis).astype(np.result_type(frame.dtype, np.float32))
        for step in range(1, int(sizes.max())):
            more = small.take(starts + step, axis, mode="clip")
            np.add(total, more, out=total, where=(step < sizes).reshape(along))
        small = np.divide(total, sizes.reshape(along), out=total, casting="unsafe")
    if is_mask:
        return (small > 0) * np.uint8(255)
    return (small if frame.dtype.kind == "f" or small is frame else np.rint(small)).astype(
        frame.dtype
    )


def _downsampled(finer: Array, edges: Sequence[Array], picks: Sequence[float | None]) -> Array:
    edges = list(edges)
    for axis, pick in enumerate(picks):
        if pick is not _AVERAGE:
            places = edges[axis][:-1] + (pick * np.diff(edges[axis])).astype(int)
            finer, edges[axis] = finer.take(places, axis), np.arange(len(places) + 1)
    return shrink_at(finer, edges, False)


def bins_of(edges: Sequence[Array], box: Sequence[slice]) -> tuple[tuple[slice, ...], list[Array]]:
    """Return the part of the finer level that a `box` is made from, and the edges within that."""
    inner = [along[part.start : part.stop + 1] for along, part in zip(edges, box, strict=True)]
    source = tuple(slice(int(along[0]), int(max(along[-1], along[-2] + 1))) for along in inner)
    return source, [along - along[0] for along in inner]


def _downsampling_method(
    level: Array, finer: Array, edges: Sequence[Array], stale: Mask, unaffected: Mask
) -> tuple[float | None, ...]:
    """Tell from pixels near a `stale` one whether each axis was averaged or subsampled."""
    centre = np.unravel_index(stale.argmax(), stale.shape)
    sides = zip(centre, level.shape, strict=True)
    window = tuple(slice(max(k - _WINDOW, 0), min(k + _WINDOW, n)) for k, n in sides)
    source, inner = bins_of(edges, window)

    def misfit(picks: tuple[float | None, ...]) -> float:
        errors = _downsampled(finer[source], inner, picks).astype(float) - level[window]
        return float(np.nansum(np.abs(errors[unaffected[window]])))

    is_binned = (np.diff(along).max() > 1 for along in edges)
    choices = [(_AVERAGE, _FIRST, _MIDDLE) if binned else (_AVERAGE,) for binned in is_binned]
    with np.errstate(invalid="ignore", over="ignore"):
        return min(product(*choices), key=misfit)


def refreshed(
    level: Array, finer: Array, edges: Sequence[Array], stale: Mask, no_data: Sequence[float] = ()
) -> Array:
    """Return `level` with its `stale` pixels made again from the `finer` one, as the rest were.

    A value of `no_data` stays in the level, and takes no part in a mean.
    """
    if not no_data:
        picks = _downsampling_method(level, finer, edges, stale, ~stale)
        return np.where(stale, _downsampled(finer, edges, picks), level)
    is_valid = ~is_among(finer, no_data)
    has_no_gap = shrink_at(~is_valid, edges, True) == 0
    picks = _downsampling_method(level, finer, edges, stale, ~stale & has_no_gap)
    sums = _downsampled(np.where(is_valid, finer, 0).astype(float), edges, picks)
    shares = _downsampled(is_valid.astype(float), edges, picks)
    stale = stale & (shares > 0) & ~is_among(level, no_data)
    means, level = sums[stale] / shares[stale], level.copy()
    level[stale] = means if level.dtype.kind == "f" else np.rint(means)
    return level


def covering(places: Sequence[Array], edges: Sequence[Array]) -> Array:
    """Return the flat places of a level's pixels that cover some `places` of the finer one."""
    shape = [len(along) - 1 for along in edges]
    bins = np.array(
        [np.searchsorted(e, p, "right") - 1 for e, p in zip(edges, places, strict=True)]
    )
    is_inside = (np.transpose(bins) < shape).all(axis=1)  # an odd last row may have been dropped
    return np.unique(np.ravel_multi_index(tuple(bins[:, is_inside]), shape))
