"""Streaks and scars: where a scanning instrument went wrong for a part of one to three rows.

A streak steps away from the rows on both sides, which do not rise with it. It is shorter or
noisier than a bad line, and need not keep its height.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .._types import Floats, Mask
from .noise_model import NoiseFloor
from .windows import mirrored

_SHORTEST = 8  # pixels
_EDGE = 1.5, 3.0  # sigmas: a streak ends where it falls to half its height, but within these
_MOST_EVIDENCE = 2.5  # sigmas beyond that edge that one pixel counts for, either way
_LEAST_EVIDENCE = 14.0  # the sum over a streak: that of six sure pixels
_BEYOND_BOTH = 0.75  # the share of its pixels that must top the rows on both sides
_WINGS = 0.2  # as a share of its height; a fibre with a sigma of 0.55 pixels has as much
_CONSTANT = 0.8  # the share of equal neighbours in a line that was drawn
_ABRUPT = 0.65  # of its height, that a streak gains within two pixels of its end
_STRONG = 7.0  # sigmas
_ROUNDED = 1.4  # the middle row of a scar is no more than this times the outer ones
_LONG = 40  # pixels, from which a streak may fade in and out
_WINDOW, _ROWS = 21, 6  # the columns, and the rows on either side, that show the roughness
_AROUND = 12  # pixels from a streak, within which the scene is looked at
REACH = _AROUND + 3  # from its top row


class Streak(NamedTuple):
    """A run of pixels in some rows."""

    rows: slice
    cols: slice
    height: float
    is_plain: bool  # whether it has no wings beyond doubt, and is long or ends at once

    @property
    def is_long(self) -> bool:
        """Whether it is too long for a chance run of photons, or for a small object."""
        return bool(self.cols.stop - self.cols.start > _LONG / 2)


def _best_run(evidence: Floats) -> tuple[slice, float]:
    """Return the run of pixels with the greatest sum, and that sum."""
    sums = np.append(0, np.cumsum(evidence))
    gains = sums - np.minimum.accumulate(sums)
    stop = int(gains.argmax())
    return slice(stop - int(sums[stop::-1].argmin()), stop), float(gains[stop])


def _runs(lifts: Floats, sigma: Floats, doubt: Floats) -> Iterator[slice]:
    """Yield the runs of high pixels, the plainest first.

    Where the scene's curvature puts a lift in `doubt`, the pixel counts for less, either way.
    """
    sigmas = np.nan_to_num(lifts / sigma, nan=_EDGE[0] - 0.5)
    weights, is_taken = np.nan_to_num(sigma / np.hypot(sigma, doubt), nan=1), np.zeros(len(lifts))

    def evidence(edge: float) -> Floats:
        clipped = ((sigmas - edge) * weights).clip(-_MOST_EVIDENCE, _MOST_EVIDENCE)
        return np.where(is_taken, -1e9, clipped * weights)

    while (found := _best_run(evidence(_EDGE[0])))[1] >= _LEAST_EVIDENCE:
        wide = found[0]
        run, _ = _best_run(evidence(float(np.clip(np.median(sigmas[wide]) / 2, *_EDGE)))[wide])
        run = slice(wide.start + run.start, wide.start + run.stop) if run.stop else wide
        if run.stop - run.start >= _SHORTEST:
            yield run
        is_taken[run] = True


def _streak(strip: Floats, lifts: Floats, sigma: Floats, rows: slice, run: slice) -> Streak | None:
    """Return the streak that a run of a bright strip is, if it is one."""
    height, length = float(np.nanmedian(lifts[run])), run.stop - run.start
    # Only where it crosses level ground can it be told from a ridge or an edge.
    is_level = np.abs(strip[1, run] - strip[-2, run]) < 0.8 * height
    part = strip[:, run][:, is_level & np.isfinite(strip[:, run]).all(axis=0)]
    if part.shape[1] < max(_SHORTEST - 2, length / 4):
        return None
    if np.mean(np.diff(part[2]) == 0) > _CONSTANT:  # a scale bar, or a rule on paper
        return None
    is_beyond = part[2:-2].min(axis=0) > np.maximum(part[1], part[-2])
    wings = (part[1] - part[0] + part[-2] - part[-1]) / (2 * height)
    wing = float(np.median(wings))
    error = 1.86 * float(np.median(np.abs(wings - wing))) / len(wings) ** 0.5
    rises = np.median(part[2:-2] - (part[1] + part[-2]) / 2, axis=1)
    if len(rises) == 3 and rises[1] > _ROUNDED * rises[::2].max():  # a ridge
        return None
    padded = np.nan_to_num(np.pad(lifts, 2))
    first, last = padded[run.start : run.start + 4], padded[run.stop : run.stop + 4]
    ends = first[2:].mean() - first[:2].mean(), last[:2].mean() - last[2:].mean()
    softer, jump = sorted(end / height for end in ends)
    if is_beyond.mean() < _BEYOND_BOTH or wing - error > _WINGS or jump < 0.45 - length / _LONG / 2:
        return None
    # A molecule that bleaches under the scan makes a short, faint streak, which fades in or out.
    if length <= _LONG / 2:
        jump = softer if height > _STRONG * np.median(sigma[run]) else 0
    is_cut = length > _LONG or jump > _ABRUPT
    is_plain = abs(wing) + 2 * error < _WINGS and is_cut
    return Streak(rows, run, height, bool(is_plain))


def find_streaks(
    plane: Floats, suspects: Mask, noise: NoiseFloor, sensitivity: float
) -> list[Streak]:
    """Return the streaks of a plane, bright and dark.

    Parameters
    ----------
    plane : float32 array, shape (H, W)
        Of about unit range, with NaN at pixels to ignore.
    suspects : bool array, shape (3, H)
        Where to look: by the number of rows less one, and by the top row.
    noise : NoiseFloor
        In the units of the plane.
    sensitivity : float
        Its square root divides the sigmas that a streak must reach.
    """
    streaks = []
    for extra, top in np.argwhere(suspects).tolist():
        rows = slice(top, top + extra + 1)
        around = plane[mirrored(np.arange(top - _ROWS, rows.stop + _ROWS), len(plane))]
        strip, sigma = around[_ROWS - 2 : 2 - _ROWS], _sigma(around, noise)
        lifts, doubt = _lifts(strip, sigma)
        for sign in (1, -1):
            least = (sign * lifts).min(axis=0)
            runs = _runs(least, sigma / sensitivity**0.5, doubt)
            streaks += [_streak(sign * strip, least, sigma, rows, run) for run in runs]
    found = [streak for streak in streaks if streak is not None]
    # The rows beside a streak, or between two, seem to step the other way.
    is_taken, kept = np.zeros(plane.shape, bool), []
    for streak in sorted(found, key=lambda each: (each.is_plain, each.height), reverse=True):
        beside = is_taken[[streak.rows.start - 1, streak.rows.stop], streak.cols]
        if beside.any(axis=0).mean() <= 0.5:
            is_taken[streak.rows, streak.cols] = True
            kept.append(streak)
    return kept


def edges_around(plane: Floats, streaks: list[Streak], noise: NoiseFloor) -> list[float]:
    """Return how far the edges around each streak top the noise, as a share of its height.

    Parameters
    ----------
    plane : float32 array, shape (H, W)
        With NaN at pixels to ignore.
    streaks : list of Streak
        Of that plane. The plain ones are not taken for a part of the scene.
    noise : NoiseFloor
    """
    scene, shares = plane.copy(), []
    for streak in streaks:
        if streak.is_plain:
            scene[streak.rows, streak.cols] = np.nan
    for rows, cols, height, _ in streaks:
        top, left = max(rows.start - _AROUND, 0), max(cols.start - _AROUND, 0)
        box = scene[top : rows.stop + _AROUND, left : cols.stop + _AROUND].copy()
        box[rows.start - top : rows.stop - top] = np.nan  # with its ends, which may fade
        edges = np.concatenate([_edges(x, noise).ravel() for x in (box, box.T)])
        shares.append(float(np.sort(np.nan_to_num(edges))[-3]) / height)
    return shares


def _edges(box: Floats, noise: NoiseFloor) -> Floats:
    """Return the steps between rows that last for four pixels, less two sigmas of their noise."""
    means = (box[:, 3:] + box[:, 2:-1] + box[:, 1:-2] + box[:, :-3]) / 4
    return np.abs(np.diff(means, axis=0)) - 2**0.5 * noise.sigma((means[1:] + means[:-1]) / 2)


def _lifts(strip: Floats, sigma: Floats) -> tuple[Floats, Floats]:
    """Return how far the inner rows of a strip lie above the scene, and the doubt about that.

    The scene is the line between the rows beside, or a parabola where it plainly bends.
    """
    gap = len(strip) - 3
    steps = np.arange(1, gap)[:, None]
    line = strip[1] + steps / gap * (strip[-2] - strip[1])
    bend = np.nan_to_num(strip[1] - strip[0] + strip[-2] - strip[-1]) / (2 * gap + 2)
    bulge = bend * steps * (gap - steps) * (np.abs(bend) * (gap + 1) > 2.5 * sigma)
    return strip[2:-2] - line - bulge, 0.5 * np.abs(bulge).max(axis=0)


def _sigma(around: Floats, noise: NoiseFloor) -> Floats:
    """Return the noise along a strip; or the roughness of the rows around, along or across."""
    sides = around[[_ROWS - 1, -_ROWS]]
    along = np.abs(np.nan_to_num(ndimage.correlate1d(sides, [-0.5, 1, -0.5]))).min(axis=0)
    across = [np.abs(np.diff(rows, 2, axis=0)) for rows in (around[:_ROWS], around[-_ROWS:])]
    across_smoothed = ndimage.uniform_filter1d(np.nan_to_num(np.vstack(across)), _WINDOW)
    # Both are 1 for white noise. Another streak may lie in the rows on one side.
    rough = np.maximum(
        1.75 * ndimage.uniform_filter1d(along, _WINDOW), 0.5 * np.median(across_smoothed, axis=0)
    )
    level = ndimage.uniform_filter1d(np.nan_to_num(sides.mean(axis=0)), 3)
    sigma: Floats = np.maximum(rough, noise.sigma(level))
    return sigma
