"""The detectors, and the table of the choices of `noise`."""

import math
from dataclasses import dataclass, replace
from itertools import product
from typing import Self

import numpy as np

from .._base.findings import Kind, claim
from .._base.scale import Scale
from .._base.threads import mapper_for, parallel_map
from .._base.tiles import WIDE_TILE, Box, Tile, Window
from ..core._kernels.lines import may_have_lines
from ..core._types import Array, Floats, Mask
from ..core.detection import (
    classifier,
    clean_areas,
    clipping,
    dense_impulses,
    gate,
    impulses,
    lines,
    markers,
    mosaic,
)
from ..core.detection.windows import box_sum
from .block import HALO
from .detect import NOISES, Clues, Detector, Noise, Pixels, Search

_AMID_IMPULSES = 3
_SUSPECT = 0.2  # a posterior above this keeps a bin of the gate open
_DENSE = 0.3  # among this share of impulses, too little is left to judge hot pixels by


@dataclass(frozen=True)
class Markers(Detector):
    """Areas that hold no data. They stay as they are, and no other detector sees them."""

    values: list[float]
    unseen: list[float]  # the sample of a large plane may miss a gap, but not its extreme value

    @classmethod
    def fit(cls, sample: Pixels, clues: Clues) -> tuple[Self, Array] | None:
        found = markers.fit_markers(sample.values, sample.kinds == 0)
        ends = (clues.low, clues.high) if clues.is_pieced(sample) else ()
        unseen = [end for end in ends if markers.has_value(sample.values, end).mean() < 0.01]
        if not found + unseen:
            return None
        return cls(found, unseen), cls(found, []).apply(sample)

    def may_find(self, frames: Pixels) -> Mask:
        likely = np.zeros(len(frames.values), bool)
        for value in {*self.values, *self.unseen}:
            if value in self.values:
                likely |= markers.has_value(frames.values, value).any(axis=(1, 2))
            else:  # only an area of four by four or more could show it to be a marker
                same = markers.has_value(frames.values[:, ::4], value)
                likely |= (same[..., 1:] & same[..., :-1]).any(axis=(1, 2))
        return likely

    def apply(self, tile: Pixels) -> Array:
        kinds, usable = np.zeros(tile.values.shape, np.uint8), tile.kinds == 0
        for value in {*self.values, *self.unseen}:
            if value in self.values or markers.is_marker(tile.values, usable, value):
                kinds[markers.marker_areas(tile.values, value, thin=True)] = Kind.MARKER
        return kinds


@dataclass(frozen=True)
class Extremes(Detector):
    """The paper's rule: every pixel at the plane's lowest or highest value."""

    low: float
    high: float

    @classmethod
    def fit(cls, sample: Pixels, clues: Clues) -> tuple[Self, Array]:
        return cls(clues.low, clues.high).marking(sample)

    def apply(self, tile: Pixels) -> Array:
        low, high = np.float64(self.low), np.float64(self.high)
        return Kind.EXTREME.at((tile.values == low) | (tile.values == high))


class _ByTile(Detector):
    """A detector that works on every pixel: tiles fit the cache, and threads can share them."""

    def apply_to_frames(self, frames: Pixels) -> None:
        found = np.zeros_like(frames.kinds)
        whole = Window(found[0], (slice(0, found.shape[1]), slice(0, found.shape[2])))
        side = WIDE_TILE + HALO  # two of them span a block with its halo

        def judge(job: tuple[int, Tile]) -> None:
            frame, (outer, inner, target) = job
            tile = frames[frame][outer]
            tile = replace(tile, confidence=tile.confidence.copy())
            found[frame][target] = self.apply(tile)[inner]
            frames.confidence[frame][target] = tile.confidence[inner]

        parallel_map(judge, product(range(len(found)), whole.tiles(clean_areas.REACH, side)))
        claim(frames.kinds, found)


@dataclass(frozen=True)
class RandomValued(_ByTile):
    """Dense impulses of any value."""

    reads = ("sensitivity",)

    scale: Scale
    density: float
    step: float
    threshold: float

    @classmethod
    def fit(cls, sample: Pixels, clues: Clues) -> tuple[Self, Array] | None:
        sites = sample.quiet_sites
        density = dense_impulses.random_density(sites, clues.expected) if sites else 0
        if not sites or density < dense_impulses.LEAST_DENSITY:
            return None
        step = float(np.diff(np.unique(sites.values)).min(initial=1 / 255))
        threshold = 1 / (1 + 1.5 * clues.settings.sensitivity**2)
        return cls(sample.full_scale, density, step, threshold).marking(sample)

    def apply(self, tile: Pixels) -> Array:
        chance = dense_impulses.impulse_posterior(tile.on(self.scale), self.density, self.step)
        found = chance > self.threshold
        np.copyto(tile.confidence, chance, where=found)
        return Kind.RANDOM_VALUED.at(found)


@dataclass(frozen=True)
class SaltPepper(_ByTile):
    """Impulses at the two extremes, or within a few levels of them."""

    scale: Scale
    bands: tuple[float, float] | None
    found: tuple[clipping.Impulse, ...]

    @staticmethod
    def _collapsed(plane: Floats, bands: tuple[float, float] | None) -> Floats:
        return plane if bands is None else plane.clip(*np.array(bands, np.float32))

    @classmethod
    def fit(cls, sample: Pixels, clues: Clues) -> tuple[Self, Array] | None:
        scale, sites = sample.full_scale, sample.quiet_sites
        bands = dense_impulses.extreme_bands(sites, clues.expected) if sites else None
        found = impulses.fit_impulses(
            cls._collapsed(sample.on(scale), bands), clues.expected, mapper_for(sample.values.size)
        )
        return cls(scale, bands, found).marking(sample) if found else None

    def apply(self, tile: Pixels) -> Array:
        plane = self._collapsed(tile.on(self.scale), self.bands)
        return Kind.SALT_PEPPER.at(clipping.find_impulses(plane, self.found))


@dataclass(frozen=True)
class Lines(Detector):
    """Bad rows and columns."""

    reads = ("sensitivity",)

    scale: Scale
    sensitivity: float

    @classmethod
    def fit(cls, sample: Pixels, clues: Clues) -> tuple[Self, Array] | None:
        if sample.impulse_share > _DENSE:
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

    @classmethod
    def fit(cls, sample: Pixels, clues: Clues) -> tuple[Self, Array] | None:
        if min(sample.values.shape) < 3 or sample.impulse_share > _DENSE:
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
        return fitted, fitted._mark(sample, posteriors, np.zeros_like(sample.kinds))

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


WITH_MASK = Search((Markers,), fit_once=True)
_ALL = Markers, RandomValued, SaltPepper, Lines, HotPixels
NOISES["auto"] = Search(_ALL, expected=False, across_frames=True, fit_once=True)
NOISES["salt-pepper"] = Search((Markers, SaltPepper))
NOISES["hot-pixels"] = Search((Markers, Lines, HotPixels), across_frames=True, fit_once=True)
NOISES["extremes"] = Search((Extremes,))
NOISES["random-valued"] = Search((Markers, RandomValued, HotPixels))
NOISES["transients"] = NOISES["auto"]._replace(transients=True)
