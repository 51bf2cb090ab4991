"""The frame number, time or other metadata that some cameras write into their first pixels."""

import numpy as np
from scipy.special import bdtrc

from .._types import Array, Mask

START = 16  # the first pixels of the row, in which a stamp must show
_GAP = 8  # pixels in a row that look like the scene end it
_FAR = 6.0  # times the median difference between rows: four sigmas
_CHANCE = 1e-4  # that the frame's other outliers gather there


def stamp_length(rows: Array, is_bad: Mask) -> int:
    """Return how many pixels at the start of the first row are not a part of the image.

    Parameters
    ----------
    rows : array, shape (at least 3, W)
        The first rows of a frame, in any real dtype; those of one colour, in a mosaic.
    is_bad : bool array, shape (W,)
        What the detectors have taken in the first row.
    """
    with np.errstate(invalid="ignore", over="ignore"):
        steps = np.nan_to_num(np.abs(np.diff(rows.astype(float), axis=0)))
        least = steps[steps > 0].min(initial=np.inf)
        is_far = steps > _FAR * max(np.median(steps[1:]), least / 2)
    is_odd = is_far[0] & ~is_far[1]
    usual = (np.count_nonzero(is_far[1:]) + 1) / (is_far[1:].size + 1)
    count = np.count_nonzero(is_odd[:START])
    if count < 3 or bdtrc(count - 1, START, usual) > _CHANCE:
        return 0
    odd = np.flatnonzero(is_odd | is_bad)
    ends = odd[(np.diff(odd, append=np.inf) > _GAP) & (odd >= np.flatnonzero(is_odd)[count - 1])]
    return int(ends[0]) + 1
