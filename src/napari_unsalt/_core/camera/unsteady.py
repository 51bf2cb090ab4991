"""Pixels that vary far more than their neighbours: noisy, blinking, intermittent or of wrong gain.

Photons and cosmic rays do not return to one pixel, and a molecule that blinks has wings.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc, ndtri

from ..._base.threads import Tick, parallel_map
from ..._base.types import Array, Floats, Mask
from ..detect.profile.noise_model import steps_of
from ..detect.wings import RINGS, Wings, contrasts_in
from ..scale import Scale
from ..windows import patches_at
from .steady import residuals_at
from .unsteady_kernel import add_frame

# Unless a comment derives them, these values were tuned on the benchmark images.
_MIN_FRAMES = 6  # to estimate a pixel's variance
_FALSE_ALARM = 1e-5  # the chance that a good pixel shows so high a variance
_MIN_VARIANCE_RATIO = 4.0  # of a noisy pixel to the usual one
_MIN_VARIANCE = 0.7  # in squared sigmas; less means that rounding or clipping hides the noise
_CLUSTERING = 3  # times the mean rate of jumps, that a bright part of the scene may have
_MIN_NOISY, _MIN_NOISY_SHARE = 30, 2e-4  # pixels, for a sensor to count as noisy
_FALSE_SHARE = 0.1  # of the noisy pixels of such a sensor, that may be listed by chance
_LONE_JUMP = 4.5  # sigmas, from which a single jump is enough there
_MAX_LONE_WINGS, _MAX_UNEVENNESS = 0.2, 0.7  # of such a jump: its typical and highest neighbour
_MAX_DETAIL = 2.5  # of the still scene around a pixel, over that pixel's standard deviation
_NEIGHBOUR_WEIGHT = 0.6  # how far noisy neighbours raise the usual variance
_MIN_JUMPS = 3  # where there may be a scene, whose specks may last for two slices
_MIN_SIGMA = 0.6  # counts; less is put down to rounding
_MAX_WINGS = 0.04  # the share of a pixel's departures that its neighbours have
_WING_SIGMAS = 2.5  # by which that share must exceed chance
_STRIP_ROWS = 256  # a multiple of the kernel's blocks
_BATCH = 4096  # pixels whose wings are measured at once, which bounds the memory


class Still(NamedTuple):
    """What the frames have in common. It is NaN where nothing is to be found."""

    mean: Floats
    scene: Floats  # the same without its lone defects
    is_steady: Mask  # marks defects, which may vary by the shot noise of their dark current
    scale: Scale  # of the first two


def find_unsteady(
    frames: list[Array], still: Still, sensitivity: float, is_calibration: bool, tick: Tick
) -> Array:
    """Return their sites."""
    mean, _, is_steady, scale = still
    if len(frames) < _MIN_FRAMES:
        return np.zeros(0, np.intp)
    squares, largest, jumps = _departures(frames, mean, scale, tick)
    variances = (squares - largest) / (len(frames) - 1)  # without one outlier such as a cosmic ray
    is_known = np.isfinite(mean[::3, ::3])
    if not is_known.any():
        return np.zeros(0, np.intp)
    # The cube root of a variance is nearly Gaussian, however skewed the noise is.
    middle, upper = np.cbrt(np.quantile(variances[::3, ::3][is_known], [0.5, 0.84]))
    usual = max(float(middle) ** 3, _MIN_VARIANCE)

    def varying(false_alarm: float) -> Array:
        by_chance = (middle - ndtri(false_alarm) * (upper - middle)) ** 3
        ratio = max(by_chance / usual, _MIN_VARIANCE_RATIO) / sensitivity
        sites = np.flatnonzero(variances > ratio * usual)
        sites = sites[variances.take(sites) > _NEIGHBOUR_WEIGHT * ratio * _beside(variances, sites)]
        return sites if is_calibration else sites[jumps.take(sites) >= _MIN_JUMPS]

    def select(sites: Array, test: Callable[[Floats], Mask]) -> Array:
        chosen = []
        for batch in np.array_split(sites, len(sites) // _BATCH + 1):
            changes = _changes(frames, mean, scale, batch)
            # The shot noise of a still spot is far less than its height.
            details = np.abs(residuals_at(still.scene, batch)[:, RINGS < 2]).max(axis=1)
            is_plain = details < _MAX_DETAIL * changes[..., 12].std(axis=0)
            chosen.append(batch[is_plain & test(changes)])
        return np.concatenate(chosen)

    found = np.union1d(varying(_FALSE_ALARM), _jumping(jumps, len(frames), is_calibration))
    found = select(found, _have_no_wings)
    noisy = np.count_nonzero(~is_steady.take(found))
    if noisy < max(_MIN_NOISY, _MIN_NOISY_SHARE * mean.size):
        return found
    # The sensor has noisy pixels, so less evidence will do for each further one.
    found = np.union1d(found, select(varying(_FALSE_SHARE * noisy / mean.size), _have_no_wings))
    if is_calibration:
        return found
    return np.union1d(found, select(np.flatnonzero(largest > _LONE_JUMP**2), _jump_alone))


def _beside(totals: Floats, sites: Array) -> Floats:
    """Return the second highest neighbour. Where the scene is bright or blinks, they vary too."""
    around = patches_at(totals, *np.divmod(sites, totals.shape[1]), 1).reshape(-1, 9)
    return np.sort(np.delete(around, 4, axis=1), axis=1)[:, -2]


def _jumping(jumps: Floats, frames: int, is_calibration: bool) -> Array:
    """Return the sites of the pixels that jump far more often than the others do."""
    rate = min(_CLUSTERING * np.minimum(jumps, 2).mean() / frames, 1)
    sites = np.flatnonzero(jumps >= _MIN_JUMPS + (not is_calibration))
    counts = jumps.take(sites)
    is_rare = bdtrc(counts - 1, frames, rate) < _FALSE_ALARM / _CLUSTERING
    return sites[is_rare & (counts > _CLUSTERING * _beside(jumps, sites))]


def _departures(frames: list[Array], mean: Floats, scale: Scale, tick: Tick) -> Array:
    """Return the totals of `add_frame`."""
    count = steps_of(scale.reduce(frames[len(frames) // 2])).small
    if frames[0].dtype.kind != "f":
        count = max(count, 1 / scale.unit)

    def of_strip(top: int) -> Array:
        first = max(top - 16, 0)
        rows = slice(first, top + _STRIP_ROWS + 16)
        totals = np.zeros((3, *mean[rows].shape), np.float32)
        for frame in frames:
            tick(0)
            change = scale.reduce(frame[rows])
            change -= mean[rows]
            change[np.isnan(change)] = 0
            add_frame(change, max(_MIN_SIGMA * count, 1e-6), totals)
        return totals[:, top - first :][:, :_STRIP_ROWS]

    return np.concatenate(parallel_map(of_strip, range(0, len(mean), _STRIP_ROWS)), axis=1)


def _changes(frames: list[Array], mean: Floats, scale: Scale, sites: Array) -> Floats:
    """Return how the 5 x 5 pixels around some sites depart from the mean, as (frames, N, 25)."""
    places = np.divmod(sites, mean.shape[1])
    usual = patches_at(mean, *places, 2)
    changes = (np.nan_to_num(scale.reduce(patches_at(f, *places, 2)) - usual) for f in frames)
    return np.array([contrasts_in(change) for change in changes])


def _jump_alone(changes: Floats) -> Mask:
    """Tell where the largest departure lies on a flat ground, unlike a spot or its flank."""
    largest = changes[np.abs(changes[..., 12]).argmax(axis=0), np.arange(changes.shape[1])]
    wings = Wings.of(largest).upright()
    is_flat = np.abs(largest[:, RINGS == 1]).max(axis=1) < _MAX_UNEVENNESS * wings.peaks
    is_alone: Mask = is_flat & (wings.typical < _MAX_LONE_WINGS * wings.peaks)
    return is_alone & _have_no_wings(changes)


def _have_no_wings(changes: Floats) -> Mask:
    """Tell where the neighbouring pixels do not rise and fall with a pixel."""
    each = [Wings.of(of_frame) for of_frame in changes]
    peaks, wings = np.array([(w.peaks, w.typical) for w in each]).swapaxes(0, 1)
    noise = np.array([w.scatter for w in each]) + 1e-3 * np.abs(peaks) + 1e-12
    # A frame counts for less where a spot passes by.
    weights = peaks / (np.square(noise + np.abs(wings)) + np.square(0.1 * peaks))
    energy = (weights * peaks).sum(axis=0)
    shared = (weights * wings).sum(axis=0)
    error = 0.8 * np.sqrt(np.square(weights * noise).sum(axis=0))
    have_none: Mask = shared <= np.maximum(_MAX_WINGS * energy, _WING_SIGMAS * error)
    return have_none
