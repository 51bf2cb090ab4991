"""Tuning the fill on the image itself: hide trusted pixels, and see what recovers them best."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from operator import call
from typing import Any, NamedTuple

import numpy as np

from ..._base.types import Array, Floats, Mapper, Mask
from ..raw import RawFrames
from .blend import Blend, fit_blend
from .estimates import SOFT, Estimates, Recipe, estimate, refined, rounds_for
from .likeness import correlation, correlation_of_many, whitening
from .predictor import RADIUS, Predictor

# Unless a comment derives them, these values were tuned on the benchmark images.
CELL = 64  # the side of the cells that are cut from a large sample
_CELLS = 16  # how many are cut; bounds the time
_SEAM = 3  # pixels this near a cell's border are not scored
_MAX_HELPERS = 4  # other planes that may help to fill one
_MIN_CORRELATION = 0.4  # of a helper's slopes with the plane's
_MAX_JOINT_ERROR = 0.9  # helpers must cut the squared error to this share, or go unused
_MAX_SOFT_ERROR = 0.995  # the soft estimate must cut it to this share, or goes unused
_ENOUGH_HIDDEN = 2500  # pixels, to weigh the non-local refinement
_MAX_FOLDS = 6  # sets of hidden pixels, to reach that number
_PREDICTOR_TOLERANCE = 1.12  # its squared error over the blend's: 0.5 dB
_MIN_COMPARED = 20  # hidden pixels, to compare the two at one level
_CERTAIN_SIGMAS = 2.0  # standard errors, from which the refinement gets its full weight
_SMALL_COUNT = 60  # with fewer effective pixels than this, the refinement's gain is discounted
# The weights of the estimates without evidence, in the order of `fill.SHARP` and so on.
_PRIOR = np.array([0.85, 0.1, 0.05, 0.0])
_JOINT_PRIOR = np.array([0.3, 0.0, 0.0, 0.0, 0.6, 0.1])
_REFINEMENT_PRIOR = np.array([0.3, 0.7])
_SEED_OFFSET = 20_000_003  # keeps these draws apart from those of `add_noise`
_MIN_UNSHARED = 0.02  # the share of a plane's bad pixels that a helper must not have
_HIDDEN_SHARE = 0.05  # of the trusted pixels, in a plane without noise
_HIDDEN_PER_DENSITY = 0.1  # how that share grows with the density of the noise


def hide(missing: Mask, share: float, seed: int = 0) -> Mask:
    """Choose about `share` of the trusted pixels to hide, in a pattern like that of `missing`.

    The choice is made for plane 0. The other planes are hidden too, as far as their bad pixels
    coincide with those of plane 0. `missing` is (K, H, W).
    """
    rng = np.random.default_rng(seed + _SEED_OFFSET)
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
    """Reduce a large sample to two mosaics of cells: values, missing pixels, and where to score.

    Busy cells are more likely to be chosen, since most of the error lies there. `planes` and
    `missing` are (K, H, W). `usable`, (H, W), says where the sample may be scored.
    """
    _, height, width = planes.shape
    usable = np.ones((height, width), bool) if usable is None else usable
    rows, cols = height // CELL, width // CELL
    if rows * cols <= _CELLS:
        return [(planes, missing, usable)]

    def cells(array: Array) -> Array:
        return array[:, : rows * CELL, : cols * CELL].reshape(-1, rows, CELL, cols, CELL)

    x, lost = cells(planes), cells(missing)
    seen = np.maximum((~lost[0, :, ::4]).sum(axis=(1, 3)), 1)
    mean, square = (np.sum(v, axis=(1, 3)) / seen for v in (x[0, :, ::4], x[0, :, ::4] ** 2))
    spread = np.sqrt(np.maximum(square - mean**2, 0)).ravel()
    spread = np.round(4 * spread / (spread.mean() + 1e-9)) + 1  # coarse, so rounding cannot tip it
    order = np.argsort(spread, kind="stable")
    reach = np.cumsum(spread[order]) / spread.sum()
    i, j = np.divmod(order[np.searchsorted(reach, (np.arange(_CELLS) + 0.5) / _CELLS)], cols)

    def mosaic(array: Array, half: int) -> Array:
        taken = array[:, i[half::2], :, j[half::2]].reshape(2, -1, len(array), CELL, CELL)
        return taken.transpose(2, 0, 3, 1, 4).reshape(len(array), 2 * CELL, -1)

    scored = np.tile(np.pad(np.ones((CELL - 2 * _SEAM,) * 2, bool), _SEAM), (2, _CELLS // 4))
    return [
        (mosaic(x, half), mosaic(lost, half), scored & mosaic(cells(usable[None]), half)[0])
        for half in range(2)
    ]


def helpfulness(planes: Sequence[Floats], missing: Sequence[Mask]) -> Floats:
    """Return how far each plane (column) could help to fill each other (row), from 0 to 1.

    Both sequences have K arrays of (H, W).
    """
    bits = np.stack([np.packbits(plane_bits) for plane_bits in missing])
    bits = np.pad(bits, [(0, 0), (0, -bits.shape[1] % 8)]).view(np.uint64)
    shared = np.array([np.bitwise_count(plane_bits & bits).sum(axis=1) for plane_bits in bits])
    bad = shared.diagonal()[:, None]
    likeness = np.abs(correlation_of_many(planes, missing))
    # A plane that has the same defects cannot help.
    return likeness * ((likeness >= _MIN_CORRELATION) & (bad - shared > _MIN_UNSHARED * bad))


def rank_helpers(likeness: list[float]) -> list[int]:
    """Return the indices of the few most helpful planes, best first.

    `likeness` is a row of `helpfulness`, less the plane itself.
    """
    order = np.argsort(-np.round(likeness, 3), kind="stable")[:_MAX_HELPERS]
    return [int(k) for k in order if likeness[k] > 0]


class _Trial(NamedTuple):
    """A piece of the sample, filled with some of its trusted pixels hidden."""

    found: Estimates
    lost: Mask
    test: Mask  # which of the estimates are of hidden pixels
    truth: Floats
    plane: Floats


def _hidden_results(trials: list[_Trial]) -> tuple[Floats, Floats, Floats]:
    """Return the estimates, the contrast and the true values of all the hidden pixels."""
    return (
        np.hstack([t.found.values[:, t.test] for t in trials]),
        np.hstack([t.found.contrast[t.test] for t in trials]),
        np.hstack([t.truth for t in trials]),
    )


def _best_blend(trials: list[_Trial], prior: Floats) -> tuple[Blend, float]:
    """Blend the first ``len(prior)`` estimates; return the squared error too."""
    values, contrast, truth = _hidden_results(trials)

    def without(unused: list[int]) -> tuple[Blend, float]:
        kept = np.delete(np.arange(len(prior)), unused)
        blend = fit_blend(values[kept], contrast, truth, prior[kept] / prior[kept].sum())
        weights = np.zeros((2, len(prior)), np.float32)
        weights[:, kept] = blend.weights
        blend = replace(blend, weights=weights)
        return blend, float(np.square(blend(values[: len(prior)], contrast) - truth).sum())

    full, without_soft = without([]), without([SOFT])
    return without_soft if full[1] > _MAX_SOFT_ERROR * without_soft[1] else full


def _safe_refinement(trials: list[_Trial], small: bool) -> Blend:
    """Blend a fill with its refinement, only as far as the gain is statistically significant."""
    values, contrast, truth = _hidden_results(trials)
    blend = fit_blend(values, contrast, truth, _REFINEMENT_PRIOR)
    errors = np.square(values[0] - truth, dtype=float)
    gains = errors - np.square(blend(values, contrast) - truth)
    sigmas = gains.sum() / (np.sqrt(np.square(gains).sum()) + 1e-30)
    if small:  # a few bright pixels may carry all the error, which makes the test unreliable
        effective_count = errors.sum() ** 2 / (np.square(errors).sum() + 1e-30)
        sigmas /= 1 + (_SMALL_COUNT / (effective_count + 1)) ** 2
    refined_share = blend.weights[:, 1] * np.clip(sigmas / _CERTAIN_SIGMAS, 0, 1) ** 2
    return replace(blend, weights=np.stack([1 - refined_share, refined_share], 1, dtype=np.float32))


def _keep_better_levels(
    predictor: Predictor, trials: list[_Trial], blend: Blend
) -> Predictor | None:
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
    tolerance = _PREDICTOR_TOLERANCE if scores[0].sum() < scores[1].sum() else 1
    is_used = (scores[0] <= tolerance * scores[1]) & (scores[2] >= _MIN_COMPARED)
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

    `planes` and `missing` are as in `estimates.fill`, and `usable` as in `pieces`. With `refine`,
    the non-local refinement is fitted too. The result of `fit_predictor` is kept wherever it
    matches the fill.
    """
    count = len(planes)
    whiten = whitening(correlation(planes, missing)) if count > 1 else np.eye(1)
    prior = _JOINT_PRIOR if count > 1 else _PRIOR
    density = np.count_nonzero(missing[0]) / missing[0].size
    share, rounds = _HIDDEN_SHARE + _HIDDEN_PER_DENSITY * density, rounds_for(density)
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
    if count > 1 and error >= _MAX_JOINT_ERROR * _best_blend(trials, _PRIOR)[1]:
        return tune(planes[:1], missing[:1], refine, mapper, lambda: predictor, usable)
    recipe = Recipe(whiten, rounds, blend)
    if predictor is not None and count == 1:
        recipe = replace(recipe, predictor=_keep_better_levels(predictor, trials, blend))
    if not refine:
        return recipe
    # A small or very noisy plane has few pixels to hide at once, so use several folds.
    folds = min(-(-_ENOUGH_HIDDEN // max(sum(len(t.truth) for t in trials), 1)), _MAX_FOLDS)
    trials += mapper(attempt, range(len(parts), folds * len(parts)))
    better = mapper(lambda t: t._replace(found=refined(t.found, t.lost, recipe)), trials)
    return replace(recipe, refinement=_safe_refinement(list(better), small=len(parts) == 1))
