"""Kernels that try a simple fill in the patch around each speck; see `significance`."""

import numpy as np

from ...._base.types import Array, Floats
from ...compiled.jit import inlined, kernel

SIDE = 11  # of a patch: errors are measured within three pixels, each from two more on either side
_MIDDLE = SIDE // 2
_WIDE = SIDE + 2  # with a margin that stays unknown
_F, _U = np.float32, np.uint64


def try_fill(patches: Floats, values: Floats, weights: Floats) -> Floats:
    """Fill the NaN of (N, SIDE, SIDE) `patches`, whose middles had the `values`.

    Returns five rows: the fill in the middle; the sum of its squared errors on the known pixels,
    with the 7 x 7 `weights`; the sum of those weights; and how many known pixels there have a known
    one to their right, and an equal one.
    """
    out = np.empty((5, len(patches)))
    scratch = np.full(_WIDE**2, np.nan, _F), np.empty(SIDE**2, _F), np.empty(SIDE**2, np.intp)
    _try_fill(patches, values, weights, *scratch, out)
    return out


@inlined
def _fill_inwards(x: Floats, means: Floats, gaps: Array, count: int) -> None:
    """Give the first `count` of the `gaps` the mean of the known pixels beside each, in rounds."""
    while count:
        for k in range(count):
            total, known = _F(0), _F(0)
            for step in (-1, 1, -_WIDE, _WIDE):
                value = x[_U(gaps[k] + step)]
                if value == value:
                    total, known = total + value, known + _F(1)
            means[k] = total / known
        left = 0
        for k in range(count):
            x[_U(gaps[k])] = means[k]
            if means[k] != means[k]:
                gaps[left] = gaps[k]
                left += 1
        count = left if left < count else 0


@inlined
def _cubic(x: Floats, row: int, col: int) -> float:
    """Predict a pixel from four in its row and four in its column."""
    at = (row + 1) * _WIDE + col + 1
    near = x[_U(at - 1)] + x[_U(at + 1)] + x[_U(at - _WIDE)] + x[_U(at + _WIDE)]
    far = x[_U(at - 2)] + x[_U(at + 2)] + x[_U(at - 2 * _WIDE)] + x[_U(at + 2 * _WIDE)]
    return float(near * (1 / 3) - far * (1 / 12))


@kernel
def _try_fill(
    patches: Floats,
    values: Floats,
    weights: Floats,
    x: Floats,
    means: Floats,
    gaps: Array,
    out: Floats,
) -> None:
    for n in range(len(patches)):
        count = 0
        for i in range(SIDE):
            for j in range(SIDE):
                value, at = patches[n, i, j], (i + 1) * _WIDE + j + 1
                x[_U(at)] = value
                if value != value:
                    gaps[count] = at
                    count += 1
        _fill_inwards(x, means, gaps, count)
        estimate = _cubic(x, _MIDDLE, _MIDDLE)
        # A far higher edge nearby must not hide the speck, so no error counts for more than this.
        limit = min(abs(values[n] - estimate), 1e15)
        squares = weight = pairs = equal = 0.0
        for i in range(2, SIDE - 2):
            for j in range(2, SIDE - 2):
                value = patches[n, i, j]
                if value == value:
                    error = min(abs(value - _cubic(x, i, j)), limit)
                    squares += weights[i - 2, j - 2] * error * error
                    weight += weights[i - 2, j - 2]
                    if j < SIDE - 3:
                        beside = patches[n, i, j + 1]
                        pairs += beside == beside
                        equal += beside == value
        out[0, n], out[1, n], out[2, n] = estimate, squares, weight
        out[3, n], out[4, n] = pairs, equal
