"""Recognising the scale bars and grids that software has drawn into an image."""

import numpy as np

from ...._base.types import Array, Mask
from ..groups import group_labels

_MIN_BAR = 12  # pixels of one exact value; a saturated hit is shorter
_MIN_BLANK = 48  # pixels of one value beside such a line; sparse counts have fewer zeros in a row
_MIN_SPAN = 0.9  # the share of a row that a line of a grid covers
_MAX_WIDTH = 4  # pixels, of such a line
_MIN_RULE = 8  # pixels; a line in a data bar is longer
_RULE_TOLERANCE = 0.15  # of its contrast, by which that may vary after CLAHE
_MIN_FLAT_SHARE = 0.6  # of the pairs of pixels beside a line, that are equal


def on_drawn_lines(frames: Array, sites: Array) -> Mask:
    """Tell which sorted `sites` lie on a line of one exact value that no sensor would make.

    Such a line has both its ends inside the frame, lies on a blank ground, or belongs to a grid.
    """
    is_drawn = np.zeros(len(sites), bool)
    frame, rows, cols = np.unravel_index(sites, frames.shape)
    for view, lines, places in ((frames, rows, cols), (frames.swapaxes(1, 2), cols, rows)):
        chosen = np.flatnonzero(_may_be_in_run(view, frame, lines, places))
        if not len(chosen):
            continue
        starts, stops = _runs_at(view, frame[chosen], lines[chosen], places[chosen])
        length = view.shape[2]
        is_drawn[chosen] |= (stops - starts >= _MIN_BAR) & (starts > 0) & (stops < length)
        for side in (-_MAX_WIDTH, _MAX_WIDTH):
            beside = (lines[chosen] + side).clip(0, view.shape[1] - 1)
            first, last = _runs_at(view, frame[chosen], beside, places[chosen])
            is_blank = (last - first >= _MIN_BLANK) & (beside == lines[chosen] + side)
            is_drawn[chosen] |= is_blank & (stops - starts >= _MIN_BAR)
        whole = chosen[stops - starts >= _MIN_SPAN * length]
        values = frames.take(sites[whole])
        for k in np.unique(frame[whole]):
            for value in np.unique(values[frame[whole] == k]):
                if _is_grid(frames[k], value):
                    is_drawn[whole[(frame[whole] == k) & (values == value)]] = True
    if not is_drawn.any():
        return is_drawn
    # A bad line may be stuck or clipped for a part of its length.
    groups = group_labels(sites, frames.shape)
    is_mostly_drawn: Mask = 2 * np.bincount(groups, is_drawn) > np.bincount(groups)
    return is_mostly_drawn[groups]


def on_rules(frames: Array, sites: Array) -> Mask:
    """Tell which `sites` lie on a straight line with no noise beside it, as in a data bar.

    A ground of zeros does not count, since counting detectors give that too.
    """
    is_ruled = np.zeros(len(sites), bool)
    frame, rows, cols = np.unravel_index(sites, frames.shape)
    for view, lines, places in ((frames, rows, cols), (frames.swapaxes(1, 2), cols, rows)):
        _, height, width = view.shape
        sides = (lines + np.array([[-_MAX_WIDTH], [_MAX_WIDTH]])).clip(0, height - 1)
        grounds = view[frame, sides, places]
        is_even = grounds == view[frame, sides, np.abs(places - 1) % width]
        chosen = np.flatnonzero((is_even & (grounds != 0)).any(axis=0))
        wanted = places[chosen] + np.arange(-_MIN_RULE, _MIN_RULE + 1)[:, None]
        along = wanted.clip(0, width - 1)
        beside = view[frame[chosen], sides[:, None, chosen], along]
        is_flat = (beside[:, 1:] == beside[:, :-1]).mean(axis=(0, 1)) > _MIN_FLAT_SHARE
        with np.errstate(all="ignore"):
            heights = view[frame[chosen], lines[chosen], along] - beside[0].astype(float)
            is_alike = np.abs(heights / heights[_MIN_RULE] - 1) < _RULE_TOLERANCE
        is_ruled[chosen] |= is_flat & ((is_alike & (along == wanted)).sum(axis=0) > _MIN_RULE)
    return is_ruled


def _may_be_in_run(frames: Array, frame: Array, rows: Array, cols: Array) -> Mask:
    """Tell quickly where the three pixels to the left, or to the right, have the same value."""
    steps = np.array([[-3, -2, -1], [1, 2, 3]])[..., None]
    beside = frames[frame, rows, (cols + steps) % frames.shape[2]]
    result: Mask = (beside == frames[frame, rows, cols]).all(axis=1).any(axis=0)
    return result


def _runs_at(frames: Array, frame: Array, rows: Array, cols: Array) -> tuple[Array, Array]:
    """Return where the run of equal values around each pixel starts and stops, in its row."""
    _, height, width = frames.shape
    numbers, which = np.unique(frame * height + rows, return_inverse=True)
    lines = frames[numbers // height, numbers % height]
    is_start = np.ones(lines.shape, bool)
    is_start[:, 1:] = lines[:, 1:] != lines[:, :-1]
    starts = np.append(np.flatnonzero(is_start), lines.size)
    after = starts.searchsorted(which * width + cols, "right")
    return starts[after - 1] - which * width, starts[after] - which * width


def _thin_lines(is_value: Mask) -> Array:
    """Return the first row of each thin line of marks that runs across a plane."""
    is_line = is_value.mean(axis=1) >= _MIN_SPAN
    edges = np.flatnonzero(np.diff(is_line, prepend=False, append=False))
    starts, stops = edges[::2], edges[1::2]
    return starts[stops - starts <= _MAX_WIDTH]


def _is_grid(frame: Array, value: np.generic) -> bool:
    """Tell whether lines of a `value` are evenly spaced, or are bright and run both ways."""
    rows, cols = _thin_lines(frame == value), _thin_lines(value == frame.T)
    if any(len(lines) >= 3 and np.ptp(np.diff(lines)) <= 1 for lines in (rows, cols)):
        return True
    is_bright = np.mean(frame > value) < np.mean(frame < value)
    return min(len(rows), len(cols)) >= (1 if is_bright else 2)
