"""The coarser levels of a pyramid, made again from the repaired image."""

import numpy as np

from ...core._types import Array


def shrink(frame: Array, shape: tuple[int, ...], is_mask: bool) -> Array:
    """Average `frame` down to `shape`; a mask keeps its every mark."""
    small = frame
    for axis, (old, new) in enumerate(zip(frame.shape, shape, strict=True)):
        if old == new:
            continue
        starts = np.arange(new) * old // new
        sizes = np.maximum(np.diff(starts, append=old), 1)
        along = (-1,) + (1,) * (frame.ndim - axis - 1)
        total = small.take(starts, axis).astype(np.result_type(frame.dtype, np.float32))
        for step in range(1, int(sizes.max())):
            total += small.take(starts + step, axis, mode="clip") * (step < sizes).reshape(along)
        small = np.divide(total, sizes.reshape(along), out=total, casting="unsafe")
    if is_mask:
        return (small > 0) * np.uint8(255)
    return (small if frame.dtype.kind == "f" else np.rint(small)).astype(frame.dtype)
