"""Groups of touching pixels, from sorted flat indices: faster than labelling a whole plane."""

import numpy as np
import scipy

from ..._base.types import Array, Floats, Mask
from ..raw_kernel import lookup

# Unless a comment derives them, these values were tuned on the benchmark images.
_MIN_TRACK_LENGTH = 6  # pixels; the readout tail of a CCD's hot pixel is shorter
_MIN_TRACK_ASPECT = 2.5  # a track's length over its width


def _links(sites: Array, shape: tuple[int, ...]) -> Array:
    """Return the pairs that touch at a side or a corner, as indices into `sites`; shape (2, N)."""
    (height, width), pairs = shape[-2:], []
    for down, right in ((0, 1), (1, -1), (1, 0), (1, 1)):
        others = lookup(sites, sites + (down * width + right))
        lines, cols = np.divmod(sites[firsts := np.flatnonzero(others)], width)
        is_inside = (lines % height + down < height) & (cols + right >= 0) & (cols + right < width)
        pairs.append([firsts[is_inside], others[firsts[is_inside]] - 1])
    return np.hstack(pairs)


def touch_another(sites: Array, shape: tuple[int, ...]) -> Mask:
    """Tell which pixels touch another of the `sites`.

    The sites are sorted, and lie in frames of that `shape`.
    """
    return np.bincount(_links(sites, shape).ravel(), minlength=len(sites)) > 0


def group_labels(sites: Array, shape: tuple[int, ...]) -> Array:
    """Number the groups of pixels that touch, from 0.

    The `sites` are sorted, and lie in frames of that `shape`.
    """
    if not (links := _links(sites, shape)).size:
        return np.arange(len(sites))
    graph = scipy.sparse.coo_array((np.ones(links.shape[1], bool), tuple(links)), (len(sites),) * 2)
    labels: Array = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
    return labels


def in_tracks(sites: Array, shape: tuple[int, ...]) -> Mask:
    """Tell which pixels lie in long, slender groups.

    The `sites` are sorted, and lie in frames of that `shape`.
    """
    in_track = touch_another(sites, shape)
    if len(sites := sites[in_track]) < _MIN_TRACK_LENGTH:
        return np.zeros_like(in_track)
    labels = group_labels(sites, shape)
    sizes = np.bincount(labels)

    def means(values: Array) -> Floats:
        return np.bincount(labels, values) / sizes

    y, x = (at - means(at)[labels] for at in np.divmod(sites, shape[-1]))
    spread, skew = means(y * y + x * x), np.hypot(means(y * y - x * x), 2 * means(y * x))
    # A row of n pixels has a variance of (n**2 - 1) / 12.
    length, width = (np.sqrt(6 * (spread + sign * skew) + 1 + 1e-6) for sign in (1, -1))
    in_track[in_track] = ((length >= _MIN_TRACK_LENGTH) & (length > _MIN_TRACK_ASPECT * width))[
        labels
    ]
    return in_track
