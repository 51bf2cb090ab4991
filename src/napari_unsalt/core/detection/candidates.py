"""Candidate pixels, and descriptions of their surroundings that ignore gain and offset.

These are the NumPy reference versions of `_kernels.candidates` and `_kernels.raw`. Planes are
padded with `REACH` NaNs, and a site is a flat index into the padded plane. A candidate's *grain* is
the standard deviation of its surroundings: noise and fine detail together.

The network was trained with these values, so changing any of them needs new weights.
"""

import numpy as np

from .._types import Array, Floats
from .noise_model import NoiseFloor
from .windows import RING, shifted

REACH = 12  # pixels; the radius of the square that describes a candidate
SIGMAS = 3.27  # by which a candidate differs from five of its eight neighbours
LOCAL_SIGMAS = 3.13  # by which it differs from the local median, in units of the grain
# The sides of the four square maps in a description: values in local sigmas, values relative to the
# candidate's height, the maxima of 5 x 5 cells on that scale, and unknown pixels.
MAPS = 11, 7, 5, 5
MAP_COLUMNS = sum(side * side for side in MAPS)
VALUE, MEDIAN, GRAIN, SIGMA, GAP = range(5)  # the columns of the measurements
_SLOPE_TO_GRAIN = 1.9  # tuned: turns the harmonic mean of the slopes into a standard deviation
_MAP_GAINS = 0.5, 16, 8  # of the first three maps; chosen to bring them to about unit size
_BITS_OF_ONE = 0x3F800000  # 1.0 as a float32


def padded(plane: Floats) -> Floats:
    """Return `plane`, shape ``(H, W)``, as float32 within a margin of NaN.

    Parameters
    ----------
    plane : float array, shape (H, W)
    """
    out = np.full(np.add(plane.shape, 2 * REACH), np.nan, np.float32)
    out[REACH:-REACH, REACH:-REACH] = plane
    return out


def signed_log2(x: Floats) -> Floats:
    """Return ``sign(x) log2(1 + |x|)``, with the logarithm linear between powers of two.

    Parameters
    ----------
    x : float array
        Of any shape.
    """
    bits = (1 + np.abs(x, dtype=np.float32)).view(np.int32) - np.int32(_BITS_OF_ONE)
    result: Floats = np.copysign(bits.astype(np.float32) * np.float32(2**-23), x)
    return result


def screen(x: Floats, noise: NoiseFloor, sigmas: float) -> Array:
    """Return the sites that lie `sigmas` above or below five of their neighbours.

    The noise is taken at the neighbours' level. An unknown neighbour counts as either lower or
    higher.

    Parameters
    ----------
    x : float32 array, shape (H + 24, W + 24)
        From `padded`.
    noise : NoiseFloor
        In its units.
    sigmas : float
    """
    read, shot, dark, k = np.array([*noise, sigmas], np.float32)
    # The limits solve (value - level)**2 = k**2 * variance(level) for the neighbours' level.
    value, shot_term = shifted(x, REACH, 0, 0), k * k * shot * np.float32(0.5)
    read_limit = k * np.sqrt(read)
    root = np.sqrt(np.maximum(shot_term * shot_term + k * k * (read + shot * (value - dark)), 0))
    low = value - np.maximum(root - shot_term, read_limit)
    high = value + np.where(value + read_limit > dark, root + shot_term, read_limit)
    ring = [shifted(x, REACH, *step) for step in RING]
    is_peak, is_pit = sum(n > low for n in ring) < 4, sum(n < high for n in ring) < 4
    return np.flatnonzero(np.pad((is_peak | is_pit) & ~np.isnan(value), REACH))


def _square(x: Floats, sites: Array, side: int, shift: int = 0) -> Floats:
    steps = np.arange(side) - side // 2
    return x.take(sites[:, None, None] + steps[:, None] * x.shape[1] + steps + shift)


def measure(x: Floats, sites: Array, noise: NoiseFloor) -> Floats:
    """Return the measurements of `sites`, shape ``(len(sites), 5)``.

    The columns are the value, the 5 x 5 median, the grain, the noise at that median, and the
    distance of the value from its four nearest neighbours.

    Parameters
    ----------
    x : float32 array, shape (H + 24, W + 24)
        From `padded`. The measurements are in its units.
    sites : int array, shape (N,)
    noise : NoiseFloor
    """
    read, shot, dark = np.array(noise, np.float32)
    value, neighbourhood = x.take(sites), np.sort(_square(x, sites, 5).reshape(-1, 25), axis=1)
    median = neighbourhood[np.arange(len(sites)), np.isfinite(neighbourhood).sum(axis=1) // 2]
    sigma = np.sqrt(read + shot * np.maximum(median - dark, 0))
    # The harmonic mean of the smaller slope ignores straight edges and other outliers. Each slope
    # is taken outwards, so that a flipped image has the same grain.
    steps, square = np.array([1, 2, 3, 4, 6, 7, 8, 9]), _square(x, sites, 11)
    here, outer = square[:, steps][:, :, steps], steps + np.sign(steps - 5)
    beyond = square[:, outer][:, :, steps], square[:, steps][:, :, outer]
    slope = np.minimum(*(np.abs(here - each) for each in beyond))
    inverse = np.nansum(1 / (slope + sigma[:, None, None]), axis=(1, 2)) + 1 / sigma
    mean_slope = (np.isfinite(slope).sum(axis=(1, 2)) + 1) / inverse - sigma
    grain = np.maximum(_SLOPE_TO_GRAIN * mean_slope, sigma)
    sides = x.take(sites[:, None] + np.array([-1, 1, -x.shape[1], x.shape[1]]))
    gaps = np.where(value < median, -1, 1)[:, None] * (value[:, None] - sides)
    gap = np.fmin(np.fmin.reduce(gaps, axis=1), np.abs(value - median))
    return np.stack([value, median, grain, sigma, gap], axis=1).astype(np.float32)


def describe(x: Floats, sites: Array, measured: Floats, out: Floats) -> None:
    """Write the `MAPS` of each site to the first `MAP_COLUMNS` of its row of `out`.

    The surroundings of a dark candidate are negated, so that every candidate is a peak.

    Parameters
    ----------
    x : float32 array, shape (H + 24, W + 24)
    sites : int array, shape (N,)
    measured : float32 array, shape (N, 5)
        From `measure`.
    out : float32 array, shape (N, at least MAP_COLUMNS)
    """
    value, median, grain = (measured[:, k, None, None] for k in (VALUE, MEDIAN, GRAIN))
    sign, height = np.where(value < median, -1, 1).astype(np.float32), np.abs(value - median)
    wide = sign * (_square(x, sites, 25) - median)
    cells = np.fmax.reduce(wide.reshape(-1, 5, 5, 5, 5), axis=(2, 4))
    maps = [
        signed_log2(np.nan_to_num(wide[:, 7:-7, 7:-7]) * (_MAP_GAINS[0] / grain)) * 0.5,
        signed_log2(np.nan_to_num(wide[:, 9:-9, 9:-9]) * (_MAP_GAINS[1] / height)) * 0.5,
        signed_log2(np.nan_to_num(cells) * (_MAP_GAINS[2] / height)) * 0.5,
        np.isnan(wide[:, 10:-10, 10:-10]),
    ]
    out[:, :MAP_COLUMNS] = np.hstack([m.reshape(len(m), m.shape[1] ** 2) for m in maps])
