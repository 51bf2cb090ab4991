"""Salt and pepper: which values of a plane are impulses, and how dense they are.

An impulse strikes whatever the surroundings, so its value turns up at the same rate even
where the surroundings are far from it: that rate is its density. Any excess over that rate
is true black or true saturation, which `clipping` then places.

Pixels that have neither extreme value are called plain.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._types import Array, Floats, Mask
from .clipping import Impulse, fit_surroundings
from .windows import box_sum

_SITES = 60_000
_FAR = 3.5  # local standard deviations
_LEAST_DENSITY = 2e-4
_MOST_DENSITY = 0.975
_SPARSE = 0.004  # below this, an excess too small to see among the sites could still matter


def candidates(plane: Floats) -> tuple[float, float]:
    """Return the values that pepper and salt would have: the outermost common ones."""
    few = plane.ravel()[:: plane.size // _SITES | 1]
    values, counts = np.unique(few[np.isfinite(few)], return_counts=True)
    found = []
    for side, extreme in ((1, np.nanmin(plane)), (-1, np.nanmax(plane))):
        tally = counts[::side]
        beside = np.maximum(np.append(tally[1:], 0), np.append(0, tally[:-1]))
        beyond = np.cumsum(tally) - tally
        spikes = (tally >= 8 + 6 * beside) & (beyond <= np.minimum(0.02 * few.size, 4 * tally))
        common = len(tally) and tally[0] >= 8 and values[::side][0] == extreme
        found.append(values[::side][spikes][0] if spikes.any() and not common else extreme)
    if found[0] == found[1]:
        found = [np.nanmin(plane), np.nanmax(plane)]
    return float(found[0]), float(found[1])


class _Surroundings:
    """What lies around each pixel, the pixel itself left out."""

    def __init__(self, plane: Floats, extremes: tuple[float, ...]) -> None:
        self.plane = plane
        self.plain = np.isfinite(plane)
        for value in extremes:
            self.plain &= plane != value
        self.share = np.count_nonzero(self.plain) / plane.size
        self.radius = 2 if self.share > 0.3 else 3 if self.share > 0.12 else 5
        # Enough sites to judge by; an odd step does not keep to the even columns.
        self.step = plane.size // _SITES | 1

    def around(self, values: Array, radius: int) -> Array:
        total: Array = box_sum(values, radius).ravel()[:: self.step] - self.at_sites(values)
        return total

    def at_sites(self, values: Array) -> Array:
        return values.ravel()[:: self.step]

    @cached_property
    def count(self) -> Array:
        return self.around(self.plain.view(np.uint8), self.radius)

    @cached_property
    def level(self) -> tuple[Floats, Floats]:
        """The mean and the standard deviation of the plain pixels."""
        values, count = np.fmax(self.plane, -1e7) * self.plain, np.maximum(self.count, 1)
        mean = self.around(values, self.radius) / count
        variance = self.around(values * values, self.radius) / count - mean * mean
        return mean, np.sqrt(np.maximum(variance, 0)) + 1e-3


@dataclass(frozen=True)
class _Evidence:
    density: float  # the lowest rate of the value in any kind of surroundings
    far_hits: int  # how often it stands in surroundings that are far from it
    far_rate: float
    far_sites: int
    has_excess: bool
    share: float  # of all pixels


def _lowest(values: Array, share: float) -> Mask:
    """Mark the sites in the lowest `share` of small whole `values`, ties included."""
    reached = np.cumsum(np.bincount(values))
    mask: Mask = values <= np.searchsorted(reached, max(share * len(values), 200))
    return mask


def _weigh(around: _Surroundings, value: float, other: float) -> _Evidence:
    marked = around.plane == value
    hit = around.at_sites(marked)
    close = around.around(marked.view(np.uint8), 1)
    wider = around.around(marked.view(np.uint8), around.radius)
    mean, spread = around.level
    distance = np.abs(mean - value)
    # With no plain pixel about, as in text, the other extreme is the surroundings.
    opposed = around.around((around.plane == other).view(np.uint8), around.radius)
    far = np.where(around.count >= 3, distance > _FAR * spread, (opposed > wider) | (wider == 0))
    alone = _lowest(close, 0.2)
    kinds = [np.ones_like(far), alone, far & alone, far & _lowest(wider, 0.2)]
    kinds += [_lowest(wider, 0.01), _lowest(wider, 0.001), _lowest(255 - around.count, 0.003)]
    sites = np.array([np.count_nonzero(kind) for kind in kinds])
    hits = np.array([np.count_nonzero(kind & hit) for kind in kinds])
    best = np.argmin(
        (hits + 3 * np.sqrt(hits * (1 - hits / np.maximum(sites, 1))) + 5) / np.maximum(sites, 1e-9)
    )
    density = max(hits[best], 0.5) / max(sites[best], 1)

    def exceeds(kind: Mask) -> bool:
        expected = density * np.count_nonzero(kind)
        doubt = np.sqrt(expected * (1 - density) + expected**2 / max(hits[best], 1))
        return bool(np.count_nonzero(kind & hit) > expected + 3 * doubt + 1)

    risky = [kinds[0], around.count == 0, close >= 2, close >= 3, close >= 5, close >= 7]
    risky += [_lowest(255 - wider, 0.002), distance < 0.03, distance < 0.1]
    # The end of the noise's own tail is seldom very far, and has the values next to it beside it.
    almost = around.at_sites(around.plain) & (
        np.abs(around.at_sites(around.plane) - value) < 0.55 * distance
    )
    very_far = np.count_nonzero(
        kinds[2] & hit & ((distance > 1.6 * _FAR * spread) | (around.count < 3))
    )
    if very_far < 0.3 * hits[2] and np.count_nonzero(kinds[2] & almost) > hits[2]:
        hits[2] = 0
    far_rate, has_excess = hits[2] / max(sites[2], 1), any(map(exceeds, risky))
    return _Evidence(density, int(hits[2]), far_rate, int(sites[2]), has_excess, hits[0] / sites[0])


def _stands_out(around: _Surroundings, value: float) -> bool:
    """Tell whether `value` is far commoner than the plain value next to it."""
    gaps = np.abs(around.at_sites(around.plane)[around.at_sites(around.plain)] - value)
    beside = np.count_nonzero(gaps == gaps.min()) if len(gaps) else 0
    hits = np.count_nonzero(around.at_sites(around.plane) == value)
    return bool(hits > 2 * beside + 3 * np.sqrt(beside))


def _is_counts(around: _Surroundings, pepper: float) -> bool:
    """Tell whether the plain values lie only a step or two above `pepper`."""
    values = around.at_sites(around.plane)
    values = values[values > pepper] - pepper
    steps = np.abs(np.diff(values))
    return not steps.any() or bool(np.median(steps[steps > 0]) > 0.3 * np.median(values))


def _is_a_few_counts(around: _Surroundings, salt: float) -> bool:
    """Tell whether the plain pixels are lone counts, of which `salt` is only several."""
    plain = around.at_sites(around.plain)
    if not plain.any():
        return False
    lone = np.median(around.count[plain]) < 0.3 * (2 * around.radius + 1) ** 2
    return bool(lone and salt < 6 * np.median(around.at_sites(around.plane)[plain]))


def fit_impulses(plane: Floats, zero_based: bool, assume: bool) -> tuple[Impulse, ...]:
    """Find the impulses of a plane of unit range, with NaN at pixels to ignore.

    `zero_based` says that its lowest value was 0 before scaling, as that of counts is.
    With `assume`, the user has said that there are impulses, and less evidence will do.
    """
    values = candidates(plane)
    common = max(np.count_nonzero(plane == value) for value in values)
    if values[0] == values[1] or (not assume and common < max(4, _LEAST_DENSITY * plane.size)):
        return ()
    around = _Surroundings(plane, values)
    pepper, salt = seen = _weigh(around, *values), _weigh(around, *values[::-1])
    least_hits, least_rate = (1, 0.0) if assume else (4, _LEAST_DENSITY)
    sure = [
        e.far_hits >= least_hits
        and e.far_rate >= least_rate
        and e.far_sites >= 0.002 * min(plane.size, _SITES)
        and e.density >= 0.3 * e.far_rate
        for e in seen
    ]
    density = [pepper.density, salt.density]
    if sum(density) > _MOST_DENSITY:  # the commoner value is the ground
        ground = int(salt.density > pepper.density)
        sure[ground], density[ground] = False, 0.0
        if ground == 0 and zero_based and not assume and _is_counts(around, values[0]):
            return ()
    elif pepper.density > 0.25 and salt.density < pepper.density / 20:
        sure[0] = sure[0] and not _is_counts(around, values[0])
    if zero_based and pepper.share > 0.5 and salt.share < around.share:
        sure[1] = sure[1] and not _is_a_few_counts(around, values[1])
    for k in (0, 1):
        # What a nearly clipped image leaves lies in clumps; what dense noise leaves is strewn.
        left = 1 - seen[k].share
        if left < 0.2 and 1 - density[k] > 1.3 * left and density[1 - k] < density[k] / 20:
            sure[k] = False
    # In an image as rough as noise nothing is far, but twin spikes are not of its making.
    if (
        not any(sure)
        and min(density) > max(max(density) / 4, least_rate, 2 / plane.size)
        and not any(e.has_excess for e in seen)
        and all(_stands_out(around, value) for value in values)
    ):
        sure = [True, True]
    if not any(sure):
        return ()
    for k in (0, 1):
        if not sure[k]:  # it may yet be the other's twin
            twin = seen[k].density * plane.size >= 1 and _stands_out(around, values[k])
            twin = (twin and seen[k].far_rate >= min(density) / 3) or not seen[k].far_sites
            density[k] = min(density) if twin else 0.0
    found = [Impulse(value, share) for value, share in zip(values, density, strict=True)]
    return tuple(
        replace(impulse, weights=fit_surroundings(plane, impulse, found[1 - k]))
        if impulse.density and (seen[k].has_excess or not sure[k] or impulse.density < _SPARSE)
        else impulse
        for k, impulse in enumerate(found)
    )
