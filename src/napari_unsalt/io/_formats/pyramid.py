"""The coarser levels of a pyramid, made again from the repaired image."""

from collections.abc import Sequence

import numpy as np

from ...core._types import Array


def starts_of(old: int, new: int) -> Array:
    """Return where each pixel of a level starts in the finer one, and where the last one ends."""
    factor = max(round(old / new), 1)
    if new in (old // factor, -(-old // factor)):  # whole bins, with the rest kept or dropped
        return np.minimum(np.arange(new + 1) * factor, old)
    return np.arange(new + 1) * old // new


def shrink(frame: Array, shape: tuple[int, ...], is_mask: bool) -> Array:
    """Average `frame` down to `shape`; a mask keeps its every mark."""
    edges = list(map(starts_of, frame.shape, shape))
    for own, length in zip(edges, frame.shape, strict=True):
        own[-1] = length if is_mask else own[-1]
    return shrink_at(frame, edges, is_mask)


def shrink_at(frame: Array, edges: Sequence[Array], is_mask: bool) -> Array:
    """Average `frame` between the `edges` along each axis."""
    small = frame
    for axis, own in enumerate(edges):
        if len(own) - 1 == frame.shape[axis]:
            continue
        starts, sizes = own[:-1], np.maximum(np.diff(own), 1)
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
