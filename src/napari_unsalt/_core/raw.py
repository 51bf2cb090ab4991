"""Frames in their own dtype. Only the pixels that are needed are converted to float32."""

from typing import NamedTuple

import numpy as np

from .._base.types import Array, Floats
from . import raw_kernel as compiled


def for_kernels(array: Array) -> Array:
    """Return an array as it is if it is contiguous, aligned and writable, and else a copy.

    For any other, numba would compile a kernel again.
    """
    return array if array.flags.carray else array.copy()


class RawFrames(NamedTuple):
    """``(values - offset) / unit``, and NaN where `unknown`. A site is a flat index into it.

    The kernels are compiled for each dtype that they meet, so make these with `of`.
    """

    values: Array  # (frames, H, W)
    unknown: Array  # uint8; any value but 0 counts
    offset: np.floating  # the arithmetic has the precision of these two
    unit: np.floating

    @classmethod
    def of(cls, values: Array, unknown: Array, offset: float = 0, unit: float = 1) -> "RawFrames":
        """Take `values` of native 8- or 16-bit integers or float32, and bytes or booleans."""
        precision = np.float64 if values.dtype.kind == "f" else np.float32
        flags = for_kernels(unknown).view(np.uint8)
        return cls(for_kernels(values), flags, precision(offset), precision(unit))

    @classmethod
    def of_plane(cls, plane: Floats) -> "RawFrames":
        """Take one plane that is already on its scale, with NaN where it is unknown."""
        return cls.of(plane.astype(np.float32, copy=False)[None], np.isnan(plane)[None])

    def patches(self, sites: Array, radius: int) -> Floats:
        """Return the square around each site, with NaN beyond its frame."""
        return compiled.patches(*self, sites, radius)
