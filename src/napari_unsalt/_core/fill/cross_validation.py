"""Estimating a fill's error, by hiding good pixels in shapes and places like the bad ones."""

import numpy as np
import scipy

from ..._base.types import Array, Floats, Mask
from ..windows import RING, box_sum, ring_max, shifted
from .tuning import hide

# Unless a comment derives them, these values were tuned on the benchmark images.
_MAX_SHAPES = 400  # that are copied; bounds the time
_TRIES = 24  # places that are tried for each shape
_LARGE_SHAPE = 50  # pixels, from which a shape may be placed anywhere
_CURVATURE_WEIGHT = 10  # relative to the range; it gives the right error on simulated spots
_BINS = 12  # of activity, in which the errors are averaged
_MAX_EXTRAPOLATION = 16.0  # the largest factor by which a squared error is extrapolated
_SPARSE_SHARE = 0.02  # of the pixels, below which bad ones may count as isolated
_MAX_CLUSTERING = 0.1  # the excess of bad neighbours that still counts as random
_DENSE_SHARE = 0.4  # above this, bad pixels always count as random
_MAX_OVERLAP = 0.2  # of a copied shape with pixels that are already bad or hidden
_SEED_OFFSET = 30_000_001  # keeps these draws apart from those of `add_noise` and `hide`
_MAX_PLACES = 70_000  # that are searched; bounds the time
_MIN_BIN_SIZE = 30  # hidden pixels, in the busiest bin


def activity(filled: Floats) -> Floats:
    """Return the range of the values within two pixels of each pixel.

    `filled` is (H, W).
    """
    return ring_max(ring_max(filled)) + ring_max(ring_max(-filled))


def peaked_activity(filled: Floats) -> Floats:
    """Return the `activity` plus the curvature around each pixel, for isolated bad pixels.

    The top of a spot has the same range as its flanks, but a far larger error.
    """
    padded, sides = np.pad(filled, 2, "reflect"), [step for step in RING if 0 in step]
    near, far = (sum(shifted(padded, 2, k * y, k * x) for y, x in sides) for k in (1, 2))
    return activity(filled) + _CURVATURE_WEIGHT * np.abs(near - far) / 4


def are_lone(missing: Mask) -> bool:
    """Tell whether the bad pixels are few, and most have at most one other beside them."""
    crowds = box_sum(missing.view(np.uint8), 1)[missing]
    return bool(0 < len(crowds) < _SPARSE_SHARE * missing.size and np.median(crowds) <= 2)


def _is_scattered(missing: Mask, share: float) -> bool:
    """Tell whether the bad pixels are many, and are scattered at random."""
    density = np.count_nonzero(missing) / missing.size
    beside = box_sum(missing.view(np.uint8), 1)[missing].sum() / max(missing.sum(), 1) - 1
    is_unclumped = beside / 8 < density + _MAX_CLUSTERING * (1 - density)
    return bool((density > share / 2 and is_unclumped) or density > _DENSE_SHARE)


def _pick_separate_places(places: Array, mismatch: Floats, taken: Mask) -> Array:
    """From each row of `places`, pick the best match that is free and touches no other; else -1."""
    blocked, width, chosen = set[int](), taken.shape[1], []
    ordered = np.take_along_axis(np.where(taken.take(places), -1, places), mismatch.argsort(1), 1)
    around = [0, *(dy * width + dx for dy, dx in RING)]
    for options in ordered.tolist():
        chosen.append(place := next((p for p in options if p >= 0 and p not in blocked), -1))
        blocked.update(place + step for step in around)
    return np.array(chosen)


def holdout_mask(missing: Mask, busy: Floats, share: float, seed: int) -> Mask:
    """Choose good pixels to hide: copies of the bad pixels' shapes, in equally busy places.

    `missing` is (K, H, W), and `busy`, (H, W), is from `activity`. About `share` of plane 0 is
    hidden. The other planes are hidden where their bad pixels coincide with its own.
    """
    if not missing[0].any() or _is_scattered(missing[0], share):
        return hide(missing, share, seed)
    rng, (height, width) = np.random.default_rng(seed + _SEED_OFFSET), busy.shape
    labels, count = scipy.ndimage.label(missing[0], np.ones((3, 3)))
    boxes, hidden = scipy.ndimage.find_objects(labels), np.zeros_like(missing)
    taken = box_sum(missing[0].view(np.uint8), 1) > 0
    edge = box_sum((~missing[0]).view(np.uint8), 1) > 0
    free = np.flatnonzero(~taken.ravel()[:: (step := taken.size // _MAX_PLACES | 1)]) * step
    free = free[np.argsort(busy.take(free), kind="stable")]
    levels, budget = busy.take(free), share * busy.size
    singles = []  # there are many of them, so they are placed together
    for k in rng.integers(0, count, _MAX_SHAPES if len(free) else 0):
        if budget < 0:
            break
        if labels[boxes[k]].size == 1:
            singles.append(boxes[k][0].start * width + boxes[k][1].start)
            budget -= 1
            continue
        offsets = np.nonzero(labels[boxes[k]] == k + 1)
        rows, cols = offsets[0] + boxes[k][0].start, offsets[1] + boxes[k][1].start
        # Align its busiest pixel with several equally busy ones, and take the best match.
        anchor = int(np.argmax(busy[rows, cols]))
        rank = min(int(np.searchsorted(levels, busy[rows[anchor], cols[anchor]])), len(free) - 1)
        reach = max((len(free) - rank) // 4, _TRIES) if len(rows) < _LARGE_SHAPE else len(free)
        down, across = np.divmod(free[(rank - rng.integers(0, reach, _TRIES)) % len(free)], width)
        y = (rows + down[:, None] - rows[anchor]) % height
        x = (cols + across[:, None] - cols[anchor]) % width
        is_on_edge = edge[rows, cols]
        mismatch = np.abs(
            np.log(
                (busy[y, x][:, is_on_edge].mean(axis=1) + 1e-6)
                / (busy[rows, cols][is_on_edge].mean() + 1e-6)
            )
        )
        mismatch[taken[y, x].mean(axis=1) > _MAX_OVERLAP] = np.inf
        if np.isfinite(mismatch[best := np.argmin(mismatch)]):
            hidden[:, y[best], x[best]] = missing[:, rows, cols]
            for dy, dx in RING:
                taken[(y[best] + dy) % height, (x[best] + dx) % width] = True
            taken[y[best], x[best]], budget = True, budget - len(rows)
    if singles:
        wanted = busy.take(singles)[:, None]
        ranks = np.minimum(np.searchsorted(levels, wanted), len(free) - 1)
        steps = rng.integers(0, np.maximum((len(free) - ranks) // 4, _TRIES), (len(ranks), _TRIES))
        places = free[(ranks - steps) % len(free)]
        mismatch = np.abs(np.log((busy.take(places) + 1e-6) / (wanted + 1e-6)))
        places = _pick_separate_places(places, mismatch, taken)
        flat = hidden.reshape(len(hidden), -1)
        flat[:, places[places >= 0]] = missing.reshape(flat.shape)[:, singles][:, places >= 0]
    return hidden & ~missing[0] if hidden.any() else hide(missing, share, seed)


def matched_mean(squares: Floats, seen: Floats, wanted: Floats) -> float:
    """Return the mean of `squares`, reweighted to the activity at the bad pixels.

    `squares`, (N,), are the squared errors of hidden pixels, and `seen` is the `activity` at each.
    `wanted`, (M,), is that at the bad pixels.
    """
    if len(wanted) == 0:
        return float(squares.mean())
    # Bins of equal count, and ever smaller ones toward the top, where the error lies.
    order, count = np.argsort(seen, kind="stable"), len(seen)
    starts = np.unique(count - np.geomspace(count, min(count, _MIN_BIN_SIZE), _BINS).astype(int))
    sizes = np.diff(starts, append=count)
    means = np.add.reduceat(squares[order], starts) / sizes
    which = (np.searchsorted(seen[order][starts], wanted, "right") - 1).clip(0)
    extrapolation = np.clip(
        np.square(wanted / (seen[order[-1]] + 1e-9), dtype=float), 1, _MAX_EXTRAPOLATION
    )
    return float((means[which] * extrapolation).mean())
