"""Detectors of bad lines, streaks and scars."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import ndimage

from ..._base.findings import Kind, is_settled
from ..._base.scale import Scale
from ...core._kernels.lines import may_have_lines
from ...core._kernels.raw import marked_sites
from ...core._kernels.streaks import suspect_rows
from ...core._types import Array, Mask
from ...core.detection import (
    dense_check,
    lines,
    streaks,
)
from ...core.detection.noise_model import fit_noise, steps_of
from ..detect import NOISES, Clues, Detector, Noise, Pixels

# The highest edges that the scene may have around a streak, as shares of its height.
_PROVEN_STREAK, _LIKELY_STREAK = 0.35, 0.45
_SPARSE = 0.7  # the share of neighbours that differ, at about one count a pixel
_IS_SETTLED = is_settled(np.arange(256, dtype=np.uint8))


@dataclass(frozen=True)
class Lines(Detector):
    """Bad rows and columns."""

    reads = ("sensitivity",)

    scale: Scale
    sensitivity: float

    @classmethod
    def fit(cls, sample: Pixels, clues: Clues) -> tuple[Self, Array] | None:
        if sample.is_swamped:
            return None
        fitted = cls(sample.bulk_scale(clues.high - clues.low), clues.settings.sensitivity)
        if fitted.may_find(sample).any():
            return fitted.marking(sample)
        return fitted, np.zeros_like(sample.kinds)

    def may_find(self, frames: Pixels) -> Mask:
        raw = frames.raw(self.scale)
        return may_have_lines(raw.values, raw.unknown, self.sensitivity)

    def apply(self, tile: Pixels) -> Array:
        return Kind.LINE.at(lines.find_lines(tile.on(self.scale), self.sensitivity))


@dataclass(frozen=True)
class Streaks(Detector):
    """Streaks and scars along the rows. Unless the user expects them, they must be plain.

    It comes after the classifier, which may have taken a part of one, and overrules that.
    """

    reads = ("sensitivity",)

    own_noise: Noise
    sensitivity: float
    expected: bool
    follows_classifier: bool  # whether to save time, and look only where that has taken a run

    @classmethod
    def fit(cls, sample: Pixels, clues: Clues) -> tuple[Self, Array] | None:
        is_scan = sample.mosaic is None and min(sample.values.shape) >= 8
        if not is_scan or sample.impulse_share > dense_check.DENSE:
            return None
        scale = sample.bulk_scale(clues.high - clues.low)
        steps = steps_of(sample.on(scale))
        floor = fit_noise(sample.on(scale), steps)
        # In coarse data, a run of pixels that are one count higher is no streak.
        noise = Noise(scale, floor._replace(read=max(floor.read, (0.6 * steps.small) ** 2)))
        expected = clues.expected or NOISES[clues.settings.noise].transients
        # Among sparse counts, the classifier takes a faint streak for photons.
        follows_classifier = not expected and clues.is_pieced(sample) and steps.share > _SPARSE
        fitted = cls(noise, clues.settings.sensitivity, expected, follows_classifier)
        if not clues.is_pieced(sample):  # its seams would look like the ends of streaks
            fitted.apply_to_frames(sample[None])
        return fitted, np.zeros_like(sample.kinds)

    def apply(self, tile: Pixels) -> Array:
        judged = replace(tile, kinds=tile.kinds.copy())
        self.apply_to_frames(judged[None])
        return judged.kinds

    def refined(self, frames: Pixels, cells: tuple[int, int]) -> Self:
        return replace(self, follows_classifier=not self.expected)

    def _suspects(self, frames: Pixels) -> Iterator[tuple[int, Mask]]:
        """Yield the frames that may have a streak, with the rows to look in."""
        (scale, floor), runs = self.own_noise, [slice(0, len(frames.kinds))]
        if self.follows_classifier:
            runs = [slice(k, k + 1) for k in _frames_with_runs(frames.kinds)]
        for run in runs:
            raw = frames[run].raw(scale)
            rows = suspect_rows(raw, _IS_SETTLED, floor, self.sensitivity, self.expected)
            yield from (
                (run.start + int(k), rows[k]) for k in np.flatnonzero(rows.any(axis=(1, 2)))
            )

    def apply_to_frames(self, frames: Pixels) -> None:
        for k, suspects in self._suspects(frames):
            is_near = ndimage.maximum_filter1d(suspects.any(axis=0), 2 * streaks.REACH + 1)
            for (rows,) in ndimage.find_objects(ndimage.label(is_near)[0]):
                self._mark(frames[k, rows], suspects[:, rows])

    def _mark(self, strip: Pixels, suspects: Mask) -> None:
        (scale, floor), is_taken = self.own_noise, is_settled(strip.kinds)
        plane = np.where(is_taken, np.float32(np.nan), scale.reduce(strip.values))
        found = streaks.find_streaks(plane, suspects, floor, self.sensitivity)
        for streak, edges in zip(found, streaks.edges_around(plane, found, floor), strict=True):
            box = streak.rows, streak.cols
            kinds, is_free = strip.kinds[box], ~is_taken[box]
            if self.expected or (streak.is_plain and edges < _PROVEN_STREAK):
                kinds[is_free], strip.confidence[box] = Kind.STREAK, 0
            elif edges < _LIKELY_STREAK and streak.is_long:
                kinds[is_free & (kinds != Kind.HOT.value)] = Kind.DOUBTFUL_STREAK


def _frames_with_runs(kinds: Array) -> Array:
    """Return the frames in which the classifier has taken four pixels running in a row."""
    sites = marked_sites(kinds)
    sites = sites[~_IS_SETTLED[kinds.take(sites)]]
    return np.unique(sites[3:][sites[3:] - sites[:-3] == 3] // kinds[0].size)
