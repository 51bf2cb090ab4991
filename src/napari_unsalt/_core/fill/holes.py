"""Filling the interior of large holes from a coarse copy of the whole plane, without seams."""

import numpy as np
import scipy

from ..._base.types import Array, Floats, Mask
from ..windows import box_sum
from .averages import first_guess

# Unless a comment derives them, these values were tuned on the benchmark images.
CELL = 8  # pixels, in each direction, that make one pixel of the coarse copy
_DEPTH = 7  # a pixel is deep if nothing within this distance is trusted
_SWEEPS = 40  # of smoothing, at each level of the multigrid


def coarse(values: Array, missing: Mask) -> Floats:
    """Return the mean of the trusted pixels in each cell, or NaN.

    `values` is (H, W), of any real dtype.
    """
    starts = [np.arange(0, n, CELL) for n in values.shape]

    def totals(plane: Array) -> Floats:
        return np.add.reduceat(np.add.reduceat(plane, starts[0], 0, float), starts[1], 1)

    with np.errstate(invalid="ignore", over="ignore"):
        return totals(np.where(missing, 0, values / CELL**2)) / (totals(~missing) / CELL**2)


def harmonic(cells: Floats) -> Floats:
    """Fill the NaNs of a plane so that each is near the mean of its neighbours, by multigrid.

    It has about unit range, and is not all NaN.
    """
    missing = np.isnan(cells)
    if not missing.any():
        return cells
    if min(cells.shape) < 4:
        return first_guess(np.nan_to_num(cells), missing)
    even = np.pad(cells, [(0, n % 2) for n in cells.shape], "edge")
    quads = even.reshape(len(even) // 2, 2, -1, 2)
    with np.errstate(invalid="ignore"):
        half = np.nansum(quads, axis=(1, 3)) / np.isfinite(quads).sum(axis=(1, 3), dtype="f4")
    start = harmonic(half).repeat(2, 0).repeat(2, 1)[: len(cells), : cells.shape[1]]
    filled = np.where(missing, start, cells)
    for _ in range(_SWEEPS):
        np.copyto(filled, scipy.ndimage.uniform_filter(filled, 3, mode="nearest"), where=missing)
    return filled


def depths(missing: Mask, cells: Floats, corner: tuple[int, int]) -> tuple[Mask, Floats]:
    """Return the pixels of a tile that are deep in a hole, and their values.

    `cells` is from `harmonic`, for the whole plane, in which the tile starts at `corner`.
    """
    deep = box_sum((~missing).view(np.uint8), _DEPTH) == 0
    places = (np.array(np.nonzero(deep)) + np.array(corner)[:, None] - (CELL - 1) / 2) / CELL
    return deep, scipy.ndimage.map_coordinates(cells, places, order=1, mode="nearest")
