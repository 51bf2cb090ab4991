"""Measuring and describing candidates. `candidates.py` explains the terms."""

import numpy as np

from ...._base.types import Array, Floats
from ...compiled.jit import kernel

_F, _U = np.float32, np.uint64
_VALUE, _MEDIAN, _GRAIN, _SIGMA, _GAP = range(5)
_SLOPE_TO_GRAIN = 1.9  # tuned: turns the harmonic mean of the slopes into a standard deviation
_MAP_GAINS = 0.5, 16, 8  # of the first three maps; chosen to bring them to about unit size
_BITS_OF_ONE = 0x3F800000  # 1.0 as a float32
# The column at which each map after the first starts. Their sides are 11, 7, 5 and 5.
_HEIGHT_MAP, _CELL_MAP, _UNKNOWN_MAP = 121, 170, 195


def measure(x: Floats, sites: Array, noise: tuple[float, float, float]) -> Floats:
    """Return the measurements of `sites` in the padded plane `x`, shape ``(N, 5)``.

    The columns are the value, the 5 x 5 median, the grain, the noise at that median, and the
    distance of the value from its four nearest neighbours.
    """
    out = np.empty((len(sites), 5), _F)
    _measure(x.reshape(-1), x.shape[1], sites, np.array(noise, _F), out)
    return out


def describe(x: Floats, sites: Array, measured: Floats, out: Floats) -> None:
    """Write the maps of each site to the start of its row of `out`.

    The surroundings of a dark candidate are negated, so that every candidate is a peak.
    """
    _describe(x.reshape(-1), x.shape[1], sites, measured, out)


def reorder(rows: Floats, orders: Array, choices: Array) -> None:
    """Permute the first columns of each row by ``orders[choices[row]]``, in place."""
    _reorder(rows, orders, choices, np.empty(orders.shape[1], _F))


@kernel
def _reorder(rows: Floats, orders: Array, choices: Array, scratch: Floats) -> None:
    for n in range(len(rows)):
        row, order = rows[n], orders[choices[n]]
        for k in range(len(scratch)):
            scratch[k] = row[_U(order[k])]
        for k in range(len(scratch)):
            row[k] = scratch[k]


@kernel
def _measure(x: Floats, width: int, sites: Array, noise: Floats, out: Floats) -> None:
    near, slopes = np.full(32, np.nan, _F), np.empty(64, _F)
    ranks = np.empty(32, np.int32)
    for n in range(len(sites)):
        site = sites[n]
        value, known = x[site], 0
        # The median of the 5 x 5 square, by counting ranks.
        for i in range(5):
            for j in range(5):
                v = near[5 * i + j] = x[_U(site + (i - 2) * width + j - 2)]
                known += v == v
        for k in range(len(ranks)):
            ranks[k] = 0
        for m in range(25):
            v = near[m]
            for k in range(len(ranks)):
                ranks[k] += np.int32(v < near[k])
        median = _F(-np.inf)
        for m in range(25):
            v = near[m] if ranks[m] <= known // 2 else median
            median = v if v > median else median
        sigma = np.sqrt(noise[0] + noise[1] * max(median - noise[2], _F(0)))

        # The grain. A harmonic mean of the smaller slopes ignores straight edges and other
        # outliers. Each slope is taken outwards, so that a flipped image has the same grain.
        for i in range(8):
            row, down = (i - 4, -width) if i < 4 else (i - 3, width)
            for j in range(4):
                for side, col in ((0, j - 4), (4, j + 1)):
                    at, out_step = site + row * width + col, 1 if side else -1
                    here = x[_U(at)]
                    a, b = abs(here - x[_U(at + out_step)]), abs(here - x[_U(at + down)])
                    slopes[8 * i + side + j] = (a if a < b else b) + (a - a)  # NaN if either is
        known = 1
        for k in range(len(slopes)):
            known += slopes[k] == slopes[k]
        for k in range(len(slopes)):
            v = _F(1) / (slopes[k] + sigma)
            slopes[k] = v if v == v else _F(0)
        p, q, r, s = _F(1) / sigma, _F(0), _F(0), _F(0)
        for k in range(16):
            p, q, r, s = p + slopes[k], q + slopes[16 + k], r + slopes[32 + k], s + slopes[48 + k]

        sign, gap = _F(-1) if value < median else _F(1), abs(value - median)
        for step in (-1, 1, -width, width):
            v = sign * (value - x[_U(site + step)])
            gap = v if v < gap else gap
        out[n, _VALUE], out[n, _MEDIAN], out[n, _SIGMA], out[n, _GAP] = value, median, sigma, gap
        out[n, _GRAIN] = max(_F(_SLOPE_TO_GRAIN) * (_F(known) / (p + q + r + s) - sigma), sigma)


@kernel
def _describe(x: Floats, width: int, sites: Array, measured: Floats, out: Floats) -> None:
    tops = np.empty(25, _F)
    for n in range(len(sites)):
        site, row = sites[n], out[n]
        value, median = measured[n, _VALUE], measured[n, _MEDIAN]
        sign, height = _F(-1) if value < median else _F(1), abs(value - median)
        per_grain = _F(_MAP_GAINS[0]) / measured[n, _GRAIN]
        per_height, per_cell_height = _F(_MAP_GAINS[1]) / height, _F(_MAP_GAINS[2]) / height
        for i in range(11):
            for j in range(11):
                row[11 * i + j] = (
                    sign * (x[_U(site + (i - 5) * width + j - 5)] - median) * per_grain
                )
        for i in range(7):
            for j in range(7):
                row[_HEIGHT_MAP + 7 * i + j] = (
                    sign * (x[_U(site + (i - 3) * width + j - 3)] - median) * per_height
                )
        for cell in range(5):
            for j in range(25):
                tops[j] = -np.inf
            for i in range(5 * cell - 12, 5 * cell - 7):
                for j in range(25):
                    v = sign * x[_U(site + i * width + j - 12)]
                    tops[j] = v if v > tops[j] else tops[j]
            for j in range(5):
                v = max(tops[5 * j], tops[5 * j + 1], tops[5 * j + 2])
                v = max(v, tops[5 * j + 3], tops[5 * j + 4])
                row[_CELL_MAP + 5 * cell + j] = (
                    (v - sign * median) * per_cell_height if v > -np.inf else _F(0)
                )
        for k in range(_UNKNOWN_MAP):  # half of `signed_log2`
            v = row[k] if row[k] == row[k] else _F(0)
            size = _F(np.int32(_F(_F(1) + abs(v)).view(np.int32) - _BITS_OF_ONE)) * _F(2**-24)
            row[k] = -size if v < 0 else size
        for i in range(5):
            for j in range(5):
                row[_UNKNOWN_MAP + 5 * i + j] = np.isnan(x[_U(site + (i - 2) * width + j - 2)])
