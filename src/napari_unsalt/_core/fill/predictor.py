"""Predicting an isolated bad pixel from the 24 around it, by least squares fitted to the image.

This is kriging. Patches of 5 x 5 are classified by how busy they are and by the direction of their
slope. Each class has a Gaussian model, whose conditional mean is the prediction. So other pixels of
the patch may be unknown too.
"""

from typing import NamedTuple

import numpy as np

from ..._base.types import Array, Floats, Mask
from ..raw import RawFrames, for_kernels
from ..windows import box_sum
from . import predictor_kernel as compiled

# Unless a comment derives them, these values were tuned on the benchmark images.
RADIUS = 2
DIRECTIONS = 4
_BUSY_QUANTILES = 0.7, 0.95  # the limits between the three levels of busyness
_MAX_PER_CLASS = 1500  # patches; more would not improve its 24 weights
_POOLED_PATCHES = 60  # how strongly each class is shrunk toward the mean of its level
_RIDGE = 1e-5  # added to the diagonal of each covariance, to keep it well conditioned
_MIN_PATCHES = 5000  # in all, to fit a predictor
_QUANTILE_PATCHES = 4000  # bounds the time of finding the `_BUSY_QUANTILES`
_MEAN_VARIANCE = 100.0  # of a patch's mean; it dwarfs the rest, so the mean is free


class Predictor(NamedTuple):
    """The Gaussian models of the classes, as fitted to a sample."""

    limits: Floats  # of the variance of a patch, between the levels
    precisions: Floats  # (levels * DIRECTIONS, 25, 25)
    is_used: Mask  # (levels,)

    def __call__(self, patches: Floats) -> Floats:
        """Predict the centres of patches, ``(N, 5, 5)`` or larger, with NaN where unknown.

        The result is NaN where too much is unknown, or the patch's level is not used.
        """
        predictions, levels = self.attempt(patches)
        return np.where(self.is_used[levels], predictions, np.float32(np.nan))

    def attempt(self, patches: Floats) -> tuple[Floats, Array]:
        """Return the predictions, whether or not their level is used, and each patch's level."""
        return compiled.predict(for_kernels(patches), self.limits, self.precisions)


def fit_predictor(patches: Floats) -> Predictor:
    """Fit the model of each class.

    `patches` is (N, 25), all known, and of about unit mean slope.
    """
    variances, directions = compiled.describe(patches)
    limits = np.quantile(variances[:: len(variances) // _QUANTILE_PATCHES | 1], _BUSY_QUANTILES)
    classes = np.searchsorted(limits, variances) * DIRECTIONS + directions
    strides = np.bincount(classes, minlength=(len(limits) + 1) * DIRECTIONS) // _MAX_PER_CLASS + 1
    sums, counts = compiled.scatter(patches, classes, strides)
    sums, counts = sums.reshape(-1, DIRECTIONS, 25, 25), counts.reshape(-1, DIRECTIONS, 1, 1)
    sums += sums[..., ::-1, ::-1]  # a patch that is turned upside down keeps its class
    pooled = sums.sum(axis=1, keepdims=True) / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    covariances = (sums + _POOLED_PATCHES * pooled).reshape(-1, 25, 25)
    size = np.trace(covariances, axis1=1, axis2=2)[:, None, None] + 1e-30
    precisions = np.linalg.inv(covariances / size + _RIDGE * np.eye(25) + _MEAN_VARIANCE)
    return Predictor(limits, precisions, np.ones(len(limits) + 1, bool))


def fit_to_plane(plane: Floats, untrusted: Mask, usable: Mask) -> Predictor | None:
    """Fit to the patches that have their centre on an even row and column; None if too few.

    The plane has about unit mean slope. A centre must be `usable`: not at a seam, if the plane is
    pieced together.
    """
    is_centre, lattice = np.zeros(plane.shape, bool), np.s_[RADIUS:-RADIUS:2, RADIUS:-RADIUS:2]
    is_centre[lattice] = usable[lattice] & (box_sum(untrusted.view(np.uint8), RADIUS)[lattice] == 0)
    sites = np.flatnonzero(is_centre)
    if len(sites) < _MIN_PATCHES:
        return None
    patches = RawFrames.of(plane[None], untrusted[None]).patches(sites, RADIUS)
    return fit_predictor(patches.reshape(len(sites), -1))
