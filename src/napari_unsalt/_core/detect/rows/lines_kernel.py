"""A quick test, in the frames' own dtype, of whether `lines.find_lines` could find anything."""

from typing import Any

import numpy as np

from ...._base.types import Array, Floats, Mask
from ...compiled.jit import inlined, kernel

_F = np.float32
# As in `lines`; the last two are a little lower, to leave room for rounding.
_MAX_WIDTH, _MIN_LENGTH, _WINDOW, _STRIDE = 3, 40, 25, 5
_STRONG_STEP, _STRONG_SHARE = 1.95, 0.7
_SUSPECT_STEP = 0.4  # a little lower too
_MIN_TO_MEAN, _MIN_COLUMNS = 1.7, 8  # as in `lines`


def may_have_lines(values: Array, unknown: Array, sensitivity: float) -> Mask:
    """Tell this for each frame, given the fields of `RawFrames`."""
    found, (_, height, width) = np.zeros(len(values), bool), values.shape
    flat, flags = values.reshape(len(values), -1), unknown.reshape(len(values), -1)
    for grid in ((height, width, width, 1), (width, height, 1, width)):  # columns, then rows
        if grid[0] >= _MIN_LENGTH and grid[1] >= _MIN_COLUMNS:
            _mark_frames(flat, flags, grid, float(sensitivity), _scratch(*grid[:2]), found)
    return found


def _scratch(height: int, width: int) -> tuple[Array, ...]:
    """Return the arrays that `_mark_frames` works in: a kernel that makes them compiles slowly."""
    odd_groups = (height - 1) // (4 * _STRIDE) // 2
    rows = np.empty((4 * odd_groups, width | 16), _F)  # a power of two would thrash the cache
    rises, falls, tried = np.zeros((3, width + _MAX_WIDTH), np.uint8)
    return rows, rises, falls, tried, *np.empty((3, height), _F)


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
        left = left + abs(a - _at(plane, i + 1, col))
        right = right + abs(b - _at(plane, i + 1, col + 1))
    min_step = _F(_SUSPECT_STEP) * _fmin(left, right)
    return int(lowest > min_step) - int(highest < -min_step)


@inlined
def _read_odd_groups(plane: Any, width: int, rows: Floats) -> None:
    """Copy the four rows of every odd group, in the order in which they lie in memory."""
    if plane[3] == 1:
        for k in range(len(rows)):
            row = (k + k // 4 * 4 + 4) * _STRIDE
            for j in range(width):
                rows[k, j] = _at((plane[0], plane[1], plane[2], 1), row, j)
    else:
        for j in range(width):
            for k in range(len(rows)):
                rows[k, j] = _at(plane, (k + k // 4 * 4 + 4) * _STRIDE, j)


@kernel
def _mark_frames(
    values: Array, unknown: Array, grid: Any, sensitivity: float, scratch: Any, found: Mask
) -> None:
    height, width, down, across = grid
    rows, rises, falls, tried, steps, along, votes = scratch  # `tried` has a bit for each width
    groups = (height - 1) // (4 * _STRIDE)
    for frame in range(len(values)):
        if found[frame]:
            continue
        plane = values[frame], unknown[frame], down, across
        for j in range(width):
            tried[j] = 0
        # A line shows in two consecutive groups, one of which is odd. Signs alone rule out most.
        _read_odd_groups(plane, width, rows)
        for group in range(1, groups, 2):
            for j in range(width - 1):
                rises[j] = falls[j] = 1
            for k in range(group // 2 * 4, group // 2 * 4 + 4):
                for j in range(width - 1):
                    rises[j] &= not rows[k, j + 1] <= rows[k, j]
                    falls[j] &= not rows[k, j + 1] >= rows[k, j]
            for j in range(width - 1):
                up = rises[j] & (falls[j + 1] | falls[j + 2] | falls[j + 3])
                if not (up | (falls[j] & (rises[j + 1] | rises[j + 2] | rises[j + 3]))):
                    continue
                sign = _edge(plane, group, j)
                for line_width in range(1, min(_MAX_WIDTH + 1, width - 1 - j) if sign else 0):
                    if tried[j] >> line_width & 1 or _edge(plane, group, j + line_width) != -sign:
                        continue
                    for other in range(group - 1, min(group + 2, groups), 2):
                        if _edge(plane, other, j) * _edge(plane, other, j + line_width) == -1:
                            tried[j] |= 1 << line_width
                    if tried[j] >> line_width & 1:
                        found[frame] |= _is_strong(
                            plane, j, line_width, sensitivity, (steps, along, votes)
                        )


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
def _is_strong(plane: Any, left: int, line_width: int, sensitivity: float, scratch: Any) -> bool:
    """Tell whether the columns right of `left` step away from both sides for long enough."""
    steps, along, votes = scratch
    height, right = len(steps), left + line_width + 1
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
        is_strong = steps[i] * sensitivity > _STRONG_STEP * _MIN_TO_MEAN * total / _WINDOW
        votes[i] = 0 if np.isnan(steps[i]) else is_strong - _STRONG_SHARE
    strong = 0
    for i in range(height):
        total = 0.0
        for k in range(i - _WINDOW // 2, i + _WINDOW // 2 + 1):
            total += votes[np.uint64(_mirrored(k, height))]
        strong += total > 0
    return strong >= _MIN_LENGTH - _WINDOW // 2
