"""The classifier's input for each candidate: its surroundings, and how it compares with the plane.

The network was trained with the values here, so changing any of them needs new weights. They were
chosen, not fitted: the factors bring each feature to about unit size, and the floors keep
logarithms and ratios finite.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from ...._base.types import Array, Floats, Mask
from ...raw import RawFrames
from ...windows import spaced
from ..profile.noise_model import NoiseFloor, fit_noise, steps_of
from . import candidates
from . import candidates_kernel as compiled
from .candidates import GAP, GRAIN, MAP_COLUMNS, MEDIAN, REACH, SIGMA, VALUE, signed_log2
from .screen_kernel import screen

COLUMNS = MAP_COLUMNS + 23
TRAITS = 8
_OCTAVES = np.arange(-20, 27, 0.5)  # log2 of the heights at which `Profile.survival` is tabulated
# The octaves, from a candidate's own size, at which the survival is read: by height, by sigmas, and
# by sigmas among candidates of the opposite sign.
_HEIGHT_STEPS, _SIGMA_STEPS = np.array([-3, -2, -1, -0.3, 0.3, 1, 2]), np.array([-1, 0, 1])
_OPPOSITE_STEPS = np.array([-0.6, 0])
_SAME_SIZE = np.array([-0.3, 0.3])  # octaves
_RARE_SHARE = 4e-4  # of the pixels; skewed noise or a scene may give so many of one size
_ASYMMETRY_SIGMAS = 3.5  # a peak that is less lopsided than this may owe it to noise
_FULL_ASYMMETRY = 0.3  # a tail of this share of the peak's height counts in full
_MIN_SURVIVAL = 1e-4  # rarer candidates all look alike to the network
_SURVIVAL_OFFSET = 3  # in decades; one pixel in a thousand becomes 0
_ROUGHNESS_PIXELS = 8000  # bounds the time of `_roughness`
_MIN_ROUGHNESS = 0.02  # the roughness of a flat plane
_RANGE_PIXELS = 150_000  # bounds the time of `bulk_range`
_MAX_RATIO = 4  # the limit of each ratio, on its logarithmic scale


class Candidates(NamedTuple):
    """The pixels of a plane that stand out."""

    padded: Floats
    sites: Array  # flat indices into `padded`
    measured: Floats  # as from `candidates.measure`

    @classmethod
    def of(
        cls, plane: Floats, noise: NoiseFloor, sigmas: float = candidates.SIGMAS
    ) -> "Candidates":
        """Find them in `plane`, shape ``(H, W)``, which has NaN at pixels to ignore."""
        x = candidates.padded(plane)
        sites, _ = screen(RawFrames.of_plane(plane), noise, sigmas)
        rows, cols = np.divmod(sites, plane.shape[1])
        sites = (rows + REACH) * x.shape[1] + cols + REACH
        found = cls(x, sites, compiled.measure(x, sites, noise))
        return found.subset(found.sigmas > candidates.LOCAL_SIGMAS)

    @classmethod
    def at(cls, frames: RawFrames, sites: Array, noise: NoiseFloor) -> "Candidates":
        """Measure some sites of a stack. Their patches, stacked vertically, serve as the plane."""
        side = 2 * REACH + 1
        x = frames.patches(sites, REACH).reshape(-1, side)
        centres = np.arange(len(sites)) * side**2 + side**2 // 2
        return cls(x, centres, compiled.measure(x, centres, noise))

    def subset(self, chosen: Array | slice) -> "Candidates":
        """Return the `chosen` ones."""
        return Candidates(self.padded, self.sites[chosen], self.measured[chosen])

    @property
    def places(self) -> tuple[Array, Array]:
        """Their rows and columns in the plane."""
        rows, cols = np.divmod(self.sites, self.padded.shape[1])
        return rows - REACH, cols - REACH

    @property
    def is_dark(self) -> Mask:
        """Whether each is darker than its surroundings."""
        return self.measured[:, VALUE] < self.measured[:, MEDIAN]

    @property
    def heights(self) -> Floats:
        """The absolute difference of each from its surroundings."""
        return np.abs(self.measured[:, VALUE] - self.measured[:, MEDIAN])

    @property
    def sigmas(self) -> Floats:
        """Their heights, in local sigmas."""
        return self.heights / self.measured[:, GRAIN]

    @property
    def asymmetry(self) -> Floats:
        """The direction of each peak's tail, as ``down + 1j * right``; 0 if within noise."""
        steps = np.array([[1], [-1]]) * [self.padded.shape[1], 1]
        sides = np.nan_to_num(self.padded.take(self.sites + steps[..., None]), nan=-np.inf)
        is_peak = (sides <= self.measured[:, VALUE]).all(axis=(0, 1)) & ~self.is_dark
        sides = np.maximum(sides, self.measured[:, MEDIAN])
        down, right = (sides[0] - sides[1]) / self.heights
        tail = down + 1j * right
        size = np.abs(tail) + 1e-9
        beyond_noise = np.clip(size - _ASYMMETRY_SIGMAS / self.sigmas, 0, _FULL_ASYMMETRY)
        return is_peak * tail / size * beyond_noise / _FULL_ASYMMETRY


@dataclass(frozen=True)
class Profile:
    """What is measured on the plane as a whole."""

    noise: NoiseFloor
    step: float  # a small difference between neighbours
    low: float
    high: float
    pixels: int
    traits: Floats  # (TRAITS,)
    # The asymmetry that its peaks share. Readout tails all point one way, and real spots do not.
    lean: complex
    # How common isolated candidates above each of the `_OCTAVES` are; photons are many and alike.
    # The axes are: by height or by sigmas, bright or dark, octave.
    survival: Floats


def _survival(sizes: Floats, weights: Floats, pixels: int) -> Floats:
    """Return the log share of pixels above each octave, interpolated smoothly in `sizes`."""
    place = np.interp(np.log2(sizes), _OCTAVES, np.arange(len(_OCTAVES)))
    below, length = place.astype(np.intp), len(_OCTAVES) + 1
    lower = np.bincount(below, weights * (below + 1 - place), length)
    counts = lower + np.bincount(below + 1, weights * (place - below), length)
    return np.log10(np.cumsum(counts[::-1])[:0:-1] / pixels + _MIN_SURVIVAL) + _SURVIVAL_OFFSET


def _roughness(plane: Floats, noise: NoiseFloor, lag: int) -> float:
    """Return the log of the usual difference between pixels `lag` apart in a row, in sigmas."""
    rows = plane[spaced(len(plane), plane.size // _ROUGHNESS_PIXELS | 1)]
    ratio = np.abs(rows[:, lag:] - rows[:, :-lag]) / noise.sigma(
        (rows[:, lag:] + rows[:, :-lag]) / 2
    )
    known = signed_log2(ratio[np.isfinite(ratio)])
    return float(np.log(known.sum(dtype=np.float64) / max(len(known), 1) + _MIN_ROUGHNESS))


def profile_of(plane: Floats) -> tuple[Profile, Candidates]:
    """Measure a plane, and find its candidates.

    It has unit range, and is at least 3 x 3.
    """
    steps = steps_of(plane)
    noise = fit_noise(plane, steps)
    found = Candidates.of(plane, noise)
    pixels = max(plane.size - int(np.count_nonzero(np.isnan(plane))), 1)
    isolation = np.clip(found.measured[:, GAP] / found.heights, 0, 1)
    survival = [
        [_survival(sizes, isolation * (found.is_dark == dark), pixels) for dark in (False, True)]
        for sizes in (found.heights, found.sigmas)
    ]
    near, far = ([_roughness(x, noise, lag) for x in (plane, plane.T)] for lag in (1, 3))
    slopes = np.subtract(far, near)  # correlated noise has larger ones
    asymmetries = found.asymmetry
    lean = complex(asymmetries.sum() / (np.abs(asymmetries).sum() + 2))
    significance = abs(asymmetries.sum()) ** 2 / (np.abs(asymmetries**2).sum() + 1)
    traits = [
        np.mean(near),  # the roughness
        3 * slopes.min(),  # how it grows with distance, along the two axes
        3 * slopes.max(),
        2 * steps.share - 1,  # the share of neighbours that differ, and its logarithm
        np.log10(steps.share + 1e-3) / 2,
        5 * (1 - pixels / plane.size),  # the share of unknown pixels
        3 * abs(lean),  # the asymmetry that the peaks share, and how certain it is
        np.log1p(significance) / 2,
    ]
    low, high = (float(f.reduce(plane, axis=None)) for f in (np.fmin, np.fmax))
    measures = np.array(traits), lean, np.array(survival)
    return Profile(noise, steps.small, low, high, pixels, *measures), found


def features(found: Candidates, profile: Profile) -> Floats:
    """Return the classifier's input, shape ``(candidates, COLUMNS)``."""
    out = np.empty((len(found.sites), COLUMNS), np.float32)
    compiled.describe(found.padded, found.sites, found.measured, out)
    value, median, grain, sigma = (found.measured[:, k] for k in (VALUE, MEDIAN, GRAIN, SIGMA))
    heights, sigmas, dark = found.heights, found.sigmas, found.is_dark
    ratios = [
        sigmas / 4,  # the height over the grain
        grain / sigma - 1,  # fine detail over noise
        4 * profile.step / grain,  # how coarse the grey levels are
        4 * heights,  # the height and the background, over the plane's range
        8 * median,
        median / grain / 4,  # the background over the grain, and over the height
        4 * median / heights,
    ]
    columns = [*(signed_log2(np.array(ratios)) / 3).clip(-_MAX_RATIO, _MAX_RATIO), dark]
    columns += [value >= profile.high, value <= profile.low]
    columns += [3 * (found.asymmetry * np.conj(profile.lean)).real]
    by_height, by_sigmas = profile.survival
    columns += _look_up(by_height, dark, heights, _HEIGHT_STEPS)
    columns += _look_up(by_sigmas, dark, sigmas, _SIGMA_STEPS)
    # A noisy sensor has as many outliers of the opposite sign, and photons have none.
    columns += _look_up(by_sigmas, ~dark, sigmas, _OPPOSITE_STEPS)
    out[:, MAP_COLUMNS:] = np.transpose(columns)
    return out


def bright_excess(found: Candidates, profile: Profile) -> Floats:
    """Return the share of the bright candidates of each one's size that no dark ones balance."""
    shares = []
    for is_dark in (False, True):
        sign = np.full(len(found.sites), is_dark)
        above, beyond = _look_up(profile.survival[1], sign, found.sigmas, _SAME_SIZE)
        shares.append(10 ** (above - _SURVIVAL_OFFSET) - 10 ** (beyond - _SURVIVAL_OFFSET))
    bright, dark = shares
    excess: Floats = np.maximum(bright - dark - _RARE_SHARE, 0) / np.maximum(bright, _RARE_SHARE)
    return np.where(found.is_dark, 0, excess)


def _look_up(tables: Floats, is_dark: Mask, sizes: Floats, steps: Array) -> list[Floats]:
    """Read the survival at some octaves from each of the `sizes`, in the bright or dark table."""
    place = ((np.log2(sizes) + steps[:, None] - _OCTAVES[0]) * 2).clip(0, len(_OCTAVES) - 1.001)
    below = place.astype(np.intp)
    lower, upper = (tables.take(below + is_dark * len(_OCTAVES) + k) for k in (0, 1))
    return list(lower + (place - below) * (upper - lower))


def bulk_range(values: Array) -> tuple[float, float]:
    """Return the values that become 0 and 1: the 1st and 99th percentile, if those differ.

    `values` is (N,), finite, and of any real dtype.
    """
    kind: Literal["stable"] | None = "stable" if values.itemsize <= 2 else None  # a radix sort
    sampled = np.sort(values[:: len(values) // _RANGE_PIXELS | 1], kind=kind)
    low, high = float(sampled[len(sampled) // 100]), float(sampled[-1 - len(sampled) // 100])
    if low == high and len(others := np.sort(values[values != sampled[len(sampled) // 2]])):
        high = low + abs(float(others[len(others) // 2]) - low)
    return low, high
