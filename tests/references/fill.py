"""Blurring, the predictor, and the fit of a spot."""

import numpy as np

from napari_unsalt._core.fill.predictor import DIRECTIONS

_DOWN, _ACROSS = np.mgrid[-2:3, -2:3].reshape(2, -1)
_Y, _X = np.mgrid[-3:4, -3:4].reshape(2, -1)
MAX_UNKNOWN = 3, 12  # of the 8 and of the 24 neighbours
_LOW, _HIGH = [-1, -2, -2.5, -2.5, -1], [1, 3, 2.5, 2.5, 1]  # the bounds of a spot's parameters


def spread(planes, step):
    """Blur `planes` in place by [1, 2, 1] / 4 with taps `step` apart, and zeros outside."""
    for view in (planes, planes.swapaxes(-1, -2)):
        blurred = 2 * view
        blurred[..., step:, :] += view[..., :-step, :]
        blurred[..., :-step, :] += view[..., step:, :]
        view[...] = blurred / 4


_CENTRE = len(_DOWN) // 2


def describe(patches):
    """Return the variance and the direction of each patch."""
    around = np.where(np.arange(25) == _CENTRE, np.nan, patches)
    detail = np.nan_to_num(around - np.nanmean(around, axis=1, keepdims=True))
    angles = np.arctan2(detail @ _DOWN, detail @ _ACROSS)
    return np.nanvar(around, axis=1), np.rint(angles * 4 / np.pi).astype(int) % DIRECTIONS


def predict(patch, precision):
    """Return the conditional mean of a patch's centre."""
    unknown = np.isnan(patch) | (np.arange(25) == _CENTRE)
    if (
        unknown.reshape(5, 5)[1:4, 1:4].sum() > MAX_UNKNOWN[0] + 1
        or unknown.sum() > MAX_UNKNOWN[1] + 1
    ):
        return np.nan
    mean, rows = patch[~unknown].mean(dtype=float), precision[unknown]
    solved = np.linalg.solve(rows[:, unknown], -rows[:, ~unknown] @ (patch[~unknown] - mean))
    return float(mean + solved[np.count_nonzero(unknown[:_CENTRE])])


_ROUNDS = 12  # of Gauss-Newton
_MAX_STEP = 0.3  # of any parameter, in one round
_DAMPING = 1e-5  # keeps the normal equations solvable


def refine(patches, trusted, parameters):
    """Fit by damped Gauss-Newton, and return the variance at the centre of each patch."""
    for _ in range(_ROUNDS):
        model, jacobian = _gaussian(parameters)
        jacobian *= trusted[..., None]
        normal = np.einsum("npi,npj->nij", jacobian, jacobian) + _DAMPING * np.eye(5)
        gradient = np.einsum("npi,np->ni", jacobian, patches - model)
        step = np.linalg.solve(normal, gradient[..., None])[..., 0]
        parameters += step / np.maximum(np.abs(step).max(axis=1, keepdims=True) / _MAX_STEP, 1)
        parameters.clip(_LOW, _HIGH, out=parameters)
    centre = _gaussian(parameters)[1][:, len(_Y) // 2]
    return (centre * np.linalg.solve(normal, centre[..., None])[..., 0]).sum(axis=1)


def _gaussian(parameters):
    """Return a spot's model and its Jacobian, for each row."""
    background, log_peak, row, col, log_sigma = parameters.T[..., None]
    precision = np.exp(-2 * log_sigma)
    dy, dx = _Y - row, _X - col
    square = (dy * dy + dx * dx) * precision
    spot = np.exp(log_peak - square / 2)
    slopes = [np.ones_like(spot), spot, spot * dy * precision, spot * dx * precision, spot * square]
    return background + spot, np.stack(slopes, axis=-1)


def refit(patch, trusted):
    """Return the centre of a flat 7 x 7 patch, from a Gaussian if that is a spot."""
    rings, centre = np.maximum(np.abs(_Y), np.abs(_X)), patch[24]
    around = np.pad(patch.reshape(7, 7), 1, "reflect")
    around = np.sort(np.lib.stride_tricks.sliding_window_view(around, (3, 3)).reshape(49, 9))
    first_fill = around[range(49), np.isfinite(around).sum(axis=1) // 2]
    patch = np.where(np.isnan(patch), first_fill, patch).astype(float)
    border = np.sort(patch[rings == 3])
    variation, ground = border[-2] - border[2], border[12]
    height = patch[rings <= 1].max() - ground
    if not (height > 3 * variation and patch[24] - ground > 0.1 * height):
        return centre
    x, inner = (patch - ground) / height, trusted & (rings < 3)
    light = np.maximum(x, 0) ** 2 * (np.hypot(_Y, _X) < 2.5)
    parameters = np.array([[0, 0, light @ _Y / light.sum(), light @ _X / light.sum(), 0]])
    (leverage,) = refine(x[None], trusted[None], parameters)
    (model,), _ = _gaussian(parameters)
    misfit = np.sqrt(np.square(x - model)[inner].sum() / (inner.sum() - 5))
    is_good = misfit < 0.06 + 0.5 * variation / height and inner.sum() >= 14
    is_good &= 0.5 < np.exp(parameters[0, 4]) < 1.6
    is_good &= misfit * np.sqrt(abs(leverage)) < abs(model[24] - x[24])
    return ground + height * model[24] if is_good else centre
