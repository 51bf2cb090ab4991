"""Detectors of bad lines, streaks and scars."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._base.findings import Kind, is_settled
from ..._base.scale import Scale
from ...core._kernels.lines import may_have_lines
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
        fitted = cls(noise, clues.settings.sensitivity, expected)
        if not clues.is_pieced(sample):  # its seams would look like the ends of streaks
            fitted.apply_to_frames(sample[None])
        return fitted, np.zeros_like(sample.kinds)

    def apply(self, tile: Pixels) -> Array:
        judged = replace(tile, kinds=tile.kinds.copy())
        self.apply_to_frames(judged[None])
        return judged.kinds

    def apply_to_frames(self, frames: Pixels) -> None:
        (scale, floor), is_taken = self.own_noise, is_settled(frames.kinds)
        suspects = suspect_rows(scale.raw(frames.values, is_taken), floor, self.sensitivity)
        for k in np.flatnonzero(suspects.any(axis=(1, 2))):
            plane = np.where(is_taken[k], np.float32(np.nan), scale.reduce(frames.values[k]))
            found = streaks.find_streaks(plane, suspects[k], floor, self.sensitivity)
            for streak, edges in zip(found, streaks.edges_around(plane, found, floor), strict=True):
                box = k, streak.rows, streak.cols
                if self.expected or (streak.is_plain and edges < _PROVEN_STREAK):
                    frames.kinds[box][~is_taken[box]], frames.confidence[box] = Kind.STREAK, 0
                elif edges < _LIKELY_STREAK and streak.is_long:
                    is_left = ~is_taken[box] & (frames.kinds[box] != Kind.HOT.value)
                    frames.kinds[box][is_left] = Kind.DOUBTFUL_STREAK
