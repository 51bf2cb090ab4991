"""A cheap test that spares the network most candidates.

Each candidate falls into a bin by its height and its sharpness. A bin is closed if the network
found the sample's candidates in it to be harmless. A bin that the sample did not fill stays open.
"""

import numpy as np

from ...._base.types import Array, Mask

# Unless a comment derives them, these values were tuned on the benchmark images.
# The axes of the bins:
# - whether a pixel nearby is unknown;
# - whether the candidate is brighter than the mean of its eight neighbours;
# - how far it stands out along both axes at once, as a defect does even on the flank of a spot, in
#   half octaves from 2.8 sigmas;
# - its height over that mean, in half octaves from two sigmas;
# - its sharpness along a row or a column, in sixths of a lone pixel's.
SHAPE = 2, 2, 4, 14, 8
_MIN_CANDIDATES = 3  # to close a bin
_MAX_SUSPECT_SHARE = 0.01  # in a closed bin; those lie beside defects, and are classified anyway
# Over eight sigmas and nearly as sharp as a lone pixel: in photon counts, only the network can
# tell these from the photons of the same bin.
_ALWAYS_OPEN = np.s_[..., 4:, 4:]


def fit_gate(candidate_bins: Array, is_suspect: Mask) -> Mask:
    """Return whether each bin is open.

    Both arrays are (N,), for a sample's candidates. `is_suspect` says that the network gave one a
    real chance of being a defect.
    """
    counts = np.bincount(candidate_bins, minlength=np.prod(SHAPE))
    suspects = np.bincount(candidate_bins[is_suspect], minlength=len(counts))
    is_open = (counts < _MIN_CANDIDATES) | (suspects > _MAX_SUSPECT_SHARE * counts)
    is_open.reshape(SHAPE)[_ALWAYS_OPEN] = True
    return is_open
