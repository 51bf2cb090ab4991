"""Choosing the fill's settings from the image: hide trusted pixels, and see what finds them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from operator import call
from typing import Any, NamedTuple

import numpy as np

from .._types import Floats, Mapper, Mask
from ..detection.raw import RawFrames
from .blend import Blend, fit_blend
from .fill import SOFT, Estimates, Recipe, estimate, refined, rounds_for
from .likeness import correlation, correlation_of_many, whitening
from .predictor import RADIUS, Predictor

CELL = 64
_CELLS = 16
_SEAM = 3  # pixels this near a cell's border are not scored
_MOST_COMPANIONS = 4
_LEAST_LIKENESS = 0.4
_LEAST_GAIN = 0.9  # other planes must cut the squared error to this share, or they go unused
_WORTH_RUNNING = 0.995
_ENOUGH_HIDDEN, _MOST_TURNS = 2500, 6
_NEARLY_AS_GOOD, _FEWEST_COMPARED = 1.12, 20  # the ratio of two squared errors, and hidden pixels
_CERTAIN = 2.0  # standard errors
_SMALL_COUNT = 60
_PRIOR = np.array([0.85, 0.1, 0.05, 0.0])
_JOINT_PRIOR = np.array([0.3, 0.0, 0.0, 0.0, 0.6, 0.1])
_REFINEMENT_PRIOR = np.array([0.3, 0.7])


def hide(missing: Mask, share: float, seed: int = 0) -> Mask:
    """Choose about `share` of the trusted pixels to hide, in the likeness of `missing`.

    The choice is made for plane 0; the other planes are hidden too as far as their noise
    coincides with its noise.

    Parameters
    ----------
    missing : bool array, shape (K, H, W)
    share : float
        From 0 to 1.
    seed : int
    """
    rng = np.random.default_rng(seed + 20_000_003)  # not a seed that trial noise is made with
    height, width = missing.shape[1:]
    rows, cols = np.divmod(np.flatnonzero(missing[0]), width)
    if 0 < len(rows) < share * height * width / 2:
        # Few enough to copy elsewhere as they are, clusters and dead columns included.
        copies = int(share * height * width / len(rows))
        dy, dx = rng.integers(0, [[height], [width]], (2, copies))[..., None]
        hidden = np.zeros_like(missing)
        hidden[:, (rows + dy) % height, (cols + dx) % width] = missing[:, None, rows, cols]
    else:
        hidden = np.zeros_like(missing)
        draw = rng.random((height, width), np.float32)
        hidden[0] = draw < share
        for k in range(1, len(missing) if len(rows) else 0):
            chance = missing[k].mean()
            excess = (missing[k, rows, cols].mean() - chance) / (1 - chance + 1e-9)
            hidden[k] = draw < share * excess
    hidden &= ~missing[0]
    return hidden


def pieces(
    planes: Floats, missing: Mask, usable: Mask | None = None
) -> list[tuple[Floats, Mask, Mask]]:
    """Cut a large sample down to two mosaics of cells: values, missing, and where to score.

    Busy cells are the likelier to be taken, since that is where the error lies.

    Parameters
    ----------
    planes : float32 array, shape (K, H, W)
    missing : bool array, shape (K, H, W)
    usable : bool array, shape (H, W), optional
        Where the sample may be scored; by default, everywhere.
    """
    _, height, width = planes.shape
    usable = np.ones((height, width), bool) if usable is None else usable
    rows, cols = height // CELL, width // CELL
    if rows * cols <= _CELLS:
        return [(planes, missing, usable)]

    def cells(array: Any) -> Any:
        return array[:, : rows * CELL, : cols * CELL].reshape(-1, rows, CELL, cols, CELL)

    x, lost = cells(planes), cells(missing)
    seen = np.maximum((~lost[0, :, ::4]).sum(axis=(1, 3)), 1)
    mean, square = (np.sum(v, axis=(1, 3)) / seen for v in (x[0, :, ::4], x[0, :, ::4] ** 2))
    spread = np.sqrt(np.maximum(square - mean**2, 0)).ravel()
    spread = np.round(4 * spread / (spread.mean() + 1e-9)) + 1  # coarse, so rounding cannot tip it
    order = np.argsort(spread, kind="stable")
    reach = np.cumsum(spread[order]) / spread.sum()
    i, j = np.divmod(order[np.searchsorted(reach, (np.arange(_CELLS) + 0.5) / _CELLS)], cols)

    def mosaic(array: Any, half: int) -> Any:
        taken = array[:, i[half::2], :, j[half::2]].reshape(2, -1, len(array), CELL, CELL)
        return taken.transpose(2, 0, 3, 1, 4).reshape(len(array), 2 * CELL, -1)

    scored = np.tile(np.pad(np.ones((CELL - 2 * _SEAM,) * 2, bool), _SEAM), (2, _CELLS // 4))
    return [
        (mosaic(x, half), mosaic(lost, half), scored & mosaic(cells(usable[None]), half)[0])
        for half in range(2)
    ]


def helpfulness(planes: Sequence[Floats], missing: Sequence[Mask]) -> Floats:
    """Return how far each plane (column) could help to fill each other (row), from 0 to 1.

    Parameters
    ----------
    planes, missing : sequences of K arrays, shape (H, W)
        The values, and which of them are bad.
    """
    bits = np.stack([np.packbits(own) for own in missing])
    bits = np.pad(bits, [(0, 0), (0, -bits.shape[1] % 8)]).view(np.uint64)
    shared = np.array([np.bitwise_count(own & bits).sum(axis=1) for own in bits])
    bad = shared.diagonal()[:, None]
    likeness = np.abs(correlation_of_many(planes, missing))
    # A plane that has the same defects cannot help.
    return likeness * ((likeness >= _LEAST_LIKENESS) & (bad - shared > 0.02 * bad))


def best_companions(likeness: list[float]) -> list[int]:
    """Return the indices of the few most helpful planes, best first.

    Parameters
    ----------
    likeness : list of float
        A row of `helpfulness`, less the plane itself.
    """
    order = np.argsort(-np.round(likeness, 3), kind="stable")[:_MOST_COMPANIONS]
    return [int(k) for k in order if likeness[k] > 0]


class _Trial(NamedTuple):
    """A piece of the sample, filled with some of its trusted pixels hidden."""

    found: Estimates
    lost: Mask
    test: Mask  # which of the estimates are of hidden pixels
    truth: Floats
    plane: Floats


def _tested(trials: list[_Trial]) -> tuple[Floats, Floats, Floats]:
    """Return the estimates, the contrast and the true values of all the hidden pixels."""
    return (
        np.hstack([t.found.values[:, t.test] for t in trials]),
        np.hstack([t.found.contrast[t.test] for t in trials]),
        np.hstack([t.truth for t in trials]),
    )


def _best_blend(trials: list[_Trial], prior: Floats) -> tuple[Blend, float]:
    """Blend the first ``len(prior)`` estimates; return the squared error too."""
    values, contrast, truth = _tested(trials)

    def without(unused: list[int]) -> tuple[Blend, float]:
        kept = np.delete(np.arange(len(prior)), unused)
        blend = fit_blend(values[kept], contrast, truth, prior[kept] / prior[kept].sum())
        weights = np.zeros((2, len(prior)), np.float32)
        weights[:, kept] = blend.weights
        blend = replace(blend, weights=weights)
        return blend, float(np.square(blend(values[: len(prior)], contrast) - truth).sum())

    full, lean = without([]), without([SOFT])
    return lean if full[1] > _WORTH_RUNNING * lean[1] else full


def _safe_refinement(trials: list[_Trial], small: bool) -> Blend:
    """Blend a fill with its refinement, and only as far as the gain is beyond doubt."""
    values, contrast, truth = _tested(trials)
    blend = fit_blend(values, contrast, truth, _REFINEMENT_PRIOR)
    errors = np.square(values[0] - truth, dtype=float)
    gains = errors - np.square(blend(values, contrast) - truth)
    sigmas = gains.sum() / (np.sqrt(np.square(gains).sum()) + 1e-30)
    if small:  # a few bright pixels may carry all of the error, and unseen ones differ
        effective_count = errors.sum() ** 2 / (np.square(errors).sum() + 1e-30)
        sigmas /= 1 + (_SMALL_COUNT / (effective_count + 1)) ** 2
    refined_share = blend.weights[:, 1] * np.clip(sigmas / _CERTAIN, 0, 1) ** 2
    return replace(blend, weights=np.stack([1 - refined_share, refined_share], 1, dtype=np.float32))


def _where_better(predictor: Predictor, trials: list[_Trial], blend: Blend) -> Predictor | None:
    """Keep the levels at which a predictor matches the blend, which costs fifty times as much."""
    scores = np.zeros((3, len(predictor.is_used)))
    for found, lost, test, truth, plane in trials:
        sites = found.sites[test]
        patches = RawFrames.of(plane[None], lost[:1]).patches(sites, RADIUS)
        predicted, levels = predictor.attempt(patches)
        blended = blend(found.values[:, test], found.contrast[test])
        rows, cols = np.divmod(sites, plane.shape[1])
        is_fair = ~np.isnan(predicted) & ((rows | cols) % 2 == 1)  # it was not fitted to these
        measures = np.square(predicted - truth), np.square(blended - truth), np.ones(len(truth))
        scores += [np.bincount(levels[is_fair], m[is_fair], scores.shape[1]) for m in measures]
    # If it wins on the whole, a small loss at one level is likely to be chance.
    tolerance = _NEARLY_AS_GOOD if scores[0].sum() < scores[1].sum() else 1
    is_used = (scores[0] <= tolerance * scores[1]) & (scores[2] >= _FEWEST_COMPARED)
    return predictor._replace(is_used=is_used) if is_used.any() else None


def tune(
    planes: Floats,
    missing: Mask,
    refine: bool,
    mapper: Mapper = map,
    fit_predictor: Callable[[], Predictor | None] | None = None,
    usable: Mask | None = None,
) -> Recipe:
    """Fit a recipe to a sample; its `whiten` is 1 x 1 if the other planes do not help.

    Parameters
    ----------
    planes : float32 array, shape (K, H, W)
        Of unit mean slope, and zero where missing. The first is the one to fill.
    missing : bool array, shape (K, H, W)
    refine : bool
        Whether to fit the non-local refinement too.
    mapper : callable
        Like `map`; it may use threads.
    fit_predictor : callable, optional
        Gives what `predictor.fit_to_plane` does. That is kept wherever it matches the fill.
    usable : bool array, shape (H, W), optional
        As in `pieces`.
    """
    count = len(planes)
    whiten = whitening(correlation(planes, missing)) if count > 1 else np.eye(1)
    prior = _JOINT_PRIOR if count > 1 else _PRIOR
    density = np.count_nonzero(missing[0]) / missing[0].size
    share, rounds = 0.05 + 0.1 * density, rounds_for(density)
    parts = pieces(planes, missing, usable)

    def attempt(seed: int) -> _Trial:
        x, lost, scored = parts[seed % len(parts)]
        hidden = hide(lost, share, seed)
        lost = lost | hidden
        found = estimate(x * ~lost, lost, whiten, rounds, [True] * len(prior))
        test = (hidden[0] & scored).take(found.sites)
        return _Trial(found, lost, test, x.take(found.sites[test]), x[0])

    jobs: list[Callable[[], Any]] = [partial(attempt, seed) for seed in range(len(parts))]
    predictor, *trials = mapper(call, [fit_predictor or (lambda: None), *jobs])
    blend, error = _best_blend(trials, prior)
    if count > 1 and error >= _LEAST_GAIN * _best_blend(trials, _PRIOR)[1]:
        return tune(planes[:1], missing[:1], refine, mapper, lambda: predictor, usable)
    recipe = Recipe(whiten, rounds, blend)
    if predictor is not None and count == 1:
        recipe = replace(recipe, predictor=_where_better(predictor, trials, blend))
    if not refine:
        return recipe
    # A small or very noisy plane has few pixels to hide at once, so hide others in turn.
    turns = min(-(-_ENOUGH_HIDDEN // max(sum(len(t.truth) for t in trials), 1)), _MOST_TURNS)
    trials += mapper(attempt, range(len(parts), turns * len(parts)))
    better = mapper(lambda t: t._replace(found=refined(t.found, t.lost, recipe)), trials)
    return replace(recipe, refinement=_safe_refinement(list(better), small=len(parts) == 1))
