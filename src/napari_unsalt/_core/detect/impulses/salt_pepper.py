"""Salt and pepper: which values of a plane are impulses, and how dense they are.

An impulse is independent of its surroundings. So sites are grouped into strata by their
surroundings, and the density is the value's lowest rate in any stratum. Any excess over that rate
is true black or true saturation, which `clipping` then locates.

The *other* pixels are those that have neither extreme value. A site is *far* if the mean of the
other pixels around it is far from the value in question.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...._base.types import Array, Floats, Mapper, Mask
from ...statistics import Proportion, lowest_quantile
from ...windows import box_sum
from .. import counts
from .clean_areas import LEAST_DENSITY, clean_areas
from .clipping import Impulse, fit_surroundings

# Unless a comment derives them, these values were tuned on the benchmark images.
_SAMPLED_SITES = 60_000  # bounds the time of the fit
_FAR_SIGMAS = 3.5  # local standard deviations
_MIN_DENSITY = 2e-4  # sparser impulses are left to the classifier
_MAX_DENSITY = 0.965  # above this, the commoner value is the background
_SPARSE_DENSITY = 0.004  # below this, even an excess too small to measure can matter
_FEW_OTHERS, _VERY_FEW_OTHERS = 0.3, 0.12  # shares of the pixels; fewer need wider surroundings
_CLUSTER_SIZES = 2, 3, 5, 7  # neighbours with the value, in the strata that may be clipped
_CLOSE_DISTANCES = 0.03, 0.1  # of the surroundings from the value, in two more such strata
_SPIKE_RATIO = 6  # of a histogram spike to the bins beside it
_MAX_BEYOND_SHARE = 0.02  # of the pixels, that may lie beyond an impulse value
_VERY_FAR_SHARE = 0.3  # of the far hits; with fewer very far ones, noise is likelier
_MAX_NEAR_MISSES = 0.15  # per far hit; with more, the hits are clipped outliers
_NEAR_MISS_DISTANCE = 0.55  # from the value, as a share of the surroundings' distance
_VERY_FAR_FACTOR = 1.6  # times `_FAR_SIGMAS`
_LONE_COUNT_SHARE = 0.3  # of a window that is not empty, among sparse counts
_MAX_ABOVE_SALT = 0.05  # brighter pixels for each salt pixel; salt is the saturation value
_CLUMP_RATIO = 1.3  # how much more the other pixels cluster than chance allows
_BELL_RATIO = 0.6  # of a bell-shaped histogram's ends to its middle
_MIN_FITTED_SHARE = 0.7  # of the usual density; a lower fit suggests a clean area
_MAX_PATCHY_DENSITY = 0.9  # above this, no clean area is sought
_MIN_SPIKE = 8  # sampled pixels
_MAX_BEYOND_RATIO = 4  # of the pixels beyond an impulse value to those that have it
_QUIET_SHARE = 0.2  # of the sites, in the strata with the fewest neighbours of the value
_FULLEST_SHARE = 0.003  # of the sites, in the stratum with the most other pixels
_DENSEST_SHARE = 0.002  # of the sites, in the stratum with the most neighbours of the value
_MIN_OTHERS = 3  # around a site, for their mean and deviation to count
_TWIN_RATIO = 4  # pepper and salt whose densities differ by less are twins
_COMPANION_RATIO = 3  # an unproven value may be this much rarer than the proven one
_CLIPPED_RATIO = 20  # a clipped value is this much commoner than the opposite one
_ZERO_RATIO = 10  # pepper this much commoner than salt may be the zero of photon counts
_MIN_HITS = 4  # for a value to count, unless the user says that there are impulses
_MAX_TAIL_MISSES = 3  # near misses per far hit, if many hits are very far


def candidates(plane: Floats) -> tuple[float, float]:
    """Return the values that pepper and salt would have: the outermost common values.

    A few hot pixels may lie beyond them.
    """
    sampled = plane.ravel()[:: plane.size // _SAMPLED_SITES | 1]
    values, tallies = np.unique(sampled[np.isfinite(sampled)], return_counts=True)
    extremes = float(np.nanmin(plane)), float(np.nanmax(plane))
    found = list(extremes)
    for k, side in enumerate((1, -1)):
        tally = tallies[::side]
        beside = np.maximum(np.append(tally[1:], 0), np.append(0, tally[:-1]))
        beyond = np.cumsum(tally) - tally
        spikes = (tally >= _MIN_SPIKE + _SPIKE_RATIO * beside) & (
            beyond <= np.minimum(_MAX_BEYOND_SHARE * sampled.size, _MAX_BEYOND_RATIO * tally)
        )
        if spikes.any():
            found[k] = float(values[::side][spikes][0])
    return extremes if found[0] == found[1] else (found[0], found[1])


class _Surroundings:
    """Statistics of the pixels around a sample of sites, without each site itself."""

    def __init__(self, plane: Floats, extremes: tuple[float, float]) -> None:
        self.plane, self.extremes = plane, extremes
        self.other = np.isfinite(plane) & (plane != extremes[0]) & (plane != extremes[1])
        self.share = np.count_nonzero(self.other) / plane.size
        self.radius = 2 if self.share > _FEW_OTHERS else 3 if self.share > _VERY_FEW_OTHERS else 5
        # An odd step samples both even and odd columns.
        self._sites = np.arange(0, plane.size, plane.size // _SAMPLED_SITES | 1)
        self._sites = self._sites[np.isfinite(plane.take(self._sites))]
        self.values, self.is_other = plane.take(self._sites), self.other.take(self._sites)

    def total(self, values: Array, radius: int) -> Array:
        """Sum over the square around each site."""
        values = values.view(np.uint8) if values.dtype == bool else values
        total: Array = box_sum(values, radius).take(self._sites) - values.take(self._sites)
        return total

    @cached_property
    def count(self) -> Array:
        """The number of other pixels around each site."""
        return self.total(self.other, self.radius)

    @cached_property
    def level(self) -> tuple[Floats, Floats]:
        """The mean and the standard deviation of those pixels."""
        values, count = np.fmax(self.plane, -1e7) * self.other, np.maximum(self.count, 1)
        mean = self.total(values, self.radius) / count
        variance = self.total(values * values, self.radius) / count - mean * mean
        return mean, np.sqrt(np.maximum(variance, 0)) + 1e-3


@dataclass(frozen=True)
class _Evidence:
    """How often one extreme value occurs, in different surroundings."""

    lowest: Proportion  # in the stratum where it is rarest
    far: Proportion  # among far sites with few such neighbours
    share: float  # of all the sites
    has_excess: bool  # over the lowest rate, in any stratum
    near_misses: int  # how many far sites are close to the value, but not equal to it
    very_far: int  # how many of the far hits lie far beyond any noise

    @property
    def density(self) -> float:
        return max(self.lowest.hits, 0.5) / max(self.lowest.trials, 1)


def _is_noise_tail(evidence: _Evidence) -> bool:
    """Tell whether the value is merely the tail of the noise: near misses outnumber it."""
    has_few_very_far = evidence.very_far < _VERY_FAR_SHARE * evidence.far.hits
    return evidence.near_misses > (1 if has_few_very_far else _MAX_TAIL_MISSES) * evidence.far.hits


def _is_clipped_specks(evidence: _Evidence, other: _Evidence) -> bool:
    """Tell whether the value is merely where photons or hot pixels saturate."""
    has_twin = evidence.far.rate / _TWIN_RATIO < other.far.rate < _TWIN_RATIO * evidence.far.rate
    return not has_twin and evidence.near_misses > _MAX_NEAR_MISSES * evidence.far.hits


def _is_far_without_others(same: Array, opposite: Array) -> Mask:
    """Mark the far sites of a two-level image such as text, which has no other pixels."""
    mask: Mask = (opposite > same) | (same == 0)
    return mask


def _gather_evidence(around: _Surroundings, value: float, opposite: float) -> _Evidence:
    marked, hit = around.plane == value, around.values == value
    close, wider = around.total(marked, 1), around.total(marked, around.radius)
    mean, deviation = around.level
    distance, alone = np.abs(mean - value), lowest_quantile(close, _QUIET_SHARE)
    opposed = _is_far_without_others(wider, around.total(around.plane == opposite, around.radius))
    far = np.where(around.count >= _MIN_OTHERS, distance > _FAR_SIGMAS * deviation, opposed)
    everywhere = np.ones_like(far)
    quiet = [everywhere, alone, far & alone, far & lowest_quantile(wider, _QUIET_SHARE)]
    quiet += [lowest_quantile(255 - around.count, _FULLEST_SHARE)]
    lowest = min((Proportion.of(hit, stratum) for stratum in quiet), key=Proportion.upper_bound)
    clipped = [everywhere, around.count == 0, *(close >= n for n in _CLUSTER_SIZES)]
    clipped += [lowest_quantile(255 - wider, _DENSEST_SHARE)]
    clipped += [distance < limit for limit in _CLOSE_DISTANCES]
    has_excess = any(Proportion.of(hit, stratum).exceeds(lowest) for stratum in clipped)
    far &= alone
    near_miss = (
        far & around.is_other & (np.abs(around.values - value) < _NEAR_MISS_DISTANCE * distance)
    )
    very_far = (
        far
        & hit
        & ((distance > _VERY_FAR_FACTOR * _FAR_SIGMAS * deviation) | (around.count < _MIN_OTHERS))
    )
    tallies = int(near_miss.sum()), int(very_far.sum())
    return _Evidence(lowest, Proportion.of(hit, far), hit.mean(), has_excess, *tallies)


def _is_spike(around: _Surroundings, value: float) -> bool:
    """Tell whether `value` is far commoner than the value next to it."""
    gaps = np.abs(around.values[around.is_other] - value)
    beside = np.count_nonzero(gaps == gaps.min()) if len(gaps) else 0
    return bool(np.count_nonzero(around.values == value) > 2 * beside + 3 * np.sqrt(beside))


def _is_salt_a_count(around: _Surroundings) -> bool:
    """Tell whether the upper extreme is one count or a few, among sparse counts."""
    (pepper, salt), others = around.extremes, around.values[around.is_other]
    if not len(others) or np.mean(around.values == pepper) <= 0.5:
        return False
    salted = np.count_nonzero(around.values == salt)
    if np.count_nonzero(others > salt) > _MAX_ABOVE_SALT * salted:
        return True
    window = (2 * around.radius + 1) ** 2
    are_lone = np.median(around.count[around.is_other]) < _LONE_COUNT_SHARE * window
    return bool(are_lone and salted < len(others) and counts.is_among_counts(salt, others, pepper))


def _is_mostly_clipped(evidence: _Evidence, other: _Evidence) -> bool:
    """Tell whether the image is mostly clipped: its other pixels cluster, unlike in dense noise."""
    left = 1 - evidence.share
    return (
        left < 0.5
        and 1 - evidence.density > _CLUMP_RATIO * left
        and other.density < evidence.density / _CLIPPED_RATIO
    )


def _are_clipped_tails(around: _Surroundings) -> bool:
    """Tell whether the two spikes are just the clipped tails of a bell-shaped histogram."""
    bins = np.histogram(around.values[around.is_other], 10, around.extremes)[0]
    spikes, ends = np.count_nonzero(~around.is_other), bins[0] + bins[-1]
    return bool(spikes < 2 * ends and ends < _BELL_RATIO * (bins[4] + bins[5]))


def _are_twin_spikes(around: _Surroundings, both: list[_Evidence], min_density: float) -> bool:
    """Tell whether two similar spikes prove impulses, in an image too rough to have far sites."""
    rarer, commoner = sorted(evidence.density for evidence in both)
    return (
        rarer > max(commoner / _TWIN_RATIO, min_density, 2 / around.plane.size)
        and not any(evidence.has_excess for evidence in both)
        and all(_is_spike(around, value) for value in around.extremes)
        and not _are_clipped_tails(around)
    )


def _accompanies_other(
    around: _Surroundings, value: float, evidence: _Evidence, density: float
) -> bool:
    """Tell whether a value that is unproven by itself accompanies the other one, at `density`."""
    shows = evidence.density * around.plane.size >= 1 and _is_spike(around, value)
    return shows and (not evidence.far.trials or evidence.far.rate >= density / _COMPANION_RATIO)


def _is_significant(evidence: _Evidence, expected: bool) -> bool:
    min_hits, min_rate = (1, 0.0) if expected else (_MIN_HITS, _MIN_DENSITY)
    return (
        evidence.far.hits >= min_hits
        and evidence.far.rate >= min_rate
        and not _is_noise_tail(evidence)
    )


def _densities(around: _Surroundings, both: list[_Evidence], expected: bool) -> list[float]:
    """Return the density of pepper and of salt."""
    pepper, salt = both
    sure = [
        _is_significant(evidence, expected)
        and not _is_mostly_clipped(evidence, other)
        and (expected or not _is_clipped_specks(evidence, other))
        for evidence, other in (both, both[::-1])
    ]
    density, nothing = [pepper.density, salt.density], [0.0, 0.0]
    if sum(density) > _MAX_DENSITY:  # the commoner value is the background
        background = int(salt.density > pepper.density)
        sure[background], density[background] = False, 0.0
        if background == 0 and not expected and counts.are_low(around.values, around.extremes[0]):
            return nothing
    elif salt.density < pepper.density / _ZERO_RATIO and counts.are_low(
        around.values, around.extremes[0]
    ):
        sure[0] = False
    if _is_salt_a_count(around):
        sure[1] = False
    if not any(sure):
        twins = _are_twin_spikes(around, both, 0 if expected else _MIN_DENSITY)
        return density if twins else nothing
    for k in (0, 1):
        if not sure[k]:
            twin = _accompanies_other(around, around.extremes[k], both[k], min(density))
            density[k] = min(density) if twin else 0.0
    return density


def _usual_density(plane: Floats, value: float) -> float:
    """Return the median share of `value` in 16 x 16 blocks, which ignores a clean data bar."""
    rows, cols = (max(n // 16, 1) for n in plane.shape)
    marked = plane[: 16 * rows : 2, : 16 * cols] == value
    blocks = marked.reshape(rows, -1, cols, marked.shape[1] // cols)
    return float(np.median(blocks.sum(axis=1).sum(axis=2))) / blocks[0, :, 0].size


def _fit(
    plane: Floats, values: tuple[float, float], expected: bool, mapper: Mapper
) -> tuple[Impulse, ...]:
    around = _Surroundings(plane, values)
    both = list(mapper(lambda pair: _gather_evidence(around, *pair), [values, values[::-1]]))
    density = _densities(around, both, expected)
    found = [Impulse(value, share) for value, share in zip(values, density, strict=True)]
    return tuple(
        replace(impulse, weights=fit_surroundings(plane, impulse, found[1 - k]))
        if impulse.density and (both[k].has_excess or impulse.density < _SPARSE_DENSITY)
        else impulse
        for k, impulse in enumerate(found)
    )


def fit_impulses(plane: Floats, expected: bool, mapper: Mapper = map) -> tuple[Impulse, ...]:
    """Find the impulses of a plane.

    It has unit range. Return pepper and salt, of which one may have no density; or neither.
    """
    values = candidates(plane)
    common = max(np.count_nonzero(plane == value) for value in values)
    if values[0] == values[1] or (
        not expected and common < max(_MIN_HITS, _MIN_DENSITY * plane.size)
    ):
        return ()
    found = _fit(plane, values, expected, mapper)
    # One stratum without noise hides the density, so try again without the clean areas.
    usual = [_usual_density(plane, value) for value in values]
    present = [k for k in (0, 1) if usual[k] > LEAST_DENSITY]
    density = min((usual[k] for k in present), default=0.0)
    if density < _MAX_PATCHY_DENSITY and any(
        found[k].density < _MIN_FITTED_SHARE * density for k in present
    ):
        clean = clean_areas(plane, [values[k] for k in present], density)
        if 0 < clean.mean() < 0.5:
            again = _fit(np.where(clean, np.float32(np.nan), plane), values, expected, mapper)
            if all(again[k].density >= _MIN_FITTED_SHARE * density for k in present):
                found = tuple(replace(impulse, patchy=True) for impulse in again)
    return found if any(impulse.density for impulse in found) else ()
