"""A cheap test that spares the network most candidates.

Each candidate falls into a bin by its height and its sharpness. A bin is closed if the network
found the sample's candidates in it to be harmless. A bin that the sample did not fill stays open.
"""

import numpy as np

from .._types import Array, Floats, Mask
from .noise_model import NoiseFloor

# Unless a comment derives them, these values were tuned on the benchmark images.
# The axes of the bins:
# - whether a pixel nearby is unknown;
# - whether the candidate is brighter than the mean of its eight neighbours;
# - how far it stands out along both axes at once, as a defect does even on the flank of a spot, in
#   half octaves from 2.8 sigmas;
# - its height over that mean, in half octaves from two sigmas;
# - its sharpness along a row or a column, in sixths of a lone pixel's.
SHAPE = 2, 2, 4, 14, 8
_FIRST_MIXED_OCTAVE, _FIRST_HEIGHT_OCTAVE = 3, 2  # log2 of the squares of those 2.8 and 2 sigmas
_MIN_CANDIDATES = 3  # to close a bin
_MAX_SUSPECT_SHARE = 0.01  # in a closed bin; those lie beside defects, and are classified anyway
# Over eight sigmas and nearly as sharp as a lone pixel: in photon counts, only the network can
# tell these from the photons of the same bin.
_ALWAYS_OPEN = np.s_[..., 4:, 4:]
_SECOND_DIFFERENCE = np.array([-0.5, 1, -0.5], np.float32)
_FOURTH_DIFFERENCE = np.array([1, -4, 6, -4, 1], np.float32)


def bins(patches: Floats, noise: NoiseFloor) -> Array:
    """Return each candidate's flat index into `SHAPE`; the reference for `_kernels.raw.screen`.

    Parameters
    ----------
    patches : float32 array, shape (N, 5, 5)
        Around the candidates, with NaN where unknown.
    noise : NoiseFloor
    """
    value, ring = patches[:, 2, 2], np.delete(patches[:, 1:4, 1:4].reshape(-1, 9), 4, axis=1)
    known = np.isfinite(ring).sum(axis=1, dtype=np.float32)
    mean = np.where(known, np.nansum(ring, axis=1) / np.maximum(known, 1), value)
    cross = np.stack([patches[:, 2], patches[:, :, 2]], axis=1)
    has_unknown = (known < 8) | np.isnan(cross).any(axis=(1, 2))
    cross = np.where(np.isnan(cross), mean[:, None, None], cross)
    sharpness = np.abs(cross @ _FOURTH_DIFFERENCE).max(axis=1) / (
        np.ptp(cross, axis=(1, 2)) + 1e-20
    )
    height = np.log2(np.square((value - mean) / noise.sigma(mean)) + 1e-9) - _FIRST_HEIGHT_OCTAVE
    square = np.where(np.isnan(patches), mean[:, None, None], patches)[:, 1:4, 1:4]
    mixed_derivative = square @ _SECOND_DIFFERENCE @ _SECOND_DIFFERENCE
    mixed = np.log2(np.square(mixed_derivative / noise.sigma(mean)) + 1e-9) - _FIRST_MIXED_OCTAVE
    places = np.array([has_unknown, value >= mean, mixed, height, sharpness]).astype(int)
    return np.ravel_multi_index(tuple(places), SHAPE, mode="clip")


def fit_gate(candidate_bins: Array, is_suspect: Mask) -> Mask:
    """Return whether each bin is open.

    Parameters
    ----------
    candidate_bins : int array, shape (N,)
        Of a sample's candidates.
    is_suspect : bool array, shape (N,)
        Whether the network gave each a real chance of being a defect.
    """
    counts = np.bincount(candidate_bins, minlength=np.prod(SHAPE))
    suspects = np.bincount(candidate_bins[is_suspect], minlength=len(counts))
    is_open = (counts < _MIN_CANDIDATES) | (suspects > _MAX_SUSPECT_SHARE * counts)
    is_open.reshape(SHAPE)[_ALWAYS_OPEN] = True
    return is_open
