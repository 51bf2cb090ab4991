"""The detector of hot and dead pixels, clusters and tracks."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._base.findings import Kind
from ..._base.scale import Scale
from ..._base.threads import mapper_for, parallel_map
from ..._base.tiles import Box
from ...core._kernels.raw import marked_sites
from ...core._types import Array, Mask
from ...core.detection import (
    classifier,
    dense_check,
    gate,
    mosaic,
)
from ...core.detection.raw import RawFrames
from ...core.detection.sharpness import Sensor, Verdicts
from ...core.detection.windows import box_sum
from ..detect import Clues, Detector, Noise, Pixels

_AMID_IMPULSES = 3
_SUSPECT = 0.2  # a posterior above this keeps a bin of the gate open


@dataclass(frozen=True)
class HotPixels(Detector):
    """Hot and dead pixels, clusters and tracks, by the classifier.

    Unless the user has said that there are some, it also judges as if they had: what only that
    would repair is doubtful.
    """

    reads = ("sensitivity",)

    scale: Scale
    model: classifier.Model
    threshold: float
    is_open: Mask  # for each bin of the gate
    sensor: Sensor | None = None  # how much proof its verdicts need, if they are checked

    @classmethod
    def fit(cls, sample: Pixels, clues: Clues) -> tuple[Self, Array] | None:
        if min(sample.values.shape) < 3 or sample.is_swamped:
            return None
        expectations = (True,) if clues.expected else (False, True)
        shared = (d for d in clues.channel if isinstance(d, HotPixels))
        pooled = next(
            (d for d in shared if classifier.describes(d.model, sample.on(d.scale))), None
        )
        scale = pooled.scale if pooled else sample.bulk_scale(clues.high - clues.low)
        start = pooled.model if pooled else None
        model, posteriors = classifier.fit(
            sample.on(scale), expectations, clues.cells, start, mapper_for(sample.values.size)
        )
        # The gaps that impulses leave make detail look sharper than it is.
        caution = _AMID_IMPULSES if sample.impulse_share > 0.005 else 1
        threshold = classifier.threshold(clues.settings.sensitivity / caution)
        fitted = cls(scale, model, threshold, np.ones(math.prod(gate.SHAPE), bool))
        if not clues.is_all:
            fitted = fitted._with_gate(sample, clues.cells, posteriors)
        kinds = fitted._mark(sample, posteriors, np.zeros_like(sample.kinds))
        if clues.verifies:
            fitted = replace(fitted, sensor=fitted._fit_sensor(sample, kinds == Kind.HOT.value))
            if pooled and pooled.sensor and pooled.sensor.has_hot_pixels:
                fitted = replace(fitted, sensor=pooled.sensor)
        return fitted, kinds

    def _fit_sensor(self, sample: Pixels, is_hot: Mask) -> Sensor:
        frames = self.scale.raw(sample.values[None], (is_hot | (sample.kinds != 0))[None])
        verdicts = Verdicts.of(frames, np.flatnonzero(is_hot), sample.confidence[is_hot])
        sensor = Sensor.fit(frames, verdicts, self.noise.floor)
        if is_hot.mean() < dense_check.DENSE:
            return sensor
        follows_scene = not sensor.has_hot_pixels and dense_check.is_uneven(
            is_hot, sample.kinds == 0
        )
        return sensor._replace(is_scene=follows_scene or dense_check.has_pattern(is_hot))

    def verify(self, frames: Pixels) -> None:
        if self.sensor is None:
            return
        kinds = np.ascontiguousarray(frames.kinds)
        sites = marked_sites(kinds)
        hot, doubtful = (sites[kinds.take(sites) == k.value] for k in (Kind.HOT, Kind.DOUBTFUL))
        if not len(hot) + len(doubtful):
            return
        # Doubtful pixels are a part of the scene for the hot ones, but not for each other.
        raw = self.scale.raw(frames.values, kinds)
        raw.unknown.put(doubtful, Kind.GOOD)
        unproven = self._unproven(frames, raw, hot, self.sensor)
        raw.unknown.put(doubtful, Kind.DOUBTFUL)
        if not self.sensor.has_hot_pixels:
            frames.kinds[self._unproven(frames, raw, doubtful, self.sensor)] = Kind.GOOD
        frames.kinds[unproven] = Kind.UNPROVEN

    def _unproven(
        self, frames: Pixels, raw: RawFrames, sites: Array, sensor: Sensor
    ) -> tuple[Array, ...]:
        """Return the places of those of the `sites` that the scene does not bear out."""
        shape = frames.kinds.shape
        posteriors = frames.confidence[np.unravel_index(sites, shape)]
        is_open = sensor.need_proof(sites, shape, posteriors)
        if len(sites := sites[is_open]):
            verdicts = Verdicts.of(raw, sites, posteriors[is_open])
            sites = sites[sensor.are_unproven(raw, verdicts, self.noise.floor)[verdicts.labels]]
        return np.unravel_index(sites, shape)

    def _with_gate(
        self, pixels: Pixels, cells: tuple[int, int], posteriors: list[classifier.Posterior]
    ) -> Self:
        shape = pixels.kinds.shape[-2:]
        sites, bins = classifier.screen_frames(pixels.raw(self.scale), self.model)
        places = sites // shape[1] % shape[0], sites % shape[1]
        # Every block has a border, so that of the sample is worth learning from; its seams are not.
        is_real = ~classifier.is_at_seam(places, cells, shape)
        for at, length in zip(places, shape, strict=True):
            is_real |= np.minimum(at, length - 1 - at) < 2
        is_suspect = np.zeros(pixels.kinds.size, bool)
        for posterior in posteriors:
            suspects = posterior.above(min(_SUSPECT, self.threshold / 2))
            is_suspect.reshape(-1, shape[1])[suspects] = True
        return replace(self, is_open=gate.fit_gate(bins[is_real], is_suspect[sites[is_real]]))

    def refined(self, frames: Pixels, cells: tuple[int, int]) -> Self:
        posteriors = classifier.judge_frames(frames.raw(self.scale), self.model, self.is_open)
        return self._with_gate(frames, cells, posteriors)

    @property
    def noise(self) -> Noise:
        return Noise(self.scale, self.model.profile.noise)

    def count_suspects(self, frames: Pixels) -> Array:
        sites, bins = classifier.screen_frames(frames.raw(self.scale), self.model)
        holders = sites[self.is_open[bins]] // frames.values[0].size
        return np.bincount(holders, minlength=len(frames.values))

    def apply(self, tile: Pixels) -> Array:
        judged = replace(tile, kinds=tile.kinds.copy())
        self.apply_to_frames(judged)
        return judged.kinds

    def apply_to_frames(self, frames: Pixels) -> None:
        posteriors = classifier.judge_frames(
            frames.raw(self.scale), self.model, self.is_open, frames.box, parallel_map
        )
        self._mark(frames, posteriors, frames.kinds)

    def _mark(self, pixels: Pixels, posteriors: list[classifier.Posterior], kinds: Array) -> Array:
        """Write the verdicts into `kinds`. They are only of pixels that were left to judge."""

        def places(rows: Array, cols: Array) -> tuple[Array, ...]:
            return (rows, cols) if kinds.ndim == 2 else (*np.divmod(rows, kinds.shape[-2]), cols)

        for kind, posterior in [*zip((Kind.HOT, Kind.DOUBTFUL), posteriors, strict=False)][::-1]:
            kinds[places(*posterior.above(self.threshold))] = kind
        rows, cols, chances = posteriors[0]
        pixels.confidence[places(rows, cols)] = chances
        if pixels.mosaic is not None:
            whole, colour = pixels.mosaic
            for frame in np.ndindex(kinds.shape[:-2]):
                _spare_spots(kinds[frame], whole.values[frame], colour)
        return kinds


def _spare_spots(kinds: Array, whole: Array, colour: Box) -> None:
    """Take back the verdicts in one colour of a mosaic, where the others show a real spot."""
    is_judged = (kinds == Kind.HOT.value) | (kinds == Kind.DOUBTFUL.value)
    rows, cols = np.nonzero(is_judged)
    if len(rows):
        real = np.zeros(kinds.shape, np.uint8)
        places = 2 * rows + colour[0].start, 2 * cols + colour[1].start
        real[rows, cols] = mosaic.lights_other_colours(whole, *places)
        kinds[is_judged & (box_sum(real, 1) > 0)] = Kind.GOOD  # with the flanks it was grown into
