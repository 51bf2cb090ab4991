"""The smooth ground under a pixel: a quadratic surface, fitted to the 24 pixels around it."""

import numpy as np

from ..._base.types import Array, Floats
from ..detect.wings import RINGS
from ..windows import known_medians, patches_at


def _smooth_ground() -> Floats:
    """Return the matrix that fits a quadratic surface to a 5 x 5 patch, less its middle."""
    y, x = np.indices((5, 5)).reshape(2, -1) - 2.0
    terms = np.transpose([y**0, y, x, y * y, y * x, x * x])
    fit = terms @ np.linalg.pinv(terms * (RINGS > 0)[:, None])
    return np.asarray(fit, np.float32)


_GROUND = _smooth_ground()


def flat_patches(mean: Floats, sites: Array) -> Floats:
    """Return the 5 x 5 pixels around each site, as (N, 25)."""
    return patches_at(mean, *np.divmod(sites, mean.shape[1]), 2).reshape(-1, 25)


def residuals_at(mean: Floats, sites: Array) -> Floats:
    """Return the same, less the ground."""
    return less_ground(flat_patches(mean, sites))


def less_ground(patches: Floats) -> Floats:
    """Do the same for some patches, which are (N, 25)."""
    levels = patches - known_medians(patches)[:, None]
    is_unknown, levels = np.isnan(levels), np.nan_to_num(levels)
    if len(holed := np.flatnonzero(is_unknown.any(axis=1))):  # these lie on the ground too
        first = np.einsum("nk,jk->nj", levels[holed], _GROUND)
        levels[holed] = np.where(is_unknown[holed], first, levels[holed])
    residuals: Floats = levels - np.einsum("nk,jk->nj", levels, _GROUND)
    return residuals
