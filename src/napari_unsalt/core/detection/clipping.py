"""Telling true black and true saturation from impulses of the same value.

A logistic model of the surroundings, fitted to the plane itself, gives the chance that a
pixel truly has the value. Pixels that have neither impulse value are called plain.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import bdtrc, xlogy

from .._types import Array, Floats, Mask
from .windows import RING, box_sum, ring_max, shifted

REACH = 8  # how far the model looks
# A doubtful pixel that is true changes little when refilled; an impulse that is kept also
# spoils the fill of its neighbours.
_EAGERNESS = 2.5
_LEAST_EVIDENCE = 3.0  # log likelihood, beyond the cost of leaving the prior


@dataclass(frozen=True)
class Impulse:
    """One impulse value of a plane."""

    value: float  # on the plane's unit scale
    density: float
    weights: Floats | None = None  # of the surroundings; None if no pixel truly has the value


def _features(plane: Floats, impulse: Impulse, other: Impulse, sites: Array) -> Floats:
    """Describe the surroundings of the flat indices `sites`; shape ``(features, sites)``."""
    padded = np.pad(plane, REACH, "reflect")
    same = (padded == impulse.value).view(np.uint8)
    opposite = (padded == other.value).view(np.uint8)
    plain = np.isfinite(padded).view(np.uint8) - same - opposite
    rows, cols = np.divmod(sites, plane.shape[1])
    centres = (rows + REACH) * padded.shape[1] + cols + REACH
    clean = 1 - impulse.density - other.density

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
    near = [[total(v, sides), total(v, corners), ringed(v, 2)] for v in (same, plain)]
    features = [
        (n - size * impulse.density) / size for n, size in zip(near[0], (4, 4, 24), strict=True)
    ]
    features += [n / size for n, size in zip(near[1], (4, 4, 24), strict=True)]
    # Where it is dense, the mere absence of plain pixels is the best sign.
    counts = [near[1][2], ringed(plain, 4), ringed(plain, REACH - 1)]
    for count, size in zip(counts, (24, 80, 224), strict=True):
        features.append(np.log((count + 0.5) / (clean * size + 0.5)))
    for radius, size in ((4, 80), (REACH - 1, 224)):
        features.append((ringed(same, radius) / size - impulse.density) / max(clean, 0.1))
    # Lines: the value on both sides, or twice in a row on one.
    shift = {s: shifted(same, REACH, *s) for s in RING}
    across = sum(shift[dy, dx] & shift[-dy, -dx] for dy, dx in RING[:4])
    runs = sum(shift[dy, dx] & shifted(same, REACH, 2 * dy, 2 * dx) for dy, dx in RING)
    features += [np.take(across, sites) > 0, np.minimum(np.take(runs, sites), 2) / 2]
    # How near the plain pixels come to the value: the nearest, and on average.
    gap = np.fmin(np.abs(padded - np.float32(impulse.value)), 1e6) * plain  # fmin drops NaN
    mean = (ringed(gap, 2) + 0.02) / (counts[0] + 0.2)
    mean = (ringed(gap, 1) + 0.3 * mean) / (near[1][0] + near[1][1] + 0.3)
    gap += 2 * (1 - plain)
    least = -ring_max(-gap).take(centres)
    features += [
        np.log(np.maximum(g, 0) * 10 + 0.03) for g in (mean, np.where(least < 2, least, mean))
    ]
    return np.array([np.ones(len(sites)), *features], np.float32)


def _prior(clean: float) -> Floats:
    """Return the weights to lean on where the plane has few examples, in `_features` order."""
    counts = [8 * clean, 3 * clean, 2 * clean, -2, -1, 0, -0.5, -0.5, -0.5 * (1 - clean), 0.5, 1]
    return np.array([-5, *counts, 3 * clean**2, 2 * clean**2, -0.7, -0.7])


def _chance(weights: Floats, features: Floats) -> Floats:
    logit = np.einsum("f,fn->n", weights.astype(np.float32), features)
    chance: Floats = 1 / (1 + np.exp(-np.clip(logit, -30, 15)))
    return chance


def fit_surroundings(plane: Floats, impulse: Impulse, other: Impulse) -> Floats | None:
    """Fit the chance that a pixel truly has the value, by Fisher scoring.

    Return None if the value is as well explained by impulses alone.
    """
    marked = plane == impulse.value
    clean = 1 - impulse.density - other.density
    # Most is learnt where the value is neither rare nor the rule, so look most there.
    level = box_sum(marked.view(np.uint8), 2).ravel().astype(np.intp) * 2 + marked.ravel()
    tally = np.bincount(level, minlength=52)
    step = tally // 700 + 1
    order = np.argsort(level.astype(np.uint8), kind="stable")
    ends = np.cumsum(tally)
    sites = np.concatenate([g[::s] for g, s in zip(np.split(order, ends[:-1]), step, strict=True)])
    sites = sites[np.isfinite(plane.take(sites))]
    stands_for = step[level[sites]].astype(np.float32)
    features, hit = _features(plane, impulse, other, sites), marked.take(sites)

    prior = _prior(clean)
    # The denser the noise, the less each pixel tells, and the more the prior must.
    stiffness = np.append(0.1, np.full(len(prior) - 1, 0.5 / max(clean, 0.1) ** 3))
    weights = prior

    def cost(weights: Floats) -> float:
        rate = np.clip(impulse.density + clean * _chance(weights, features), 1e-7, 1 - 1e-6)
        fit = -(stands_for * np.log(np.where(hit, rate, 1 - rate))).sum(dtype=np.float64)
        return float(fit + (stiffness * (weights - prior) ** 2).sum() / 2)

    thin = 4 if clean < 0.7 else 1  # amid dense noise, a part of the sites sets the direction
    few = features[:, ::thin].copy()
    best = cost(weights)
    for _ in range(15):
        chance = _chance(weights, features)
        rate = np.clip(impulse.density + clean * chance, 1e-7, 1 - 1e-6)
        slope = clean * chance * (1 - chance)
        gain = stands_for * slope / (rate * (1 - rate))
        gradient = np.einsum("fn,n->f", features, gain * (hit - rate)) - stiffness * (
            weights - prior
        )
        say = thin * (gain * slope)[::thin]
        fisher = np.einsum("fn,gn->fg", few * say, few) + np.diag(stiffness)
        move = np.linalg.solve(fisher, gradient)
        for length in 0.5 ** np.arange(8):
            if (trial := cost(weights + length * move)) < best:
                break
        gained, best = best - trial, min(best, trial)
        if gained > 0:
            weights = weights + length * move
        if gained < 0.5:
            break
    hits, misses = float(stands_for[hit].sum()), float(stands_for[~hit].sum())
    by_chance = -sum(xlogy(n, n / (hits + misses)) for n in (hits, misses))
    return weights if best < by_chance - _LEAST_EVIDENCE else None


@lru_cache(64)
def _crowd(density: float) -> int:
    """Return the most impulses that a 5 x 5 square holds by any real chance."""
    return 1 + int(np.argmax(bdtrc(np.arange(25), 24, min(1.2 * density, 1)) < 1e-9))


def find_impulses(plane: Floats, impulses: tuple[Impulse, ...]) -> Mask:
    """Mark the pixels that are likelier to be impulses than to be true."""
    found = np.zeros(plane.shape, bool)
    for impulse, other in zip(impulses, impulses[::-1], strict=True):
        if not impulse.density:
            continue
        marked = plane == impulse.value
        if impulse.weights is not None:
            sites = np.flatnonzero(marked)
            chance = _chance(impulse.weights, _features(plane, impulse, other, sites))
            marked.put(
                sites, chance * (1 - other.density) < _EAGERNESS * (1 - chance) * impulse.density
            )
        else:  # no true ones in the sample, but a crowd that chance cannot gather is true
            marked &= box_sum(marked.view(np.uint8), 2) <= _crowd(impulse.density)
        found |= marked
    return found
