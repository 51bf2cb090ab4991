"""A quick test, in the frames' own dtype, of whether `lines.find_lines` could find anything."""

from typing import Any

import numpy as np

from .._types import Array, Floats, Mask
from .jit import inlined, kernel

_F = np.float32
# As in `detection.lines`; the last two are a little lower, to leave room for rounding.
_WIDEST, _SHORTEST, _WINDOW, _STRIDE = 3, 40, 25, 5
_STRONG, _STRONG_SHARE = 1.95, 0.7


def may_have_lines(values: Array, unknown: Array, sensitivity: float) -> Mask:
    """Tell this for each frame, given the fields of `RawFrames`."""
    found, (_, height, width) = np.zeros(len(values), bool), values.shape
    flat, flags = values.reshape(len(values), -1), unknown.reshape(len(values), -1)
    for grid in ((height, width, width, 1), (width, height, 1, width)):  # columns, then rows
        if grid[0] >= _SHORTEST and grid[1] >= 8:
            _mark_frames(flat, flags, grid, float(sensitivity), found)
    return found


@inlined
def _at(plane: Any, row: int, col: int) -> Any:
    """Read a `plane`: its flat values and flags, and the strides of its rows and columns."""
    at = np.uint64(row * plane[2] + col * plane[3])
    return _F(np.nan) if plane[1][at] else _F(plane[0][at])


@kernel
def _edge(plane: Any, group: int, col: int) -> int:
    """Tell whether a column steps up (1) or down (-1) to the next, in all four rows of a group."""
    lowest = highest = _F(np.nan)
    left = right = _F(0)
    for i in range(4 * _STRIDE * group, 4 * _STRIDE * (group + 1), _STRIDE):
        a, b = _at(plane, i, col), _at(plane, i, col + 1)
        lowest, highest = _fmin(lowest, b - a), _fmax(highest, b - a)
        left, right = (
            left + abs(a - _at(plane, i + 1, col)),
            right + abs(b - _at(plane, i + 1, col + 1)),
        )
    least = _F(0.4) * _fmin(left, right)
    return int(lowest > least) - int(highest < -least)


@kernel
def _read_odd_groups(plane: Any, width: int, rows: Floats) -> None:
    """Copy the four rows of every odd group, in the order in which they lie in memory."""
    if plane[3] == 1:
        for k in range(len(rows)):
            for j in range(width):
                rows[k, j] = _at((plane[0], plane[1], plane[2], 1), (k + k // 4 * 4 + 4) * _STRIDE, j)
    else:
        for j in range(width):
            for k in range(len(rows)):
                rows[k, j] = _at(plane, (k + k // 4 * 4 + 4) * _STRIDE, j)


@kernel
def _mark_frames(values: Array, unknown: Array, grid: Any, sensitivity: float, found: Mask) -> None:
    height, width, down, across = grid
    groups, scratch = (height - 1) // (4 * _STRIDE), np.empty((3, height), _F)
    tried = np.zeros((_WIDEST, width), np.bool_)
    rises, falls = np.zeros(width + _WIDEST, np.bool_), np.zeros(width + _WIDEST, np.bool_)
    rows = np.empty((groups // 2 * 4, width | 16), _F)  # a power of two would thrash the cache
    for frame in range(len(values)):
        if found[frame]:
            continue
        plane = values[frame], unknown[frame], down, across
        tried[:] = False
        # A line shows in two groups running, one of which is odd. Its signs alone rule out most.
        _read_odd_groups(plane, width, rows)
        for group in range(1, groups, 2):
            rises[: width - 1], falls[: width - 1] = True, True
            for k in range(group // 2 * 4, group // 2 * 4 + 4):
                row = rows[k]
                for j in range(width - 1):
                    rises[j] &= not row[j + 1] <= row[j]
                    falls[j] &= not row[j + 1] >= row[j]
            for j in range(width - 1):
                up = rises[j] & (falls[j + 1] | falls[j + 2] | falls[j + 3])
                if not (up | (falls[j] & (rises[j + 1] | rises[j + 2] | rises[j + 3]))):
                    continue
                sign = _edge(plane, group, j)
                for wide in range(1, min(_WIDEST + 1, width - 1 - j) if sign else 0):
                    if tried[wide - 1, j] or _edge(plane, group, j + wide) != -sign:
                        continue
                    for other in range(group - 1, min(group + 2, groups), 2):
                        if _edge(plane, other, j) * _edge(plane, other, j + wide) == -1:
                            tried[wide - 1, j] = True
                    if tried[wide - 1, j]:
                        found[frame] |= _is_strong(plane, j, wide, sensitivity, scratch)


@inlined
def _fmin(a: Any, b: Any) -> Any:
    return a if (a < b) | (b != b) else b


@inlined
def _fmax(a: Any, b: Any) -> Any:
    return a if (a > b) | (b != b) else b


@inlined
def _mirrored(row: int, height: int) -> int:
    return -1 - row if row < 0 else min(row, 2 * height - 1 - row)


@kernel
def _is_strong(plane: Any, left: int, wide: int, sensitivity: float, scratch: Floats) -> bool:
    """Tell whether the columns right of `left` step away from both sides for long enough."""
    height, right = scratch.shape[1], left + wide + 1
    steps, along, votes = scratch[0], scratch[1], scratch[2]
    for i in range(height):
        below = i + 1 if i + 1 < height else i - 1
        a, b = _at(plane, i, left), _at(plane, i, right)
        rough = _fmin(abs(a - _at(plane, below, left)), abs(b - _at(plane, below, right)))
        low = high = _F(np.nan)
        for j in range(left + 1, right):
            low, high = _fmin(low, _at(plane, i, j)), _fmax(high, _at(plane, i, j))
        steps[i], along[i] = _fmax(low - _fmax(a, b), _fmin(a, b) - high), _fmax(rough, _F(0))
    for i in range(height):
        total = 0.0
        for k in range(i - _WINDOW // 2, i + _WINDOW // 2 + 1):
            total += along[np.uint64(_mirrored(k, height))]
        is_strong = steps[i] * sensitivity > _STRONG * 1.7 * total / _WINDOW
        votes[i] = 0 if np.isnan(steps[i]) else is_strong - _STRONG_SHARE
    strong = 0
    for i in range(height):
        total = 0.0
        for k in range(i - _WINDOW // 2, i + _WINDOW // 2 + 1):
            total += votes[np.uint64(_mirrored(k, height))]
        strong += total > 0
    return strong >= _SHORTEST - _WINDOW // 2
