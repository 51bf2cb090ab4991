"""Refilling bad pixels from neighbouring frames, where those predict the surrounding pixels."""

import numpy as np

from .._types import Array, Floats, Mask

# Unless a comment derives them, these values were tuned on the benchmark images.
RADIUS = 4
_SIDE = 2 * RADIUS + 1
_DISTANCE = np.hypot(*np.mgrid[-RADIUS : RADIUS + 1, -RADIUS : RADIUS + 1])
_NEARNESS = (np.maximum(_DISTANCE, 1) ** -4).astype(np.float32)
_MIN_PAIRS = 40  # of second differences, for the regression
_MIN_EXPLAINED = 0.6  # the share of the detail's variance that the other frames explain
_MIN_COVARIANCE = 0.35  # with one other frame, as a share of the patch's variance
_REPEATED_SHARE = 0.35  # of the defect; a prediction with more has the defect in it too
_MIN_SLOPE = 0.5  # of the regression
_MAX_SLOPE = 2  # of the regression


def _second_differences(patches: Floats) -> Floats:
    """Return the second differences along both axes, in one row for each patch."""
    both = [np.diff(patches, 2, axis).reshape(len(patches), _SIDE * (_SIDE - 2)) for axis in (1, 2)]
    return np.hstack(both)


def _mean_of_middle(others: Floats) -> Floats:
    """Return the median of up to four frames, of the values that are not NaN."""
    known = np.isfinite(others)
    count, total = known.sum(axis=0, dtype=np.float32), np.where(known, others, 0).sum(axis=0)
    ends = np.fmin.reduce(others, axis=0) + np.fmax.reduce(others, axis=0)
    return np.where(count > 2, (total - ends) / np.maximum(count - 2, 1), ends / 2)


def _moments(guide: Floats, patches: Floats) -> tuple[Array, Floats, Floats, Floats]:
    """Return the count of the second differences that both have, and their sums of products."""
    x, y = _second_differences(guide), _second_differences(patches)
    known = np.isfinite(x + y)
    x, y = np.where(known, x, 0), np.where(known, y, 0)
    xx, xy, yy = (np.einsum("np,np->n", a, b).astype(float) for a, b in ((x, x), (x, y), (y, y)))
    return known.sum(axis=1), xx, xy, yy


def resembles(own: Floats, other: Floats) -> Mask:
    """Tell from one other frame which patches are worth passing to `from_frames`.

    Parameters
    ----------
    own, other : float32 array, shape (N, 9, 9)
        With NaN at bad pixels.
    """
    _, _, xy, yy = _moments(other, own)
    return xy > _MIN_COVARIANCE * yy


def from_frames(own: Floats, others: Floats, suspect: Floats) -> tuple[Mask, Floats]:
    """Predict the centre of each patch by a regression on the median of the other frames.

    Parameters
    ----------
    own : float32 array, shape (N, 9, 9)
        Patches around bad pixels, with NaN at all the bad ones.
    others : float32 array, shape (frames, N, 9, 9)
        The same places in the nearest frames, with NaN where they are known to be bad.
    suspect : float32 array, shape (N,)
        The bad values themselves, or NaN: a defect of the sensor is in the other frames too.

    Returns
    -------
    helped : bool array, shape (N,)
        Where the other frames explain most of the detail around the pixel.
    values : array, shape (N,)
    """
    guide = _mean_of_middle(others)
    pairs, xx, xy, yy = _moments(guide, own)
    slope = xy / (xx + 1e-20)
    helped = (pairs >= _MIN_PAIRS) & (slope * xy > _MIN_EXPLAINED * yy)
    residual = own - slope[:, None, None] * guide
    weights = np.isfinite(residual) * _NEARNESS
    total_weight = weights.sum(axis=(1, 2)) + 1e-20
    level = (np.nan_to_num(residual) * weights).sum(axis=(1, 2)) / total_weight
    values = level + slope * guide[:, RADIUS, RADIUS]
    around = (np.nan_to_num(own) * weights).sum(axis=(1, 2)) / total_weight
    repeats = (values - around) * (suspect - around) > _REPEATED_SHARE * np.square(suspect - around)
    helped &= (slope > _MIN_SLOPE) & (slope < _MAX_SLOPE)
    return helped & np.isfinite(values) & ~repeats, values
