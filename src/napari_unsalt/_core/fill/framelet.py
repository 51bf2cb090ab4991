"""The one-level stationary framelet transform `D` and its adjoint.

The frame is tight, borders included: ``synthesise(analyse(x)) == x``.
"""

from typing import Any

import numpy as np

from ..._base.types import Floats

LOW, EDGE, RIDGE = range(3)
_EDGE_TAP = 2**0.5 / 4


def _along(axis: int, part: slice | int) -> Any:
    return (..., part) + (slice(None),) * (-1 - axis)


def _split(x: Floats, axis: int) -> Floats:
    """Filter along `axis` (negative); the three bands become a new first axis."""
    ends = x[_along(axis, slice(1))], x, x[_along(axis, slice(-1, None))]
    padded = np.concatenate(ends, axis)
    before, after = padded[_along(axis, slice(-2))], padded[_along(axis, slice(2, None))]
    bands = np.empty((3, *x.shape), x.dtype)
    np.multiply(x + x - before - after, 0.25, out=bands[RIDGE])  # [-1, 2, -1] / 4
    np.multiply(after - before, _EDGE_TAP, out=bands[EDGE])  # [-1, 0, 1] sqrt(2) / 4
    np.subtract(x, bands[RIDGE], out=bands[LOW])  # [1, 2, 1] / 4
    return bands


def _merge(bands: Floats, axis: int) -> Floats:
    """Apply the adjoint of `_split`."""
    even, odd = (bands[LOW] - bands[RIDGE]) * 0.25, bands[EDGE] * _EDGE_TAP
    before, after = even - odd, even + odd
    x: Floats = (bands[LOW] + bands[RIDGE]) * 0.5
    x[_along(axis, slice(-1))] += before[_along(axis, slice(1, None))]
    x[_along(axis, slice(1, None))] += after[_along(axis, slice(-1))]
    # What was read from beyond the border goes back to the pixel that was repeated.
    x[_along(axis, 0)] += before[_along(axis, 0)]
    x[_along(axis, -1)] += after[_along(axis, -1)]
    return x


def analyse(image: Floats) -> Floats:
    """Transform the last two axes: ``(..., H, W)`` gives ``(3, 3, ..., H, W)``.

    Band ``[i, j]`` has filter `i` down the rows and filter `j` across the columns,
    each one of `LOW`, `EDGE` and `RIDGE`.
    """
    return _split(_split(image, -1), -2)


def synthesise(bands: Floats) -> Floats:
    """Apply the adjoint of `analyse`, which is also its inverse."""
    return _merge(_merge(bands, -2), -1)
