"""Kernels that read frames in their own dtype; see `raw.RawFrames`."""

from typing import Any

import numpy as np

from .._base.types import Array, Floats
from .compiled.jit import kernel

_F, _U = np.float32, np.uint64
_VECTOR = 8
_MAX_VALUE = 1e7  # scaled values are clipped here, as in `Scale.reduce`


def patches(
    values: Array, unknown: Array, offset: Any, unit: Any, sites: Array, radius: int
) -> Floats:
    """Return the square around each site, with NaN beyond its frame."""
    _, height, width = values.shape
    side = 2 * radius + 1
    out = np.empty(len(sites) * side * side + _VECTOR, _F)
    _copy_patches(values.ravel(), unknown.ravel(), height, width, sites, radius, out)
    out = out[:-_VECTOR]
    _reduce(out, offset, unit)  # in one loop, as the rows are too short for that
    return out.reshape(-1, side, side)


@kernel
def _copy_patches(
    values: Array, unknown: Array, height: int, width: int, sites: Array, radius: int, out: Floats
) -> None:
    side = 2 * radius + 1
    # Rows are copied in whole vectors. What lies beyond one is overwritten by the next.
    padded_side = (side + _VECTOR - 1) // _VECTOR * _VECTOR if side > 3 else side
    for n in range(len(sites)):
        line = sites[n] // width
        row, col = line % height, sites[n] - line * width
        start, target = sites[n] - radius * (width + 1), n * side * side
        is_inner = radius <= row < height - radius and radius <= col <= width + radius - padded_side
        for i in range(side):
            if is_inner:
                for j in range(padded_side):
                    value, flag = _F(values[_U(start + j)]), unknown[_U(start + j)]
                    out[_U(target + j)] = _F(np.nan) if flag else value
            else:
                for j in range(side):
                    is_known = 0 <= row + i - radius < height and 0 <= col + j - radius < width
                    is_known = is_known and not unknown[_U(start + j)]
                    out[_U(target + j)] = _F(values[_U(start + j)]) if is_known else _F(np.nan)
            start, target = start + width, target + side


@kernel
def _reduce(x: Floats, offset: Any, unit: Any) -> None:
    """Bring a flat array of raw values to the scale, in place. NaN stays."""
    for k in range(len(x)):
        value = _F((x[k] - offset) / unit)
        value = _F(-_MAX_VALUE) if value < _F(-_MAX_VALUE) else value
        x[k] = _F(_MAX_VALUE) if value > _F(_MAX_VALUE) else value


def lookup(sorted_sites: Array, wanted: Array) -> Array:
    """Return the position of each `wanted` site among `sorted_sites`, from 1; 0 if absent.

    It is fastest when the wanted sites are consecutive.
    """
    places = np.zeros(len(wanted), np.intp)
    _lookup(sorted_sites, wanted, places)
    return places


@kernel
def _lookup(sorted_sites: Array, wanted: Array, places: Array) -> None:
    at, last = 0, -2
    for k in range(len(wanted)):
        site = wanted[k]
        if site < 0:
            continue
        if site != last + 1:
            at, stop = 0, len(sorted_sites)  # a bisection; np.searchsorted takes long to compile
            while at < stop:
                middle = (at + stop) // 2
                at, stop = (middle + 1, stop) if sorted_sites[middle] < site else (at, middle)
        last = site
        if at < len(sorted_sites) and sorted_sites[at] == site:
            at += 1
            places[k] = at


@kernel
def _list_marked(marks: Array, words: Array, sites: Array) -> int:
    count = 0
    for word in range(len(words) + 1):
        if word == len(words) or words[word]:
            for site in range(8 * word, min(8 * word + 8, len(marks))):
                sites[_U(count)] = site
                count += marks[_U(site)] != 0
    return count


def marked_sites(marks: Array) -> Array:
    """Return ``np.flatnonzero(marks)`` of an array of bytes. It is quicker where they are few."""
    flat = marks.reshape(-1)
    sites = np.empty(np.count_nonzero(flat) + 1, np.intp)
    return sites[: _list_marked(flat, flat[: len(flat) // 8 * 8].view(_U), sites)]
