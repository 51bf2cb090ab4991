"""Detectors of dense impulses."""

from dataclasses import dataclass, replace
from itertools import product
from typing import Self

import numpy as np

from ..._base.findings import Kind, claim
from ..._base.scale import FULL_SCALES, Scale
from ..._base.threads import mapper_for, parallel_map
from ..._base.tiles import WIDE_TILE, Tile, Window
from ...core._types import Array, Floats
from ...core.detection import (
    clean_areas,
    clipping,
    dense_check,
    dense_impulses,
    impulses,
)
from ..block import HALO
from ..detect import Clues, Detector, Pixels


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
        fitted, kinds = cls(sample.full_scale, density, step, threshold).marking(sample)
        if clues.verifies and not dense_check.are_random_values(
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
    def fit(cls, sample: Pixels, clues: Clues) -> tuple[Self, Array] | None:
        scale, sites = sample.full_scale, sample.quiet_sites
        bands = dense_impulses.extreme_bands(sites, clues.expected) if sites else None
        plane = cls._collapsed(sample.on(scale), bands)
        if not (found := impulses.fit_impulses(plane, clues.expected, mapper_for(plane.size))):
            return None
        fitted, kinds = cls(scale, bands, found).marking(sample)
        is_full_scale = sample.range[0] == 0 and (
            sample.range[1] in FULL_SCALES
            or (sample.range[1] == 1 and sample.values.dtype.kind == "f")
        )
        if clues.verifies and not dense_check.are_salt_and_pepper(
            plane, found, kinds != 0, is_full_scale
        ):
            return None
        return fitted, kinds

    def apply(self, tile: Pixels) -> Array:
        plane = self._collapsed(tile.on(self.scale), self.bands)
        return Kind.SALT_PEPPER.at(clipping.find_impulses(plane, self.found))
