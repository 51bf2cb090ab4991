"""The compiled form of `steered.relax`, which works only near missing pixels.

Rows are cut into blocks of `LANES` pixels, and only the blocks that touch a missing pixel
are visited. Planes are padded by a row above and below, and a block left and right.
"""

import math
from typing import Any

import numpy as np

from ..._base.types import Array, Floats
from ..compiled.jit import inlined, kernel
from ..compiled.simd import LANES, load, root, splat, store

_ROUNDNESS = 0.01  # as in `steered`


def relax(planes: Floats, pattern: Array, table: Floats, prior: Any) -> Floats:
    """Descend from `planes`, shape ``(K, H, W)``; see `steered.relax`."""
    count, height, width = planes.shape
    if table.shape[1:] != (count, count) or pattern.max() >= len(table):
        raise ValueError(f"A table of {table.shape} does not match these {count} planes.")
    stride = (-(-width // LANES) + 2) * LANES
    padded = _aligned((count, height + 2, stride))
    inside = padded[:, 1:-1, LANES : LANES + width]
    inside[...] = planes
    wide = np.zeros((height + 2, stride), np.uint8)
    wide[1:-1, LANES : LANES + width] = pattern
    near = wide[:-2] | wide[1:-1] | wide[2:]
    near = near[:, LANES:-LANES] | near[:, LANES - 1 : -LANES - 1] | near[:, LANES + 1 : 1 - LANES]
    words = near.view(np.uint64)
    rows, blocks = np.nonzero(words[:, ::2] | words[:, 1::2])
    starts = np.searchsorted(rows, np.arange(height + 1))
    columns = (blocks + 1) * LANES
    # For each block and plane, this holds a row of the projector, then the velocity.
    state = _aligned((len(blocks), count, count + 1, LANES))
    _copy_projectors(table, wide, rows + 1, columns, state)
    grid, weights = (starts, columns, width), np.array(prior[:-1], np.float32)
    if (stencil := prior.stencil()) is not None:
        force = _aligned((count, LANES))
        _descend_linearly(padded, force, state, grid, stencil, weights[-1], prior.rounds)
    else:
        force, bands = _aligned(padded.shape), _aligned((count, 8, stride))
        _descend(padded, force, state, bands, grid, weights, prior.rounds)
    return inside


def _aligned(shape: tuple[int, ...]) -> Floats:
    """Return zeros whose blocks do not straddle cache lines."""
    size = math.prod(shape)
    buffer = np.zeros(size + LANES, np.float32)
    skip = -(buffer.__array_interface__["data"][0] // 4) % LANES
    return buffer[skip : skip + size].reshape(shape)


@inlined
def _differences(x: Floats, at: int, stride: int) -> Any:
    """Return the eight high-pass bands of a block, scaled to finite differences."""
    a, b, c = load(x, at - stride - 1), load(x, at - 1), load(x, at + stride - 1)
    l0, e0, r0 = a + c + b * 2, c - a, a + c - b * 2
    a, b, c = load(x, at - stride), load(x, at), load(x, at + stride)
    l1, e1, r1 = a + c + b * 2, c - a, a + c - b * 2
    a, b, c = load(x, at - stride + 1), load(x, at + 1), load(x, at + stride + 1)
    l2, e2, r2 = a + c + b * 2, c - a, a + c - b * 2
    return (
        (l2 - l0) * 0.125,  # x
        (e0 + e2 + e1 * 2) * 0.125,  # y
        (l0 + l2 - l1 * 2) * 0.25,  # xx
        (r0 + r2 + r1 * 2) * 0.25,  # yy
        (e2 - e0) * 0.25,  # xy
        (e0 + e2 - e1 * 2) * 0.5,  # xxy
        (r2 - r0) * 0.5,  # xyy
        r0 + r2 - r1 * 2,  # xxyy
    )


@kernel
def _copy_projectors(
    table: Floats, pattern: Array, rows: Array, columns: Array, state: Floats
) -> None:
    for b in range(len(rows)):
        for k in range(table.shape[1]):
            for h in range(table.shape[1]):
                for lane in range(LANES):
                    column = np.uint64(columns[b] + lane)
                    state[b, k, h, lane] = table[pattern[np.uint64(rows[b]), column], k, h]


@inlined
def _velocity(state: Floats, slot: int, count: int, momentum: Any, force: Any) -> Any:
    """Update that of one block and plane. The `force` is an array, a start and a plane's size."""
    velocity = load(state, slot + count * LANES) * momentum
    for h in range(count):
        velocity = velocity - load(state, slot + h * LANES) * load(
            force[0], force[1] + h * force[2]
        )
    store(state, slot + count * LANES, velocity)
    return velocity


@inlined
def _filter_row(x: Floats, above: int, below: int, taps: Any) -> Any:
    """Apply a row of a symmetric stencil to the sum of two rows."""
    far = (load(x, above - 2) + load(x, above + 2)) + (load(x, below - 2) + load(x, below + 2))
    near = (load(x, above - 1) + load(x, above + 1)) + (load(x, below - 1) + load(x, below + 1))
    return far * taps[0] + near * taps[1] + (load(x, above) + load(x, below)) * taps[2]


@kernel
def _descend_linearly(
    x: Floats, force: Floats, state: Floats, grid: Any, stencil: Floats, momentum: Any, rounds: int
) -> None:
    """Run the rounds of a quadratic penalty in place, which takes a third of the time."""
    (starts, columns, width), (count, height, stride) = grid, (len(x), x.shape[1] - 2, x.shape[2])
    plane, last, half = (height + 2) * stride, LANES + width - 1, np.float32(0.5)
    far = stencil[0, 0], stencil[0, 1], stencil[0, 2]
    near = stencil[1, 0], stencil[1, 1], stencil[1, 2]
    middle = stencil[2, 0] * half, stencil[2, 1] * half, stencil[2, 2] * half
    for _ in range(rounds):
        for k in range(count):
            for i in range(1, height + 1):
                for j in range(2):
                    x[k, i, LANES - 1 - j], x[k, i, last + 1 + j] = (
                        x[k, i, LANES + j],
                        x[k, i, last - j],
                    )
        for i in range(height + 2):
            # The rows around row i, counted from the padding and mirrored at the border.
            up, down = max(i, 1) * stride, min(i + 2, height) * stride
            top = min(max(i - 1, 2 - i), height) * stride
            bottom = max(min(i + 3, 2 * height - 2 - i), 1) * stride
            for b in range(starts[min(i, height)], starts[min(i + 1, height)]):
                for k in range(count):
                    j, here = k * plane + columns[b], (i + 1) * stride
                    total = _filter_row(x, top + j, bottom + j, far)
                    total = total + _filter_row(x, up + j, down + j, near)
                    store(force, k * LANES, total + _filter_row(x, here + j, here + j, middle))
                for k in range(count):
                    slot = (b * count + k) * (count + 1) * LANES
                    _velocity(state, slot, count, momentum, (force, 0, LANES))
            # Row i - 2 has now been read for the last time, and can move.
            for b in range(starts[max(i - 2, 0)], starts[max(i - 1, 0)]):
                for k in range(count):
                    at = k * plane + (i - 1) * stride + columns[b]
                    slot = ((b * count + k) * (count + 1) + count) * LANES
                    store(x, at, load(x, at) + load(state, slot))


@kernel
def _descend(
    x: Floats, force: Floats, state: Floats, bands: Floats, grid: Any, prior: Floats, rounds: int
) -> None:
    """Run the rounds in place. `bands` holds the reweighted bands of the row in hand."""
    starts, columns, width = grid
    count, height, stride = x.shape[0], x.shape[1] - 2, x.shape[2]
    plane, last = (height + 2) * stride, LANES + width - 1
    w1, w2, w3, w4 = prior[0], prior[1], prior[2], prior[3]
    flat, knee, momentum = prior[4], prior[5], prior[6]
    inside = np.zeros(stride, np.float32)  # 1 within the image, 0 in the padding
    for j in range(width):
        inside[LANES + j] = 1

    for _ in range(rounds):
        for k in range(count):
            for i in range(1, height + 1):
                x[k, i, LANES - 1], x[k, i, last + 1] = x[k, i, LANES], x[k, i, last]
            for j in range(0, stride, LANES):
                top, bottom = k * plane + j, k * plane + height * stride + j
                store(x, top, load(x, top + stride))
                store(x, bottom + stride, load(x, bottom))

        # Row i - 1 moves as soon as row i has been read, while both are in the cache.
        for i in range(height + 1):
            first, stop = (starts[i], starts[i + 1]) if i < height else (0, 0)
            for b in range(first, stop):
                j = columns[b]
                jxx = jyy = jxy = splat(0)
                for k in range(count):
                    d = _differences(x, k * plane + (i + 1) * stride + j, stride)
                    dx, dy, xx, yy, xy, xxy, xyy, _ = d
                    plane_xx = dx * dx * w1 + (xx * xx + xy * xy) * w2 + xxy * xxy * w3
                    plane_yy = dy * dy * w1 + (yy * yy + xy * xy) * w2 + xyy * xyy * w3
                    jxy = jxy + dx * dy * w1 + xy * (xx + yy) * w2 + xxy * xyy * w3
                    jxx, jyy = jxx + plane_xx, jyy + plane_yy
                    weight = root(root(knee / (plane_xx + plane_yy + knee))) * load(inside, j)
                    for n in range(8):
                        store(bands, (k * 8 + n) * stride + j, d[n] * weight)
                floor = (jxx + jyy) * _ROUNDNESS + flat
                steer = 1 / (jxx + jyy + floor * 2)
                mx, my, mo = (jyy + floor) * steer, (jxx + floor) * steer, jxy * steer
                for k in range(count):
                    _steer(bands, k * 8 * stride + j, stride, mx, my, mo, w1, w2, w3, w4)

            for k in range(count if stop > first else 0):
                # Beyond the top and the bottom, the row itself was read.
                here = k * plane + (i + 1) * stride
                above = here - stride if i > 0 else here
                below = here + stride if i < height - 1 else here
                for b in range(first, stop):
                    j = columns[b]
                    low, edge, ridge = _across(bands, k * 8 * stride + j, stride)
                    store(force, above + j, load(force, above + j) + (low + ridge - edge))
                    store(force, here + j, load(force, here + j) + (low - ridge) * 2)
                    store(force, below + j, load(force, below + j) + (low + ridge + edge))
                for j, side in ((LANES, -1), (last, 1)):
                    row = bands[k]
                    low = side * row[0, j] + row[2, j]
                    edge = row[1, j] + side * row[4, j] + row[5, j]
                    ridge = row[3, j] + side * row[6, j] + row[7, j]
                    force[k, max(i, 1), j] += low + ridge - edge
                    force[k, i + 1, j] += (low - ridge) * 2
                    force[k, min(i + 2, height), j] += low + ridge + edge

            for b in range(starts[max(i - 1, 0)], starts[i]):
                at = i * stride + columns[b]
                for k in range(count):
                    slot = (b * count + k) * (count + 1) * LANES
                    velocity = _velocity(state, slot, count, momentum, (force, at, plane))
                    store(x, k * plane + at, load(x, k * plane + at) + velocity)
                for k in range(count):
                    store(force, k * plane + at, splat(0))


@inlined
def _steer(bands: Floats, at: int, stride: int, *weights: Any) -> None:
    """Turn each pair of bands by the 2 x 2 weight, and scale it for the synthesis."""
    mx, my, mo, w1, w2, w3, w4 = weights
    dx, dy = load(bands, at), load(bands, at + stride)
    xx, yy = load(bands, at + 2 * stride), load(bands, at + 3 * stride)
    xy, xxyy = load(bands, at + 4 * stride), load(bands, at + 7 * stride)
    xxy, xyy = load(bands, at + 5 * stride), load(bands, at + 6 * stride)
    store(bands, at, (mx * dx - mo * dy) * w1 * 0.125)
    store(bands, at + stride, (my * dy - mo * dx) * w1 * 0.125)
    store(bands, at + 2 * stride, (mx * xx - mo * xy) * w2 * 0.25)
    store(bands, at + 3 * stride, (my * yy - mo * xy) * w2 * 0.25)
    store(bands, at + 4 * stride, (xy - mo * (xx + yy)) * w2 * 0.25)
    store(bands, at + 5 * stride, (mx * xxy - mo * xyy) * w3 * 0.5)
    store(bands, at + 6 * stride, (my * xyy - mo * xxy) * w3 * 0.5)
    store(bands, at + 7 * stride, xxyy * w4)


@inlined
def _across(bands: Floats, at: int, stride: int) -> Any:
    """Synthesise along the row, which leaves one band for each filter down the rows."""

    def low(n: int) -> Any:
        i = at + n * stride
        return load(bands, i - 1) + load(bands, i + 1) + load(bands, i) * 2

    def edge(n: int) -> Any:
        return load(bands, at + n * stride - 1) - load(bands, at + n * stride + 1)

    def ridge(n: int) -> Any:
        i = at + n * stride
        return load(bands, i - 1) + load(bands, i + 1) - load(bands, i) * 2

    return edge(0) + ridge(2), low(1) + edge(4) + ridge(5), low(3) + edge(6) + ridge(7)
