"""The framelet and non-local fills: a few estimates of each missing pixel, blended.

Planes come as ``(K, H, W)`` float32 of unit mean slope, zero where missing. Plane 0 is the
one to fill, and the others are channels or slices that are like it.
"""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._base.types import Array, Floats, Mask
from ..compiled.fallback import vectorised
from . import steered
from .averages import averages, first_guess
from .blend import Blend
from .patches import refine
from .predictor import Predictor
from .steered import EDGES, SMOOTH, patterns, projectors

# The estimates, in order. The last two exist only where there are other planes.
SHARP, SOFT, NEAR, WIDE, JOINT_SHARP, JOINT_SOFT = range(6)
_PATCH_PLANES = 3  # the most planes in one patch of the non-local fill; bounds its time
_SINGLE_PLANE = projectors(np.eye(1))
relax = vectorised(steered.relax)
_ROUNDS_SCALE = 9  # tuned: the rounds of descent, times the share of trusted pixels
_JOINT_ROUNDS_FACTOR = 1.5  # tuned: several planes take longer to converge than one
_MIN_TRUSTED_SHARE = 0.15  # caps the rounds at 60


@dataclass(frozen=True)
class Recipe:
    """What was fitted to a plane, and is applied to each of its tiles."""

    whiten: Floats  # (K, K)
    rounds: int
    blend: Blend
    refinement: Blend | None = None  # of the framelet fill and the non-local one
    predictor: Predictor | None = None  # for sparse bad pixels, where it has proved better


@dataclass
class Estimates:
    """Estimates of plane 0 at its missing pixels."""

    sites: Array  # flat indices
    values: Floats  # (estimates, sites)
    contrast: Floats  # (sites,)
    planes: Floats  # every plane, filled


def rounds_for(density: float) -> int:
    """Return the number of rounds of descent. Wider gaps take longer to converge."""
    return max(round(_ROUNDS_SCALE / max(1 - density, _MIN_TRUSTED_SHARE)), EDGES.rounds)


def estimate(
    planes: Floats, missing: Mask, whiten: Floats, rounds: int, wanted: Sequence[bool]
) -> Estimates:
    """Make the `wanted` estimates; the rest may stay zero.

    `planes` and `missing` are (K, H, W), and `whiten`, (K, K), is from `likeness.whitening`. There
    are four estimates, or six if K > 1.
    """
    sites = np.flatnonzero(missing[0])
    values = np.zeros((len(wanted), len(sites)), np.float32)
    start, values[NEAR], values[WIDE] = averages(planes[0], missing[0], sites)
    guess = planes[:1].copy()
    guess.put(sites, start)
    pattern = patterns(missing[:1])
    filled = relax(guess, pattern, _SINGLE_PLANE, EDGES._replace(rounds=rounds))
    values[SHARP] = filled.take(sites)
    if wanted[SOFT]:
        values[SOFT] = relax(filled, pattern, _SINGLE_PLANE, SMOOTH._replace(rounds=rounds)).take(
            sites
        )
    if len(planes) > 1:
        joint_rounds = int(_JOINT_ROUNDS_FACTOR * rounds)
        guess = np.stack([guess[0], *map(first_guess, planes[1:], missing[1:])])
        pattern, table = patterns(missing), projectors(whiten)
        unwhiten = np.linalg.inv(whiten)
        whitened = relax(_mix(whiten, guess), pattern, table, EDGES._replace(rounds=joint_rounds))
        filled = np.where(missing, _mix(unwhiten, whitened), planes)
        values[JOINT_SHARP] = filled.take(sites)
        if wanted[JOINT_SOFT]:
            whitened = relax(whitened, pattern, table, SMOOTH._replace(rounds=joint_rounds))
            values[JOINT_SOFT] = _mix(unwhiten[:1], whitened).take(sites)
    contrast = np.abs(values[SHARP] - values[NEAR]) + np.abs(values[NEAR] - values[WIDE])
    return Estimates(sites, values, contrast, filled)


def _mix(matrix: Floats, planes: Floats) -> Floats:
    mixed: Floats = np.einsum("kh,hyx->kyx", matrix.astype(np.float32), planes)
    return mixed


def refined(found: Estimates, missing: Mask, recipe: Recipe) -> Estimates:
    """Return two estimates: the blend of `found`, and its non-local refinement.

    `missing` is (K, H, W).
    """
    start = recipe.blend(found.values, found.contrast)
    planes = found.planes[:_PATCH_PLANES].copy()
    planes.put(found.sites, start)
    likeness = np.linalg.inv(recipe.whiten.T @ recipe.whiten)
    (planes,) = deque(refine(planes, missing[:_PATCH_PLANES], likeness), maxlen=1)
    values = np.stack([start, planes.take(found.sites)])
    return Estimates(found.sites, values, found.contrast, planes)


def fill(planes: Floats, missing: Mask, recipe: Recipe) -> Floats:
    """Return plane 0 with its missing pixels filled.

    `planes` and `missing` are (K, H, W). The planes have unit mean slope, and are zero where
    missing.
    """
    blend = recipe.blend
    found = estimate(planes, missing, recipe.whiten, recipe.rounds, blend.used)
    if recipe.refinement is not None and recipe.refinement.used[1]:
        found, blend = refined(found, missing, recipe), recipe.refinement
    filled: Floats = planes[0].copy()
    filled.put(found.sites, blend(found.values, found.contrast))
    return filled
