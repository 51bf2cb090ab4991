"""Telling true black and true saturation from impulses of the same value.

A logistic model of the surroundings, fitted to the plane itself, gives the probability that a pixel
really has that value. The *other* pixels are those that have neither impulse value.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc, xlogy

from ...._base.types import Array, Floats, Mask
from ...windows import RING, box_sum, shifted
from . import clean_areas

# Unless a comment derives them, these values were tuned on the benchmark images.
REACH = 8  # pixels; the radius of the surroundings
# The cost of keeping an impulse, relative to that of refilling a true pixel. A refilled true pixel
# changes little, while a kept impulse also spoils the fill of its neighbours.
_LOSS_RATIO = 2.5
_MIN_LOG_LIKELIHOOD_RATIO = 3.0  # by which the model must beat a constant rate
_SITES_PER_STRATUM = 700  # bounds the time of the fit
_CLUSTER_FALSE_ALARM = 1e-9  # the chance that impulses alone fill a 5 x 5 square so densely
_MAX_STEPS = 15  # of Fisher scoring
_MIN_LOSS_GAIN = 0.5  # a step that gains less ends the fit
_DENSITY_MARGIN = 1.2  # allows for an underestimated density
_DENSE_CLEAN_SHARE = 0.7  # with fewer clean pixels, a quarter of the sites is enough
_INTERCEPT_PRECISION = 0.1  # of the prior on the constant term
_WEIGHT_PRECISION = 0.5  # of the prior on each other weight, in sparse noise
_MIN_CLEAN_SHARE = 0.1  # keeps divisions by the share of clean pixels finite
_MAX_HALVINGS = 8  # of a step that does not lower the loss


@dataclass(frozen=True)
class Impulse:
    """One impulse value of a plane."""

    value: float  # on the plane's unit scale
    density: float
    weights: Floats | None = None  # of the surroundings; None if no pixel truly has the value
    patchy: bool = False  # whether the plane has areas without noise


def _features(plane: Floats, impulse: Impulse, opposite_impulse: Impulse, sites: Array) -> Floats:
    """Describe the surroundings of `sites`; the shape is ``(features, sites)``.

    The small constants only keep ratios and logarithms finite. The fitted weights absorb their
    scale.
    """
    padded = np.pad(plane, REACH, "reflect")
    same = (padded == impulse.value).view(np.uint8)
    opposite = (padded == opposite_impulse.value).view(np.uint8)
    others = np.isfinite(padded).view(np.uint8) - same - opposite
    rows, cols = np.divmod(sites, plane.shape[1])
    centres = (rows + REACH) * padded.shape[1] + cols + REACH
    clean = 1 - impulse.density - opposite_impulse.density

    def total(values: Array, steps: list[tuple[int, int]]) -> Array:
        result: Array = np.add.reduce(
            [shifted(values, REACH, *s) for s in steps], dtype=values.dtype
        )
        return result.take(sites)

    def sum_around(values: Array, radius: int) -> Floats:
        result: Floats = np.subtract(
            box_sum(values, radius).take(centres), values.take(centres), dtype=np.float32
        )
        return result

    sides, corners = [s for s in RING if 0 in s], [s for s in RING if 0 not in s]
    near = [[total(v, sides), total(v, corners), sum_around(v, 2)] for v in (same, others)]
    features = [
        (n - size * impulse.density) / size for n, size in zip(near[0], (4, 4, 24), strict=True)
    ]
    features += [n / size for n, size in zip(near[1], (4, 4, 24), strict=True)]
    # In dense noise, the best sign is that there are no other pixels nearby.
    counts = [near[1][2], sum_around(others, 4), sum_around(others, REACH - 1)]
    for count, size in zip(counts, (24, 80, 224), strict=True):
        features.append(np.log((count + 0.5) / (clean * size + 0.5)))
    for radius, size in ((4, 80), (REACH - 1, 224)):
        features.append(
            (sum_around(same, radius) / size - impulse.density) / max(clean, _MIN_CLEAN_SHARE)
        )
    # Lines: the value on both sides, or twice in a row on one.
    shift = {s: shifted(same, REACH, *s) for s in RING}
    across = sum(shift[dy, dx] & shift[-dy, -dx] for dy, dx in RING[:4])
    runs = sum(shift[dy, dx] & shifted(same, REACH, 2 * dy, 2 * dx) for dy, dx in RING)
    features += [np.take(across, sites) > 0, np.minimum(np.take(runs, sites), 2) / 2]
    # How close the other pixels come to the value: the closest one, and on average.
    gap = np.fmin(np.abs(padded - np.float32(impulse.value)), 1e6) * others  # fmin drops NaN
    mean = (sum_around(gap, 2) + 0.02) / (counts[0] + 0.2)
    mean = (sum_around(gap, 1) + 0.3 * mean) / (near[1][0] + near[1][1] + 0.3)
    gap += 2 * (1 - others)
    nearest = np.min([gap.take(centres + (dy * gap.shape[1] + dx)) for dy, dx in RING], axis=0)
    features += [
        np.log(np.maximum(g, 0) * 10 + 0.03) for g in (mean, np.where(nearest < 2, nearest, mean))
    ]
    return np.array([np.ones(len(sites)), *features], np.float32)


@lru_cache(4)
def _prior(clean: float) -> Floats:
    """Return the prior weights, in `_features` order. They were tuned on the benchmark images."""
    counts = [8 * clean, 3 * clean, 2 * clean, -2, -1, 0, -0.5, -0.5, -0.5 * (1 - clean), 0.5, 1]
    return np.array([-5, *counts, 3 * clean**2, 2 * clean**2, -0.7, -0.7])


def _chance(weights: Floats, features: Floats) -> Floats:
    logit = np.einsum("f,fn->n", weights.astype(np.float32), features)
    chance: Floats = 1 / (1 + np.exp(-np.clip(logit, -30, 15)))
    return chance


def _stratified_sites(plane: Floats, marked: Mask) -> tuple[Array, Floats]:
    """Sample equally from each count of marked neighbours; return the sites and their weights.

    The most informative sites are those with a mix of marked and unmarked neighbours, and they are
    rare.
    """
    stratum = box_sum(marked.view(np.uint8), 2).ravel() * np.uint8(2) + marked.ravel()
    sizes = np.bincount(stratum, minlength=2 * 26)  # 0 to 25 marks; the centre marked or not
    steps = sizes // _SITES_PER_STRATUM + 1
    strata = np.split(np.argsort(stratum, kind="stable"), np.cumsum(sizes)[:-1])
    sites = np.concatenate([members[::step] for members, step in zip(strata, steps, strict=True)])
    sites = sites[np.isfinite(plane.take(sites))]
    return sites, steps[stratum[sites]].astype(np.float32)


class _Regression(NamedTuple):
    """``P(hit) = density + clean * logistic(weights . features)``, with a Gaussian prior."""

    features: Floats
    hit: Mask
    counts: Floats  # how many pixels each site stands for
    density: float
    clean: float  # the share of the pixels that no impulse struck

    @property
    def precision(self) -> Floats:
        """The precision of the prior. It is stronger in dense noise, where each pixel says less."""
        precision = _WEIGHT_PRECISION / max(self.clean, _MIN_CLEAN_SHARE) ** 3
        return np.append(_INTERCEPT_PRECISION, np.full(len(self.features) - 1, precision))

    def _rate(self, chance: Floats) -> Floats:
        return np.clip(self.density + self.clean * chance, 1e-7, 1 - 1e-6)

    def loss(self, weights: Floats) -> float:
        """Return the negative log posterior."""
        rate = self._rate(_chance(weights, self.features))
        fit = -(self.counts * np.log(np.where(self.hit, rate, 1 - rate))).sum(dtype=np.float64)
        return float(fit + (self.precision * (weights - _prior(self.clean)) ** 2).sum() / 2)

    def null_loss(self) -> float:
        """Return the negative log likelihood of one rate for all the sites."""
        hits, misses = float(self.counts[self.hit].sum()), float(self.counts[~self.hit].sum())
        return -float(sum(xlogy(n, n / (hits + misses)) for n in (hits, misses)))

    def scoring_step(self, weights: Floats) -> Floats:
        """Return the Fisher scoring step: the gradient, divided by the Fisher information."""
        chance = _chance(weights, self.features)
        rate, slope = self._rate(chance), self.clean * chance * (1 - chance)
        gain = self.counts * slope / (rate * (1 - rate))
        score = np.einsum("fn,n->f", self.features, gain * (self.hit - rate))
        score = score - self.precision * (weights - _prior(self.clean))
        stride = 4 if self.clean < _DENSE_CLEAN_SHARE else 1
        subset = np.ascontiguousarray(self.features[:, ::stride])
        information = np.einsum("fn,gn->fg", subset * (stride * (gain * slope)[::stride]), subset)
        return np.linalg.solve(information + np.diag(self.precision), score)


def fit_surroundings(plane: Floats, impulse: Impulse, other: Impulse) -> Floats | None:
    """Fit the chance that a pixel truly has the value, by Fisher scoring with step halving.

    The plane has unit range, and `other` is the opposite impulse. Return the weights of the
    features, or None if impulses alone explain the value as well.
    """
    marked, clean = plane == impulse.value, 1 - impulse.density - other.density
    sites, counts = _stratified_sites(plane, marked)
    features = _features(plane, impulse, other, sites)
    model = _Regression(features, marked.take(sites), counts, impulse.density, clean)
    best = model.loss(weights := _prior(clean).copy())
    for _ in range(_MAX_STEPS):
        step = model.scoring_step(weights)
        for length in 0.5 ** np.arange(_MAX_HALVINGS):
            if (loss := model.loss(weights + length * step)) < best:
                weights = weights + length * step
                break
        gained, best = best - loss, min(best, loss)
        if gained < _MIN_LOSS_GAIN:
            break
    return weights if best < model.null_loss() - _MIN_LOG_LIKELIHOOD_RATIO else None


@lru_cache(64)
def _binomial_limit(density: float) -> int:
    """Return the most impulses that chance could put into a 5 x 5 square."""
    chances = bdtrc(np.arange(25), 24, min(_DENSITY_MARGIN * density, 1))
    return 1 + int(np.argmax(chances < _CLUSTER_FALSE_ALARM))


def find_impulses(plane: Floats, impulses: tuple[Impulse, ...]) -> Mask:
    """Mark the pixels for which refilling has a lower expected loss than keeping.

    The plane is on the scale on which the `impulses` were fitted.
    """
    found = np.zeros(plane.shape, bool)
    for impulse, other in zip(impulses, impulses[::-1], strict=True):
        if not impulse.density:
            continue
        marked = plane == impulse.value
        if impulse.weights is not None:
            sites = np.flatnonzero(marked)
            chance = _chance(impulse.weights, _features(plane, impulse, other, sites))
            marked.put(
                sites, chance * (1 - other.density) < _LOSS_RATIO * (1 - chance) * impulse.density
            )
        else:  # the sample had no true ones, but a cluster too dense for chance is real
            marked &= box_sum(marked.view(np.uint8), 2) <= _binomial_limit(impulse.density)
        found |= marked
    if patchy := [i for i in impulses if i.patchy and i.density > clean_areas.LEAST_DENSITY]:
        density = min(impulse.density for impulse in patchy)
        clean = clean_areas.clean_areas(plane, [impulse.value for impulse in patchy], density)
        found &= box_sum((~clean).view(np.uint8), 1) > 0  # its edge may have grown by chance
    return found
