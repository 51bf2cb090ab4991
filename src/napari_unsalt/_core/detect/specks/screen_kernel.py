"""The screen: which pixels of `RawFrames` stand out enough to be candidates."""

from typing import Any

import numpy as np

from ...._base.types import Array, Floats
from ...compiled.jit import inlined, kernel

_F, _U = np.float32, np.uint64
# The bins of `gate`, which explains them.
_MIXED_BINS, _HEIGHT_BINS, _SHARPNESS_BINS = 4, 14, 8
_FIRST_MIXED_OCTAVE, _FIRST_HEIGHT_OCTAVE = 3, 2  # log2 of the squares of 2.8 and 2 sigmas
_MAX_VALUE = 1e7  # scaled values are clipped here, as in `Scale.reduce`


def screen(
    frames: Any, noise: tuple[float, float, float], sigmas: float, lines: range | None = None
) -> tuple[Array, Array]:
    """Return the sites that lie `sigmas` above or below five neighbours, and their gate's bins.

    The noise is taken at the neighbours' level. An unknown neighbour counts as either lower or
    higher. `lines` limits it to some rows of each frame.
    """
    values, unknown, offset, unit = frames
    lines = range(values.shape[1]) if lines is None else lines
    size = len(values) * len(lines) * values.shape[2]
    sites, bins = np.empty(size, np.intp), np.empty(size, np.int16)
    # A ring buffer of eight rows holds the last five, each with a margin of two.
    rows = np.full((8, values.shape[2] + 4), np.nan, _F)
    marks = np.zeros((values.shape[2] + 7) // 8 * 8, np.uint8)
    scratch = rows, marks, marks.view(_U), *np.empty((2, len(marks) + 8), np.int32)
    numbers, span = np.array([*noise, sigmas], _F), (lines.start, lines.stop)
    count = _screen(values, unknown, offset, unit, numbers, span, scratch, sites, bins)
    return sites[:count].copy(), bins[:count].copy()


@kernel
def _screen(
    values: Array,
    unknown: Array,
    offset: Any,
    unit: Any,
    numbers: Floats,
    span: tuple[int, int],
    scratch: tuple[Array, ...],
    sites: Array,
    bins: Array,
) -> int:
    frames, height, width = values.shape
    read, shot, dark, sigmas = numbers[0], numbers[1], numbers[2], numbers[3]
    (rows, marks, words, found, busy), count = scratch, 0
    for frame in range(frames):
        for i in range(span[0] - 4, span[1]):
            new = (i + 2) & 7
            if 0 <= i + 2 < height:
                for j in range(width):
                    value, flag = values[frame, i + 2, j], unknown[frame, i + 2, j]
                    rows[new, j + 2] = _reduced(value, flag, offset, unit)
            else:
                for j in range(width):
                    rows[new, j + 2] = np.nan
            if i < span[0]:
                continue
            a, b, c = _U((i - 1) & 7), _U(i & 7), _U((i + 1) & 7)
            for j in range(width):
                ring = _ring(rows, a, b, c, j)
                marks[j] = _stands_out(rows[b, j + 2], ring, read, shot, dark, sigmas)
            # List the marks, skipping empty words of eight, without branches that could be
            # mispredicted.
            listed = in_row = 0
            for word in range(len(words)):
                busy[_U(listed)] = 8 * word
                listed += words[word] != 0
            for k in range(listed):
                for step in range(8):
                    found[_U(in_row)] = busy[k] + step
                    in_row += marks[_U(busy[k] + step)]
            for k in range(in_row):
                j, middle = found[k], _U(found[k] + 2)
                ends = (
                    rows[b, _U(j)],
                    rows[b, _U(j + 4)],
                    rows[(i - 2) & 7, middle],
                    rows[new, middle],
                )
                sites[count] = (frame * height + i) * width + j
                bins[count] = _bin(rows[b, middle], _ring(rows, a, b, c, j), ends, read, shot, dark)
                count += 1
    return count


@inlined
def _stands_out(value: Any, ring: Any, read: Any, shot: Any, dark: Any, k: Any) -> Any:
    """Tell whether a value lies `k` sigmas above or below five of the eight in its `ring`."""
    # The limits solve (value - level)**2 = k**2 * variance(level) for the neighbours' level.
    shot_term, read_limit = k * k * shot * _F(0.5), k * np.sqrt(read)
    root = np.sqrt(max(shot_term * shot_term + k * k * (read + shot * (value - dark)), _F(0)))
    low = value - max(root - shot_term, read_limit)
    high = value + (root + shot_term if value + read_limit > dark else read_limit)
    not_below = not_above = np.int32(0)  # in 32 bits, so that it vectorises with the floats
    for neighbour in ring:
        not_below = np.int32(not_below + np.int32(neighbour > low))
        not_above = np.int32(not_above + np.int32(neighbour < high))
    return (min(not_below, not_above) < 4) & (value == value)


@inlined
def _ring(rows: Floats, a: Any, b: Any, c: Any, col: int) -> Any:
    left, middle, right = _U(col + 1), _U(col + 2), _U(col + 3)
    above = rows[a, left], rows[a, middle], rows[a, right]
    below = rows[c, left], rows[c, middle], rows[c, right]
    return above[0], above[1], above[2], rows[b, left], rows[b, right], below[0], below[1], below[2]


@inlined
def _bin(value: Any, ring: Any, ends: Any, read: Any, shot: Any, dark: Any) -> Any:
    """Return a candidate's bin at the gate. `ends` are the pixels two steps away on each axis."""

    def or_zero(v: Any) -> Any:
        return v if v == v else _F(0)

    a, b, c, d, e, f, g, h = ring
    total = ((or_zero(a) + or_zero(b)) + (or_zero(c) + or_zero(d))) + (
        (or_zero(e) + or_zero(f)) + (or_zero(g) + or_zero(h))
    )
    known = (a == a) + (b == b) + (c == c) + (d == d) + (e == e) + (f == f) + (g == g) + (h == h)
    mean = total / _F(known) if known else value
    has_unknown = (known < 8) | np.isnan(ends[0] + ends[1] + ends[2] + ends[3])

    def or_mean(v: Any) -> Any:
        return v if v == v else mean

    left, right, up, down = or_mean(ring[3]), or_mean(ring[4]), or_mean(ring[1]), or_mean(ring[6])
    p, q, r, s = or_mean(ends[0]), or_mean(ends[1]), or_mean(ends[2]), or_mean(ends[3])
    across = abs(_F(6) * value - _F(4) * (left + right) + (p + q))
    along = abs(_F(6) * value - _F(4) * (up + down) + (r + s))
    span = max(value, left, right, up, down, p, q, r, s) - min(
        value, left, right, up, down, p, q, r, s
    )
    sharpness = max(across, along) / (span + _F(1e-20))
    corners = (or_mean(ring[0]) + or_mean(ring[2])) + (or_mean(ring[5]) + or_mean(ring[7]))
    mixed_derivative = value - _F(0.5) * ((left + right) + (up + down)) + _F(0.25) * corners
    variance = read + shot * max(mean - dark, _F(0))
    index = 2 * has_unknown + (value >= mean)
    index = index * _MIXED_BINS + _octave(
        mixed_derivative * mixed_derivative / variance, _FIRST_MIXED_OCTAVE, _MIXED_BINS
    )
    index = index * _HEIGHT_BINS + _octave(
        (value - mean) * (value - mean) / variance, _FIRST_HEIGHT_OCTAVE, _HEIGHT_BINS
    )
    return index * _SHARPNESS_BINS + (
        int(sharpness) if sharpness < _SHARPNESS_BINS else _SHARPNESS_BINS - 1
    )


@inlined
def _octave(x: Any, first: int, count: int) -> Any:
    """Return the whole part of ``log2(x) - first``, from 0 to ``count - 1``."""
    exponent = (np.int32(_F(x).view(np.int32)) >> 23 & 255) - 127  # from the bits of a float32
    return min(max(exponent - first, 0), count - 1)


@inlined
def _reduced(value: Any, is_unknown: Any, offset: Any, unit: Any) -> Any:
    x = min(max(_F((_F(value) - offset) / unit), _F(-_MAX_VALUE)), _F(_MAX_VALUE))
    return _F(np.nan) if is_unknown else x
