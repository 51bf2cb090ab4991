"""A quick test, in the frames' own dtype, of where `streaks.find_streaks` should look."""

from typing import Any

import numpy as np

from ...._base.types import Array, Floats, Mask
from ...compiled.jit import inlined, kernel

# Unless a comment derives them, these values were tuned on the benchmark images.
_F, _U = np.float32, np.uint64
_MAX_ROWS = 3  # in one streak
_SIGMAS = 2.0  # by which two consecutive means of four pixels must differ from the row above
_MIN_BEYOND = 0.35  # the share of that step by which three pixels in four exceed both sides
# For one row and for several: how many pixels are tested, and the largest wings, as a share of the
# step. Horizontal fibres come close to the lenient limits.
_LENIENT, _STRICT = np.array([[[8, 0.4], [8, 0.4]], [[8, 0.25], [16, 0.15]]])


def suspect_rows(
    frames: Any,
    is_unknown: Mask,
    noise: tuple[float, float, float],
    sensitivity: float,
    expected: bool,
) -> Array:
    """Return, by frame, height and top row, where `RawFrames` may have a streak.

    `is_unknown` tells for each of the 256 flag values whether such a pixel is ignored.
    """
    values, flags, offset, unit = frames
    found, quads = np.zeros((len(values), _MAX_ROWS, values.shape[1]), bool), values.shape[2] // 4
    limit = _SIGMAS**2 / sensitivity
    numbers = np.array([limit * noise[0], limit * noise[1], noise[2], offset, 1 / unit], float)
    scratch = np.zeros((2, quads), _F), np.zeros(quads + 1, np.uint8)
    rules = is_unknown, _LENIENT if expected else _STRICT
    _suspect_rows(values, flags, rules, numbers.clip(-3e38, 3e38).astype(_F), scratch, found)
    return found


@kernel
def _suspect_rows(
    values: Array, flags: Array, rules: Any, numbers: Floats, scratch: Any, found: Array
) -> None:
    means, hits = scratch
    (count, height, _), quads = values.shape, means.shape[1]
    read, shot, dark, offset, gain = numbers[0], numbers[1], numbers[2], numbers[3], numbers[4]
    for frame in range(count):
        for top in range(height - 1):
            line, here, above = values[frame, top], means[top & 1], means[1 - (top & 1)]
            for j in range(quads):
                a, b, c, d = _U(4 * j), _U(4 * j + 1), _U(4 * j + 2), _U(4 * j + 3)
                total = (_F(line[a]) + _F(line[b])) + (_F(line[c]) + _F(line[d]))
                here[j] = (total * _F(0.25) - offset) * gain
            has_adjacent_hits = np.uint8(0)
            for j in range(quads):
                step = here[j] - above[j]
                hits[j] = step * step > read + shot * max(above[j] - dark, _F(0))
            for j in range(quads):
                has_adjacent_hits |= hits[j] & hits[j + 1]
            for j in range(quads if has_adjacent_hits and top else 0):
                if not hits[j] & hits[j + 1]:
                    continue
                per_step = 2 * gain / (here[j] + here[j + 1] - above[j] - above[j + 1])
                for rows in range(1, min(_MAX_ROWS + 1, height - top)):
                    box = top, rows, 4 * j
                    if _is_thin(values[frame], flags[frame], rules, box, per_step):
                        found[frame, rows - 1, top] = True


@inlined
def _is_thin(plane: Array, flags: Array, rules: Any, box: Any, per_step: float) -> bool:
    """Tell whether some pixels of some rows step back again below, and have no wings."""
    (top, rows, left), (is_unknown, limits) = box, rules
    length, max_wings = int(limits[min(rows - 1, 1), 0]), limits[min(rows - 1, 1), 1]
    outer, beyond = max(top - 2, 0), min(top + rows + 1, len(plane) - 1)
    count, wings = 0, _F(0)
    if left + length > plane.shape[1]:
        return False
    for col in range(left, left + length):
        above, below = _F(plane[top - 1, col]) * per_step, _F(plane[top + rows, col]) * per_step
        lowest = min(_F(plane[top, col]) * per_step, _F(plane[top + rows - 1, col]) * per_step)
        if lowest - max(above, below) > _MIN_BEYOND and not is_unknown[flags[top, col]]:
            count += 1
            wings += above + below - (_F(plane[outer, col]) + _F(plane[beyond, col])) * per_step
        elif col - left - count >= length // 4:
            return False
    return bool(abs(wings) < 2 * max_wings * count)
