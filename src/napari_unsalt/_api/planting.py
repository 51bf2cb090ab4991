"""Planting defects and real-looking spots in a few frames, and measuring those already there."""

from itertools import product
from typing import NamedTuple

import numpy as np
import scipy

from .._base.types import Array, Floats, Mask
from .._core.detect.chain import Noise

HEIGHTS = 4, 6, 10, 20, 50  # in sigmas of the local noise
DEFECTS = "hot pixel", "track"  # the first is in every frame, and the second in one
SPOTS = "steady spot", "brief spot"  # likewise
CLASSES = list(product((*DEFECTS, *SPOTS), HEIGHTS))
_TRACK = 9  # pixels
_MIN_PEAKS = 8  # to measure the width of an image's spots
_PEAK_SIGMAS = 10  # how far those must stand out, for their width to be measurable
_NARROW = 0.25  # the quantile of their widths that is used, as the narrowest are most at risk
_MAX_SPOT_SIGMA = 3.0  # pixels; a wider peak is not a spot
_SPOT_REACH = 3.5  # sigmas, within which a planted spot has all but 0.1 % of its light
_MIN_CELL = 24  # pixels; twice the radius that the classifier looks at
_CELL_MARGIN = 8  # pixels of room for the random shift of an object within its cell
_BACKGROUND_SIDE = 11  # pixels; a structure this wide is background, and not a spot


class Planted(NamedTuple):
    """Frames with something planted in each cell of a grid."""

    frames: Array
    classes: Array  # of each pixel of a defect or around a spot, from 1 in `CLASSES`; else 0
    added: Floats  # what the planting has added to each pixel


def cell_side(spot_sigma: float) -> int:
    """Return the pixels along each side of the room that one planted thing gets."""
    return max(_MIN_CELL, 2 * _reach(spot_sigma) + _CELL_MARGIN)


def _reach(spot_sigma: float) -> int:
    return int(np.ceil(_SPOT_REACH * spot_sigma))


def _spot(spot_sigma: float, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return the offsets and the values of a Gaussian of unit peak, summed over each pixel."""
    steps = np.arange(-_reach(spot_sigma), _reach(spot_sigma) + 1)
    edges = np.append(steps - 0.5, steps[-1] + 0.5)
    down, across = (
        np.diff(scipy.special.ndtr((edges - at) / spot_sigma)) for at in rng.random(2) - 0.5
    )
    profile = np.outer(down, across).ravel()
    return np.transpose(list(product(steps, steps))), profile / profile.max()


def _track(length: int, rng: np.random.Generator) -> tuple[Array, Array]:
    angle, steps = rng.uniform(0, np.pi), np.arange(length) - length // 2
    direction = np.array([np.sin(angle), np.cos(angle)])
    offsets = np.outer(direction / np.abs(direction).max(), steps)
    return np.rint(offsets).astype(int), np.ones(length)


def plant(
    frames: Array,
    noise: Noise,
    avoid: Mask,
    spot_sigma: float,
    first: int,
    rng: np.random.Generator,
) -> Planted:
    """Plant the `CLASSES` in turn, from the `first`, in a copy of `frames`.

    Nothing is planted where `avoid` is true in any frame, or where it would be clipped.
    """
    side, levels = cell_side(spot_sigma), np.nan_to_num(frames.astype(float))
    background = scipy.ndimage.median_filter(levels, (1, 3, 3))
    classes, added = np.zeros(frames.shape, np.uint8), np.zeros(frames.shape)
    top = np.inf if frames.dtype.kind == "f" else np.iinfo(frames.dtype).max
    is_taken = np.asarray((avoid | ~np.isfinite(frames)).any(axis=0))
    corners = list(product(*(range(0, n - side + 1, side) for n in frames.shape[1:])))
    for number, corner in enumerate(rng.permutation(corners), first):
        shape, height = CLASSES[number % len(CLASSES)]
        is_spot = shape in SPOTS
        length = _TRACK if shape == "track" else 1
        offsets, profile = _spot(spot_sigma, rng) if is_spot else _track(length, rng)
        centre = corner + side // 2 + rng.integers(-3, 4, 2)
        is_lasting = shape in (DEFECTS[0], SPOTS[0])
        times = np.arange(len(frames)) if is_lasting else rng.integers(len(frames), size=1)
        rows, cols = offsets + centre[:, None]
        where = times[:, None], rows, cols
        peak = height * noise.sigma(background[times, *centre]).mean()
        extra = peak * profile * np.ones((len(times), 1))
        if is_spot:  # light brings shot noise with it
            variance = (
                noise.sigma(background[where] + extra) ** 2 - noise.sigma(background[where]) ** 2
            )
            extra += np.sqrt(variance.clip(0)) * rng.standard_normal(extra.shape)
        if not is_taken[rows, cols].any() and (levels[where] + extra < top).all():
            classes[where], added[where] = number % len(CLASSES) + 1, extra
    planted, raised = frames.copy(), levels + added
    if frames.dtype.kind != "f":
        raised = np.rint(raised).clip(np.iinfo(frames.dtype).min)
    planted[classes > 0] = raised[classes > 0]
    return Planted(planted, classes, np.where(classes > 0, raised - levels, 0))


def spot_width(planes: list[tuple[Array, Noise]]) -> float | None:
    """Return the sigma of the narrower spots in some cleaned planes; None if they have too few.

    At a Gaussian's peak, the logarithm curves by one over its variance, wherever its centre lies.
    """
    widths = []
    for values, noise in planes:
        values = np.nan_to_num(values.astype(float))
        background = scipy.ndimage.grey_opening(
            scipy.ndimage.uniform_filter(values, 3), _BACKGROUND_SIDE
        )
        light = values - scipy.ndimage.uniform_filter(background, 5)
        is_peak = (values == scipy.ndimage.maximum_filter(values, 5)) & (values < values.max())
        is_peak &= light > _PEAK_SIGMAS * noise.sigma(background)
        rows, cols = np.argwhere(is_peak[1:-1, 1:-1]).T + 1
        with np.errstate(all="ignore"):
            curvatures = [
                np.log(
                    light[rows, cols] ** 2 / (light[rows - y, cols - x] * light[rows + y, cols + x])
                )
                for y, x in ((0, 1), (1, 0))
            ]
            # Minus the variance of a pixel.
            widths.append(np.sqrt(1 / np.mean(curvatures, axis=0) - 1 / 12))
    found = np.concatenate(widths)
    found = found[found < _MAX_SPOT_SIGMA]
    return float(np.quantile(found, _NARROW)) if len(found) >= _MIN_PEAKS else None
