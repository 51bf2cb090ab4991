"""The non-local refinement: each patch is filled from a Gaussian fitted to similar ones."""

from collections.abc import Callable, Iterator

import numpy as np

from ..._base.types import Array, Floats, Mask
from ..compiled.fallback import vectorised

# Unless a comment derives them, these values were tuned on the benchmark images.
PASSES = 4
STRIDE = 3  # pixels between patches
DOWN, ACROSS = 24, 32  # the search window
GROUP = 64  # how many similar patches make up a Gaussian
TRUST = 0.7  # the weight of a filled pixel in a distance, relative to a trusted one
SMOOTHNESS = 0.12  # variance of the smooth field, as a share of the group's mean distance
NUGGET = 0.005  # added to the diagonal of each covariance, to keep it well conditioned
_CORRELATION_LENGTH = 3.0  # pixels, of the smooth field that regularises each group
_PATCH_SIDE = 7  # pixels, for one plane
_LINKED_PATCH_SIDE = 5  # for several, whose patches hold more values
_WINDOW_SPREAD = 8  # twice the variance of the Gaussian that weighs a patch's votes


def vote(
    planes: Floats,
    missing: Mask,
    size: int,
    phase: int,
    offsets: Array,
    field: Floats,
    window: Floats,
    votes: Floats,
) -> None:
    """Add each patch's weighted estimate to ``votes[0]`` and its weight to ``votes[1]``.

    This is the fallback for the kernel.

    `planes` and `missing` are (K, H, W), at unit mean slope and with a first fill; `votes` is (2,
    K, H, W). Patches have the side `size`, on a grid that is shifted by `phase`. Their P pixels
    have the flat `offsets`, the correlation `field`, (P, P), and the weights `window`.
    """
    _, height, width = planes.shape
    x, (total, weights) = planes.ravel(), votes.reshape(2, -1)
    for row in np.arange(-phase, height - size + STRIDE, STRIDE).clip(0, height - size):
        for col in np.arange(-phase, width - size + STRIDE, STRIDE).clip(0, width - size):
            here = row * width + col
            is_missing = missing.ravel()[here + offsets]
            if is_missing.all() or not is_missing.any():
                continue
            top = np.clip(row - DOWN // 2, 0, height - size + 1 - DOWN)
            left = np.clip(col - ACROSS // 2, 0, width - size + 1 - ACROSS)
            others = ((top + np.arange(DOWN))[:, None] * width + left + np.arange(ACROSS)).ravel()
            patch, group = x[here + offsets], x[others[others != here, None] + offsets]
            distance = np.average(
                (group - patch) ** 2, axis=1, weights=np.where(is_missing, TRUST, 1)
            )
            nearest = np.argsort(distance, kind="stable")[:GROUP]
            group, distance = group[nearest], distance[nearest]
            member_weights = (1 - (distance - distance[0]) / (2 * np.ptp(distance) + 1e-12)) ** 4
            mean, mean_distance = np.average(group, axis=0, weights=member_weights), distance.mean()
            cov = (
                np.cov(group.T, aweights=member_weights, ddof=0)
                + SMOOTHNESS * mean_distance * field
            )
            cov += NUGGET * (1 + mean_distance) * np.eye(len(is_missing))
            gain = np.linalg.solve(cov[~is_missing][:, ~is_missing], (patch - mean)[~is_missing])
            weight = window[is_missing] / (mean_distance + NUGGET)
            total[here + offsets[is_missing]] += weight * (
                mean[is_missing] + cov[is_missing][:, ~is_missing] @ gain
            )
            weights[here + offsets[is_missing]] += weight


vote_compiled = vectorised(vote)


def refine(
    planes: Floats, missing: Mask, likeness: Floats, poll: Callable[..., None] = vote_compiled
) -> Iterator[Floats]:
    """Yield a better fill of `planes`, shape ``(K, H, W)``, after each pass.

    They have unit mean slope and a first fill. `likeness`, (K, K), is the correlation between their
    details, and `poll` is `vote` or its compiled form.
    """
    count, height, width = planes.shape
    size = _PATCH_SIDE if count == 1 else _LINKED_PATCH_SIDE
    grow = (0, 0), (0, max(DOWN + size - 1 - height, 0)), (0, max(ACROSS + size - 1 - width, 0))
    x, missing = np.pad(planes, grow, "symmetric"), np.pad(missing, grow, "symmetric")
    k, row, col = np.indices((count, size, size)).reshape(3, -1)
    offsets = np.ravel_multi_index((k, row, col), x.shape)
    apart = np.hypot(row[:, None] - row, col[:, None] - col)
    field = (likeness[np.ix_(k, k)] * np.exp(-apart / _CORRELATION_LENGTH)).astype(np.float32)
    squared_radius = (row - size // 2) ** 2 + (col - size // 2) ** 2
    window = np.exp(-squared_radius / _WINDOW_SPREAD).astype(np.float32)
    for number in range(PASSES):
        votes = np.zeros((2, *x.shape), np.float32)
        poll(x, missing, size, number % STRIDE, offsets, field, window, votes)
        x = np.divide(votes[0], votes[1], out=x.copy(), where=votes[1] > 0)
        yield x[:, :height, :width]
