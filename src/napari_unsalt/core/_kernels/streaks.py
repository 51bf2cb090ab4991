"""A quick test, in the frames' own dtype, of where `streaks.find_streaks` should look."""

from typing import Any

import numpy as np

from .._types import Array, Floats
from .jit import kernel

_F, _U = np.float32, np.uint64
_WIDEST = 3
_SIGMAS = 2.0  # by which the mean of four pixels must step away from both sides, twice running
_WINGS = 0.4  # the most that the rows beside may rise with them, as a share of that step


def suspect_rows(frames: Any, noise: tuple[float, float, float], sensitivity: float) -> Array:
    """Return, by frame, height and top row, where `RawFrames` may have a streak."""
    values, unknown, offset, unit = frames
    count, height, width = values.shape
    found = np.zeros((count, _WIDEST, height), bool)
    # Two rows are repeated at the top and the bottom.
    scratch = np.empty((height + 4, width // 4), _F), np.zeros(width // 4 + 1, np.uint8)
    limit = _SIGMAS**2 / sensitivity
    numbers = np.array([limit * noise[0], limit * noise[1], noise[2]], _F)
    _suspect_rows(values, unknown.view(np.uint8), offset, unit, numbers, scratch, found)
    return found


@kernel
def _suspect_rows(
    values: Array, unknown: Array, offset: Any, unit: Any, noise: Floats, scratch: Any, found: Array
) -> None:
    means, hits = scratch
    count, height, _ = values.shape
    quads, read, shot, dark = means.shape[1], noise[0], noise[1], noise[2]
    for frame in range(count):
        for i in range(height + 4):
            row = min(max(i - 2, 0), height - 1)
            line, flags, out = values[frame, row], unknown[frame, row], means[i]
            for j in range(quads):
                a, b, c, d = _U(4 * j), _U(4 * j + 1), _U(4 * j + 2), _U(4 * j + 3)
                total = (_F(line[a]) + _F(line[b])) + (_F(line[c]) + _F(line[d]))
                mean = _F((total * _F(0.25) - offset) / unit)
                out[j] = _F(np.nan) if flags[a] | flags[b] | flags[c] | flags[d] else mean
        for rows in range(1, _WIDEST + 1):
            for top in range(1, height - rows):
                outer, above, first = means[top], means[top + 1], means[top + 2]
                middle, last = means[top + 2 + rows // 2], means[top + 1 + rows]
                below, beyond = means[top + 2 + rows], means[top + 3 + rows]
                for j in range(quads):
                    over = min(first[j], middle[j], last[j]) - max(above[j], below[j])
                    under = min(above[j], below[j]) - max(first[j], middle[j], last[j])
                    step, level = max(over, under), (above[j] + below[j]) * _F(0.5)
                    wings = level - (outer[j] + beyond[j]) * _F(0.5)
                    wings = wings if over > under else -wings
                    is_high = step * abs(step) > read + shot * max(level - dark, _F(0))
                    hits[j] = is_high & (wings < _F(_WINGS) * step)
                twice = np.uint8(0)
                for j in range(quads):
                    twice |= hits[j] & hits[j + 1]
                found[frame, rows - 1, top] = twice != 0
