"""The compiled form of `network.dense`."""

from typing import Any

import numpy as np
from numba.core.codegen import get_host_cpu_features

from ...._base.types import Floats
from ...compiled.jit import inlined, kernel
from ...compiled.simd import LANES, load, splat, store

_WIDE = 2 * LANES
# Twelve vectors of sums fit the registers only with AVX-512. Elsewhere the second of each pair is
# never stored, and the compiler drops it.
_STEP = _WIDE if "+avx512f" in get_host_cpu_features() else LANES
_ROW_BLOCK = 240  # rows that stay in the level-2 cache while all the columns pass


def dense(x: Floats, weights: Floats, bias: Floats) -> Floats:
    """Return ``x @ weights + bias``. No row's result depends on any other row."""
    if weights.shape != (x.shape[1], len(bias)) or len(bias) % _WIDE:
        raise ValueError(f"A layer of {weights.shape} cannot take rows of {x.shape[1]}.")
    out = np.empty((len(x), len(bias)), np.float32)
    x, weights, bias = (np.ascontiguousarray(a, np.float32) for a in (x, weights, bias))
    _dense(x, weights, bias, out)
    return out


@inlined
def _add(total: Any, left: Any, right: Any, value: Any) -> Any:
    each = splat(value)
    return total[0] + left * each, total[1] + right * each


@kernel
def _dense(x: Floats, weights: Floats, bias: Floats, out: Floats) -> None:
    count, (depth, width) = len(x), weights.shape
    # Copy the current columns together. Spread out, they would evict each other from the cache.
    panel = np.empty(depth * _STEP, np.float32)
    for first in range(0, count, _ROW_BLOCK):
        for j in range(0, width, _STEP):
            second = _STEP - LANES
            for k in range(depth):
                store(panel, k * _STEP, load(weights, k * width + j))
                store(panel, k * _STEP + second, load(weights, k * width + j + second))
            for i in range(first, min(first + _ROW_BLOCK, count), 6):
                last = count - 1  # repeated in place of the rows beyond the end
                rows = i, min(i + 1, last), min(i + 2, last)
                more = min(i + 3, last), min(i + 4, last), min(i + 5, last)
                a = b = c = d = e = f = load(bias, j), load(bias, j + second)
                for k in range(depth):
                    p, q = load(panel, k * _STEP), load(panel, k * _STEP + second)
                    a = _add(a, p, q, x[np.uint64(rows[0]), k])
                    b = _add(b, p, q, x[np.uint64(rows[1]), k])
                    c = _add(c, p, q, x[np.uint64(rows[2]), k])
                    d = _add(d, p, q, x[np.uint64(more[0]), k])
                    e = _add(e, p, q, x[np.uint64(more[1]), k])
                    f = _add(f, p, q, x[np.uint64(more[2]), k])
                _put(out, i * width + j, a)
                _put(out, rows[1] * width + j, b)
                _put(out, rows[2] * width + j, c)
                _put(out, more[0] * width + j, d)
                _put(out, more[1] * width + j, e)
                _put(out, more[2] * width + j, f)


@inlined
def _put(out: Floats, at: int, total: Any) -> None:
    store(out, at, total[0])
    if _STEP > LANES:
        store(out, at + LANES, total[1])
