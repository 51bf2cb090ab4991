"""Detectors of dense impulses."""

from dataclasses import dataclass, replace
from itertools import product
from typing import Self

import numpy as np

from ...._base.findings import Kind, merge_labels
from ...._base.threads import mapper_for, parallel_map
from ...._base.tiles import WIDE_TILE, Tile, Window
from ...._base.types import Array, Floats
from ...block import HALO
from ...scale import FULL_SCALES, Scale
from ..chain import Detector, FitContext, Pixels
from . import clean_areas, clipping, dense_check, dense_impulses, salt_pepper

_MAX_STEP = 1 / 255  # the grey levels of a plane count as no coarser than 8 bits
_MISS_COST = 1.5  # tuned: the cost of leaving an impulse, over that of refilling a good pixel


@dataclass(frozen=True)
class Extremes(Detector):
    """The paper's rule: every pixel at the plane's lowest or highest value."""

    low: float
    high: float

    @classmethod
    def fit(cls, sample: Pixels, context: FitContext) -> tuple[Self, Array]:
        return cls(context.low, context.high).marking(sample)

    def apply(self, tile: Pixels) -> Array:
        low, high = np.float64(self.low), np.float64(self.high)
        return Kind.EXTREME.at((tile.values == low) | (tile.values == high))


class _ByTile(Detector):
    """A detector that works on every pixel: tiles fit the cache, and threads can share them."""

    def apply_to_frames(self, frames: Pixels) -> None:
        found = np.zeros_like(frames.kinds)
        whole = Window(found[0], (slice(0, found.shape[1]), slice(0, found.shape[2])))
        side = WIDE_TILE + HALO  # two of them span a block with its halo

        def detect_in_tile(job: tuple[int, Tile]) -> None:
            frame, (outer, inner, target) = job
            tile = frames[frame][outer]
            tile = replace(tile, confidence=tile.confidence.copy())
            found[frame][target] = self.apply(tile)[inner]
            frames.confidence[frame][target] = tile.confidence[inner]

        parallel_map(
            detect_in_tile, product(range(len(found)), whole.tiles(clean_areas.REACH, side))
        )
        merge_labels(frames.kinds, found)


@dataclass(frozen=True)
class RandomValued(_ByTile):
    """Dense impulses of any value."""

    reads = ("sensitivity",)

    scale: Scale
    density: float
    step: float
    threshold: float

    @classmethod
    def fit(cls, sample: Pixels, context: FitContext) -> tuple[Self, Array] | None:
        sites = sample.quiet_sites
        density = dense_impulses.random_density(sites, context.expected) if sites else 0
        if not sites or density < dense_impulses.LEAST_DENSITY:
            return None
        step = float(np.diff(np.unique(sites.values)).min(initial=_MAX_STEP))
        threshold = 1 / (1 + _MISS_COST * context.settings.sensitivity**2)
        fitted, kinds = cls(sample.full_scale, density, step, threshold).marking(sample)
        if context.verifies and not dense_check.are_random_values(
            sample.on(sample.full_scale), density, kinds != 0
        ):
            sample.confidence[:] = 0
            return None
        return fitted, kinds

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
    def fit(cls, sample: Pixels, context: FitContext) -> tuple[Self, Array] | None:
        scale, sites = sample.full_scale, sample.quiet_sites
        bands = dense_impulses.extreme_bands(sites, context.expected) if sites else None
        plane = cls._collapsed(sample.on(scale), bands)
        if not (found := salt_pepper.fit_impulses(plane, context.expected, mapper_for(plane.size))):
            return None
        fitted, kinds = cls(scale, bands, found).marking(sample)
        if (kinds | sample.kinds).all():  # no scene is left to prove them
            return None
        is_full_scale = sample.range[0] == 0 and (
            sample.range[1] in FULL_SCALES
            or (sample.range[1] == 1 and sample.values.dtype.kind == "f")
        )
        if context.verifies and not dense_check.are_salt_and_pepper(
            plane, found, kinds != 0, is_full_scale
        ):
            return None
        return fitted, kinds

    def apply(self, tile: Pixels) -> Array:
        plane = self._collapsed(tile.on(self.scale), self.bands)
        return Kind.SALT_PEPPER.at(clipping.find_impulses(plane, self.found))
