"""Refilling the bad pixels of a small spot from its shape. A smooth fill cuts its top off."""

import numpy as np

from .._types import Array, Floats, Mask
from ..detection.windows import patches_at

_RADIUS = 3
_Y, _X = np.mgrid[-_RADIUS : _RADIUS + 1, -_RADIUS : _RADIUS + 1].reshape(2, -1)
_RIM = np.maximum(np.abs(_Y), np.abs(_X)) == _RADIUS
_NEAR = np.maximum(np.abs(_Y), np.abs(_X)) <= 1
_SIGMAS = 0.5, 1.6  # the widths of the spots that are fitted
_ROUNDS = 12


def _gaussian(parameters: Floats) -> tuple[Floats, Floats]:
    """Return ``ground + exp(log peak - r^2 / (2 sigma^2))`` and its Jacobian, for each row."""
    ground, log_peak, row, col, log_sigma = parameters.T[..., None]
    precision = np.exp(-2 * log_sigma)
    dy, dx = _Y - row, _X - col
    square = (dy * dy + dx * dx) * precision
    spot = np.exp(log_peak - square / 2)
    slopes = [np.ones_like(spot), spot, spot * dy * precision, spot * dx * precision, spot * square]
    return ground + spot, np.stack(slopes, axis=-1)


def _fitted(patches: Floats, trusted: Mask) -> tuple[Floats, Floats]:
    """Fit by damped Gauss-Newton; return the parameters, and the variance at the centre."""
    light = np.maximum(patches, 0) ** 2 * (np.hypot(_Y, _X) < 2.5)
    start = np.zeros((5, len(patches)))
    start[2:4] = (light * np.array([_Y, _X])[:, None]).sum(axis=2) / light.sum(axis=1)
    parameters, low = start.T.copy(), [-1, -2, -2.5, -2.5, -1]
    for _ in range(_ROUNDS):
        model, jacobian = _gaussian(parameters)
        jacobian *= trusted[..., None]
        normal = np.einsum("npi,npj->nij", jacobian, jacobian) + 1e-5 * np.eye(5)
        pull = np.einsum("npi,np->ni", jacobian, patches - model)
        step = np.linalg.solve(normal, pull[..., None])[..., 0]
        parameters += step / np.maximum(np.abs(step).max(axis=1, keepdims=True) / 0.3, 1)
        parameters = parameters.clip(low, [1, 3, 2.5, 2.5, 1])
    centre = _gaussian(parameters)[1][:, len(_Y) // 2]
    return parameters, (centre * np.linalg.solve(normal, centre[..., None])[..., 0]).sum(axis=1)


def refit_spots(filled: Floats, missing: Mask, sites: Array) -> tuple[Array, Floats]:
    """Fit a round Gaussian around each missing pixel that lies on a lone, small spot.

    Parameters
    ----------
    filled : float32 array, shape (H, W)
        With a first fill in its missing pixels.
    missing : bool array, shape (H, W)
    sites : int array, shape (N,)
        Flat indices of missing pixels.

    Returns
    -------
    sites : int array, shape (M,)
        Those where the Gaussian explains the trusted pixels, and pins the missing one down.
    values : array, shape (M,)
    """
    rows, cols = np.divmod(sites, filled.shape[1])
    patches = patches_at(filled, rows, cols, _RADIUS).reshape(len(sites), len(_Y))
    rim = np.sort(patches[:, _RIM], axis=1)
    ground, top = rim[:, 12], patches[:, _NEAR].max(axis=1, initial=-np.inf)
    height = top - ground
    lone = (height > 3 * (rim[:, -2] - rim[:, 2])) & (
        patches[:, len(_Y) // 2] - ground > 0.1 * height
    )
    lone &= (np.minimum(rows, len(filled) - 1 - rows) >= 2) & (height > 1e-6)
    lone &= np.minimum(cols, filled.shape[1] - 1 - cols) >= 2
    if not lone.any():
        return sites[lone], height[lone]
    trusted = ~patches_at(missing, rows[lone], cols[lone], _RADIUS).reshape(-1, len(_Y))
    patches = ((patches - ground[:, None])[lone] / height[lone, None]).astype(float)
    parameters, leverage = _fitted(patches, trusted)
    model = _gaussian(parameters)[0]
    inner = trusted & ~_RIM
    misfit = np.sqrt((np.square(patches - model) * inner).sum(1) / np.maximum(inner.sum(1) - 5, 1))
    value, sigma = model[:, len(_Y) // 2], np.exp(parameters[:, 4])
    good = (
        (misfit < 0.06 + 0.5 * (rim[:, -2] - rim[:, 2])[lone] / height[lone])
        & (sigma > _SIGMAS[0])
        & (sigma < _SIGMAS[1])
        & (inner.sum(axis=1) >= 14)
    )
    # Its standard error must be less than what it would change.
    good &= misfit * np.sqrt(np.abs(leverage)) < np.abs(value - patches[:, len(_Y) // 2])
    return sites[lone][good], (ground[lone] + height[lone] * value)[good]
