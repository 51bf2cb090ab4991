"""Fitting a round Gaussian to patches of 7 x 7, by damped Gauss-Newton; see `spots`."""

import math
from typing import Any

import numpy as np

from ..._base.types import Floats, Mask
from ..compiled.jit import inlined, kernel

RADIUS = 3
_SIDE = 2 * RADIUS + 1
_SIZE, _CENTRE = _SIDE**2, _SIDE**2 // 2
_Y, _X = np.indices((_SIDE, _SIDE)).reshape(2, -1) - RADIUS
_RINGS = np.maximum(np.abs(_Y), np.abs(_X))
_BORDER, _NEAR = np.flatnonzero(_RINGS == RADIUS), np.flatnonzero(_RINGS <= 1)
_AROUND = np.lib.stride_tricks.sliding_window_view(
    np.pad(np.arange(_SIZE).reshape(_SIDE, _SIDE), 1, "reflect"), (3, 3)
).reshape(_SIZE, 9)
# Unless a comment derives them, these values were tuned on the benchmark images.
_SIGMA_RANGE = 0.5, 1.6  # pixels; the widths of the spots that are fitted
_MIN_HEIGHT = 3  # of a spot, in units of the variation along the patch's border
_MIN_CENTRE_SHARE = 0.1  # of the spot's height, at the bad pixel
_MAX_MISFIT = 0.06  # the RMS residual without noise, as a share of the height
_MIN_TRUSTED = 14  # of the 25 inner pixels
_CENTROID_RADIUS = 2.5  # pixels, within which the light gives the first position
_NOISE_ALLOWANCE = 0.5  # the share of the border's variation that the misfit may gain
_ROUNDS = 12
_MAX_STEP, _LAST_STEP = 0.3, 1e-4  # of any parameter, in one round
_DAMPING = 1e-5  # keeps the normal equations solvable
# The bounds of the parameters: the background, the log peak, the row, the column and the log sigma.
_LOW, _HIGH = np.array([[-1.0, -2.0, -2.5, -2.5, -1.0], [1.0, 3.0, 2.5, 2.5, 1.0]])
# The rows of `work`. The first ten hold the normal equations, and their elimination.
_PARAMETERS, _STEP, _SLOPES, _DOWN, _ACROSS = range(10, 15)


@inlined
def _smaller(a: Any, b: Any) -> Any:
    return a if a < b else b


@inlined
def _larger(a: Any, b: Any) -> Any:
    return a if a > b else b


@inlined
def _median(values: Floats, places: Any) -> float:
    """Return the upper median of the known values at some `places`, by counting ranks."""
    known, median = 0, math.nan
    for k in places:
        known += values[k] == values[k]
    for k in places:
        rank = 0
        for other in places:
            rank += values[other] < values[k]
        if values[k] == values[k] and rank <= known // 2 and not values[k] < median:
            median = values[k]
    return median


@inlined
def _solve(work: Floats) -> None:
    """Replace the step by the solution of the normal equations, given their upper triangle."""
    for i in range(5):
        for j in range(i, 5):
            work[5 + i, j] = work[i, j] + (_DAMPING if i == j else 0.0)
    for i in range(5):
        for row in range(i + 1, 5):
            factor = work[5 + i, row] / work[5 + i, i]
            work[_STEP, row] -= factor * work[_STEP, i]
            for j in range(row, 5):
                work[5 + row, j] -= factor * work[5 + i, j]
    for i in range(4, -1, -1):
        for j in range(i + 1, 5):
            work[_STEP, i] -= work[5 + i, j] * work[_STEP, j]
        work[_STEP, i] /= work[5 + i, i]


@inlined
def _linearise(x: Floats, trusted: Mask, work: Floats) -> float:
    """Set up the normal equations, and return the squared residual inside the border."""
    p, squares = work[_PARAMETERS], 0.0
    precision = math.exp(-2 * p[4])
    for k in range(_SIDE):
        dy, dx = k - RADIUS - p[2], k - RADIUS - p[3]
        work[_DOWN, k] = math.exp(p[1] - dy * dy * precision / 2)
        work[_ACROSS, k] = math.exp(-dx * dx * precision / 2)
    for i in range(5):
        work[_STEP, i] = 0.0
        for j in range(5):
            work[i, j] = 0.0
    for k in range(_SIZE):
        dy, dx = _Y[k] - p[2], _X[k] - p[3]
        spot = work[_DOWN, _Y[k] + RADIUS] * work[_ACROSS, _X[k] + RADIUS]
        steep, residual = spot * precision, x[k] - p[0] - spot
        slopes = 1.0, spot, steep * dy, steep * dx, steep * (dy * dy + dx * dx)
        if trusted[k]:
            squares += residual * residual * (_RINGS[k] < RADIUS)
            for i in range(5):
                work[_STEP, i] += slopes[i] * residual
                for j in range(i, 5):
                    work[i, j] += slopes[i] * slopes[j]
        if k == _CENTRE:
            for i in range(5):
                work[_SLOPES, i] = slopes[i]
    return squares


@inlined
def _fitted_centre(x: Floats, trusted: Mask, max_misfit: float, work: Floats) -> float:
    """Fit a spot of about unit height. Return its value at the centre, or NaN if that is unsure."""
    p, total, inner = work[_PARAMETERS], 0.0, 0
    p[0] = p[1] = p[2] = p[3] = p[4] = 0.0
    for k in range(_SIZE):
        inner += trusted[k] and _RINGS[k] < RADIUS
        if x[k] > 0 and _Y[k] * _Y[k] + _X[k] * _X[k] < _CENTROID_RADIUS * _CENTROID_RADIUS:
            light = x[k] * x[k]
            total, p[2], p[3] = total + light, p[2] + light * _Y[k], p[3] + light * _X[k]
    p[2], p[3], largest, squares = p[2] / total, p[3] / total, 1.0, 0.0
    for done in range(_ROUNDS + 1):
        squares = _linearise(x, trusted, work)
        is_last = done == _ROUNDS or largest < _LAST_STEP
        for i in range(5 if is_last else 0):  # then solve for the variance at the centre instead
            work[_STEP, i] = work[_SLOPES, i]
        _solve(work)
        if is_last:
            break
        largest = 0.0
        for i in range(5):
            largest = _larger(largest, abs(work[_STEP, i]))
        for i in range(5):
            moved = p[i] + work[_STEP, i] / _larger(largest / _MAX_STEP, 1.0)
            p[i] = _smaller(_larger(moved, _LOW[i]), _HIGH[i])
    leverage, value = 0.0, p[0] + work[_SLOPES, 1]
    for i in range(5):
        leverage += work[_SLOPES, i] * work[_STEP, i]
    misfit = math.sqrt(squares / _larger(inner - 5.0, 1.0))
    is_good = misfit < max_misfit and inner >= _MIN_TRUSTED
    is_good &= _SIGMA_RANGE[0] < math.exp(p[4]) < _SIGMA_RANGE[1]
    # Its standard error must be less than what it would change.
    is_good &= misfit * math.sqrt(abs(leverage)) < abs(value - x[_CENTRE])
    return value if is_good else math.nan


@kernel
def refit(patches: Floats, trusted: Mask, copies: Floats, work: Floats, centres: Floats) -> None:
    """Replace the `centres` of the patches that show a spot. `copies` has room for two patches."""
    given, x = copies[0], copies[1]
    for n in range(len(patches)):
        has_gaps = False
        for k in range(_SIZE):
            given[k] = x[k] = patches[n, k]
            has_gaps |= given[k] != given[k]
        for k in range(_SIZE if has_gaps else 0):
            if given[k] != given[k]:
                x[k] = _median(given, _AROUND[k])
        # The border varies from its third lowest value to its second highest.
        lowest = second = third = math.inf
        highest = next_highest = top = -math.inf
        total = 0.0
        for at in _BORDER:
            value, total = x[at], total + x[at]
            third = _smaller(third, _larger(second, value))
            second, lowest = _smaller(second, _larger(lowest, value)), _smaller(lowest, value)
            next_highest = _larger(next_highest, _smaller(highest, value))
            highest = _larger(highest, value)
        for at in _NEAR:
            top, total = _larger(top, x[at]), total + x[at]
        variation = next_highest - third
        if not top - third > _MIN_HEIGHT * variation:  # which spares most patches the median
            continue
        ground = _median(x, _BORDER)
        height = top - ground
        is_spot = height > _MIN_HEIGHT * variation and height > 1e-6 and total == total
        if is_spot and x[_CENTRE] - ground > _MIN_CENTRE_SHARE * height:
            for k in range(_SIZE):
                x[k] = (x[k] - ground) / height
            max_misfit = _MAX_MISFIT + _NOISE_ALLOWANCE * variation / height
            value = _fitted_centre(x, trusted[n], max_misfit, work)
            centres[n] = ground + height * value if value == value else centres[n]
