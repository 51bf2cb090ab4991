"""Salt and pepper: which values of a plane are impulses, and how dense they are.

An impulse is independent of its surroundings. So the sites are put into strata by what lies
around them, and the density is the value's lowest rate in any stratum. Any excess over that
rate is true black or true saturation, which `clipping` then places.

The *other* pixels are those that have neither extreme value.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._types import Array, Floats, Mapper, Mask
from .clean_areas import LEAST_DENSITY, clean_areas
from .clipping import Impulse, fit_surroundings
from .statistics import Proportion, lowest_quantile
from .windows import box_sum

_SITES = 60_000
_FAR = 3.5  # local standard deviations
_LEAST_DENSITY = 2e-4
_MOST_DENSITY = 0.965
_SPARSE = 0.004  # below this, an excess too small to see among the sites could still matter


def candidates(plane: Floats) -> tuple[float, float]:
    """Return the values that pepper and salt would have: the outermost common ones.

    A few hot pixels may lie beyond them.

    Parameters
    ----------
    plane : float32 array, shape (H, W)
        NaN at pixels to ignore.
    """
    few = plane.ravel()[:: plane.size // _SITES | 1]
    values, counts = np.unique(few[np.isfinite(few)], return_counts=True)
    extremes = float(np.nanmin(plane)), float(np.nanmax(plane))
    found = list(extremes)
    for k, side in enumerate((1, -1)):
        tally = counts[::side]
        beside = np.maximum(np.append(tally[1:], 0), np.append(0, tally[:-1]))
        beyond = np.cumsum(tally) - tally
        spikes = (tally >= 8 + 6 * beside) & (beyond <= np.minimum(0.02 * few.size, 4 * tally))
        if spikes.any():
            found[k] = float(values[::side][spikes][0])
    return extremes if found[0] == found[1] else (found[0], found[1])


class _Surroundings:
    """What lies around a sample of sites, each site itself left out."""

    def __init__(self, plane: Floats, extremes: tuple[float, float]) -> None:
        self.plane, self.extremes = plane, extremes
        self.other = np.isfinite(plane) & (plane != extremes[0]) & (plane != extremes[1])
        self.share = np.count_nonzero(self.other) / plane.size
        self.radius = 2 if self.share > 0.3 else 3 if self.share > 0.12 else 5
        # An odd step does not keep to the even columns.
        self._sites = np.arange(0, plane.size, plane.size // _SITES | 1)
        self._sites = self._sites[np.isfinite(plane.take(self._sites))]
        self.values, self.is_other = plane.take(self._sites), self.other.take(self._sites)

    def total(self, values: Array, radius: int) -> Array:
        """Sum over the square around each site."""
        values = values.view(np.uint8) if values.dtype == bool else values
        total: Array = box_sum(values, radius).take(self._sites) - values.take(self._sites)
        return total

    @cached_property
    def count(self) -> Array:
        """How many other pixels there are."""
        return self.total(self.other, self.radius)

    @cached_property
    def level(self) -> tuple[Floats, Floats]:
        """Their mean and their standard deviation."""
        values, count = np.fmax(self.plane, -1e7) * self.other, np.maximum(self.count, 1)
        mean = self.total(values, self.radius) / count
        variance = self.total(values * values, self.radius) / count - mean * mean
        return mean, np.sqrt(np.maximum(variance, 0)) + 1e-3


@dataclass(frozen=True)
class _Evidence:
    """How often one extreme value turns up."""

    lowest: Proportion  # in the stratum where it is rarest
    far: Proportion  # alone, in surroundings that are far from it
    share: float  # of all the sites
    has_excess: bool  # over the lowest rate, in any stratum
    shoulder: int  # how many far sites fall just short of it
    very_far: int  # how many of the far hits are far beyond any noise

    @property
    def density(self) -> float:
        return max(self.lowest.hits, 0.5) / max(self.lowest.trials, 1)


def _is_noise_tail(own: _Evidence) -> bool:
    """Tell whether the value is seldom very far off, and rarer than those just short of it."""
    return own.shoulder > (1 if own.very_far < 0.3 * own.far.hits else 3) * own.far.hits


def _is_clipped_specks(own: _Evidence, other: _Evidence) -> bool:
    """Tell whether a value without a twin is only where photons or hot pixels saturate."""
    has_twin = own.far.rate / 4 < other.far.rate < 4 * own.far.rate
    return not has_twin and own.shoulder > 0.15 * own.far.hits


def _is_far_without_others(same: Array, opposite: Array) -> Mask:
    """In a two-level image such as text, the other extreme is the surroundings."""
    mask: Mask = (opposite > same) | (same == 0)
    return mask


def _weigh(around: _Surroundings, value: float, opposite: float) -> _Evidence:
    marked, hit = around.plane == value, around.values == value
    close, wider = around.total(marked, 1), around.total(marked, around.radius)
    mean, deviation = around.level
    distance, alone = np.abs(mean - value), lowest_quantile(close, 0.2)
    opposed = _is_far_without_others(wider, around.total(around.plane == opposite, around.radius))
    far = np.where(around.count >= 3, distance > _FAR * deviation, opposed)
    everywhere = np.ones_like(far)
    quiet = [everywhere, alone, far & alone, far & lowest_quantile(wider, 0.2)]
    quiet += [lowest_quantile(255 - around.count, 0.003)]
    lowest = min((Proportion.of(hit, stratum) for stratum in quiet), key=Proportion.upper_bound)
    clipped = [everywhere, around.count == 0, *(close >= n for n in (2, 3, 5, 7))]
    clipped += [lowest_quantile(255 - wider, 0.002), distance < 0.03, distance < 0.1]
    has_excess = any(Proportion.of(hit, stratum).exceeds(lowest) for stratum in clipped)
    far &= alone
    shoulder = far & around.is_other & (np.abs(around.values - value) < 0.55 * distance)
    very_far = far & hit & ((distance > 1.6 * _FAR * deviation) | (around.count < 3))
    counts = int(shoulder.sum()), int(very_far.sum())
    return _Evidence(lowest, Proportion.of(hit, far), hit.mean(), has_excess, *counts)


def _is_spike(around: _Surroundings, value: float) -> bool:
    """Tell whether `value` is far commoner than the value next to it."""
    gaps = np.abs(around.values[around.is_other] - value)
    beside = np.count_nonzero(gaps == gaps.min()) if len(gaps) else 0
    return bool(np.count_nonzero(around.values == value) > 2 * beside + 3 * np.sqrt(beside))


def _is_zero_of_counts(around: _Surroundings) -> bool:
    """Tell whether the values above the lower extreme lie only a few of their own steps above."""
    heights = around.values[around.values > around.extremes[0]] - around.extremes[0]
    steps = np.abs(np.diff(heights))
    return not steps.any() or bool(np.median(steps[steps > 0]) > 0.3 * np.median(heights))


def _is_a_few_counts(around: _Surroundings) -> bool:
    """Tell whether the other pixels are lone counts, of which the upper extreme is only several."""
    if not around.is_other.any():
        return False
    pepper, salt = around.extremes
    lone = np.median(around.count[around.is_other]) < 0.3 * (2 * around.radius + 1) ** 2
    return bool(lone and salt - pepper < 6.1 * (np.median(around.values[around.is_other]) - pepper))


def _leaves_clumps(own: _Evidence, other: _Evidence) -> bool:
    """What a nearly clipped image leaves lies in clumps; what dense noise leaves is strewn."""
    left = 1 - own.share
    return left < 0.5 and 1 - own.density > 1.3 * left and other.density < own.density / 20


def _thins_out_to_spikes(around: _Surroundings) -> bool:
    """Tell whether the spikes are no more than the clipped tails of a bell-shaped histogram."""
    counts = np.histogram(around.values[around.is_other], 10, around.extremes)[0]
    spikes, ends = np.count_nonzero(~around.is_other), counts[0] + counts[-1]
    return bool(spikes < 2 * ends and ends < 0.6 * (counts[4] + counts[5]))


def _are_twin_spikes(around: _Surroundings, seen: list[_Evidence], least: float) -> bool:
    """In an image as rough as noise nothing is far, but two even spikes are not of its making."""
    rarer, commoner = sorted(evidence.density for evidence in seen)
    return (
        rarer > max(commoner / 4, least, 2 / around.plane.size)
        and not any(evidence.has_excess for evidence in seen)
        and all(_is_spike(around, value) for value in around.extremes)
        and not _thins_out_to_spikes(around)
    )


def _is_twin(around: _Surroundings, value: float, own: _Evidence, density: float) -> bool:
    """Tell whether a value that proves nothing alone may come with the other, at `density`."""
    shows = own.density * around.plane.size >= 1 and _is_spike(around, value)
    return shows and own.far.rate >= density / 3 * bool(own.far.trials)


def _is_significant(own: _Evidence, expected: bool) -> bool:
    least_hits, least_rate = (1, 0.0) if expected else (4, _LEAST_DENSITY)
    return own.far.hits >= least_hits and own.far.rate >= least_rate and not _is_noise_tail(own)


def _densities(around: _Surroundings, seen: list[_Evidence], expected: bool) -> list[float]:
    """Return the density of pepper and of salt."""
    pepper, salt = seen
    sure = [
        _is_significant(own, expected)
        and not _leaves_clumps(own, other)
        and (expected or not _is_clipped_specks(own, other))
        for own, other in (seen, seen[::-1])
    ]
    density, nothing = [pepper.density, salt.density], [0.0, 0.0]
    if sum(density) > _MOST_DENSITY:  # the commoner value is the ground
        ground = int(salt.density > pepper.density)
        sure[ground], density[ground] = False, 0.0
        if ground == 0 and not expected and _is_zero_of_counts(around):
            return nothing
    elif salt.density < pepper.density / 10 and _is_zero_of_counts(around):
        sure[0] = False
    if pepper.share > 0.5 and salt.share < around.share and _is_a_few_counts(around):
        sure[1] = False
    if not any(sure):
        twins = _are_twin_spikes(around, seen, 0 if expected else _LEAST_DENSITY)
        return density if twins else nothing
    for k in (0, 1):
        if not sure[k]:
            twin = _is_twin(around, around.extremes[k], seen[k], min(density))
            density[k] = min(density) if twin else 0.0
    return density


def _usual_density(plane: Floats, value: float) -> float:
    """Return the median share of `value` in blocks of 16 x 16, which a clean bar cannot move."""
    rows, cols = (max(n // 16, 1) for n in plane.shape)
    marked = plane[: 16 * rows : 2, : 16 * cols] == value
    blocks = marked.reshape(rows, -1, cols, marked.shape[1] // cols)
    return float(np.median(blocks.sum(axis=1).sum(axis=2))) / blocks[0, :, 0].size


def _fit(
    plane: Floats, values: tuple[float, float], expected: bool, mapper: Mapper
) -> tuple[Impulse, ...]:
    around = _Surroundings(plane, values)
    seen = list(mapper(lambda pair: _weigh(around, *pair), [values, values[::-1]]))
    density = _densities(around, seen, expected)
    found = [Impulse(value, share) for value, share in zip(values, density, strict=True)]
    return tuple(
        replace(impulse, weights=fit_surroundings(plane, impulse, found[1 - k]))
        if impulse.density and (seen[k].has_excess or impulse.density < _SPARSE)
        else impulse
        for k, impulse in enumerate(found)
    )


def fit_impulses(plane: Floats, expected: bool, mapper: Mapper = map) -> tuple[Impulse, ...]:
    """Find the impulses of a plane.

    Parameters
    ----------
    plane : float32 array, shape (H, W)
        Of unit range, with NaN at pixels to ignore.
    expected : bool
        Whether the user has said that there are impulses, so that less evidence will do.
    mapper : callable
        Like `map`; it may use threads.

    Returns
    -------
    tuple of Impulse
        Pepper and salt, of which one may have no density; or neither.
    """
    values = candidates(plane)
    common = max(np.count_nonzero(plane == value) for value in values)
    if values[0] == values[1] or (not expected and common < max(4, _LEAST_DENSITY * plane.size)):
        return ()
    found = _fit(plane, values, expected, mapper)
    # One stratum without noise is enough to hide it: try again without such areas.
    usual = [_usual_density(plane, value) for value in values]
    struck = [k for k in (0, 1) if usual[k] > LEAST_DENSITY]
    density = min((usual[k] for k in struck), default=0.0)
    if density < 0.9 and any(found[k].density < 0.7 * density for k in struck):
        clean = clean_areas(plane, [values[k] for k in struck], density)
        if 0 < clean.mean() < 0.5:
            again = _fit(np.where(clean, np.float32(np.nan), plane), values, expected, mapper)
            if all(again[k].density >= 0.7 * density for k in struck):
                found = tuple(replace(impulse, patchy=True) for impulse in again)
    return found if any(impulse.density for impulse in found) else ()
