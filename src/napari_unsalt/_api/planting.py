"""How faint a defect is still found in one image: planting some, and counting."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from scipy import ndimage

from .._base.findings import Kind
from .._base.settings import Settings
from .._model.sample import masked_sample
from .._model.survey import survey_plane
from ..core._errors import InputError
from ..core._types import Array, Floats
from .denoise import detect

HEIGHTS = 4, 6, 10, 20, 50  # in sigmas of the local noise
SENSITIVITIES = 0.5, 1.0, 2.0, 4.0
SHAPES = "hot pixel", "track"
_SIDE, _CELL, _TRACK = 768, 32, 9  # pixels: of the part that is tried, for each defect, a track
_EACH, _MOST_ROUNDS = 40, 6


@dataclass(frozen=True)
class Limit:
    """What planting showed."""

    found: Floats  # (shapes, heights, sensitivities): the share of pixels; NaN if none fit
    others: Floats  # (sensitivities,): the share of the other pixels that would change
    sigma: float  # the image's typical noise


def _plant(
    plane: Array, sigma: Floats, first: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return the plane with a defect in each cell, and which kind each pixel has, from 1."""
    kinds = np.zeros(plane.shape, np.uint8)
    corners = list(product(*(range(0, n - _CELL + 1, _CELL) for n in plane.shape)))
    for number, corner in enumerate(rng.permutation(corners), first):
        kind = number % (len(SHAPES) * len(HEIGHTS))
        angle, steps = rng.uniform(0, np.pi), np.arange(_TRACK if kind >= len(HEIGHTS) else 1)
        way = np.array([np.sin(angle), np.cos(angle)])
        line = np.rint(np.outer(way / np.abs(way).max(), steps - len(steps) // 2)).astype(int)
        kinds[*(line + (corner + rng.integers(8, _CELL - 8, 2))[:, None])] = kind + 1
    raised = plane + np.append(0, HEIGHTS * len(SHAPES))[kinds] * sigma
    top = np.inf if plane.dtype.kind == "f" else np.iinfo(plane.dtype).max
    kinds[~(raised < top)] = 0  # it would be clipped, and lower than we say
    planted = plane.copy()
    planted[kinds > 0] = (raised if plane.dtype.kind == "f" else np.rint(raised))[kinds > 0]
    return planted, kinds


def detection_limit(plane: Array, progress: Callable[[float], object], **options: Any) -> Limit:
    """Plant hot pixels and tracks in the middle of a grey plane; `options` are for `detect`."""
    plane = np.array(plane[*(slice(max(n - _SIDE, 0) // 4 * 2, None) for n in plane.shape)])
    plane = plane[:_SIDE, :_SIDE]
    if min(plane.shape) < 2 * _CELL:
        raise InputError(f"Planting needs {2 * _CELL} x {2 * _CELL} pixels. Choose a larger image.")
    surveyed = survey_plane(plane, Kind.GIVEN.at(detect(plane, **options)))
    noise = masked_sample(Settings(), surveyed, plane.shape).noise()
    sigma = noise.sigma(ndimage.median_filter(np.nan_to_num(plane.astype(float)), 3))
    count, rng = len(SHAPES) * len(HEIGHTS), np.random.default_rng(0)
    cells = (plane.shape[0] // _CELL) * (plane.shape[1] // _CELL)
    rounds = min(-(-_EACH * count // cells), _MOST_ROUNDS)
    trials = [_plant(plane, sigma, k * cells, rng) for k in range(rounds)]
    totals = sum(np.bincount(kinds.ravel(), minlength=count + 1) for _, kinds in trials)
    hits = np.zeros((len(SENSITIVITIES), count + 1))
    for done, (k, (image, kinds)) in enumerate(product(range(len(SENSITIVITIES)), trials)):
        progress(done / len(SENSITIVITIES) / rounds)
        mask = detect(image, sensitivity=SENSITIVITIES[k], **options)
        hits[k] += np.bincount(kinds[mask], minlength=count + 1)
    shares = (hits / np.where(totals, totals, np.nan)).T
    found = shares[1:].reshape(len(SHAPES), len(HEIGHTS), -1)
    return Limit(found, shares[0], float(np.median(sigma)))
