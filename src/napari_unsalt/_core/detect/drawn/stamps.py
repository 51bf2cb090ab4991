"""The frame number, time or other metadata that some cameras write into their first pixels."""

import numpy as np
from scipy.special import bdtrc

from ...._base.types import Array, Mask

# Unless a comment derives them, these values were tuned on the benchmark images.
START = 16  # the first pixels of the row, in which a stamp must show
_END_GAP = 8  # this many pixels in a row that look like the scene end a stamp
_OUTLIER_FACTOR = 6.0  # times the median difference between rows; about four sigmas
_FALSE_ALARM = 1e-4  # the chance that the frame's other outliers cluster there
_MIN_OUTLIERS = 3  # among the first `START` pixels


def stamp_length(rows: Array, is_bad: Mask) -> int:
    """Return how many pixels at the start of the first row are not a part of the image.

    `rows` is (at least 3, W), of any real dtype; of one colour, in a mosaic. `is_bad`, (W,), holds
    the detections in the first row.
    """
    with np.errstate(invalid="ignore", over="ignore"):
        steps = np.nan_to_num(np.abs(np.diff(rows.astype(float), axis=0)))
        smallest_step = steps[steps > 0].min(initial=np.inf)
        is_far = steps > _OUTLIER_FACTOR * max(np.median(steps[1:]), smallest_step / 2)
    is_outlier = is_far[0] & ~is_far[1]
    usual = (np.count_nonzero(is_far[1:]) + 1) / (is_far[1:].size + 1)
    count = np.count_nonzero(is_outlier[:START])
    if count < _MIN_OUTLIERS or bdtrc(count - 1, START, usual) > _FALSE_ALARM:
        return 0
    outliers = np.flatnonzero(is_outlier | is_bad)
    ends = outliers[
        (np.diff(outliers, append=np.inf) > _END_GAP)
        & (outliers >= np.flatnonzero(is_outlier)[count - 1])
    ]
    return int(ends[0]) + 1
