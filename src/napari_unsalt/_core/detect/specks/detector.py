"""The detector of hot and dead pixels, clusters and tracks."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...._base.findings import Kind
from ...._base.threads import mapper_for, parallel_map
from ...._base.tiles import Box
from ...._base.types import Array, Mask
from ...scale import Scale
from ...windows import box_sum
from ..chain import Detector, FitContext, Noise, Pixels
from ..profile import mosaic
from . import classifier, gate
from .sensor_profile import SensorProfile

# Unless a comment derives them, these values were tuned on the benchmark images.
_CAUTION_AMID_IMPULSES = 3  # divides the sensitivity where there are dense impulses
_SUSPECT_POSTERIOR = 0.2  # a candidate above this keeps its bin of the gate open
_DENSE_IMPULSES = 0.005  # the share of impulses from which that applies


@dataclass(frozen=True)
class HotPixels(Detector):
    """Proposes hot and dead pixels, clusters and tracks, with the classifier.

    Unless the user has asked for hot pixels, it classifies twice: without and with that assumption.
    What only the second pass would repair is doubtful.
    """

    reads = ("sensitivity",)

    scale: Scale
    model: classifier.Model
    threshold: float
    is_open: Mask  # for each bin of the gate
    sensor: SensorProfile | None = None  # None if the user has said that there are hot pixels

    @classmethod
    def fit(cls, sample: Pixels, context: FitContext) -> tuple[Self, Array] | None:
        if min(sample.values.shape) < 3 or sample.has_dense_impulses:
            return None
        expectations = (True,) if context.expected else (False, True)
        shared = (d for d in context.channel if isinstance(d, HotPixels))
        pooled = next(
            (d for d in shared if classifier.has_same_noise(d.model, sample.on(d.scale))), None
        )
        scale = pooled.scale if pooled else sample.bulk_scale(context.high - context.low)
        start = pooled.model if pooled else None
        model, posteriors = classifier.fit(
            sample.on(scale), expectations, context.cells, start, mapper_for(sample.values.size)
        )
        # The gaps that impulses leave make detail look sharper than it is.
        caution = _CAUTION_AMID_IMPULSES if sample.impulse_share > _DENSE_IMPULSES else 1
        threshold = classifier.threshold(context.settings.sensitivity / caution)
        fitted = cls(scale, model, threshold, np.ones(math.prod(gate.SHAPE), bool))
        if not context.is_whole_input:
            fitted = fitted._with_gate(sample, context.cells, posteriors)
        kinds = fitted._mark(sample, posteriors, np.zeros_like(sample.kinds))
        if context.verifies:
            sensor = fitted._fit_sensor(sample, kinds, pooled)
            fitted = replace(fitted, sensor=sensor)
        return fitted, kinds

    def _fit_sensor(
        self, sample: Pixels, kinds: Array, pooled: "HotPixels | None"
    ) -> SensorProfile:
        is_hot = kinds == Kind.HOT.value
        is_hidden = is_hot | (sample.kinds != 0)
        frames = self.scale.raw(sample.values[None], is_hidden[None])
        own = SensorProfile.fit(frames, sample.on(self.scale), is_hot, self.noise)
        if pooled and pooled.sensor and pooled.sensor.hot_pixels >= max(own.hot_pixels, 0.5):
            return pooled.sensor  # the other frames have shown the sensor better
        return own

    def _with_gate(
        self, pixels: Pixels, cells: tuple[int, int], posteriors: list[classifier.Posterior]
    ) -> Self:
        shape = pixels.kinds.shape[-2:]
        sites, bins = classifier.screen_frames(pixels.raw(self.scale), self.model)
        places = sites // shape[1] % shape[0], sites % shape[1]
        # Learn from the sample's border, since every block has one too, but not from its seams.
        is_real = ~classifier.is_at_seam(places, cells, shape)
        for at, length in zip(places, shape, strict=True):
            is_real |= np.minimum(at, length - 1 - at) < 2
        is_suspect = np.zeros(pixels.kinds.size, bool)
        for posterior in posteriors:
            suspects = posterior.above(min(_SUSPECT_POSTERIOR, self.threshold / 2))
            is_suspect.reshape(-1, shape[1])[suspects] = True
        return replace(self, is_open=gate.fit_gate(bins[is_real], is_suspect[sites[is_real]]))

    def refined(self, frames: Pixels, cells: tuple[int, int]) -> Self:
        posteriors = classifier.posteriors_of_frames(
            frames.raw(self.scale), self.model, self.is_open, mapper=parallel_map
        )
        return self._with_gate(frames, cells, posteriors)

    @property
    def noise(self) -> Noise:
        return Noise(self.scale, self.model.profile.noise)

    def count_suspects(self, frames: Pixels) -> Array:
        sites, bins = classifier.screen_frames(frames.raw(self.scale), self.model)
        site_frames = sites[self.is_open[bins]] // frames.values[0].size
        return np.bincount(site_frames, minlength=len(frames.values))

    def apply(self, tile: Pixels) -> Array:
        labelled = replace(tile, kinds=tile.kinds.copy())
        self.apply_to_frames(labelled)
        return labelled.kinds

    def apply_to_frames(self, frames: Pixels) -> None:
        posteriors = classifier.posteriors_of_frames(
            frames.raw(self.scale), self.model, self.is_open, frames.box, parallel_map
        )
        self._mark(frames, posteriors, frames.kinds)

    def _mark(self, pixels: Pixels, posteriors: list[classifier.Posterior], kinds: Array) -> Array:
        """Write the detections into `kinds`. They include only pixels that were still good."""

        def places(rows: Array, cols: Array) -> tuple[Array, ...]:
            return (rows, cols) if kinds.ndim == 2 else (*np.divmod(rows, kinds.shape[-2]), cols)

        if len(posteriors) > 1:
            kinds[places(*posteriors[1].above(self.threshold))] = Kind.DOUBTFUL
        kinds[places(*posteriors[0].above(self.threshold))] = Kind.HOT
        rows, cols, chances = posteriors[0]
        pixels.confidence[places(rows, cols)] = chances
        if pixels.mosaic is not None:
            whole, colour = pixels.mosaic
            for frame in np.ndindex(kinds.shape[:-2]):
                _spare_spots(kinds[frame], whole.values[frame], colour)
        return kinds


def _spare_spots(kinds: Array, whole: Array, colour: Box) -> None:
    """Unmark detections in one colour of a mosaic, where the other colours show a real spot."""
    is_detected = (kinds == Kind.HOT.value) | (kinds == Kind.DOUBTFUL.value)
    rows, cols = np.nonzero(is_detected)
    if len(rows):
        real = np.zeros(kinds.shape, np.uint8)
        places = 2 * rows + colour[0].start, 2 * cols + colour[1].start
        real[rows, cols] = mosaic.lights_other_colours(whole, *places)
        kinds[is_detected & (box_sum(real, 1) > 0)] = Kind.GOOD  # with its neighbours
