"""The detectors, and the table of the choices of `noise`."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._base.findings import Kind
from .._base.scale import Scale
from ..core._types import Array, Floats
from ..core.detection import (
    classifier,
    clean_areas,
    clipping,
    dense_impulses,
    impulses,
    lines,
    markers,
    mosaic,
)
from ..core.detection.windows import box_sum
from .detect import NOISES, Clues, Detector, Pixels, Search

_AMID_IMPULSES = 3
_DENSE = 0.3  # among this share of impulses, too little is left to judge hot pixels by


@dataclass(frozen=True)
class Markers(Detector):
    """Areas that hold no data. They stay as they are, and no other detector sees them."""

    reach = markers.REACH

    values: list[float]
    unseen: list[float]  # the sample of a large plane may miss a gap, but not its extreme value

    @classmethod
    def fit(cls, sample: Pixels, clues: Clues) -> tuple[Self, Array] | None:
        found = markers.fit_markers(sample.values, sample.kinds == 0)
        ends = (clues.low, clues.high) if clues.is_pieced(sample) else ()
        unseen = [end for end in ends if np.mean(sample.values == np.float64(end)) < 0.01]
        if not found + unseen:
            return None
        return cls(found, unseen), cls(found, []).apply(sample)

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


@dataclass(frozen=True)
class RandomValued(Detector):
    """Dense impulses of any value."""

    reach, reads = dense_impulses.REACH, ("sensitivity",)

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
class SaltPepper(Detector):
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
        found = impulses.fit_impulses(cls._collapsed(sample.on(scale), bands), clues.expected)
        return cls(scale, bands, found).marking(sample) if found else None

    @property
    def reach(self) -> int:  # type: ignore[override]
        return clean_areas.REACH if self.found[0].patchy else clipping.REACH

    def apply(self, tile: Pixels) -> Array:
        plane = self._collapsed(tile.on(self.scale), self.bands)
        return Kind.SALT_PEPPER.at(clipping.find_impulses(plane, self.found))


@dataclass(frozen=True)
class Lines(Detector):
    """Bad rows and columns."""

    reach, reads = lines.REACH, ("sensitivity",)

    scale: Scale
    sensitivity: float

    @classmethod
    def fit(cls, sample: Pixels, clues: Clues) -> tuple[Self, Array] | None:
        if sample.impulse_share > _DENSE:
            return None
        return cls(sample.bulk_scale(clues.high - clues.low), clues.settings.sensitivity).marking(
            sample
        )

    def apply(self, tile: Pixels) -> Array:
        return Kind.LINE.at(lines.find_lines(tile.on(self.scale), self.sensitivity))


@dataclass(frozen=True)
class HotPixels(Detector):
    """Hot and dead pixels, clusters and tracks, by the classifier.

    Unless the user has said that there are some, it also judges as if they had: what only that
    would repair is doubtful.
    """

    reach, reads = classifier.REACH, ("sensitivity",)

    scale: Scale
    model: classifier.Model
    threshold: float
    is_shared: bool = False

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
        model, posteriors = classifier.fit(
            sample.on(scale), expectations, clues.cells, pooled.model if pooled else None
        )
        # The gaps that impulses leave make detail look sharper than it is.
        caution = _AMID_IMPULSES if sample.impulse_share > 0.005 else 1
        threshold = classifier.threshold(clues.settings.sensitivity / caution)
        fitted = cls(scale, model, threshold, bool(pooled))
        return fitted, fitted._kinds(sample, posteriors)

    def apply(self, tile: Pixels) -> Array:
        return self._kinds(tile, classifier.judge(tile.on(self.scale), self.model))

    def _kinds(self, pixels: Pixels, posteriors: list[classifier.Posterior]) -> Array:
        kinds = np.zeros(pixels.values.shape, np.uint8)
        for kind, posterior in [*zip((Kind.HOT, Kind.DOUBTFUL), posteriors, strict=False)][::-1]:
            kinds[posterior.above(self.threshold)] = kind
            pixels.confidence[posterior.above(self.threshold)] = np.finfo(np.float32).tiny
        pixels.confidence[posteriors[0].rows, posteriors[0].cols] = posteriors[0].chances
        if pixels.mosaic is not None:
            (whole, colour), (rows, cols) = pixels.mosaic, np.nonzero(kinds)
            places = 2 * rows + colour[0].start, 2 * cols + colour[1].start
            real = np.zeros(kinds.shape, np.uint8)
            real[rows, cols] = mosaic.lights_other_colours(whole.values, *places)
            kinds *= box_sum(real, 1) == 0  # with the flanks that it was grown into
        return kinds


WITH_MASK = Search((Markers,))
_ALL = Markers, RandomValued, SaltPepper, Lines, HotPixels
NOISES["auto"] = Search(_ALL, expected=False, across_frames=True)
NOISES["salt-pepper"] = Search((Markers, SaltPepper))
NOISES["hot-pixels"] = Search((Markers, Lines, HotPixels), across_frames=True)
NOISES["extremes"] = Search((Extremes,))
NOISES["random-valued"] = Search((Markers, RandomValued, HotPixels))
NOISES["transients"] = NOISES["auto"]._replace(transients=True)
