"""The compiled parts of `predictor`. Patches are rows of 25, with NaN where unknown."""

from typing import Any

import numpy as np

from ..._base.types import Array, Floats
from ..compiled.jit import inlined, kernel

_F = np.float32
_SIZE, _CENTRE = 25, 12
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


@kernel
def describe(patches: Floats) -> tuple[Floats, Array]:
    """Return the variance and the direction of each patch."""
    variances, directions = np.empty(len(patches)), np.empty(len(patches), np.intp)
    detail, is_known = np.empty(_SIZE, _F), np.empty(_SIZE, _F)
    for n in range(len(patches)):
        patch = patches[n]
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
        directions[n] = 0 if abs(down) <= _TAN * abs(across) else direction
        variances[n] = squares / known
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
def predict(patches: Floats, classes: Array, precisions: Floats) -> Floats:
    """Return the conditional mean of each patch's centre."""
    out, system = np.empty(len(patches), _F), np.empty((_SIZE, _SIZE + 1))
    unknown, detail = np.empty(_SIZE, np.intp), np.empty(_SIZE)
    for n in range(len(patches)):
        count, beside, total = 0, 0, 0.0
        for k in range(_SIZE):
            if k != _CENTRE and np.isnan(patches[n, k]):
                unknown[count], count = k, count + 1
                beside += 0 < k // 5 < 4 and 0 < k % 5 < 4
            elif k != _CENTRE:
                total += patches[n, k]
        if beside > _MAX_UNKNOWN[0] or count > _MAX_UNKNOWN[1]:
            out[n] = np.nan
            continue
        unknown[count], count = _CENTRE, count + 1
        mean = total / (_SIZE - count)
        for k in range(_SIZE):
            detail[k] = 0 if k == _CENTRE or np.isnan(patches[n, k]) else patches[n, k] - mean
        for i in range(count):
            right_side = 0.0
            for k in range(_SIZE):
                right_side -= precisions[classes[n], unknown[i], k] * detail[k]
            for j in range(count):
                system[i, j] = precisions[classes[n], unknown[i], unknown[j]]
            system[i, count] = right_side
        for i in range(count - 1):  # eliminate all but the centre, which comes last
            for row in range(i + 1, count):
                factor = system[row, i] / system[i, i]
                for j in range(i + 1, count + 1):
                    system[row, j] -= factor * system[i, j]
        out[n] = mean + system[count - 1, count] / system[count - 1, count - 1]
    return out
