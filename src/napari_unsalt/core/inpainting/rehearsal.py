"""Hiding good pixels in shapes and places like those of the bad ones, to learn a fill's error."""

import numpy as np
from scipy import ndimage

from .._types import Array, Floats, Mask
from ..detection.windows import RING, box_sum, ring_max, shifted
from .tuning import hide

_MOST_SHAPES = 400
_TRIES, _LARGE = 24, 50  # places to try, and the pixels of a shape that is tried anywhere
_BEND = 10  # its weight against the range, by which the tops of simulated spots are rated rightly
_BINS = 12
_STEEPEST = 16.0  # the most by which a squared error is extrapolated


def activity(filled: Floats) -> Floats:
    """Return the range of the values within two pixels of each pixel.

    Parameters
    ----------
    filled : float32 array, shape (H, W)
    """
    return ring_max(ring_max(filled)) + ring_max(ring_max(-filled))


def peaked_activity(filled: Floats) -> Floats:
    """Return the `activity` plus the bend around each pixel, which matters for lone ones.

    The top of a spot has the same range as its flanks, and a far larger error.

    Parameters
    ----------
    filled : float32 array, shape (H, W)
    """
    padded, sides = np.pad(filled, 2, "reflect"), [step for step in RING if 0 in step]
    near, far = (sum(shifted(padded, 2, k * y, k * x) for y, x in sides) for k in (1, 2))
    return activity(filled) + _BEND * np.abs(near - far) / 4


def are_lone(missing: Mask) -> bool:
    """Tell whether the bad pixels are few, and most have at most one other beside them.

    Parameters
    ----------
    missing : bool array, shape (H, W)
    """
    crowds = box_sum(missing.view(np.uint8), 1)[missing]
    return bool(0 < len(crowds) < 0.02 * missing.size and np.median(crowds) <= 2)


def _is_strewn(missing: Mask, share: float) -> bool:
    """Tell whether there are many bad pixels, and they lie as chance would have them."""
    density = np.count_nonzero(missing) / missing.size
    beside = box_sum(missing.view(np.uint8), 1)[missing].sum() / max(missing.sum(), 1) - 1
    is_unclumped = beside / 8 < density + 0.1 * (1 - density)
    return bool((density > share / 2 and is_unclumped) or density > 0.4)


def _apart(places: Array, unlike: Floats, taken: Mask) -> Array:
    """Take the most alike of each row of `places` that is free and touches no other; else -1."""
    blocked, width, chosen = set[int](), taken.shape[1], []
    ordered = np.take_along_axis(np.where(taken.take(places), -1, places), unlike.argsort(1), 1)
    around = [0, *(dy * width + dx for dy, dx in RING)]
    for own in ordered.tolist():
        chosen.append(place := next((p for p in own if p >= 0 and p not in blocked), -1))
        blocked.update(place + step for step in around)
    return np.array(chosen)


def stand_ins(missing: Mask, busy: Floats, share: float, seed: int) -> Mask:
    """Copy the shapes of the bad pixels to good places that are about as busy as their own.

    Parameters
    ----------
    missing : bool array, shape (K, H, W)
        The choice is made for plane 0; the others are hidden where their bad pixels coincide.
    busy : float32 array, shape (H, W)
        From `activity`.
    share : float
        About how much of the plane to hide.
    seed : int
    """
    if not missing[0].any() or _is_strewn(missing[0], share):
        return hide(missing, share, seed)
    rng, (height, width) = np.random.default_rng(seed + 30_000_001), busy.shape
    labels, count = ndimage.label(missing[0], np.ones((3, 3)))
    boxes, hidden = ndimage.find_objects(labels), np.zeros_like(missing)
    taken = box_sum(missing[0].view(np.uint8), 1) > 0
    rim = box_sum((~missing[0]).view(np.uint8), 1) > 0
    free = np.flatnonzero(~taken.ravel()[:: (step := taken.size // 70_000 | 1)]) * step
    free = free[np.argsort(busy.take(free), kind="stable")]
    levels, left = busy.take(free), share * busy.size
    singles = []  # there are many of them, so they are placed together
    for k in rng.integers(0, count, _MOST_SHAPES if len(free) else 0):
        if left < 0:
            break
        if labels[boxes[k]].size == 1:
            singles.append(boxes[k][0].start * width + boxes[k][1].start)
            left -= 1
            continue
        own = np.nonzero(labels[boxes[k]] == k + 1)
        rows, cols = own[0] + boxes[k][0].start, own[1] + boxes[k][1].start
        # Lay its busiest pixel on some that are like it, and take the place that is most alike.
        anchor = int(np.argmax(busy[rows, cols]))
        rank = min(int(np.searchsorted(levels, busy[rows[anchor], cols[anchor]])), len(free) - 1)
        reach = max((len(free) - rank) // 4, _TRIES) if len(rows) < _LARGE else len(free)
        down, across = np.divmod(free[(rank - rng.integers(0, reach, _TRIES)) % len(free)], width)
        y = (rows + down[:, None] - rows[anchor]) % height
        x = (cols + across[:, None] - cols[anchor]) % width
        own_rim = rim[rows, cols]
        unlike = np.abs(
            np.log(
                (busy[y, x][:, own_rim].mean(axis=1) + 1e-6)
                / (busy[rows, cols][own_rim].mean() + 1e-6)
            )
        )
        unlike[taken[y, x].mean(axis=1) > 0.2] = np.inf
        if np.isfinite(unlike[best := np.argmin(unlike)]):
            hidden[:, y[best], x[best]] = missing[:, rows, cols]
            for dy, dx in RING:
                taken[(y[best] + dy) % height, (x[best] + dx) % width] = True
            taken[y[best], x[best]], left = True, left - len(rows)
    if singles:
        wanted = busy.take(singles)[:, None]
        ranks = np.minimum(np.searchsorted(levels, wanted), len(free) - 1)
        steps = rng.integers(0, np.maximum((len(free) - ranks) // 4, _TRIES), (len(ranks), _TRIES))
        places = free[(ranks - steps) % len(free)]
        unlike = np.abs(np.log((busy.take(places) + 1e-6) / (wanted + 1e-6)))
        places, flat = _apart(places, unlike, taken), hidden.reshape(len(hidden), -1)
        flat[:, places[places >= 0]] = missing.reshape(flat.shape)[:, singles][:, places >= 0]
    return hidden & ~missing[0] if hidden.any() else hide(missing, share, seed)


def matched_mean(squares: Floats, seen: Floats, wanted: Floats) -> float:
    """Return the mean that `squares` would have, were their places as busy as those `wanted`.

    Parameters
    ----------
    squares, seen : array, shape (N,)
        The squared errors of hidden pixels, and the `activity` at each.
    wanted : array, shape (M,)
        The activity at the bad pixels.
    """
    if len(wanted) == 0:
        return float(squares.mean())
    # Bins of equal count, and ever smaller ones toward the top, where the error lies.
    order, count = np.argsort(seen, kind="stable"), len(seen)
    starts = np.unique(count - np.geomspace(count, min(count, 30), _BINS).astype(int))
    sizes = np.diff(starts, append=count)
    means = np.add.reduceat(squares[order], starts) / sizes
    which = (np.searchsorted(seen[order][starts], wanted, "right") - 1).clip(0)
    beyond = np.clip(np.square(wanted / (seen[order[-1]] + 1e-9), dtype=float), 1, _STEEPEST)
    return float((means[which] * beyond).mean())
