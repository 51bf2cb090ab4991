"""Refilling the bad pixels of a small spot from a Gaussian fit. A smooth fill would flatten it."""

import numpy as np

from ..._base.types import Array, Floats, Mask
from ..raw import for_kernels
from ..windows import patches_at
from .spots_kernel import RADIUS, refit


def refit_spots(filled: Floats, missing: Mask, sites: Array) -> tuple[Array, Floats]:
    """Fit a round Gaussian around each missing pixel that lies on a lone, small spot.

    `filled`, (H, W), has a first fill at the `sites`. Return those that are not on its border, and
    their values. These are new where the Gaussian fits the trusted pixels and determines them.
    """
    (height, width), (rows, cols) = filled.shape, np.divmod(sites, filled.shape[1])
    inside = (rows >= 2) & (rows < height - 2) & (cols >= 2) & (cols < width - 2)
    patches = patches_at(filled, rows[inside], cols[inside], RADIUS)
    is_missing = patches_at(missing, rows[inside], cols[inside], RADIUS)
    return sites[inside], refit_patches(patches, ~is_missing)


def refit_patches(patches: Floats, trusted: Mask) -> Floats:
    """Do the work of `refit_spots`, and return the value of each patch's centre.

    Both arrays are (N, 7, 7). Wherever the patches have no first fill, they are NaN.
    """
    size = (2 * RADIUS + 1) ** 2
    centres = patches[:, RADIUS, RADIUS].copy()
    patches, trusted = patches.reshape(-1, size), trusted.reshape(-1, size)
    refit(
        for_kernels(patches), for_kernels(trusted), np.empty((2, size)), np.empty((16, 7)), centres
    )
    return centres
