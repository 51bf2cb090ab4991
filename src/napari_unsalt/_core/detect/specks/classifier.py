"""The probability that each pixel is a hot or dead pixel, or part of a cluster or a track.

The network gives each candidate a likelihood for each class. The share of each class is then fitted
to the plane by expectation-maximisation. In a clean plane the defects' share falls to zero, and in
a plane full of sharp spots the spots' share rises.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from ...._base.tiles import split_range
from ...._base.types import Array, Floats, Mapper, Mask
from ...raw import RawFrames
from ...raw_kernel import lookup
from ...statistics import ramp
from ..counts import max_photon_height
from ..profile.noise_model import fit_noise, steps_of
from . import candidates, network
from .features import Candidates, Profile, bright_excess, features, profile_of
from .network import EM_ROUNDS, EXTENT, Class
from .orientation import turn_maps, turned_back
from .screen_kernel import screen

# Unless a comment derives them, these values were tuned on the benchmark images.
_BATCH = 2048  # candidates; with fewer, threads mostly wait for Python's global lock
_BAND_PIXELS = 1_000_000  # of a large frame, that one thread screens
_MIN_ODDS = 2.0  # the posterior odds at which a pixel is repaired, at sensitivity 1
# Favours repairing the dim pixels around a defect: leaving one also spoils the defect's fill.
_FRINGE_LOG_ODDS = np.log(2.0)
# The cost of wrongly altering each class. The core of a spot matters more than noise.
_LOSSES = np.where(np.isin(list(Class), (Class.GRAIN, Class.POINT, Class.SHARP_SPOT)), 3.0, 1.0)
_MAX_SPECKS_ON_BLANK = 5  # up to this many outliers on a constant plane are defects
_MIN_CHANCE = 0.05  # a less likely defect has no influence on its neighbours
_DOUBTFUL_CHANCE = 0.4  # a less likely candidate is harder for its neighbours to overrule
_SURE_CHANCE = 0.75  # from here on, a defect has its full influence on its neighbours
# For a pixel to count as part of a nearby defect.
_MIN_EXTENT_LOG_ODDS = logit(_MIN_CHANCE) - _FRINGE_LOG_ODDS
_DOWN, _ACROSS = np.indices((EXTENT, EXTENT)).reshape(2, -1) - EXTENT // 2
_NEARNESS = (_DOWN | _ACROSS != 0) / np.maximum(_DOWN**2 + _ACROSS**2, 1)
_CERTAIN = 0.999  # above the threshold of any sensitivity
_MAX_SCREEN_SIGMAS = 4.3  # the highest threshold that the fitted screen may have
_MIN_DIFFERING_SHARE = 0.03  # of neighbouring pairs, for a plane to show its noise
_MAX_SIGMA_RATIO = 1.3  # between two planes that have the same noise
_GROWTH_ROUNDS = 3  # in which candidates beside a likely defect are classified, even if gated out
_SEAM = 3  # pixels on either side of the joint between two cells of a sample
_SCREEN_MARGIN = 0.9  # the screen is set this far below the faintest defect of the sample
_MIN_STEP_RATIO = 0.9  # of a nearly blank plane's smallest step to that of the model
_MAX_STEP_RATIO = 8  # the upper limit of the same ratio
_PHOTON_HEIGHTS = 12, 20  # in photons, over which a speck ceases to be an amplified one
_NOISE_SIGMAS = 3.5, 4.8  # over which it ceases to be noise
_SAMPLED_ROWS = 32  # in which a plane's brightness is measured


class Prior(NamedTuple):
    """What all the candidates of a plane imply for each one of them."""

    summary: Floats  # from `network.summarise`
    shares: Floats  # (classes,), as numbers of candidates


class Posterior(NamedTuple):
    """The probability that pixels are bad. It is close to zero for pixels that are not listed."""

    rows: Array
    cols: Array
    chances: Floats

    def above(self, threshold: float) -> tuple[Array, Array]:
        """Return the rows and the columns of the pixels whose chance is above `threshold`."""
        sure = self.chances > threshold
        return self.rows[sure], self.cols[sure]


@dataclass(frozen=True)
class Model:
    """The classifier, as fitted to a plane."""

    profile: Profile
    priors: tuple[Prior, ...]
    sigmas: float  # the screen's threshold; nothing fainter was a defect in the sample
    pooled: Floats  # from `network.pool`
    pixels: int  # how many pixels `pooled` covers
    max_photon: float  # the most that one photon can add to a pixel


def fit_shares(likelihoods: Floats, pseudocounts: Floats) -> Floats:
    """Return the expected number of candidates in each class, by expectation-maximisation.

    `likelihoods` is (candidates, classes), each row up to a factor of its own. `pseudocounts`,
    (classes,), are those of the Dirichlet prior on the shares.
    """
    shares = np.ones(len(pseudocounts))
    for _ in range(EM_ROUNDS):
        evidence = np.einsum("nc,c->n", likelihoods, shares)
        shares = shares * np.einsum("nc,n->c", likelihoods, 1 / evidence) + pseudocounts
    return shares


def _batches(count: int) -> list[Array]:
    """Split `count` candidates evenly into one batch, or into an even number of batches."""
    return np.array_split(np.arange(count), 1 if count <= _BATCH else 2 * -(-count // (2 * _BATCH)))


def _codes(found: Candidates, profile: Profile, mapper: Mapper = map) -> tuple[Floats, Array]:
    """Return each candidate's code, and the orientation in which the network saw it."""

    def encode(part: Candidates) -> tuple[Floats, Array]:
        turns = turn_maps(inputs := features(part, profile))
        return network.encode(inputs), turns

    codes, turns = zip(*mapper(encode, map(found.subset, _batches(len(found.sites)))), strict=True)
    return np.vstack(codes), np.concatenate(turns)


def _likelihoods(logits: Floats) -> Floats:
    largest = np.ascontiguousarray(logits.T).max(axis=0)  # far faster than along the short axis
    return np.exp(logits - largest[:, None], dtype=np.float64)


def _beyond_noise(found: Candidates, profile: Profile, max_photon: float) -> Floats:
    """Return the probability that neither a photon nor noise has made each candidate.

    It must be far higher than a photon. Noise is then about as often dark as bright, so it accounts
    for only as many bright candidates as there are dark ones of that size.
    """
    is_high = ramp(found.heights / max_photon, _PHOTON_HEIGHTS) * ramp(found.sigmas, _NOISE_SIGMAS)
    return is_high * bright_excess(found, profile)


def _chances(likelihoods: Floats, shares: Floats, beyond_noise: Floats) -> Floats:
    """Return each candidate's probability of being a defect, with classes weighted by loss.

    What looks like a photon or like noise, and cannot be either, is a hot pixel.
    """
    joint = likelihoods * (shares * _LOSSES)
    defect = np.einsum("nc->n", joint[:, Class.WARM :])
    defect += beyond_noise * (joint[:, Class.PHOTON] + joint[:, Class.NOISE])
    return defect / np.einsum("nc->n", joint)


class _Predictions(NamedTuple):
    """The network's output for some candidates, under one prior."""

    sites: Array
    chances: Floats
    extents: Floats  # (sites, EXTENT**2): the log odds that each pixel around shares the defect


def _covered_sites(frames: RawFrames, predictions: _Predictions) -> tuple[Array, Array, Array]:
    """Return the likely defects, the square of sites around each, and the sites they cover.

    Unknown pixels are -1 in the squares.
    """
    likely = np.flatnonzero(predictions.chances > _MIN_CHANCE)
    sites = predictions.sites[likely]
    is_known = ~np.isnan(frames.patches(sites, EXTENT // 2)).reshape(len(sites), EXTENT**2)
    around = np.where(is_known, sites[:, None] + (_DOWN * frames.values.shape[2] + _ACROSS), -1)
    return likely, around, around[is_known & (predictions.extents[likely] > _MIN_EXTENT_LOG_ODDS)]


def _spread_to_neighbours(frames: RawFrames, predictions: _Predictions) -> Posterior:
    """Spread each candidate's probability over the pixels that belong to the same defect."""
    classified, own_chances, extents = predictions
    likely, around, covered = _covered_sites(frames, predictions)
    sites = np.sort(np.append(classified[likely], covered))
    sites = sites[np.diff(sites, prepend=-1) > 0]
    slots = lookup(sites, around.ravel()).reshape(around.shape)  # slot 0 collects unlisted sites
    # Each pixel takes a weighted mean of the votes of the defects around it. Near ones count most.
    voter, step = np.divmod(np.flatnonzero(slots != 0), EXTENT**2)
    at, chance = slots[voter, step], own_chances[likely[voter]]
    weights = chance**2 * _NEARNESS[step]
    shared = expit(extents[likely[voter], step] + _FRINGE_LOG_ODDS)
    votes = weights * np.minimum(chance / _SURE_CHANCE, 1) * shared
    chances = np.bincount(at, votes, len(sites) + 1) / (
        np.bincount(at, weights, len(sites) + 1) + 1e-12
    )
    # A candidate has its own probability, which the votes can raise only if it is doubtful.
    at = lookup(sites, classified)
    chances[at] = np.maximum(
        own_chances, chances[at] * np.minimum(own_chances / _DOUBTFUL_CHANCE, 1)
    )
    return Posterior(*np.divmod(sites, frames.values.shape[2]), chances[1:])


def _is_constant_apart_from(found: Candidates) -> bool:
    """Tell whether a plane is constant apart from a few outliers."""
    if not 0 < len(found.sites) <= _MAX_SPECKS_ON_BLANK:
        return False
    others = np.abs(found.padded - found.measured[0, candidates.MEDIAN]) > 0
    return bool(np.count_nonzero(others) == len(found.sites))


def is_at_seam(places: tuple[Array, ...], cells: tuple[int, ...], shape: tuple[int, ...]) -> Mask:
    """Mark the pixels next to a joint between cells, whose surroundings are artificial.

    `places` holds their rows and columns, in a plane of that `shape` which is pieced from `cells`.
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
    """Fit the priors to a plane, and classify its pixels.

    The plane is at least 3 x 3, on the scale of `features.bulk_range`, and may be pieced from
    `cells`. There is a prior and a posterior for each of the `expectations`, which say whether hot
    pixels are known to be there. Its evidence is added to that of `start`, a model of other frames.
    """
    if start is None:
        profile, found = profile_of(plane)
    else:
        profile, found = start.profile, Candidates.of(plane, start.profile.noise)
    cells = cells or (len(plane), plane.shape[1])
    codes, turns = _codes(found, profile, mapper)
    is_off_seam = ~is_at_seam(found.places, cells, plane.shape)
    pixels = max(plane.size - int(np.count_nonzero(np.isnan(plane))), 1)
    for cell, length in zip(cells, plane.shape, strict=True):
        if cell < length:
            pixels = max(pixels * (cell - 2 * _SEAM) // cell, 1)
    pooled = network.pool(codes[is_off_seam])
    if start is not None:
        pooled, pixels = pooled + start.pooled, pixels + start.pixels
    frames, sites = RawFrames.of_plane(plane), np.ravel_multi_index(found.places, plane.shape)

    max_photon = max_photon_height(plane) if start is None else start.max_photon
    beyond_noise = _beyond_noise(found, profile, max_photon)

    def fit_prior(k: int) -> tuple[Prior, Posterior, float]:
        summary = network.summarise(pooled, pixels, profile.traits, expectations[k])
        logits, extents = network.classify(codes, summary)
        pseudocounts = (
            start.priors[k].shares if start else np.exp(network.weights()["log_pseudocounts"])
        )
        likelihoods = _likelihoods(logits)
        prior = Prior(summary, fit_shares(likelihoods[is_off_seam], pseudocounts))
        chances = _chances(likelihoods, prior.shares, beyond_noise)
        if start is None and _is_constant_apart_from(found):
            chances, extents = np.ones_like(chances), np.full_like(extents, -np.inf)
        faintest = found.sigmas[is_off_seam & (chances > _DOUBTFUL_CHANCE)].min(initial=np.inf)
        predictions = _Predictions(sites, chances, turned_back(extents, turns))
        return prior, _spread_to_neighbours(frames, predictions), faintest

    priors, posteriors, faintest = zip(*mapper(fit_prior, range(len(expectations))), strict=True)
    sigmas = np.clip(_SCREEN_MARGIN * min(faintest), candidates.SIGMAS, _MAX_SCREEN_SIGMAS)
    return Model(profile, priors, float(sigmas), pooled, pixels, max_photon), list(posteriors)


def has_same_noise(model: Model, plane: Floats) -> bool:
    """Tell whether a plane has the noise of those that `model` was fitted to.

    It is on the same scale.
    """
    steps, fitted = steps_of(plane), model.profile
    # Too dim to show its noise, so compare the size of one count.
    if steps.share < _MIN_DIFFERING_SHARE:
        return (
            _MIN_STEP_RATIO * fitted.step < steps.small < _MAX_STEP_RATIO * fitted.step
            and fitted.step > fitted.noise.read**0.5
        )
    rows = plane[:: len(plane) // _SAMPLED_ROWS | 1]
    levels = np.sort(rows[np.isfinite(rows)])
    if not len(levels):
        return False
    levels = levels[[len(levels) // 4, 3 * len(levels) // 4]]
    ratios = fit_noise(plane, steps).sigma(levels) / fitted.noise.sigma(levels)
    return bool((np.abs(np.log(ratios)) < np.log(_MAX_SIGMA_RATIO)).all())


def screen_frames(frames: RawFrames, model: Model, mapper: Mapper = map) -> tuple[Array, Array]:
    """Return the sites of the candidates, and the bin of each at the `gate`."""
    count, height, width = frames.values.shape
    parts = 1 if count > 1 else height * width // _BAND_PIXELS or 1
    bands = split_range(range(height), -(-height // parts))
    found = mapper(partial(screen, frames, model.profile.noise, model.sigmas), bands)
    sites, bins = map(np.concatenate, zip(*found, strict=True))
    return sites, bins


def _classify_sites(frames: RawFrames, sites: Array, model: Model) -> list[_Predictions]:
    """Classify the sites that exceed their grain. Certain defects skip the later priors."""
    found = Candidates.at(frames, sites, model.profile.noise)
    is_tall = found.sigmas > candidates.LOCAL_SIGMAS
    sites, predictions = sites[is_tall], []
    codes, turns = _codes(found.subset(is_tall), model.profile)
    beyond = _beyond_noise(found.subset(is_tall), model.profile, model.max_photon)
    for summary, shares in model.priors:
        logits, extents = network.classify(codes, summary)
        chances = _chances(_likelihoods(logits), shares, beyond)
        predictions.append(_Predictions(sites, chances, turned_back(extents, turns)))
        is_open = chances < _CERTAIN
        sites, codes, turns, beyond = (
            sites[is_open],
            codes[is_open],
            turns[is_open],
            beyond[is_open],
        )
    return predictions


def posteriors_of_frames(
    frames: RawFrames,
    model: Model,
    is_open: Mask,
    box: tuple[slice, slice] = np.s_[:, :],
    mapper: Mapper = map,
) -> list[Posterior]:
    """Classify the pixels of several frames, and return a posterior for each prior.

    Row numbers continue from one frame to the next. A frame's result does not depend on the other
    frames.

    The `frames` are on the scale of the `model`, and `is_open` is from `gate.fit_gate`. Defects are
    sought in the `box`.
    """
    sites, bins = screen_frames(frames, model, mapper)
    passed = np.flatnonzero(is_open[bins])
    _, *places = np.unravel_index(sites[passed], frames.values.shape)
    spans = (range(length)[cut] for length, cut in zip(frames.values.shape[1:], box, strict=True))
    is_within = [(at >= s.start) & (at < s.stop) for at, s in zip(places, spans, strict=True)]
    passed = passed[np.all(is_within, axis=0)]
    pending, is_waiting = sites[passed], np.arange(len(sites) + 1) > 0  # counted from 1
    is_waiting[passed + 1] = False
    batches: list[list[_Predictions]] = []
    for _ in range(_GROWTH_ROUNDS):
        parts = map(pending.take, _batches(len(pending)))
        latest = list(mapper(lambda part: _classify_sites(frames, part, model), parts))
        batches += latest
        # A candidate that a defect seems to cover may be real, so it must be classified too.
        covered = [
            _covered_sites(frames, predictions)[2] for batch in latest for predictions in batch
        ]
        neighbours = lookup(sites, np.concatenate(covered))
        if not len(neighbours := np.unique(neighbours[is_waiting[neighbours]])):
            break
        pending, is_waiting[neighbours] = sites[neighbours - 1], False
    posteriors = []
    for of_one_prior in zip(*batches, strict=True):
        columns = map(np.concatenate, zip(*of_one_prior, strict=True))
        posteriors.append(_spread_to_neighbours(frames, _Predictions(*columns)))
    return posteriors


def threshold(sensitivity: float) -> float:
    """Return the posterior above which a pixel is repaired.

    The odds that are asked for fall with the square of the `sensitivity`.
    """
    return _MIN_ODDS / (_MIN_ODDS + sensitivity**2)
