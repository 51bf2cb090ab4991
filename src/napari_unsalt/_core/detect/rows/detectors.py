"""Detectors of bad lines, streaks and scars."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy

from ...._base.findings import Kind, is_final
from ...._base.types import Array, Mask
from ...raw_kernel import marked_sites
from ...scale import Scale
from .. import counts
from ..chain import NOISES, Detector, FitContext, Noise, Pixels
from ..impulses import dense_check
from ..profile.noise_model import fit_noise, steps_of
from . import lines, streaks
from .lines_kernel import may_have_lines
from .streaks_kernel import suspect_rows

# Unless a comment derives them, these values were tuned on the benchmark images.
_MAX_EDGES_REPAIRED = 0.35  # nearby edges, as a share of a streak's height, to repair it
_MAX_EDGES_DOUBTFUL = 0.45  # the same, to list it as doubtful
_IS_FINAL = is_final(np.arange(256, dtype=np.uint8))
_MIN_SIGMA_STEPS = 0.6  # the smallest noise, in units of one count
_MIN_SIDE = 8  # pixels; a smaller plane cannot hold a streak


@dataclass(frozen=True)
class Lines(Detector):
    """Bad rows and columns."""

    reads = ("sensitivity",)

    scale: Scale
    sensitivity: float

    @classmethod
    def fit(cls, sample: Pixels, context: FitContext) -> tuple[Self, Array] | None:
        if sample.has_dense_impulses:
            return None
        fitted = cls(sample.bulk_scale(context.high - context.low), context.settings.sensitivity)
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
    """Finds streaks and scars along the rows. Unless the user asks for them, only certain ones.

    It runs after the classifier, which may have marked part of a streak, and overrules it.
    """

    reads = ("sensitivity",)

    fitted_noise: Noise
    sensitivity: float
    expected: bool
    follows_classifier: bool  # whether to save time by looking only where that has marked a run

    @classmethod
    def fit(cls, sample: Pixels, context: FitContext) -> tuple[Self, Array] | None:
        is_scan = sample.mosaic is None and min(sample.values.shape) >= _MIN_SIDE
        if not is_scan or sample.impulse_share > dense_check.DENSE:
            return None
        scale = sample.bulk_scale(context.high - context.low)
        steps = steps_of(sample.on(scale))
        floor = fit_noise(sample.on(scale), steps)
        # In coarse data, a run of pixels that are one count higher is no streak.
        noise = Noise(
            scale, floor._replace(read=max(floor.read, (_MIN_SIGMA_STEPS * steps.small) ** 2))
        )
        expected = context.expected or NOISES[context.settings.noise].transients
        # Among sparse counts, the classifier takes a faint streak for photons.
        follows_classifier = (
            not expected and context.is_pieced(sample) and not counts.are_sparse(steps)
        )
        fitted = cls(noise, context.settings.sensitivity, expected, follows_classifier)
        if not context.is_pieced(sample):  # its seams would look like the ends of streaks
            fitted.apply_to_frames(sample[None])
        return fitted, np.zeros_like(sample.kinds)

    def apply(self, tile: Pixels) -> Array:
        labelled = replace(tile, kinds=tile.kinds.copy())
        self.apply_to_frames(labelled[None])
        return labelled.kinds

    def refined(self, frames: Pixels, cells: tuple[int, int]) -> Self:
        return replace(self, follows_classifier=not self.expected)

    def _suspects(self, frames: Pixels) -> Iterator[tuple[int, Mask]]:
        """Yield the frames that may have a streak, with the rows to look in."""
        (scale, floor), runs = self.fitted_noise, [slice(0, len(frames.kinds))]
        if self.follows_classifier:
            runs = [slice(k, k + 1) for k in _frames_with_runs(frames.kinds)]
        for run in runs:
            raw = frames[run].raw(scale)
            rows = suspect_rows(raw, _IS_FINAL, floor, self.sensitivity, self.expected)
            yield from (
                (run.start + int(k), rows[k]) for k in np.flatnonzero(rows.any(axis=(1, 2)))
            )

    def apply_to_frames(self, frames: Pixels) -> None:
        for k, suspects in self._suspects(frames):
            is_near = scipy.ndimage.maximum_filter1d(suspects.any(axis=0), 2 * streaks.REACH + 1)
            for (rows,) in scipy.ndimage.find_objects(scipy.ndimage.label(is_near)[0]):
                self._mark(frames[k, rows], suspects[:, rows])

    def _mark(self, strip: Pixels, suspects: Mask) -> None:
        (scale, floor), is_taken = self.fitted_noise, is_final(strip.kinds)
        plane = np.where(is_taken, np.float32(np.nan), scale.reduce(strip.values))
        found = streaks.find_streaks(plane, suspects, floor, self.sensitivity)
        for streak, edges in zip(found, streaks.edges_around(plane, found, floor), strict=True):
            box = streak.rows, streak.cols
            kinds, is_free = strip.kinds[box], ~is_taken[box]
            if self.expected or (streak.is_certain and edges < _MAX_EDGES_REPAIRED):
                kinds[is_free], strip.confidence[box] = Kind.STREAK, 0
            elif edges < _MAX_EDGES_DOUBTFUL and streak.is_long:
                kinds[is_free & (kinds != Kind.HOT.value)] = Kind.DOUBTFUL_STREAK


def _frames_with_runs(kinds: Array) -> Array:
    """Return the frames in which the classifier has marked four consecutive pixels of a row."""
    sites = marked_sites(kinds)
    sites = sites[~_IS_FINAL[kinds.take(sites)]]
    return np.unique(sites[3:][sites[3:] - sites[:-3] == 3] // kinds[0].size)
