"""Telling true black and true saturation from impulses of the same value.

A logistic model of the surroundings, fitted to the plane itself, gives the chance that a
pixel truly has the value. The *other* pixels are those that have neither impulse value.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc, xlogy

from .._types import Array, Floats, Mask
from . import clean_areas
from .windows import RING, box_sum, shifted

REACH = 8  # how far the model looks
# The loss from keeping an impulse, over that from refilling a true pixel: the true one changes
# little, and an impulse that is kept also spoils the fill of its neighbours.
_LOSS_RATIO = 2.5
_LEAST_EVIDENCE = 3.0  # log likelihood ratio, beyond the cost of leaving the prior
_SITES_PER_STRATUM = 700
_CHANCE_CROWD = 1e-9


@dataclass(frozen=True)
class Impulse:
    """One impulse value of a plane."""

    value: float  # on the plane's unit scale
    density: float
    weights: Floats | None = None  # of the surroundings; None if no pixel truly has the value
    patchy: bool = False  # whether the plane has areas without noise


def _features(plane: Floats, impulse: Impulse, twin: Impulse, sites: Array) -> Floats:
    """Describe the surroundings of the flat indices `sites`; shape ``(features, sites)``."""
    padded = np.pad(plane, REACH, "reflect")
    same = (padded == impulse.value).view(np.uint8)
    opposite = (padded == twin.value).view(np.uint8)
    others = np.isfinite(padded).view(np.uint8) - same - opposite
    rows, cols = np.divmod(sites, plane.shape[1])
    centres = (rows + REACH) * padded.shape[1] + cols + REACH
    clean = 1 - impulse.density - twin.density

    def total(values: Array, steps: list[tuple[int, int]]) -> Array:
        result: Array = np.add.reduce(
            [shifted(values, REACH, *s) for s in steps], dtype=values.dtype
        )
        return result.take(sites)

    def ringed(values: Array, radius: int) -> Floats:
        result: Floats = np.subtract(
            box_sum(values, radius).take(centres), values.take(centres), dtype=np.float32
        )
        return result

    sides, corners = [s for s in RING if 0 in s], [s for s in RING if 0 not in s]
    near = [[total(v, sides), total(v, corners), ringed(v, 2)] for v in (same, others)]
    features = [
        (n - size * impulse.density) / size for n, size in zip(near[0], (4, 4, 24), strict=True)
    ]
    features += [n / size for n, size in zip(near[1], (4, 4, 24), strict=True)]
    # Where it is dense, the mere absence of other pixels is the best sign.
    counts = [near[1][2], ringed(others, 4), ringed(others, REACH - 1)]
    for count, size in zip(counts, (24, 80, 224), strict=True):
        features.append(np.log((count + 0.5) / (clean * size + 0.5)))
    for radius, size in ((4, 80), (REACH - 1, 224)):
        features.append((ringed(same, radius) / size - impulse.density) / max(clean, 0.1))
    # Lines: the value on both sides, or twice in a row on one.
    shift = {s: shifted(same, REACH, *s) for s in RING}
    across = sum(shift[dy, dx] & shift[-dy, -dx] for dy, dx in RING[:4])
    runs = sum(shift[dy, dx] & shifted(same, REACH, 2 * dy, 2 * dx) for dy, dx in RING)
    features += [np.take(across, sites) > 0, np.minimum(np.take(runs, sites), 2) / 2]
    # How near the other pixels come to the value: the nearest, and on average.
    gap = np.fmin(np.abs(padded - np.float32(impulse.value)), 1e6) * others  # fmin drops NaN
    mean = (ringed(gap, 2) + 0.02) / (counts[0] + 0.2)
    mean = (ringed(gap, 1) + 0.3 * mean) / (near[1][0] + near[1][1] + 0.3)
    gap += 2 * (1 - others)
    least = np.min([gap.take(centres + (dy * gap.shape[1] + dx)) for dy, dx in RING], axis=0)
    features += [
        np.log(np.maximum(g, 0) * 10 + 0.03) for g in (mean, np.where(least < 2, least, mean))
    ]
    return np.array([np.ones(len(sites)), *features], np.float32)


@lru_cache(4)
def _prior(clean: float) -> Floats:
    """Return the weights to lean on where the plane has few examples, in `_features` order."""
    counts = [8 * clean, 3 * clean, 2 * clean, -2, -1, 0, -0.5, -0.5, -0.5 * (1 - clean), 0.5, 1]
    return np.array([-5, *counts, 3 * clean**2, 2 * clean**2, -0.7, -0.7])


def _chance(weights: Floats, features: Floats) -> Floats:
    logit = np.einsum("f,fn->n", weights.astype(np.float32), features)
    chance: Floats = 1 / (1 + np.exp(-np.clip(logit, -30, 15)))
    return chance


def _stratified_sites(plane: Floats, marked: Mask) -> tuple[Array, Floats]:
    """Sample each count of marked neighbours alike; return the sites and their weights.

    Most is learnt where the value is neither rare nor the rule, and such sites are few.
    """
    stratum = box_sum(marked.view(np.uint8), 2).ravel() * np.uint8(2) + marked.ravel()
    sizes = np.bincount(stratum, minlength=52)
    steps = sizes // _SITES_PER_STRATUM + 1
    strata = np.split(np.argsort(stratum, kind="stable"), np.cumsum(sizes)[:-1])
    sites = np.concatenate([own[::step] for own, step in zip(strata, steps, strict=True)])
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
        """Of the prior. The denser the noise, the less each pixel tells, and the more it must."""
        return np.append(0.1, np.full(len(self.features) - 1, 0.5 / max(self.clean, 0.1) ** 3))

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
        """Return the score over the Fisher information."""
        chance = _chance(weights, self.features)
        rate, slope = self._rate(chance), self.clean * chance * (1 - chance)
        gain = self.counts * slope / (rate * (1 - rate))
        score = np.einsum("fn,n->f", self.features, gain * (self.hit - rate))
        score = score - self.precision * (weights - _prior(self.clean))
        thin = 4 if self.clean < 0.7 else 1  # amid dense noise, a part of the sites will do
        few = np.ascontiguousarray(self.features[:, ::thin])
        information = np.einsum("fn,gn->fg", few * (thin * (gain * slope)[::thin]), few)
        return np.linalg.solve(information + np.diag(self.precision), score)


def fit_surroundings(plane: Floats, impulse: Impulse, other: Impulse) -> Floats | None:
    """Fit the chance that a pixel truly has the value, by Fisher scoring with step halving.

    Parameters
    ----------
    plane : float32 array, shape (H, W)
        Of unit range, with NaN at pixels to ignore.
    impulse, other : Impulse
        The value in question, and the opposite one.

    Returns
    -------
    array, shape (features,), or None
        The weights; None if the value is as well explained by impulses alone.
    """
    marked, clean = plane == impulse.value, 1 - impulse.density - other.density
    sites, counts = _stratified_sites(plane, marked)
    features = _features(plane, impulse, other, sites)
    model = _Regression(features, marked.take(sites), counts, impulse.density, clean)
    best = model.loss(weights := _prior(clean).copy())
    for _ in range(15):
        step = model.scoring_step(weights)
        for length in 0.5 ** np.arange(8):
            if (loss := model.loss(weights + length * step)) < best:
                weights = weights + length * step
                break
        gained, best = best - loss, min(best, loss)
        if gained < 0.5:
            break
    return weights if best < model.null_loss() - _LEAST_EVIDENCE else None


@lru_cache(64)
def _binomial_limit(density: float) -> int:
    """Return the most impulses that a 5 x 5 square holds by any real chance."""
    return 1 + int(np.argmax(bdtrc(np.arange(25), 24, min(1.2 * density, 1)) < _CHANCE_CROWD))


def find_impulses(plane: Floats, impulses: tuple[Impulse, ...]) -> Mask:
    """Mark the pixels whose refilling has the lesser expected loss.

    Parameters
    ----------
    plane : float32 array, shape (H, W)
        On the scale of the fit, with NaN at pixels to ignore.
    impulses : tuple of Impulse
        From `impulses.fit_impulses`.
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
        else:  # no true ones in the sample, but a crowd that chance cannot gather is true
            marked &= box_sum(marked.view(np.uint8), 2) <= _binomial_limit(impulse.density)
        found |= marked
    if struck := [i for i in impulses if i.patchy and i.density > clean_areas.LEAST_DENSITY]:
        density = min(impulse.density for impulse in struck)
        clean = clean_areas.clean_areas(plane, [impulse.value for impulse in struck], density)
        found &= box_sum((~clean).view(np.uint8), 1) > 0  # its rim may have grown by chance
    return found
