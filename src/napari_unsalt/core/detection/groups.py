"""Marked pixels that touch, given as sorted flat indices: they are too few to label a plane."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from .._kernels.raw import lookup
from .._types import Array, Floats, Mask
from .windows import known_medians, patches_in

_SHORTEST_TRACK = 6  # pixels; the tail that a CCD's readout gives a hot pixel is shorter
_SLENDER = 2.5  # a track's length over its width


def group_labels(sites: Array, shape: tuple[int, ...]) -> Array:
    """Number the groups of pixels that touch at a side or a corner, from 0.

    Parameters
    ----------
    sites : int array, shape (N,)
        Sorted flat indices.
    shape : tuple of int
        Of the frames that they lie in.
    """
    (height, width), pairs = shape[-2:], []
    rows, cols = sites // width % height, sites % width
    for down, right in ((0, 1), (1, -1), (1, 0), (1, 1)):
        other = lookup(sites, sites + (down * width + right))
        touches = (
            (other > 0) & (rows + down < height) & (cols + right >= 0) & (cols + right < width)
        )
        pairs.append([np.flatnonzero(touches), other[touches] - 1])
    if not (links := np.hstack(pairs)).size:
        return np.arange(len(sites))
    graph = coo_array((np.ones(links.shape[1], bool), tuple(links)), (len(sites),) * 2)
    labels: Array = connected_components(graph, directed=False)[1]
    return labels


def in_tracks(sites: Array, shape: tuple[int, ...]) -> Mask:
    """Tell which pixels lie in long, slender groups.

    Parameters
    ----------
    sites : int array, shape (N,)
        Sorted flat indices.
    shape : tuple of int
        Of the frames that they lie in.
    """
    if len(sites) < _SHORTEST_TRACK:
        return np.zeros(len(sites), bool)
    labels = group_labels(sites, shape)
    sizes = np.bincount(labels)

    def means(values: Array) -> Floats:
        return np.bincount(labels, values) / sizes

    y, x = (at - means(at)[labels] for at in np.divmod(sites, shape[-1]))
    spread, skew = means(y * y + x * x), np.hypot(means(y * y - x * x), 2 * means(y * x))
    # A row of n pixels has a variance of (n**2 - 1) / 12.
    length, width = (np.sqrt(6 * (spread + sign * skew) + 1 + 1e-6) for sign in (1, -1))
    is_track: Mask = (length >= _SHORTEST_TRACK) & (length > _SLENDER * width)
    return is_track[labels]


def grounds(frames: Array, is_bad: Array, sites: Array, step: int) -> Floats:
    """Return the median of the good pixels within two of each site; NaN if there are none.

    Parameters
    ----------
    frames : array, shape (frames, H, W)
        Of any real dtype.
    is_bad : array, shape (frames, H, W)
        Not 0 at the pixels to ignore.
    sites : int array, shape (N,)
    step : int
        2 in a colour mosaic, where only the pixels of a site's own colour count.
    """
    places = np.unravel_index(sites, frames.shape)
    values, bad = (patches_in(x, places, 2 * step)[:, ::step, ::step] for x in (frames, is_bad))
    return known_medians(np.where(bad, np.nan, values.astype(float)).reshape(len(sites), 25))
