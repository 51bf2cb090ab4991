"""The compiled parts of `predictor`. Patches are rows of 25, with NaN where unknown."""

from typing import Any

import numpy as np

from ..._base.types import Array, Floats
from ..compiled.jit import inlined, kernel

_F = np.float32
_SIZE, _CENTRE, _DIRECTIONS = 25, 12, 4
_PADDED_SIZE = 28  # a multiple of four, so that the rows fill whole vectors
_MAX_UNKNOWN = 3, 12  # of the 8 and of the 24 neighbours; a frame's border hides 3 and 10
_DOWN, _ACROSS = np.mgrid[-2:3, -2:3].reshape(2, -1).astype(_F)
_TAN = np.tan(np.pi / 8)  # of half the angle between two of the four directions


@inlined
def _dot(a: Floats, b: Floats) -> Any:
    """Return the dot product, in five independent sums so that the processor can overlap them."""
    p = q = r = s = t = _F(0)
    for k in range(0, _SIZE, 5):
        p, q, r = p + a[k] * b[k], q + a[k + 1] * b[k + 1], r + a[k + 2] * b[k + 2]
        s, t = s + a[k + 3] * b[k + 3], t + a[k + 4] * b[k + 4]
    return (p + q) + (r + s) + t


@inlined
def _classify(patch: Floats, detail: Floats, is_known: Floats) -> Any:
    """Return a patch's variance, direction and mean. Its `detail` is 0 wherever it is unknown."""
    for k in range(_SIZE):
        is_known[k] = _F((k != _CENTRE) & (patch[k] == patch[k]))
        detail[k] = patch[k] if is_known[k] else _F(0)
    known = _dot(is_known, is_known)
    mean = _dot(detail, is_known) / known
    for k in range(_SIZE):
        detail[k] = (detail[k] - mean) * is_known[k]
    squares, down, across = _dot(detail, detail), _dot(detail, _DOWN), _dot(detail, _ACROSS)
    direction = 1 if down * across > 0 else 3
    direction = 2 if abs(across) < _TAN * abs(down) else direction
    return squares / known, 0 if abs(down) <= _TAN * abs(across) else direction, mean


@kernel
def describe(patches: Floats) -> tuple[Floats, Array]:
    """Return the variance and the direction of each patch."""
    variances, directions = np.empty(len(patches)), np.empty(len(patches), np.intp)
    detail, is_known = np.empty(_SIZE, _F), np.empty(_SIZE, _F)
    for n in range(len(patches)):
        variances[n], directions[n], _ = _classify(patches[n], detail, is_known)
    return variances, directions


@kernel
def scatter(patches: Floats, classes: Array, strides: Array) -> tuple[Floats, Array]:
    """Sum the outer products of every so many patches of each class, each less its own mean."""
    sums, counts = np.zeros((len(strides), _SIZE, _PADDED_SIZE)), np.zeros(len(strides), np.intp)
    seen, detail = np.zeros(len(strides), np.intp), np.zeros(_PADDED_SIZE)
    for n in range(len(patches)):
        group = classes[n]
        seen[group] += 1
        if seen[group] < strides[group]:
            continue
        seen[group], mean = 0, 0.0
        counts[group] += 1
        for k in range(_SIZE):
            mean += patches[n, k] / _SIZE
        for k in range(_SIZE):
            detail[k] = patches[n, k] - mean
        for i in range(_SIZE):
            factor = detail[i]
            for j in range(len(detail)):
                sums[group, i, j] += factor * detail[j]
    return sums[:, :, :_SIZE], counts


@kernel
def predict(squares: Floats, limits: Floats, precisions: Floats) -> tuple[Floats, Array]:
    """Return the conditional mean of each square's centre, and its level among the `limits`.

    The patches are the middles of the `squares`, which may be larger.
    """
    out, levels = np.empty(len(squares), _F), np.empty(len(squares), np.intp)
    patch, detail, is_known = np.empty(_SIZE, _F), np.empty(_SIZE, _F), np.empty(_SIZE, _F)
    unknown, system = np.empty(_SIZE, np.intp), np.empty((_SIZE, _SIZE + 1))
    margin = np.uint64(squares.shape[1] // 2 - 2)
    for n in range(len(squares)):
        count = beside = level = 0
        for k in range(_SIZE):
            patch[k] = squares[n, margin + np.uint64(k // 5), margin + np.uint64(k % 5)]
            if k != _CENTRE and patch[k] != patch[k]:
                unknown[count], count = k, count + 1
                beside += 0 < k // 5 < 4 and 0 < k % 5 < 4
        variance, direction, mean = _classify(patch, detail, is_known)
        for limit in limits:
            level += not variance <= limit
        levels[n], group = level, level * _DIRECTIONS + direction
        if beside > _MAX_UNKNOWN[0] or count > _MAX_UNKNOWN[1]:
            out[n] = np.nan
            continue
        unknown[count], count = _CENTRE, count + 1
        for i in range(count):
            right_side = 0.0
            for k in range(_SIZE):
                right_side -= precisions[group, unknown[i], k] * detail[k]
            for j in range(count):
                system[i, j] = precisions[group, unknown[i], unknown[j]]
            system[i, count] = right_side
        for i in range(count - 1):  # eliminate all but the centre, which comes last
            for row in range(i + 1, count):
                factor = system[row, i] / system[i, i]
                for j in range(i + 1, count + 1):
                    system[row, j] -= factor * system[i, j]
        out[n] = mean + system[count - 1, count] / system[count - 1, count - 1]
    return out, levels
