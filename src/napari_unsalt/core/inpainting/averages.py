"""Weighted averages of the trusted pixels around each missing one.

The narrowest average is the starting point of every solver. The wider ones are the best fill where
noise hides the detail, as at low photon counts.
"""

from collections.abc import Callable

import numpy as np

from .._kernels.averages import spread as spread_compiled
from .._types import Array, Floats, Mask

WIDTHS = 3  # Gaussian sigmas of about 0.7, 1.6 and 3.2 pixels
_WIDER_WEIGHT = 0.05  # tuned: the weight of each width relative to the next narrower one


def spread(planes: Floats, step: int) -> None:
    """Blur `planes` in place by [1, 2, 1] / 4 with taps `step` apart, and zeros outside.

    Parameters
    ----------
    planes : float32 array, shape (K, H, W)
    step : int
        In pixels.
    """
    for view in (planes, planes.swapaxes(-1, -2)):
        blurred = 2 * view
        blurred[..., step:, :] += view[..., :-step, :]
        blurred[..., :-step, :] += view[..., step:, :]
        view[...] = blurred / 4


def averages(
    image: Floats,
    missing: Mask,
    sites: Array,
    blur: Callable[[Floats, int], None] = spread_compiled,
) -> Floats:
    """Return the averages at the flat indices `sites`, shape ``(WIDTHS, len(sites))``.

    Each average falls back on wider ones where it meets few trusted pixels, and on zero if
    there is none at all.

    Parameters
    ----------
    image : float32 array, shape (H, W)
        Finite, and in any units.
    missing : bool array, shape (H, W)
    sites : int array, shape (N,)
    blur : callable
        `spread`, or its compiled form.
    """
    planes = np.empty((2, *image.shape), np.float32)
    planes[1] = ~missing
    np.multiply(image, planes[1], out=planes[0])
    levels: list[Floats] = []
    step = 1
    while len(levels) < WIDTHS or (step < 2 * max(image.shape) and not levels[-1][1].all()):
        blur(planes, step)
        levels.append(planes.reshape(2, -1).take(sites, axis=1))
        step *= 2
    for level in reversed(range(len(levels) - 1)):
        levels[level] += _WIDER_WEIGHT * levels[level + 1]
    return np.stack([total / np.maximum(weight, 1e-36) for total, weight in levels[:WIDTHS]])


def first_guess(image: Floats, missing: Mask) -> Floats:
    """Return a copy of `image` with the narrowest average in its missing pixels.

    Parameters
    ----------
    image : float32 array, shape (H, W)
        Finite, and in any units.
    missing : bool array, shape (H, W)
    """
    sites = np.flatnonzero(missing)
    guess = image.copy()
    guess.put(sites, averages(image, missing, sites)[0])
    return guess
