"""Refilling the bad pixels of a small spot from a Gaussian fit. A smooth fill would flatten it."""

import numpy as np

from ..._base.types import Array, Floats, Mask
from ..windows import patches_at
from .spots_kernel import refine

# Unless a comment derives them, these values were tuned on the benchmark images.
RADIUS = 3
_Y, _X = np.mgrid[-RADIUS : RADIUS + 1, -RADIUS : RADIUS + 1].reshape(2, -1)
_BORDER = np.maximum(np.abs(_Y), np.abs(_X)) == RADIUS
_NEAR = np.maximum(np.abs(_Y), np.abs(_X)) <= 1
_SIGMA_RANGE = 0.5, 1.6  # pixels; the widths of the spots that are fitted
_MIN_HEIGHT = 3  # of a spot, in units of the variation along the patch's border
_MIN_CENTRE_SHARE = 0.1  # of the spot's height, at the bad pixel
_MAX_MISFIT = 0.06  # the RMS residual without noise, as a share of the height
_MIN_TRUSTED = 14  # of the 25 inner pixels
_CENTROID_RADIUS = 2.5  # pixels, within which the light gives the first position
_NOISE_ALLOWANCE = 0.5  # the share of the border's variation that the misfit may gain


def _gaussian(parameters: Floats) -> Floats:
    """Return ``background + exp(log peak - r^2 / (2 sigma^2))``, for each row."""
    background, log_peak, row, col, log_sigma = parameters.T[..., None]
    dy, dx = _Y - row, _X - col
    square = (dy * dy + dx * dx) * np.exp(-2 * log_sigma)
    return background + np.exp(log_peak - square / 2)


def _first_guess(patches: Floats) -> Floats:
    light = np.maximum(patches, 0) ** 2 * (np.hypot(_Y, _X) < _CENTROID_RADIUS)
    start = np.zeros((5, len(patches)))
    start[2:4] = (light * np.array([_Y, _X])[:, None]).sum(axis=2) / light.sum(axis=1)
    return start.T.copy()


def refit_spots(filled: Floats, missing: Mask, sites: Array) -> tuple[Array, Floats]:
    """Fit a round Gaussian around each missing pixel that lies on a lone, small spot.

    `filled`, (H, W), has a first fill at the `sites`. Return those sites where the Gaussian fits
    the trusted pixels and determines the missing one, and their values.
    """
    rows, cols = np.divmod(sites, filled.shape[1])
    inside = (np.minimum(rows, len(filled) - 1 - rows) >= 2) & (
        np.minimum(cols, filled.shape[1] - 1 - cols) >= 2
    )
    patches, unknown = (
        patches_at(p, rows[inside], cols[inside], RADIUS) for p in (filled, missing)
    )
    on_spots, values = refit_patches(patches, ~unknown)
    return sites[inside][on_spots], values


def refit_patches(patches: Floats, trusted: Mask) -> tuple[Array, Floats]:
    """Do the work of `refit_spots`: return which patches are refitted, and their new centres.

    Both arrays are (N, 7, 7), and the patches have a first fill.
    """
    patches, sites = patches.reshape(-1, len(_Y)), np.arange(len(patches))
    border = np.sort(patches[:, _BORDER], axis=1)
    variation = border[:, -2] - border[:, 2]
    background = border[:, border.shape[1] // 2]
    top = patches[:, _NEAR].max(axis=1, initial=-np.inf)
    height = top - background
    is_spot = (height > _MIN_HEIGHT * variation) & (
        patches[:, len(_Y) // 2] - background > _MIN_CENTRE_SHARE * height
    )
    is_spot &= height > 1e-6
    if not is_spot.any():
        return sites[is_spot], height[is_spot]
    trusted = trusted[is_spot].reshape(-1, len(_Y))
    patches = ((patches - background[:, None])[is_spot] / height[is_spot, None]).astype(float)
    parameters = _first_guess(patches)
    leverage = refine(patches, trusted, parameters)
    model = _gaussian(parameters)
    inner = trusted & ~_BORDER
    misfit = np.sqrt((np.square(patches - model) * inner).sum(1) / np.maximum(inner.sum(1) - 5, 1))
    value, sigma = model[:, len(_Y) // 2], np.exp(parameters[:, 4])
    good = (
        (misfit < _MAX_MISFIT + _NOISE_ALLOWANCE * variation[is_spot] / height[is_spot])
        & (sigma > _SIGMA_RANGE[0])
        & (sigma < _SIGMA_RANGE[1])
        & (inner.sum(axis=1) >= _MIN_TRUSTED)
    )
    # Its standard error must be less than what it would change.
    good &= misfit * np.sqrt(np.abs(leverage)) < np.abs(value - patches[:, len(_Y) // 2])
    return sites[is_spot][good], (background[is_spot] + height[is_spot] * value)[good]
