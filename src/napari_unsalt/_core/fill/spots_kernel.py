"""Fitting a round Gaussian to patches of 7 x 7, by damped Gauss-Newton."""

import numpy as np

from ..._base.types import Floats, Mask
from ..compiled.jit import inlined, kernel

_RADIUS = 3
_ROUNDS = 12
_MAX_STEP = 0.3  # of any parameter, in one round
_DAMPING = 1e-5  # keeps the normal equations solvable
# The bounds of the background, the log peak, the row, the column and the log sigma.
_LOW, _HIGH = (-1.0, -2.0, -2.5, -2.5, -1.0), (1.0, 3.0, 2.5, 2.5, 1.0)
_SIDE = 2 * _RADIUS + 1


@inlined
def _solve(normal: Floats, right: Floats, work: Floats) -> None:
    """Replace `right` by the solution of the five normal equations, given their upper triangle."""
    for i in range(5):
        for j in range(i, 5):
            work[i, j] = normal[i, j] + (_DAMPING if i == j else 0)
    for i in range(5):
        for row in range(i + 1, 5):
            factor = work[i, row] / work[i, i]
            right[row] -= factor * right[i]
            for j in range(row, 5):
                work[row, j] -= factor * work[i, j]
    for i in range(4, -1, -1):
        for j in range(i + 1, 5):
            right[i] -= work[i, j] * right[j]
        right[i] /= work[i, i]


@kernel
def refine(patches: Floats, trusted: Mask, parameters: Floats) -> Floats:
    """Improve the `parameters` of each patch in place, and return the variance at its centre."""
    variances, normal, work = np.empty(len(patches)), np.empty((5, 5)), np.empty((5, 5))
    step, down, across = np.empty(5), np.empty(_SIDE), np.empty(_SIDE)
    for n in range(len(patches)):
        p = parameters[n]  # background, log of the peak, row, column, log of sigma
        for _ in range(_ROUNDS):
            precision, peak = np.exp(-2 * p[4]), np.exp(p[1])
            for k in range(_SIDE):
                down[k] = np.exp(-((k - _RADIUS - p[2]) ** 2) * precision / 2) * peak
                across[k] = np.exp(-((k - _RADIUS - p[3]) ** 2) * precision / 2)
            normal[:], step[:] = 0, 0
            for k in range(_SIDE * _SIDE):
                if trusted[n, k]:
                    dy, dx = k // _SIDE - _RADIUS - p[2], k % _SIDE - _RADIUS - p[3]
                    spot = down[k // _SIDE] * across[k % _SIDE]
                    steep = spot * precision
                    slopes = 1.0, spot, steep * dy, steep * dx, steep * (dy * dy + dx * dx)
                    for i in range(5):
                        step[i] += slopes[i] * (patches[n, k] - p[0] - spot)
                        for j in range(i, 5):
                            normal[i, j] += slopes[i] * slopes[j]
            _solve(normal, step, work)
            largest = max(abs(step[0]), abs(step[1]), abs(step[2]), abs(step[3]), abs(step[4]))
            for i in range(5):
                p[i] = min(max(p[i] + step[i] / max(largest / _MAX_STEP, 1), _LOW[i]), _HIGH[i])
        precision = np.exp(-2 * p[4])
        square = (p[2] * p[2] + p[3] * p[3]) * precision
        spot = np.exp(p[1] - square / 2)
        slopes = 1.0, spot, -spot * p[2] * precision, -spot * p[3] * precision, spot * square
        for i in range(5):
            step[i] = slopes[i]
        _solve(normal, step, work)
        variances[n] = 0
        for i in range(5):
            variances[n] += slopes[i] * step[i]
    return variances
