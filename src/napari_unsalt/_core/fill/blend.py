"""Mixing several estimates of the same pixels, with weights fitted to known values."""

from dataclasses import dataclass

import numpy as np

from ..._base.types import Floats

# Unless a comment derives them, these values were tuned on the benchmark images.
_PRIOR_STRENGTH = 20  # moving a weight by 1 from the prior costs the error of this many pixels
_KNEE_FACTOR = 3  # the contrast that separates quiet from busy, over the median contrast
_MIN_NOISE = 0.01  # keeps some prior where an estimate has no error
_MAX_ROUNDS = 100  # of `convex_minimum`, in case rounding sends it in circles; it needs a few


@dataclass(frozen=True)
class Blend:
    """Two sets of weights, each summing to one: for quiet pixels and for busy ones."""

    weights: Floats  # (2, estimates)
    knee: float  # the contrast at which a pixel is half of each

    @property
    def used(self) -> list[bool]:
        """Which estimates have any weight."""
        return [any(pair) for pair in self.weights.T.tolist()]

    def __call__(self, estimates: Floats, contrast: Floats) -> Floats:
        """Mix `estimates`, shape ``(estimates, pixels)``."""
        quiet, busy = np.einsum("ke,en->kn", self.weights, estimates)
        mixed: Floats = quiet + _busyness(contrast, self.knee) * (busy - quiet)
        return mixed


def _busyness(contrast: Floats, knee: float) -> Floats:
    square = contrast * contrast
    return square / (square + knee * knee)


def fit_blend(estimates: Floats, contrast: Floats, truth: Floats, prior: Floats) -> Blend:
    """Find the convex weights of least squared error; with little evidence, `prior`.

    `estimates`, (E, N), are of N hidden pixels at unit mean slope. `contrast` says how busy each
    place is, and `truth` holds its value. `prior`, (E,), sums to one.
    """
    count = len(estimates)
    if len(truth) == 0:
        return Blend(np.tile(prior, (2, 1)).astype(np.float32), 1.0)
    knee = max(_KNEE_FACTOR * float(np.median(contrast)), 1e-3)
    busy = _busyness(contrast, knee).astype(np.float64)
    shares = np.stack([1 - busy, busy])
    errors = (estimates - truth).astype(np.float64)
    errors /= np.sqrt(np.square(errors).mean(axis=1).min()) + 1e-6
    design = (shares[:, None] * errors).reshape(2 * count, -1)
    # Errors are larger where it is busy, so those weights need a stronger prior.
    noise = np.einsum("kn,en->ke", shares, errors**2).min(axis=1) / (shares.sum(axis=1) + 1e-9)
    regularisation = np.repeat(_PRIOR_STRENGTH * (noise + _MIN_NOISE), count)
    gram = np.einsum("in,jn->ij", design, design) + np.diag(regularisation)
    weights = convex_minimum(gram, regularisation * np.tile(prior, 2)).reshape(2, count)
    return Blend(weights.astype(np.float32), knee)


def convex_minimum(gram: Floats, pull: Floats) -> Floats:
    """Minimise ``w @ gram @ w / 2 - pull @ w``, where each half of w is >= 0 and sums to one.

    This is the active-set method. Importing SciPy's would add a sixth to the time of a small job.
    """
    size, count = len(pull), len(pull) // 2
    sums, unit = np.kron(np.eye(2), np.ones(count)), gram.diagonal().min()
    system = np.block([[gram / unit, sums.T], [sums, np.zeros((2, 2))]])
    right = np.append(pull / unit, [1, 1])
    weights, is_free = np.full(size, 1 / count), np.ones(size + 2, bool)
    for _ in range(_MAX_ROUNDS):
        solution = np.zeros(size + 2)
        solution[is_free] = np.linalg.solve(system[np.ix_(is_free, is_free)], right[is_free])
        best = solution[:size]
        if len(negative := np.flatnonzero(best < 0)):  # go toward it until a weight reaches zero
            shares = weights[negative] / (weights - best)[negative]
            weights = np.maximum(weights + shares.min() * (best - weights), 0)
            is_free[negative[shares.argmin()]] = False
            continue
        weights, slopes = best, np.where(is_free, 0, system @ solution - right)
        if slopes.min() >= 0:
            break
        is_free[slopes.argmin()] = True
    return weights
