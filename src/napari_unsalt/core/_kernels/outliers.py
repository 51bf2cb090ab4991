"""Scoring hot pixels: clusters of up to four that are too sharp for light to have made."""

from typing import Any

import numpy as np

from .._types import Array, Floats
from .jit import inlined, kernel

MARGIN = 8  # the padding that `score` needs
LARGEST = 4
# How steeply a real spot may go on rising from its flanks, against their own slope: across
# one pixel, and across more or at the border.
_STEEP, _STEEPER = 1.1, 2.45
_ROUGHNESS = 0.7  # the share of the local grain's variance that counts against a peak
_SIZE_PENALTY = 0.02


@kernel
def score(
    x: Floats, sign: Any, read: Any, shot: Any, dark: Any, least: Any, inside: Array, out: Floats
) -> None:
    """Write to `out` how many sigmas each cluster stands out by, where that tops `least`.

    `x` is padded by `MARGIN`, and NaN in the padding and at pixels to ignore. `out` has
    its shape. `sign` is 1 for bright clusters and -1 for dark ones.
    """
    height, width = x.shape
    flat, scores, real = x.reshape(-1), out.reshape(-1), inside.reshape(-1)
    seeds = np.empty(width, np.uint8)
    cluster = np.empty(LARGEST + 1, np.int64)
    count, zero = width - 2 * MARGIN, np.float32(0)
    lean = least * least * shot * np.float32(0.5) if sign > 0 else zero
    for i in range(MARGIN, height - MARGIN):
        a, b, c = x[i - 1, MARGIN - 1 :], x[i, MARGIN - 1 :], x[i + 1, MARGIN - 1 :]
        for j in range(count):
            # A seed is a local peak, far above all but three of its neighbours.
            v = sign * b[j + 1]
            ring = a[j], a[j + 1], a[j + 2], b[j], b[j + 2], c[j], c[j + 1], c[j + 2]
            # The least gap that is `least` sigmas at the level of its lower end.
            reach = np.sqrt(
                lean * lean + least * least * (read + shot * max(b[j + 1] - dark, zero))
            )
            limit = v - max(reach - lean, least * np.sqrt(read))
            higher, near = _counts(ring, sign, v, limit)
            seeds[j] = (higher == 0) & (near < LARGEST) & (v == v)
        for j in range(count):
            if not seeds[j]:
                continue
            cluster[0] = i * width + MARGIN + j
            for size in range(1, LARGEST + 1):
                top = _grow(flat, real, width, sign, cluster, size)
                weakest = sign * flat[cluster[0]]
                for m in range(1, size):
                    weakest = min(weakest, sign * flat[cluster[m]])
                variance = read + shot * max(sign * top - dark, 0)
                if weakest - top > least * np.sqrt(variance):
                    rough = _roughness(flat, width, cluster[0], cluster, size) ** 2
                    z = (weakest - top) / np.sqrt(variance + 0.02 * rough)
                    for m in range(size):
                        excess = _excess(flat, real, width, sign, cluster, size, m)
                        z = min(z, excess / np.sqrt(variance + _ROUGHNESS * rough))
                    z /= 1 + _SIZE_PENALTY * (size - 1)
                    for m in range(size):
                        scores[cluster[m]] = max(scores[cluster[m]], z)
                if cluster[size] < 0:
                    break


@inlined
def _counts(ring: Any, sign: Any, value: Any, limit: Any) -> Any:
    """Count the neighbours above `value` and above `limit`; unrolled, so that it vectorises."""
    a, b, c, d = sign * ring[0], sign * ring[1], sign * ring[2], sign * ring[3]
    e, f, g, h = sign * ring[4], sign * ring[5], sign * ring[6], sign * ring[7]

    def above(t: Any) -> Any:
        one, none = np.float32(1), np.float32(0)
        return (
            ((one if a > t else none) + (one if b > t else none))
            + ((one if c > t else none) + (one if d > t else none))
            + ((one if e > t else none) + (one if f > t else none))
            + ((one if g > t else none) + (one if h > t else none))
        )

    return above(value), above(limit)


@inlined
def _holds(cluster: Array, size: int, at: int) -> bool:
    found = False
    for m in range(size):
        found |= cluster[m] == at
    return found


@kernel
def _grow(x: Floats, real: Array, width: int, sign: Any, cluster: Array, size: int) -> Any:
    """Return the highest value around the cluster, and note its place as the next member.

    An ignored neighbour gives way to the pixel behind it, so that a broken line stays a
    line. With nothing known there, the answer is infinite.
    """
    top, cluster[size] = -np.inf, -1
    for m in range(size):
        for dy in range(-1, 2):
            for dx in range(-1, 2):
                step = dy * width + dx
                at = cluster[m] + step
                if not real[at] or _holds(cluster, size, at):
                    continue
                beside = at
                for _ in range(2):
                    if np.isnan(x[at]) and real[at]:
                        at += step
                if not real[at] or _holds(cluster, size, at):
                    continue
                if np.isnan(x[at]):
                    cluster[size] = -1
                    return np.inf
                if sign * x[at] > top:
                    top, cluster[size] = sign * x[at], at if at == beside else -1
    return top if top > -np.inf else np.inf


@kernel
def _excess(
    x: Floats, real: Array, width: int, sign: Any, cluster: Array, size: int, member: int
) -> Any:
    """Return how far a member tops the peak of the narrowest spot that its flanks allow."""
    here = cluster[member]
    excess = np.inf
    for step in (1, width):
        before, after = here - step, here + step
        while _holds(cluster, size, before):
            before -= step
        while _holds(cluster, size, after):
            after += step
        steep = _STEEP if after - before == 2 * step else _STEEPER
        flank, rise, sides = 0.0, 0.0, 0
        for at, outer in ((before, before - step), (after, after + step)):
            if not np.isnan(x[at]):
                sides += 1
                flank += sign * x[at]
                if not np.isnan(x[outer]):
                    rise += sign * (x[at] - x[outer])
        if sides:
            steep = steep if sides == 2 else _STEEPER
            excess = min(excess, sign * x[here] - (flank + steep * max(rise, 0)) / sides)
    return excess if excess < np.inf else 0.0


@kernel
def _roughness(x: Floats, width: int, centre: int, cluster: Array, size: int) -> Any:
    """Return the local noise or grain as a sigma, blind to edges and to other outliers."""
    total, count, first, second, third = 0.0, 0, 0.0, 0.0, 0.0
    for dy in range(-3, 4):
        for dx in range(-3, 4):
            at = centre + dy * width + dx
            bend = np.inf
            for step in (1, width):
                d = abs(2 * x[at] - x[at - step] - x[at + step])
                bend = d if d < bend else bend
            if bend < np.inf and not _holds(cluster, size, at):
                total, count = total + bend, count + 1
                third = max(third, min(second, bend))
                second, first = max(second, min(first, bend)), max(first, bend)
    return (total - first - second - third) / (count - 3) if count > 3 else 0.0
