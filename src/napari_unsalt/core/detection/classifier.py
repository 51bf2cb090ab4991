"""Hot and dead pixels, clusters and tracks: the posterior of each pixel, with the plane's priors.

The network gives each candidate a likelihood for each class. How common each class is, is
fitted to the plane by expectation-maximisation: a clean plane drives the defects' share to
nothing, and a plane full of sharp spots raises theirs.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from .._kernels.raw import lookup, screen
from .._types import Array, Floats, Mapper, Mask
from . import candidates, gate, network
from .features import Candidates, Profile, features, profile_of
from .network import EM_ROUNDS, EXTENT, Class
from .noise_model import fit_noise, steps_of
from .orientation import turn_maps, turned_back
from .raw import RawFrames

REACH = candidates.REACH + EXTENT // 2 + 1
_BATCH = 2048  # candidates; with fewer, threads spend their time waiting for the interpreter
_ODDS = 2.0
_SKIRT_ODDS = np.log(2.0)  # a skirt that is left also spoils the fill of its defect
# To alter the core of a spot is worse than to alter a pixel of noise.
_LOSSES = np.where(np.isin(list(Class), (Class.GRAIN, Class.POINT, Class.SHARP_SPOT)), 3.0, 1.0)
_FEW_SPECKS = 5
_UNLIKELY, _DOUBT, _SURE = 0.05, 0.4, 0.75
_LEAST_CLAIM = logit(_UNLIKELY) - _SKIRT_ODDS
_DOWN, _ACROSS = np.indices((EXTENT, EXTENT)).reshape(2, -1) - EXTENT // 2
_NEARNESS = (_DOWN | _ACROSS != 0) / np.maximum(_DOWN**2 + _ACROSS**2, 1)
_CERTAIN = 0.999  # above the threshold of any sensitivity
_MOST_SIGMAS = 4.3  # the screen is never coarser than this
_BLANK = 0.03  # the share of neighbours that differ
_ALIKE = 1.3  # the ratio of two sigmas
_GROWTH_ROUNDS = (
    3  # in which candidates that a likely defect claims are judged, whatever the gate says
)
_SEAM = 3  # pixels, on either side of the joint of two cells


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


def _batches(count: int) -> list[Array]:
    """Divide so many candidates evenly: into one batch, or an even number of them."""
    return np.array_split(np.arange(count), 1 if count <= _BATCH else 2 * -(-count // (2 * _BATCH)))


def _codes(found: Candidates, profile: Profile, mapper: Mapper = map) -> tuple[Floats, Array]:
    """Return each candidate's code, and how its surroundings were turned for the network."""

    def encode(part: Candidates) -> tuple[Floats, Array]:
        turns = turn_maps(inputs := features(part, profile))
        return network.encode(inputs), turns

    codes, turns = zip(*mapper(encode, map(found.among, _batches(len(found.sites)))), strict=True)
    return np.vstack(codes), np.concatenate(turns)


def _likelihoods(logits: Floats) -> Floats:
    largest = np.ascontiguousarray(logits.T).max(axis=0)  # far faster than along the short axis
    return np.exp(logits - largest[:, None], dtype=np.float64)


def _chances(likelihoods: Floats, shares: Floats) -> Floats:
    """Return each candidate's posterior of being a defect, with each class weighed by its loss."""
    joint = likelihoods * (shares * _LOSSES)
    return np.einsum("nc->n", joint[:, Class.WARM :]) / np.einsum("nc->n", joint)


class _Verdicts(NamedTuple):
    """What the network says of some candidates, by one prior."""

    sites: Array
    chances: Floats
    extents: Floats  # (sites, EXTENT**2): the log odds that each pixel around shares the defect


def _around(frames: RawFrames, verdicts: _Verdicts) -> tuple[Array, Array, Array]:
    """Return the likely defects, the square of sites around each, and the sites that they claim.

    Unknown pixels are -1 in the squares.
    """
    likely = np.flatnonzero(verdicts.chances > _UNLIKELY)
    sites = verdicts.sites[likely]
    is_known = ~np.isnan(frames.patches(sites, EXTENT // 2)).reshape(len(sites), EXTENT**2)
    around = np.where(is_known, sites[:, None] + (_DOWN * frames.values.shape[2] + _ACROSS), -1)
    return likely, around, around[is_known & (verdicts.extents[likely] > _LEAST_CLAIM)]


def _grown(frames: RawFrames, verdicts: _Verdicts) -> Posterior:
    """Spread the chance of each judged site over the pixels that share its defect."""
    (judged, own, extents), (likely, around, claimed) = verdicts, _around(frames, verdicts)
    sites = np.sort(np.append(judged[likely], claimed))
    sites = sites[np.diff(sites, prepend=-1) > 0]
    heard = lookup(sites, around.ravel()).reshape(around.shape)  # slot 0 takes what is not listed
    # Each pixel takes the mean of what the defects around it say, the nearest above all.
    voter, step = np.divmod(np.flatnonzero(heard != 0), EXTENT**2)
    at, chance = heard[voter, step], own[likely[voter]]
    weights = chance**2 * _NEARNESS[step]
    shared = expit(extents[likely[voter], step] + _SKIRT_ODDS)
    said = weights * np.minimum(chance / _SURE, 1) * shared
    chances = np.bincount(at, said, len(sites) + 1) / (
        np.bincount(at, weights, len(sites) + 1) + 1e-12
    )
    # A candidate has been judged by itself, and they can sway it only if that left doubt.
    at = lookup(sites, judged)
    chances[at] = np.maximum(own, chances[at] * np.minimum(own / _DOUBT, 1))
    return Posterior(*np.divmod(sites, frames.values.shape[2]), chances[1:])


def _is_blank_but_for(found: Candidates) -> bool:
    """Tell whether a plane is constant but for a few specks, which leaves nothing to weigh."""
    if not 0 < len(found.sites) <= _FEW_SPECKS:
        return False
    others = np.abs(found.padded - found.measured[0, candidates.MEDIAN]) > 0
    return bool(np.count_nonzero(others) == len(found.sites))


def is_at_seam(places: tuple[Array, ...], cells: tuple[int, ...], shape: tuple[int, ...]) -> Mask:
    """Tell which pixels lie so near a joint between cells that they show what is not in the image.

    Parameters
    ----------
    places : two int arrays, shape (N,)
        Their rows and columns.
    cells, shape : tuple of int
        The height and width of the cells, and of the plane that is pieced from them.
    """
    near = np.zeros(len(places[0]), bool)
    for at, cell, length in zip(places, cells, shape, strict=True):
        if cell < length:
            near |= (at + _SEAM) % cell < 2 * _SEAM
    return near


def fit(
    plane: Floats,
    expectations: tuple[bool, ...],
    cells: tuple[int, int] | None = None,
    start: Model | None = None,
    mapper: Mapper = map,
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
    mapper : callable
        Like `map`; it may use threads.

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
    cells = cells or (len(plane), plane.shape[1])
    codes, turns = _codes(found, profile, mapper)
    whole = ~is_at_seam(found.places, cells, plane.shape)
    pixels = max(plane.size - int(np.count_nonzero(np.isnan(plane))), 1)
    for cell, length in zip(cells, plane.shape, strict=True):
        if cell < length:
            pixels = max(pixels * (cell - 2 * _SEAM) // cell, 1)
    pooled = network.pool(codes[whole])
    if start is not None:
        pooled, pixels = pooled + start.pooled, pixels + start.pixels
    frames, sites = RawFrames.of_plane(plane), np.ravel_multi_index(found.places, plane.shape)

    def fit_prior(k: int) -> tuple[Prior, Posterior, float]:
        summary = network.summarise(pooled, pixels, profile.traits, expectations[k])
        logits, extents = network.judge(codes, summary)
        pseudocounts = (
            start.priors[k].shares if start else np.exp(network.weights()["log_pseudocounts"])
        )
        likelihoods = _likelihoods(logits)
        prior = Prior(summary, fit_shares(likelihoods[whole], pseudocounts))
        own = _chances(likelihoods, prior.shares)
        if start is None and _is_blank_but_for(found):
            own, extents = np.ones_like(own), np.full_like(extents, -np.inf)
        faintest = found.sigmas[whole & (own > _DOUBT)].min(initial=np.inf)
        return prior, _grown(frames, _Verdicts(sites, own, turned_back(extents, turns))), faintest

    priors, posteriors, faintest = zip(*mapper(fit_prior, range(len(expectations))), strict=True)
    sigmas = np.clip(0.9 * min(faintest), candidates.SIGMAS, _MOST_SIGMAS)
    return Model(profile, priors, float(sigmas), pooled, pixels), list(posteriors)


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
    return judge_frames(RawFrames.of_plane(plane), model, np.ones(gate.SHAPE, bool).ravel())


def screen_frames(frames: RawFrames, model: Model) -> tuple[Array, Array]:
    """Return the sites of the candidates, and the bin of each at the `gate`.

    Parameters
    ----------
    frames : RawFrames
        On the scale of `model`.
    model : Model
    """
    return screen(frames, model.profile.noise, model.sigmas)


def _judge_sites(frames: RawFrames, sites: Array, model: Model) -> list[_Verdicts]:
    """Judge those that top their local grain. What one prior is sure of, the next is not asked."""
    found = Candidates.at(frames, sites, model.profile.noise)
    is_tall = found.sigmas > candidates.LOCAL_SIGMAS
    sites, verdicts = sites[is_tall], []
    codes, turns = _codes(found.among(is_tall), model.profile)
    for summary, shares in model.priors:
        logits, extents = network.judge(codes, summary)
        chances = _chances(_likelihoods(logits), shares)
        verdicts.append(_Verdicts(sites, chances, turned_back(extents, turns)))
        sites, codes, turns = (each[chances < _CERTAIN] for each in (sites, codes, turns))
    return verdicts


def judge_frames(
    frames: RawFrames,
    model: Model,
    is_open: Mask,
    box: tuple[slice, slice] = np.s_[:, :],
    mapper: Mapper = map,
) -> list[Posterior]:
    """Return a posterior for each prior; its rows run on through the frames.

    No frame's result depends on which others are judged with it.

    Parameters
    ----------
    frames : RawFrames
        On the scale of `model`.
    model : Model
    is_open : bool array
        From `gate.fit_gate`.
    box : two slices, optional
        The rows and columns in which defects are sought.
    mapper : callable
        Like `map`; it may use threads.
    """
    sites, bins = screen_frames(frames, model)
    passed = np.flatnonzero(is_open[bins])
    _, *places = np.unravel_index(sites[passed], frames.values.shape)
    spans = (range(length)[cut] for length, cut in zip(frames.values.shape[1:], box, strict=True))
    passed = passed[
        np.all(
            [(at >= s.start) & (at < s.stop) for at, s in zip(places, spans, strict=True)], axis=0
        )
    ]
    todo, is_waiting = sites[passed], np.arange(len(sites) + 1) > 0  # counted from 1
    is_waiting[passed + 1] = False
    batches: list[list[_Verdicts]] = []
    for _ in range(_GROWTH_ROUNDS):
        parts = map(todo.take, _batches(len(todo)))
        latest = list(mapper(lambda part: _judge_sites(frames, part, model), parts))
        batches += latest
        # A candidate that a defect claims may be a part of it, or real and in need of a verdict.
        claimed = [_around(frames, verdicts)[2] for batch in latest for verdicts in batch]
        beside = lookup(sites, np.concatenate(claimed))
        if not len(beside := np.unique(beside[is_waiting[beside]])):
            break
        todo, is_waiting[beside] = sites[beside - 1], False
    by_prior = (map(np.concatenate, zip(*each, strict=True)) for each in zip(*batches, strict=True))
    return [_grown(frames, _Verdicts(*verdicts)) for verdicts in by_prior]


def threshold(sensitivity: float) -> float:
    """Return the posterior above which a pixel is repaired.

    Parameters
    ----------
    sensitivity : float
        From 0.1 to 4. The odds that are asked for fall with its square.
    """
    return _ODDS / (_ODDS + sensitivity**2)
