"""Pixels that vary far more than their neighbours: noisy, blinking, intermittent or of wrong gain.

Photons and cosmic rays do not return to one pixel, and make no dips. A molecule that blinks has
wings.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc, ndtri

from ..._base.threads import Tick, parallel_map
from ..._base.types import Array, Floats, Mask
from ..detect.chain import Noise
from ..detect.profile.noise_model import steps_of
from ..detect.wings import RINGS, Wings, contrasts_in
from ..scale import Scale
from ..statistics import MEAN_TO_SIGMA
from ..windows import box_sum, known_medians, patches_at
from .ground import flat_patches, less_ground, residuals_at
from .unsteady_kernel import add_frame

# Unless a comment derives them, these values were tuned on the benchmark images.
_MIN_FRAMES = 6  # to estimate a pixel's variance
_MIN_SIGMA = 0.6  # counts; less is put down to rounding
# A pixel that jumps again and again.
_MIN_JUMPS = 3  # the specks of a scene may last for two slices
_JUMP_FALSE_ALARM = 1e-6  # the chance that photons hit a good pixel so often
_RATE_RADIUS = 7  # of the square in which the rate of the others' jumps is measured
_CLUSTERING = 2  # times that rate, that a pixel may have by the scene
_MAX_JUMPING_SHARE = 0.003  # of the pixels; more ease the test no further
_MIN_RATE = 1e-3  # of jumps, that is allowed for anywhere
# A pixel of high variance.
_VARIANCE_FALSE_ALARM = 1e-5
_MIN_VARIANCE_RATIO = 4.0  # to the usual variance
_MIN_VARIANCE = 0.7  # in squared sigmas; less means that rounding or clipping hides the noise
_NEIGHBOUR_WEIGHT = 0.6  # how far noisy neighbours raise the usual variance
_FALSE_SHARE = 0.1  # of the noisy pixels of a sensor that has many, that may be listed by chance
# A sensor with so many noisy pixels that a single jump will do.
_LONE_JUMP = 4.5  # sigmas
_MIN_NOISY, _MIN_NOISY_SHARE = 30, 2e-4  # of its pixels, that jump
_MIN_LONE_SHARE = 0.5  # of all its jumps, that have the shape of a defect
_MIN_DIP_SHARE = 0.15  # of those, that jump down
_MIN_RESTLESSNESS = 1.5  # their variance in the other frames, over the usual one
_TESTED = 300  # pixels; bounds the time of that test
# The shape of a jump.
_JUMP_SCATTERS = 4  # its height, over the scatter of the pixels around it
_MIN_DEPARTURE = 4  # from the still scene, in sigmas of the noise at its brightness
_MIN_STRUCTURE = 0.7  # sigmas of its own noise, by which a neighbour on a filament is raised
_MIN_SHARE = 0.25  # of the same pixel's highest jump
_MAX_JUMP_WINGS, _MAX_UNEVENNESS = 0.16, 0.7  # its typical and its highest neighbour, as shares
_MAX_WINGS = 0.04  # the share of all its departures that a pixel's neighbours have
_WING_SIGMAS = 2.5  # by which that share must exceed chance
_MAX_CORRELATION = 0.7  # with them; more means the flank of a spot that blinks
_MAX_DETAIL = 2.5  # of the still scene around a pixel, over that pixel's standard deviation
_STRIP_ROWS, _BLOCK = 128, 16  # the first is a multiple of the kernel's blocks
_BATCH = 2048  # pixels whose shapes are measured at once, which bounds the memory


class Still(NamedTuple):
    """What the frames have in common. It is NaN where nothing is to be found."""

    mean: Floats
    scene: Floats  # the same without its lone defects
    scale: Scale  # of both
    frame_noise: Noise

    def sigmas_at(self, sites: Array) -> Floats:
        """Return the noise that a good pixel of the same brightness has in one frame."""
        levels = self.scale.restore(self.scene.take(sites), -np.inf, np.inf, np.dtype(float))
        return self.frame_noise.sigma(levels) / self.scale.unit


class Totals(NamedTuple):
    """Each pixel's departures from the mean, in sigmas. All fields are planes."""

    variances: Floats  # without the largest, which may be a cosmic ray
    largest: Floats  # its square
    ups: Array  # the number of its jumps, in uint8
    downs: Array

    @classmethod
    def of(cls, frames: list[Array], mean: Floats, scale: Scale, tick: Tick) -> "Totals":
        """Add up at most 255 `frames`, given their `mean` on a `scale`."""
        count = steps_of(scale.reduce(frames[len(frames) // 2])).small
        if frames[0].dtype.kind != "f":
            count = max(count, 1 / scale.unit)

        sums, jumps = np.empty((2, *mean.shape), np.float32), np.empty((2, *mean.shape), np.uint8)

        def add_strip(top: int) -> None:
            first = max(top - _BLOCK, 0)
            rows = slice(first, top + _STRIP_ROWS + _BLOCK)
            totals = np.zeros((4, *mean[rows].shape), np.float32)
            for frame in frames:
                tick(0)
                change = scale.reduce(frame[rows])
                change -= mean[rows]
                change[np.isnan(change)] = 0
                add_frame(change, max(_MIN_SIGMA * count, 1e-6), totals)
            inner = totals[:, top - first :][:, :_STRIP_ROWS]
            sums[:, top : top + _STRIP_ROWS] = inner[:2]
            jumps[:, top : top + _STRIP_ROWS] = inner[2:]

        parallel_map(add_strip, range(0, len(mean), _STRIP_ROWS))
        sums[0] -= sums[1]
        sums[0] /= max(len(frames) - 1, 1)
        return cls(*sums, *jumps)


class _Shapes(NamedTuple):
    """What the frames show around some pixels. All fields are (N,)."""

    peaks: Array  # in how many of them it stands alone above a smooth ground
    dips: Array  # and below it
    # How many of both exceed the noise at its usual brightness. A thin structure stands alone too,
    # whenever its own shot noise lifts one pixel.
    jumps: Array
    may_be_defect: Mask  # whether it has no wings, and lies on no detail of a still scene

    @classmethod
    def of(cls, frames: list[Array], still: Still, sites: Array) -> "_Shapes":
        def batches() -> Iterator[tuple[Array, Array, Array, Mask]]:
            for some in np.array_split(sites, len(sites) // _BATCH + 1):
                places = np.divmod(some, still.mean.shape[1])
                patches = np.array([still.scale.reduce(patches_at(f, *places, 2)) for f in frames])
                changes = np.nan_to_num(patches - patches_at(still.mean, *places, 2))
                # The shot noise of a still spot is far less than its height.
                details = np.abs(residuals_at(still.scene, some)[:, RINGS < 2]).max(axis=1)
                is_plain = details < _MAX_DETAIL * changes[..., 2, 2].std(axis=0)
                heights = _lone_heights(patches.reshape(-1, 25)).reshape(len(frames), len(some))
                signs = np.sign(heights) * (
                    np.abs(heights) > _MIN_SHARE * np.abs(heights).max(axis=0)
                )
                departures = np.abs(patches[..., 2, 2] - still.scene.take(some))
                on_filaments = _filament_noise(changes, flat_patches(still.scene, some))
                sigmas = np.fmax(still.sigmas_at(some), on_filaments)
                is_jump = (signs != 0) & (departures > _MIN_DEPARTURE * sigmas)
                peaks, dips, jumps = np.sum([signs > 0, signs < 0, is_jump], axis=1)
                changes -= changes.mean(axis=0)
                yield peaks, dips, jumps, is_plain & _have_no_wings(changes)

        return cls(*map(np.concatenate, zip(*batches(), strict=True)))

    @property
    def have_jumped(self) -> Mask:
        jumped: Mask = self.may_be_defect & (self.peaks + self.dips > 0)
        return jumped


def find_unsteady(
    frames: list[Array], still: Still, totals: Totals, sensitivity: float, is_calibration: bool
) -> Array:
    """Return their sites. A high variance alone counts only in a calibration."""
    is_known = np.isfinite(still.mean[::3, ::3])
    if len(frames) < _MIN_FRAMES or not is_known.any():
        return np.zeros(0, np.intp)
    usual = np.quantile(totals.variances[::3, ::3][is_known], [0.5, 0.84])
    found = _jumping(frames, still, totals)
    if is_calibration:
        return np.union1d(found, _varying(frames, still, totals.variances, usual, sensitivity))
    sites = np.flatnonzero(totals.largest * sensitivity > _LONE_JUMP**2)
    if _is_noisy_sensor(frames, still, sites, totals, max(usual[0], _MIN_VARIANCE)):
        shapes = _Shapes.of(frames, still, sites)
        found = np.union1d(found, sites[shapes.peaks + shapes.dips > 0])
    return found


def _jumping(frames: list[Array], still: Still, totals: Totals) -> Array:
    """Return the sites of the pixels that jump far more often than those around them."""
    sites = np.flatnonzero(totals.ups + totals.downs >= _MIN_JUMPS)
    if not len(sites):
        return sites
    trials = ((2 * _RATE_RADIUS + 1) ** 2 - 1) * len(frames)
    others = box_sum(totals.ups.astype(np.uint16), _RATE_RADIUS).take(sites)
    others -= totals.ups.take(sites)
    rates = np.maximum(others / trials, np.minimum(totals.ups, 2).mean() / len(frames))
    rates = np.minimum(_CLUSTERING * rates.astype(float) + _MIN_RATE, 1)

    def chance_of(counts: Array, rates: Floats) -> Floats:
        chances = bdtrc(counts.astype(int) - 1, len(frames), rates)
        return np.where(counts >= _MIN_JUMPS, chances, 1)

    # A pixel that is mostly up seems to jump down from the mean.
    is_suspect = chance_of(totals.ups.take(sites), rates) < _FALSE_SHARE * _MAX_JUMPING_SHARE
    is_suspect |= totals.downs.take(sites) > 0
    sites, rates = sites[is_suspect], rates[is_suspect]
    shapes = _Shapes.of(frames, still, sites)
    chances = np.where(shapes.may_be_defect, chance_of(shapes.jumps, rates), 1)
    # The more of them there are, the less evidence will do for each further one.
    is_sure = (chances < _JUMP_FALSE_ALARM) & (still.mean.take(sites) == still.scene.take(sites))
    share = min(np.count_nonzero(is_sure) / totals.ups.size, _MAX_JUMPING_SHARE)
    return np.asarray(sites[chances < max(_JUMP_FALSE_ALARM, _FALSE_SHARE * share)])


def _varying(
    frames: list[Array], still: Still, variances: Floats, usual: Floats, sensitivity: float
) -> Array:
    """Return the sites of high variance. `usual` holds its median, and its 84th percentile."""
    middle, upper = np.cbrt(usual)  # which is nearly Gaussian, however skewed the noise is
    typical = max(usual[0], _MIN_VARIANCE)

    def above_chance(false_alarm: float) -> Array:
        by_chance = (middle - ndtri(false_alarm) * (upper - middle)) ** 3
        ratio = max(by_chance / typical, _MIN_VARIANCE_RATIO) / sensitivity
        sites = np.flatnonzero(variances > ratio * typical)
        # Where the scene is bright or blinks, the neighbouring pixels vary too.
        around = patches_at(variances, *np.divmod(sites, variances.shape[1]), 1).reshape(-1, 9)
        beside = np.sort(np.delete(around, 4, axis=1), axis=1)[:, -2]
        sites = sites[around[:, 4] > _NEIGHBOUR_WEIGHT * ratio * beside]
        return sites[_Shapes.of(frames, still, sites).may_be_defect]

    found = above_chance(_VARIANCE_FALSE_ALARM)
    noisy = np.count_nonzero(still.mean.take(found) == still.scene.take(found))
    if noisy < max(_MIN_NOISY, _MIN_NOISY_SHARE * variances.size):
        return found
    return np.union1d(found, above_chance(_FALSE_SHARE * noisy / variances.size))


def _is_noisy_sensor(
    frames: list[Array], still: Still, sites: Array, totals: Totals, usual: float
) -> bool:
    """Tell whether the `sites` that have jumped are mostly restless pixels, and not the scene."""
    least = max(_MIN_NOISY, _MIN_NOISY_SHARE * totals.ups.size)
    if len(sites) < least or np.median(totals.variances.take(sites)) < _MIN_RESTLESSNESS * usual:
        return False
    tested = sites[:: len(sites) // _TESTED + 1]
    shapes = _Shapes.of(frames, still, tested)
    have_jumped = shapes.have_jumped
    if have_jumped.mean() < max(_MIN_LONE_SHARE, least / len(sites)):
        return False
    return bool(np.mean(shapes.dips[have_jumped] > 0) > _MIN_DIP_SHARE)


def _filament_noise(changes: Floats, scene: Floats) -> Floats:
    """Return the noise of each pixel's brightest neighbour if that lies on a filament, or else 0.

    Filaments cover so few pixels that the fitted noise is too low at their brightness. `changes`
    is (frames, N, 5, 5), and the still `scene` is (N, 25).
    """
    heights = np.nan_to_num(scene - known_medians(scene)[:, None])
    brightest = np.where(RINGS == 1, heights, -np.inf).argmax(axis=1)
    each = np.arange(len(scene))
    departures = changes.reshape(*changes.shape[:2], 25)[:, each, brightest]
    sigmas = MEAN_TO_SIGMA * np.abs(departures).mean(axis=0)
    return np.where(heights[each, brightest] > _MIN_STRUCTURE * sigmas, sigmas, 0)


def _lone_heights(patches: Floats) -> Floats:
    """Return the height of each patch's middle if it stands alone, unlike a spot; else 0."""
    residuals = less_ground(patches)
    wings = Wings.of(residuals).upright()
    is_alone = np.abs(residuals[:, RINGS == 1]).max(axis=1) < _MAX_UNEVENNESS * wings.peaks
    is_alone &= wings.typical < _MAX_JUMP_WINGS * wings.peaks
    is_alone &= wings.peaks > _JUMP_SCATTERS * wings.scatter
    heights: Floats = residuals[:, 12] * is_alone
    return heights


def _have_no_wings(changes: Floats) -> Mask:
    """Tell where the neighbours do not rise and fall with a pixel, in (frames, N, 5, 5) patches."""
    wings = Wings.of(contrasts_in(changes))
    columns = wings.peaks, wings.typical, wings.scatter
    peaks, heights, scatter = (each.reshape(changes.shape[:2]) for each in columns)
    noise = scatter + 1e-3 * np.abs(peaks) + 1e-12
    # A frame counts for less where a spot passes by.
    weights = peaks / (np.square(noise + np.abs(heights)) + np.square(0.1 * peaks))
    energy, shared = (weights * peaks).sum(axis=0), (weights * heights).sum(axis=0)
    error = 0.8 * np.sqrt(np.square(weights * noise).sum(axis=0))
    have_none: Mask = shared <= np.maximum(_MAX_WINGS * energy, _WING_SIGMAS * error)
    sides = wings.sides.mean(axis=0).reshape(peaks.shape)
    norms = np.sqrt(np.square(peaks).sum(axis=0) * np.square(sides).sum(axis=0)) + 1e-30
    correlations = (peaks * sides).sum(axis=0) / norms
    # In a gap between spots, the neighbours vary more than the pixel does.
    have_none &= 2 * np.square(peaks).sum(axis=0) > np.square(sides).sum(axis=0)
    return have_none & (np.abs(correlations) < _MAX_CORRELATION + 2 / len(changes))
