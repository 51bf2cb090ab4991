"""Hot and dead pixels, clusters and tracks: the posterior of each pixel, with the plane's priors.

The network gives each candidate a likelihood for each class. How common each class is, is
fitted to the plane by expectation-maximisation: a clean plane drives the defects' share to
nothing, and a plane full of sharp spots raises theirs.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from .._types import Array, Floats
from . import candidates, network
from .features import Candidates, Profile, features, profile_of
from .network import EM_ROUNDS, EXTENT, Class
from .noise_model import fit_noise, steps_of

REACH = candidates.REACH + EXTENT // 2 + 1
_BATCH = 1024  # candidates whose features fit the cache
_ODDS = 2.0
_SKIRT_LOSS = 2.0  # a skirt that is left also spoils the fill of its defect
# To alter the core of a spot is worse than to alter a pixel of noise.
_LOSSES = np.where(np.isin(list(Class), (Class.GRAIN, Class.POINT, Class.SHARP_SPOT)), 3.0, 1.0)
_FEW_SPECKS = 5
_UNLIKELY, _DOUBT, _SURE = 0.05, 0.4, 0.75
_DOWN, _ACROSS = np.indices((EXTENT, EXTENT)).reshape(2, -1) - EXTENT // 2
_NEARNESS = (_DOWN | _ACROSS != 0) / np.maximum(_DOWN**2 + _ACROSS**2, 1)
_MOST_SIGMAS = 4.3  # the screen is never coarser than this
_BLANK = 0.03  # the share of neighbours that differ
_ALIKE = 1.3  # the ratio of two sigmas
_SEAM = 3  # candidates this near the joint of two cells show what is not in the plane


class Prior(NamedTuple):
    """What a plane's candidates say of each other."""

    summary: Floats  # from `network.summarise`
    shares: Floats  # (classes,), as numbers of candidates


class Posterior(NamedTuple):
    """The chance that pixels are bad. Those that are not listed have next to none."""

    rows: Array
    cols: Array
    chances: Floats

    def above(self, threshold: float) -> tuple[Array, Array]:
        """Return the rows and the columns of the pixels whose chance is above `threshold`."""
        sure = self.chances > threshold
        return self.rows[sure], self.cols[sure]


@dataclass(frozen=True)
class Model:
    """What was fitted to a plane."""

    profile: Profile
    priors: tuple[Prior, ...]
    sigmas: float  # of the screen: what stands out by less had no chance in the sample
    pooled: Floats  # from `network.pool`
    pixels: int  # that it was pooled over


def fit_shares(likelihoods: Floats, pseudocounts: Floats) -> Floats:
    """Return the expected number of candidates in each class, by expectation-maximisation.

    Parameters
    ----------
    likelihoods : array, shape (candidates, classes)
        Each row up to a factor of its own.
    pseudocounts : array, shape (classes,)
        Of the Dirichlet prior on the shares.
    """
    shares = np.ones(len(pseudocounts))
    for _ in range(EM_ROUNDS):
        evidence = np.einsum("nc,c->n", likelihoods, shares)
        shares = shares * np.einsum("nc,n->c", likelihoods, 1 / evidence) + pseudocounts
    return shares


def _codes(found: Candidates, profile: Profile) -> Floats:
    parts = (found.among(np.s_[k : k + _BATCH]) for k in range(0, len(found.sites) or 1, _BATCH))
    return np.vstack([network.encode(features(part, profile)) for part in parts])


def _likelihoods(logits: Floats) -> Floats:
    return np.exp(logits - logits.max(axis=1, keepdims=True), dtype=np.float64)


def _chances(logits: Floats, shares: Floats) -> Floats:
    """Return each candidate's posterior of being a defect, with each class weighed by its loss."""
    joint = _likelihoods(logits) * shares * _LOSSES
    return joint[:, Class.WARM :].sum(axis=1) / joint.sum(axis=1)


def _grown(found: Candidates, own: Floats, extents: Floats) -> Posterior:
    """Spread the chance of each candidate over the pixels that share its defect."""
    likely, width = np.flatnonzero(own > _UNLIKELY), found.padded.shape[1]
    around, logits = found.sites[likely, None] + _DOWN * width + _ACROSS, extents[likely]
    logits += np.log(_SKIRT_LOSS)
    sites = np.append(found.sites[likely], around[logits > logit(_UNLIKELY)])
    sites = np.unique(sites[~np.isnan(found.padded.take(sites))])
    slots = np.zeros(found.padded.size, np.int32)  # from 1; slot 0 takes whatever is not listed
    slots[sites] = np.arange(1, len(sites) + 1)
    # Each pixel takes the mean of what the defects around it say, the nearest above all.
    voter, step = np.nonzero(heard := slots.take(around))
    at, chance = heard[voter, step], own[likely[voter]]
    weights = chance**2 * _NEARNESS[step]
    votes = np.bincount(
        at, weights * np.minimum(chance / _SURE, 1) * expit(logits[voter, step]), len(sites) + 1
    )
    chances = votes / (np.bincount(at, weights, len(sites) + 1) + 1e-12)
    # A candidate has been judged by itself, and they can sway it only if that left doubt.
    at = slots.take(found.sites)
    chances[at] = np.maximum(own, chances[at] * np.minimum(own / _DOUBT, 1))
    rows, cols = np.divmod(sites, width)
    return Posterior(rows - candidates.REACH, cols - candidates.REACH, chances[1:])


def _is_blank_but_for(found: Candidates) -> bool:
    """Tell whether a plane is constant but for a few specks, which leaves nothing to weigh."""
    if not 0 < len(found.sites) <= _FEW_SPECKS:
        return False
    others = np.abs(found.padded - found.measured[0, candidates.MEDIAN]) > 0
    return bool(np.count_nonzero(others) == len(found.sites))


def fit(
    plane: Floats,
    expectations: tuple[bool, ...],
    cells: tuple[int, int] | None = None,
    start: Model | None = None,
) -> tuple[Model, list[Posterior]]:
    """Fit the priors to a plane, and judge its pixels.

    Parameters
    ----------
    plane : float32 array, shape (H, W)
        At least 3 x 3, on the scale of `features.bulk_range`, with NaN at pixels to ignore.
    expectations : tuple of bool
        For each prior to fit: whether to take it as known that there are hot pixels.
    cells : tuple of int, optional
        The height and width of the cells, if the plane is pieced from parts of a larger one.
    start : Model, optional
        Of other frames, with the same `expectations`. The plane's evidence is added to theirs.

    Returns
    -------
    model : Model
    posteriors : list of Posterior
        One for each of the `expectations`.
    """
    if start is None:
        profile, found = profile_of(plane)
    else:
        profile, found = start.profile, Candidates.of(plane, start.profile.noise)
    codes, whole = _codes(found, profile), np.ones(len(found.sites), bool)
    pixels = max(plane.size - int(np.count_nonzero(np.isnan(plane))), 1)
    for at, cell, length in zip(found.places, cells or plane.shape, plane.shape, strict=True):
        if cell < length:
            whole &= (at + _SEAM) % cell >= 2 * _SEAM
            pixels = max(pixels * (cell - 2 * _SEAM) // cell, 1)
    pooled, priors, posteriors = network.pool(codes[whole]), [], []
    if start is not None:
        pooled, pixels = pooled + start.pooled, pixels + start.pixels
    sigmas = _MOST_SIGMAS
    for k, expected in enumerate(expectations):
        summary = network.summarise(pooled, pixels, profile.traits, expected)
        logits, extents = network.judge(codes, summary)
        pseudocounts = (
            start.priors[k].shares if start else np.exp(network.weights()["log_pseudocounts"])
        )
        priors.append(Prior(summary, fit_shares(_likelihoods(logits[whole]), pseudocounts)))
        own = _chances(logits, priors[-1].shares)
        if start is None and _is_blank_but_for(found):
            own, extents = np.ones_like(own), np.full_like(extents, -np.inf)
        posteriors.append(_grown(found, own, extents))
        sigmas = min(sigmas, 0.9 * found.sigmas[own > _DOUBT].min(initial=np.inf))
    return Model(profile, tuple(priors), max(sigmas, candidates.SIGMAS), pooled, pixels), posteriors


def describes(model: Model, plane: Floats) -> bool:
    """Tell whether a plane has the noise of those that `model` was fitted to.

    Parameters
    ----------
    model : Model
    plane : float32 array, shape (H, W)
        On the same scale.
    """
    steps, theirs = steps_of(plane), model.profile
    if steps.share < _BLANK:  # too dim to show its noise; but its few counts are like theirs
        return (
            0.9 * theirs.step < steps.small < 8 * theirs.step
            and theirs.step > theirs.noise.read**0.5
        )
    few = plane[:: len(plane) // 32 | 1]
    levels = np.sort(few[np.isfinite(few)])
    if not len(levels):
        return False
    levels = levels[[len(levels) // 4, 3 * len(levels) // 4]]
    ratios = fit_noise(plane, steps).sigma(levels) / theirs.noise.sigma(levels)
    return bool((np.abs(np.log(ratios)) < np.log(_ALIKE)).all())


def judge(plane: Floats, model: Model) -> list[Posterior]:
    """Return a posterior for each of the model's priors.

    Parameters
    ----------
    plane : float32 array, shape (H, W)
        Any part of the plane that `model` was fitted to, on the same scale.
    model : Model
    """
    found = Candidates.of(plane, model.profile.noise, model.sigmas)
    codes = _codes(found, model.profile)
    posteriors = []
    for summary, shares in model.priors:
        logits, extents = network.judge(codes, summary)
        posteriors.append(_grown(found, _chances(logits, shares), extents))
    return posteriors


def threshold(sensitivity: float) -> float:
    """Return the posterior above which a pixel is repaired.

    Parameters
    ----------
    sensitivity : float
        From 0.1 to 4. The odds that are asked for fall with its square.
    """
    return _ODDS / (_ODDS + sensitivity**2)
