"""Estimating bad pixels from the neighbouring frames, where that beats the spatial fill."""

import numpy as np

from ..._base.findings import Kind
from ..._base.types import Array, Floats, Mask
from ..detect.chain import Pixels
from ..neighbours import Neighbours
from ..scale import Scale
from ..windows import patches_in

# Unless a comment derives them, these values were tuned on the benchmark images.
_MAX_BAD_SHARE = 0.08  # with more bad pixels, too few are left to compare the frames
# The old values of these pixels must not affect the result.
_MARKED = Kind.GIVEN, Kind.NON_FINITE, Kind.MAPPED


def temporal_inpaint(
    estimates: Floats, frames: Pixels, near: Neighbours, scale: Scale, sites: Array
) -> None:
    """Replace `estimates` in place, wherever the neighbouring frames predict the surroundings."""
    shape = frames.kinds.shape
    if not near.nearest.size or min(shape[1:]) <= 2 * RADIUS:
        return
    site_frames = sites // frames.kinds[0].size
    is_sparse = (
        np.bincount(site_frames, minlength=shape[0]) <= _MAX_BAD_SHARE * frames.kinds[0].size
    )
    # A defect of the sensor is in the other frames too.
    chosen = np.flatnonzero(is_sparse[site_frames] & (frames.kinds.take(sites) != Kind.FIXED.value))
    places = np.unravel_index(sites[chosen], shape)
    if near.marks is not None:
        marked = [near.marks[near.around(rank, places)] for rank in range(near.nearest.shape[1])]
        is_free = ~np.all(marked, axis=0)
        chosen, places = chosen[is_free], tuple(axis[is_free] for axis in places)
    if not len(chosen):
        return

    def cut(values: Array, marks: Array | None, at: tuple[Array, ...]) -> Floats:
        patches = patches_in(values, at, RADIUS)
        unknown = ~np.isfinite(patches)
        if marks is not None:
            unknown |= patches_in(marks, at, RADIUS) != 0
        return np.where(unknown, np.float32(np.nan), scale.reduce(patches))

    def cut_neighbour(rank: int) -> Floats:
        return cut(near.values, near.marks, near.around(rank, places))

    patches = cut(frames.values, frames.kinds, places)
    if not (alike := resembles(patches, cut_neighbour(0))).any():
        return
    chosen, places = chosen[alike], tuple(axis[alike] for axis in places)
    is_marked = np.isin(frames.kinds[places], _MARKED)
    suspect = np.where(is_marked, np.float32(np.nan), scale.reduce(frames.values[places]))
    others = np.array([cut_neighbour(rank) for rank in range(near.nearest.shape[1])])
    helped, better = from_frames(patches[alike], others, suspect)
    estimates[chosen[helped]] = better[helped]


def rebuild_bands(new: Array, near: Neighbours, sites: Array, in_band: Mask) -> None:
    """Give the `sites` that are `in_band` the median of the neighbouring frames, in place.

    A band is too wide for a regression on the surrounding pixels.
    """
    if not in_band.any():
        return
    places = np.unravel_index(sites[in_band], (len(near.places), *near.values.shape[1:]))
    others = [near.values[near.around(rank, places)] for rank in range(near.nearest.shape[1])]
    medians = np.median(np.array(others, float), axis=0)
    if new.dtype.kind != "f":
        medians = medians.round()
    new[in_band] = np.where(np.isfinite(medians), medians, new[in_band])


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

    Both arrays are (N, 9, 9), with NaN at bad pixels.
    """
    _, _, xy, yy = _moments(other, own)
    return xy > _MIN_COVARIANCE * yy


def from_frames(own: Floats, others: Floats, suspect: Floats) -> tuple[Mask, Floats]:
    """Predict the centre of each patch by a regression on the median of the other frames.

    `own` is (N, 9, 9) and `others` is (frames, N, 9, 9), with NaN at bad pixels. `suspect`, (N,),
    holds the bad values or NaN: a defect of the sensor is in the other frames too. Return where the
    other frames explain most of the detail, and the values.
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
