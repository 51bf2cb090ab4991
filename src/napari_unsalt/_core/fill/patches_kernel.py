"""The compiled form of `patches.vote`.

A patch's pixels are reordered, trusted ones first. Its group is held with one row for each
pixel and one lane for each member, so a covariance is a dot product of two rows.
"""

from typing import Any

import numpy as np

from ..._base.types import Array, Floats, Mask
from ..compiled.jit import inlined, kernel
from ..compiled.simd import LANES, load, splat, store, total

# As in `patches`; here they are compiled in, and the loops are unrolled for them.
STRIDE = 3
DOWN, ACROSS = 24, 2 * LANES
GROUP = 4 * LANES
TRUST = 0.7
SMOOTHNESS = 0.12
NUGGET = 0.005

_FAR = np.float32(3e38)  # a distance that no patch reaches
_MAX_BISECTIONS = 200  # far more than are needed; it ends the search if a distance is NaN
# The patches three pixels left and right of the window's centre. They give the first limit.
_LEFT, _RIGHT = (DOWN * ACROSS // 2 + ACROSS // 2 + step for step in (-3, 3))


@kernel
def vote(
    planes: Floats,
    missing: Mask,
    size: int,
    phase: int,
    offsets: Array,
    field: Floats,
    window: Floats,
    votes: Floats,
) -> None:
    """Add each patch's weighted estimate to ``votes[0]`` and its weight to ``votes[1]``."""
    _, height, width = planes.shape
    n = len(offsets)
    x, is_missing, tally = planes.reshape(-1), missing.reshape(-1), votes.reshape(2, -1)
    index, offset = np.empty(n, np.uint64), np.empty(n, np.uint64)
    members = np.empty(DOWN * ACROSS + 1, np.uint64)
    distance, weight = np.empty(DOWN * ACROSS, np.float32), np.empty(2 * GROUP, np.float32)
    mean, gain = np.empty(n, np.float32), np.empty(n, np.float32)
    group = np.empty((n, GROUP), np.float32)
    system = np.empty((n, (n // LANES + 1) * LANES), np.float32)

    for i in range(-phase, height - size + STRIDE, STRIDE):
        row = min(max(i, 0), height - size)
        top = min(max(row - DOWN // 2, 0), height - size + 1 - DOWN)
        for j in range(-phase, width - size + STRIDE, STRIDE):
            col = min(max(j, 0), width - size)
            left = min(max(col - ACROSS // 2, 0), width - size + 1 - ACROSS)
            here, corner = np.uint64(row * width + col), top * width + left
            known, back = 0, n
            for d in range(n):
                is_unknown = int(is_missing[here + np.uint64(offsets[d])])
                back -= is_unknown
                slot = back if is_unknown else known
                index[slot], offset[slot] = d, offsets[d]
                known += 1 - is_unknown
            if known == 0 or known == n:
                continue

            _distances(x, here, corner, width, offset, known, distance)
            distance[(row - top) * ACROSS + col - left] = _FAR
            _nearest(distance, members)
            mean_distance = _weigh(distance, members, weight) / np.float32(
                known + TRUST * (n - known)
            )
            for m in range(GROUP):
                members[m] = (
                    corner
                    + np.int64(members[m]) // ACROSS * width
                    + (np.int64(members[m]) % ACROSS)
                )
            _centre(x, offset, members, weight, group, mean)

            smooth = np.float32(SMOOTHNESS * mean_distance)
            nugget = np.float32(NUGGET * (1 + mean_distance))
            for d in range(known):
                pixel_row = _row(group, d)
                for e in range(d & -LANES, (known | (LANES - 1)) + 1):
                    system[d, np.uint64(e)] = 0
                for e in range(d, known):
                    value = _dot(pixel_row, _row(group, e)) + smooth * field[index[d], index[e]]
                    system[d, np.uint64(e)] = value
                system[d, d] += nugget
                system[d, known] = x[here + offset[d]] - mean[d]
            _solve(system, known, nugget, gain)

            a = b = c = f = splat(0)
            for d in range(known):
                r, g = _row(group, d), gain[d]
                a, b, c, f = a + r[0] * g, b + r[1] * g, c + r[2] * g, f + r[3] * g
            for d in range(known, n):
                smooth_term = np.float32(0)
                for e in range(known):
                    smooth_term += field[index[d], index[e]] * gain[e]
                value = mean[d] + _dot((a, b, c, f), _row(group, d)) + smooth * smooth_term
                share = window[index[d]] / (mean_distance + np.float32(NUGGET))
                tally[0, here + offset[d]] += share * value
                tally[1, here + offset[d]] += share


@inlined
def _row(rows: Floats, d: int) -> Any:
    at = d * GROUP
    return (
        load(rows, at),
        load(rows, at + LANES),
        load(rows, at + 2 * LANES),
        load(rows, at + 3 * LANES),
    )


@inlined
def _dot(a: Any, b: Any) -> Any:
    return total((a[0] * b[0] + a[1] * b[1]) + (a[2] * b[2] + a[3] * b[3]))


@inlined
def _distances(
    x: Floats, here: Any, corner: int, width: int, offset: Array, known: int, out: Floats
) -> None:
    """Compare the patch with the whole search window, two rows of it at a time."""
    for row in range(0, DOWN, 2):
        a = b = c = f = splat(0)
        for d in range(len(offset) - 1, -1, -1):
            value, at = splat(x[here + offset[d]]), corner + row * width + np.int64(offset[d])
            p, q = load(x, at) - value, load(x, at + LANES) - value
            r, s = load(x, at + width) - value, load(x, at + width + LANES) - value
            a, b, c, f = a + p * p, b + q * q, c + r * r, f + s * s
            if d == known:  # the filled pixels are done
                a, b, c, f = a * TRUST, b * TRUST, c * TRUST, f * TRUST
        store(out, row * ACROSS, a)
        store(out, row * ACROSS + LANES, b)
        store(out, row * ACROSS + 2 * LANES, c)
        store(out, row * ACROSS + 3 * LANES, f)


@inlined
def _nearest(distance: Floats, members: Array) -> None:
    """List the `GROUP` smallest distances first, by bisecting on a limit."""
    low, high = np.float32(0), _FAR
    limit = min(distance[_LEFT], distance[_RIGHT])
    limit += np.float32(1e-6)
    for _ in range(_MAX_BISECTIONS):
        a = b = splat(0)
        for at in range(0, DOWN * ACROSS, 2 * LANES):
            a, b = a + (load(distance, at) < limit), b + (load(distance, at + LANES) < limit)
        count = total(a + b)
        if count <= GROUP:
            low = limit
        if count >= GROUP:
            high = limit
        if high - low <= np.float32(1e-6) * (high + 1):
            break
        limit = (low + high) * np.float32(0.5) if high < _FAR else limit * np.float32(2)
    found = 0
    for at in range(DOWN * ACROSS):
        members[np.uint64(found)] = at
        found += distance[at] < low
    for at in range(DOWN * ACROSS):  # ties
        if found == GROUP:
            break
        members[found] = at
        found += low <= distance[at] < high
    for m in range(found, GROUP):  # only if distances are NaN; any place within the window will do
        members[m] = m


@inlined
def _weigh(distance: Floats, members: Array, weight: Floats) -> Any:
    """Write the weights, then their roots, to `weight`, and return the mean distance."""
    lowest, highest, mean, norm = _FAR, np.float32(0), np.float32(0), np.float32(0)
    for m in range(GROUP):
        d = weight[m] = distance[members[m]]
        lowest, highest, mean = min(lowest, d), max(highest, d), mean + d / np.float32(GROUP)
    slope = np.float32(1 / (2 * (highest - lowest) + 1e-12))
    for m in range(GROUP):
        w = np.float32(1) - (weight[m] - lowest) * slope
        weight[GROUP + m] = w * w
    norm = np.float32(1) / np.sqrt(_dot(_row(weight, 1), _row(weight, 1)))
    for m in range(GROUP):
        weight[GROUP + m] *= norm
        weight[m] = weight[GROUP + m] * weight[GROUP + m]
    return mean


@inlined
def _centre(
    x: Floats, offset: Array, members: Array, weight: Floats, group: Floats, mean: Floats
) -> None:
    """Gather the group, less its weighted mean and times the roots of the weights."""
    for m in range(0, GROUP, 4):
        p, q, r, s = members[m], members[m + 1], members[m + 2], members[m + 3]
        for d in range(len(offset)):
            o = offset[d]
            group[d, m], group[d, m + 1] = x[p + o], x[q + o]
            group[d, m + 2], group[d, m + 3] = x[r + o], x[s + o]
    for d in range(len(offset)):
        centre = mean[d] = _dot(_row(group, d), _row(weight, 0))
        for m in range(0, GROUP, LANES):
            at = d * GROUP + m
            store(group, at, (load(group, at) - centre) * load(weight, GROUP + m))


@inlined
def _solve(system: Floats, n: int, min_pivot: Any, out: Floats) -> None:
    """Solve a symmetric system, given as its upper triangle with the right side in column n."""
    stride = system.shape[1]
    for d in range(n):
        inverse = out[d] = np.float32(1) / max(system[d, d], min_pivot)
        for e in range(d + 1, n):
            factor = splat(system[d, np.uint64(e)] * inverse)
            for at in range(e & -LANES, n + 1, LANES):
                row = load(system, e * stride + at) - factor * load(system, d * stride + at)
                store(system, e * stride + at, row)
    for d in range(n - 1, -1, -1):
        rest = system[d, n]
        for e in range(n - 1, d, -1):
            rest -= system[d, np.uint64(e)] * out[np.uint64(e)]
        out[d] *= rest
