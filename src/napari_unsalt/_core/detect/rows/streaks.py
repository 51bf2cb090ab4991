"""Streaks and scars: part of one to three rows, where a scanning instrument went wrong.

A streak differs from the rows on both sides by a step, and has no wings. It is shorter or noisier
than a bad line, and its height may vary.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy

from ...._base.types import Floats, Mask
from ...statistics import median_and_error
from ...windows import mirrored
from .. import edges, wings
from ..profile.noise_model import NoiseFloor

# Unless a comment derives them, these values were tuned on the benchmark images.
_MIN_LENGTH = 8  # pixels
_END_SIGMAS = 1.5, 3.0  # a streak ends at half its height, clipped to this range
_MAX_PIXEL_EVIDENCE = 2.5  # sigmas that one pixel may count for or against a streak
_MIN_EVIDENCE = 14.0  # the sum over a streak; about six sure pixels
_MIN_BEYOND_SHARE = 0.75  # of its pixels, that must exceed the rows on both sides
_MAX_WINGS = 0.2  # as a share of its height; a fibre of sigma 0.55 pixels has this much
_ABRUPT_END = 0.65  # the share of its height that a streak gains within two pixels of its end
_STRONG_SIGMAS = 7.0  # the height from which a short streak can be certain
_MAX_ROUNDING = 1.4  # the middle row of a scar over the outer ones; more means a ridge
_LONG_LENGTH = 40  # pixels, from which a streak may fade in and out
_ROUGHNESS_COLUMNS = 21  # in which the roughness of the scene is measured
_ROUGHNESS_ROWS = 6  # the same, on either side of the streak
_EDGE_LENGTH = 4  # pixels, of a similar edge
REACH = edges.REACH + 3  # from its top row
_MAX_SIDE_DIFFERENCE = 0.8  # between the rows on its two sides, as a share of its height
_MIN_END_JUMP = 0.45  # the same as `_ABRUPT_END`, for even a doubtful short streak
_CURVATURE_SIGMAS = 2.5  # from which the scene across a streak counts as curved
_ALONG_TO_SIGMA = 1.75  # scales the roughness along the rows to 1 for white noise
_ACROSS_TO_SIGMA = 0.5  # the same across the rows


class Streak(NamedTuple):
    """A run of pixels in some rows."""

    rows: slice
    cols: slice
    height: float
    is_certain: bool  # it clearly has no wings, and it is long or ends abruptly

    @property
    def is_long(self) -> bool:
        """Whether it is too long for a chance run of photons, or for a small object."""
        return bool(self.cols.stop - self.cols.start > _LONG_LENGTH / 2)


def _best_run(evidence: Floats) -> tuple[slice, float]:
    """Return the run of pixels with the greatest sum, and that sum."""
    sums = np.append(0, np.cumsum(evidence))
    gains = sums - np.minimum.accumulate(sums)
    stop = int(gains.argmax())
    return slice(stop - int(sums[stop::-1].argmin()), stop), float(gains[stop])


def _runs(contrasts: Floats, sigma: Floats, uncertainty: Floats) -> Iterator[slice]:
    """Yield the runs of high pixels, the strongest first.

    Where the scene's curvature adds `uncertainty` to the contrast, a pixel counts for less.
    """
    sigmas = np.nan_to_num(contrasts / sigma, nan=_END_SIGMAS[0] - 0.5)
    weights = np.nan_to_num(sigma / np.hypot(sigma, uncertainty), nan=1)
    is_taken = np.zeros(len(contrasts), bool)

    def evidence(edge: float) -> Floats:
        clipped = ((sigmas - edge) * weights).clip(-_MAX_PIXEL_EVIDENCE, _MAX_PIXEL_EVIDENCE)
        return np.where(is_taken, -1e9, clipped * weights)

    while (found := _best_run(evidence(_END_SIGMAS[0])))[1] >= _MIN_EVIDENCE:
        wide = found[0]
        run, _ = _best_run(
            evidence(float(np.clip(np.median(sigmas[wide]) / 2, *_END_SIGMAS)))[wide]
        )
        run = slice(wide.start + run.start, wide.start + run.stop) if run.stop else wide
        if run.stop - run.start >= _MIN_LENGTH:
            yield run
        is_taken[run] = True


def _streak(
    strip: Floats, contrasts: Floats, sigma: Floats, rows: slice, run: slice
) -> Streak | None:
    """Return a run of a bright strip as a streak; None if it is part of the scene."""
    height, length = float(np.nanmedian(contrasts[run])), run.stop - run.start
    # It can be told from a ridge or an edge only where it crosses a flat background.
    is_level = np.abs(strip[1, run] - strip[-2, run]) < _MAX_SIDE_DIFFERENCE * height
    part = strip[:, run][:, is_level & np.isfinite(strip[:, run]).all(axis=0)]
    if part.shape[1] < max(_MIN_LENGTH - 2, length / 4):
        return None
    is_beyond = part[2:-2].min(axis=0) > np.maximum(part[1], part[-2])
    wing, error = median_and_error(wings.beside_line(part) / height)
    rises = np.median(part[2:-2] - (part[1] + part[-2]) / 2, axis=1)
    if len(rises) == 3 and rises[1] > _MAX_ROUNDING * rises[::2].max():  # a ridge
        return None
    padded = np.nan_to_num(np.pad(contrasts, 2))
    first, last = padded[run.start : run.start + 4], padded[run.stop : run.stop + 4]
    ends = first[2:].mean() - first[:2].mean(), last[:2].mean() - last[2:].mean()
    softer, jump = sorted(end / height for end in ends)
    if (
        is_beyond.mean() < _MIN_BEYOND_SHARE
        or wing - error > _MAX_WINGS
        or jump < _MIN_END_JUMP - length / _LONG_LENGTH / 2
    ):
        return None
    # A molecule that bleaches under the scan makes a short, faint streak, which fades in or out.
    if length <= _LONG_LENGTH / 2:
        jump = softer if height > _STRONG_SIGMAS * np.median(sigma[run]) else 0
    ends_abruptly = length > _LONG_LENGTH or jump > _ABRUPT_END
    is_certain = abs(wing) + 2 * error < _MAX_WINGS and ends_abruptly
    return Streak(rows, run, height, bool(is_certain))


def find_streaks(
    plane: Floats, suspects: Mask, noise: NoiseFloor, sensitivity: float
) -> list[Streak]:
    """Return the streaks of a plane, bright and dark.

    It has about unit range. `suspects`, (3, H), says where to look: by the number of rows less one,
    and by the top row. The root of the `sensitivity` divides the sigmas that a streak must reach.
    """
    streaks = []
    for extra, top in np.argwhere(suspects).tolist():
        rows = slice(top, top + extra + 1)
        around = plane[
            mirrored(np.arange(top - _ROUGHNESS_ROWS, rows.stop + _ROUGHNESS_ROWS), len(plane))
        ]
        strip, sigma = around[_ROUGHNESS_ROWS - 2 : 2 - _ROUGHNESS_ROWS], _sigma(around, noise)
        contrasts, uncertainty = _contrasts(strip, sigma)
        for sign in (1, -1):
            weakest = (sign * contrasts).min(axis=0)
            runs = _runs(weakest, sigma / sensitivity**0.5, uncertainty)
            streaks += [_streak(sign * strip, weakest, sigma, rows, run) for run in runs]
    found = [streak for streak in streaks if streak is not None]
    # The rows beside a streak, or between two, seem to step the other way.
    is_taken, kept = np.zeros(plane.shape, bool), []
    for streak in sorted(found, key=lambda each: (each.is_certain, each.height), reverse=True):
        beside = is_taken[[streak.rows.start - 1, streak.rows.stop], streak.cols]
        if beside.any(axis=0).mean() <= 0.5:
            is_taken[streak.rows, streak.cols] = True
            kept.append(streak)
    return kept


def edges_around(plane: Floats, streaks: list[Streak], noise: NoiseFloor) -> list[float]:
    """Return the height of the edges around each streak, as a share of the streak's height.

    The streaks that are certain are left out of the scene.
    """
    scene, shares = plane.copy(), []
    for streak in streaks:
        if streak.is_certain:
            scene[streak.rows, streak.cols] = np.nan
    for rows, cols, height, _ in streaks:
        top, left = max(rows.start - edges.REACH, 0), max(cols.start - edges.REACH, 0)
        box = scene[top : rows.stop + edges.REACH, left : cols.stop + edges.REACH].copy()
        box[rows.start - top : rows.stop - top] = np.nan  # with its ends, which may fade
        found = [edges.edges_along(each, _EDGE_LENGTH, height, noise) for each in (box, box.T)]
        shares.append(float(np.sort(np.concatenate(found))[-3]))
    return shares


def _contrasts(strip: Floats, sigma: Floats) -> tuple[Floats, Floats]:
    """Return the contrast of a strip's inner rows to the scene, and its uncertainty.

    The scene is interpolated linearly between the neighbouring rows, or by a parabola where it
    clearly curves.
    """
    gap = len(strip) - 3
    steps = np.arange(1, gap)[:, None]
    line = strip[1] + steps / gap * (strip[-2] - strip[1])
    bend = np.nan_to_num(strip[1] - strip[0] + strip[-2] - strip[-1]) / (2 * gap + 2)
    bulge = bend * steps * (gap - steps) * (np.abs(bend) * (gap + 1) > _CURVATURE_SIGMAS * sigma)
    return strip[2:-2] - line - bulge, 0.5 * np.abs(bulge).max(axis=0)


def _sigma(around: Floats, noise: NoiseFloor) -> Floats:
    """Return the noise along a strip; or the roughness of the rows around, along or across."""
    sides = around[[_ROUGHNESS_ROWS - 1, -_ROUGHNESS_ROWS]]
    along = np.abs(np.nan_to_num(scipy.ndimage.correlate1d(sides, [-0.5, 1, -0.5]))).min(axis=0)
    across = [
        np.abs(np.diff(rows, 2, axis=0))
        for rows in (around[:_ROUGHNESS_ROWS], around[-_ROUGHNESS_ROWS:])
    ]
    across_smoothed = scipy.ndimage.uniform_filter1d(
        np.nan_to_num(np.vstack(across)), _ROUGHNESS_COLUMNS
    )
    # The median allows for another streak in the rows on one side.
    rough = np.maximum(
        _ALONG_TO_SIGMA * scipy.ndimage.uniform_filter1d(along, _ROUGHNESS_COLUMNS),
        _ACROSS_TO_SIGMA * np.median(across_smoothed, axis=0),
    )
    level = scipy.ndimage.uniform_filter1d(np.nan_to_num(sides.mean(axis=0)), 3)
    sigma: Floats = np.maximum(rough, noise.sigma(level))
    return sigma
