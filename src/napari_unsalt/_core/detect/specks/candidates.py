"""Candidate pixels, and descriptions of their surroundings that ignore gain and offset.

Planes are padded with `REACH` NaNs, and a site is a flat index into the padded plane. A candidate's
*grain* is the standard deviation of its surroundings: noise and fine detail together.

The network was trained with these values, so changing any of them needs new weights.
"""

import numpy as np

from ...._base.types import Floats

REACH = 12  # pixels; the radius of the square that describes a candidate
SIGMAS = 3.27  # by which a candidate differs from five of its eight neighbours
LOCAL_SIGMAS = 3.13  # by which it differs from the local median, in units of the grain
# The sides of the four square maps in a description: values in local sigmas, values relative to the
# candidate's height, the maxima of 5 x 5 cells on that scale, and unknown pixels.
MAPS = 11, 7, 5, 5
MAP_COLUMNS = sum(side * side for side in MAPS)
VALUE, MEDIAN, GRAIN, SIGMA, GAP = range(5)  # the columns of the measurements
_BITS_OF_ONE = 0x3F800000  # 1.0 as a float32


def padded(plane: Floats) -> Floats:
    """Return `plane`, shape ``(H, W)``, as float32 within a margin of NaN."""
    out = np.full(np.add(plane.shape, 2 * REACH), np.nan, np.float32)
    out[REACH:-REACH, REACH:-REACH] = plane
    return out


def signed_log2(x: Floats) -> Floats:
    """Return ``sign(x) log2(1 + |x|)``, with the logarithm linear between powers of two."""
    bits = (1 + np.abs(x, dtype=np.float32)).view(np.int32) - np.int32(_BITS_OF_ONE)
    result: Floats = np.copysign(bits.astype(np.float32) * np.float32(2**-23), x)
    return result
