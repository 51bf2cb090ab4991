"""Screening, measuring and describing candidates."""

import numpy as np
from scipy import ndimage

from napari_unsalt._core.detect.specks.candidates import (
    GRAIN,
    MAP_COLUMNS,
    MEDIAN,
    REACH,
    VALUE,
    signed_log2,
)
from napari_unsalt._core.detect.specks.gate import SHAPE
from napari_unsalt._core.windows import RING, shifted

_FIRST_MIXED_OCTAVE, _FIRST_HEIGHT_OCTAVE = 3, 2  # log2 of the squares of 2.8 and 2 sigmas
_SLOPE_TO_GRAIN = 1.9  # tuned: turns the harmonic mean of the slopes into a standard deviation
_MAP_GAINS = 0.5, 16, 8  # of the first three maps; chosen to bring them to about unit size


def screen(x, noise, sigmas):
    """Return the sites that lie `sigmas` above or below five of their neighbours.

    The noise is taken at the neighbours' level. An unknown neighbour counts as either lower or
    higher.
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


def _square(x, sites, side, shift=0):
    steps = np.arange(side) - side // 2
    return x.take(sites[:, None, None] + steps[:, None] * x.shape[1] + steps + shift)


def measure(x, sites, noise):
    """Return the measurements of `sites`, shape ``(len(sites), 5)``.

    The columns are the value, the 5 x 5 median, the grain, the noise at that median, and the
    distance of the value from its four nearest neighbours.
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


def describe(x, sites, measured, out):
    """Write the `MAPS` of each site to the first `MAP_COLUMNS` of its row of `out`.

    The surroundings of a dark candidate are negated, so that every candidate is a peak.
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


_SECOND_DIFFERENCE = np.array([-0.5, 1, -0.5], np.float32)
_FOURTH_DIFFERENCE = np.array([1, -4, 6, -4, 1], np.float32)


def bins(patches, noise):
    """Return each candidate's flat index into `SHAPE`."""
    value, ring = patches[:, 2, 2], np.delete(patches[:, 1:4, 1:4].reshape(-1, 9), 4, axis=1)
    known = np.isfinite(ring).sum(axis=1, dtype=np.float32)
    mean = np.where(known, np.nansum(ring, axis=1) / np.maximum(known, 1), value)
    cross = np.stack([patches[:, 2], patches[:, :, 2]], axis=1)
    has_unknown = (known < 8) | np.isnan(cross).any(axis=(1, 2))
    cross = np.where(np.isnan(cross), mean[:, None, None], cross)
    sharpness = np.abs(cross @ _FOURTH_DIFFERENCE).max(axis=1) / (
        np.ptp(cross, axis=(1, 2)) + 1e-20
    )
    height = np.log2(np.square((value - mean) / noise.sigma(mean)) + 1e-9) - _FIRST_HEIGHT_OCTAVE
    square = np.where(np.isnan(patches), mean[:, None, None], patches)[:, 1:4, 1:4]
    mixed_derivative = square @ _SECOND_DIFFERENCE @ _SECOND_DIFFERENCE
    mixed = np.log2(np.square(mixed_derivative / noise.sigma(mean)) + 1e-9) - _FIRST_MIXED_OCTAVE
    places = np.array([has_unknown, value >= mean, mixed, height, sharpness]).astype(int)
    return np.ravel_multi_index(tuple(places), SHAPE, mode="clip")


def try_fill(patch, value, weights):
    """What `significance_kernel.try_fill` gives for one patch that has a known pixel."""
    x = patch.astype(float)
    while np.isnan(x).any():
        wide = np.pad(x, 1, constant_values=np.nan)
        beside = np.array([wide[1:-1, :-2], wide[1:-1, 2:], wide[:-2, 1:-1], wide[2:, 1:-1]])
        with np.errstate(invalid="ignore"):
            means = np.nansum(beside, axis=0) / np.isfinite(beside).sum(axis=0)
        x = np.where(np.isnan(x), means, x)
    taps = np.array([-1, 4, 0, 4, -1]) / 12
    predicted = sum(ndimage.correlate1d(x, taps, axis) for axis in (0, 1))[2:-2, 2:-2]
    good, estimate = patch[2:-2, 2:-2], predicted[3, 3]
    errors, steps = np.minimum(abs(good - predicted), abs(value - estimate)), np.diff(good)
    sums = np.nansum(weights * errors**2), weights[np.isfinite(good)].sum()
    return estimate, *sums, np.isfinite(steps).sum(), (steps == 0).sum()
