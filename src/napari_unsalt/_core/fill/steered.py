"""The framelet fill: reweighted Lp descent, steered along the local edge.

Pairs of framelet bands are the x and y derivatives of one quantity: of the image, of its
two slopes, of its twist. Their outer products sum to a 2 x 2 tensor `J` at each pixel.
Its trace is the local energy, which sets the Lp weight; its adjugate penalises change
along an edge and lets change across it pass. Only missing pixels move.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..._base.types import Array, Floats, Mask
from .framelet import EDGE, LOW, RIDGE, analyse, synthesise


class Prior(NamedTuple):
    """A penalty on derivatives, and the descent on it; for images of unit mean slope."""

    first: float  # the weights of the derivatives of each order, times the step length
    second: float
    third: float
    fourth: float
    flat: float  # energy below which no direction is preferred
    knee: float  # energy above which the penalty grows as |x|^1.5 and not as x^2
    momentum: float
    rounds: int

    def stencil(self) -> Floats | None:
        """Return the 5 x 5 filter that gives the `force`, if the penalty is quadratic."""
        return _impulse_response(self) if min(self.flat, self.knee) >= _INFINITE_ENERGY else None


_INFINITE_ENERGY = 1e18  # an energy that no image reaches
# The two priors were tuned on the benchmark images: one keeps edges, and one is smooth.
EDGES = Prior(0.5, 0.2, 0.2, 0.007, flat=0.008, knee=0.5, momentum=0.78, rounds=20)
SMOOTH = Prior(
    0.0, 0.01, 0.19, 0.012, flat=_INFINITE_ENERGY, knee=_INFINITE_ENERGY, momentum=0.75, rounds=20
)
ROUNDNESS = 0.01  # the share of the penalty that still acts across the sharpest edge

# Scales the bands to finite differences.
_TAPS = np.array([1, 2**0.5, -4], np.float32)
_GAIN = np.outer(_TAPS, _TAPS)[:, :, None, None, None]
# (order, band of the x derivative, band of the y derivative)
_PAIRS = (
    (0, (LOW, EDGE), (EDGE, LOW)),
    (1, (LOW, RIDGE), (EDGE, EDGE)),
    (1, (EDGE, EDGE), (RIDGE, LOW)),
    (2, (EDGE, RIDGE), (RIDGE, EDGE)),
)


def force(planes: Floats, prior: Prior) -> Floats:
    """Return the reweighted gradient of the penalty for `planes`, shape ``(K, H, W)``.

    They are whitened, and have unit mean slope.
    """
    d = analyse(planes) * _GAIN
    jxx = sum(prior[order] * d[x] * d[x] for order, x, _ in _PAIRS)
    jyy = sum(prior[order] * d[y] * d[y] for order, _, y in _PAIRS)
    jxy = sum(prior[order] * d[x] * d[y] for order, x, y in _PAIRS)
    weight = (prior.knee / (prior.knee + jxx + jyy)) ** 0.25  # energy^(p/2 - 1), p = 1.5
    jxx, jyy, jxy = (np.sum(j, axis=0) for j in (jxx, jyy, jxy))  # planes share their edges
    floor = prior.flat + ROUNDNESS * (jxx + jyy)
    steer = weight / (jxx + jyy + 2 * floor)
    f = np.zeros_like(d)
    for order, x, y in _PAIRS:
        f[x] += prior[order] * steer * ((jyy + floor) * d[x] - jxy * d[y])
        f[y] += prior[order] * steer * ((jxx + floor) * d[y] - jxy * d[x])
    f[RIDGE, RIDGE] = prior.fourth * weight * d[RIDGE, RIDGE]
    return synthesise(f * _GAIN)


@lru_cache(16)
def _impulse_response(prior: Prior) -> Floats:
    return force(np.pad(np.ones((1, 1), np.float32), 2)[None], prior)[0]


def patterns(missing: Mask) -> Array:
    """Number each pixel by which of the K planes miss it: bit k stands for plane k.

    `missing` is (K, H, W), and K is at most 8.
    """
    pattern = missing[0].astype(np.uint8)
    for k in range(1, len(missing)):
        pattern |= missing[k].view(np.uint8) << k
    return pattern


def projectors(whiten: Floats) -> Floats:
    """For each pattern, project a whitened step onto those that leave trusted planes alone.

    `whiten` is (K, K), and the result is (2**K, K, K).
    """
    count = len(whiten)
    table = np.zeros((2**count, count, count), np.float32)
    for pattern in range(1, 2**count):
        free = whiten[:, [k for k in range(count) if pattern >> k & 1]]
        table[pattern] = free @ np.linalg.solve(free.T @ free, free.T)
    return table


def relax(planes: Floats, pattern: Array, table: Floats, prior: Prior) -> Floats:
    """Descend from `planes`, which are whitened; the fallback for the kernel.

    They are (K, H, W), at unit mean slope and with a first fill. `pattern` is from `patterns`, and
    `table` from `projectors`.
    """
    velocity = np.zeros_like(planes)
    for _ in range(prior.rounds):
        step = np.einsum("yxkh,hyx->kyx", table[pattern], force(planes, prior))
        velocity = prior.momentum * velocity - step
        planes = planes + velocity
    return planes
