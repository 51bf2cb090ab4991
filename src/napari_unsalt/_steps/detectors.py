"""The detectors, and the table of the choices of `noise`."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._base.findings import Kind
from .._base.scale import Scale
from ..core._types import Array
from ..core.detection import clipping, impulses, outliers
from .detect import NOISES, Clues, Detector, Pixels, Search


def _range(values, clues):
    low, high = float(values.min()), float(values.max())
    if values.itemsize > 2:
        few = values.ravel()[:: values.size // 20_000 | 1]
        lower, upper = map(float, np.quantile(few, [0.01, 0.99], method="nearest"))
        if far := 1e5 * (upper - lower):
            low, high = (
                (lower if low < lower - far else low),
                (upper if high > upper + far else high),
            )
    return Scale.spanning(low, high if high > low else clues.high)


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
class SaltPepper(Detector):
    reach = clipping.REACH
    scale: Scale
    found: tuple

    @classmethod
    def fit(cls, sample, clues):
        scale = _range(sample.usable, clues)
        found = impulses.fit_impulses(sample.on(scale), not scale.offset, clues.expected)
        return cls(scale, found).marking(sample) if found else None

    def apply(self, tile):
        return Kind.SALT_PEPPER.at(clipping.find_impulses(tile.on(self.scale), self.found))


@dataclass(frozen=True)
class Hot(Detector):
    reach, reads = outliers.REACH, ("sensitivity",)
    scale: Scale
    found: tuple

    @classmethod
    def fit(cls, sample, clues):
        if min(sample.values.shape) < 3 or np.mean(sample.kinds == 1) > 0.3:
            return None
        scale = _range(sample.values[sample.kinds < 2], clues)
        found, marks = outliers.fit_outliers(
            sample.on(scale), not scale.offset, clues.expected, clues.settings.sensitivity
        )
        return cls(scale, found), Kind.HOT.at(marks)

    def apply(self, tile):
        return Kind.HOT.at(outliers.find_outliers(tile.on(self.scale), self.found))


WITH_MASK = Search(())
NOISES["auto"] = Search((SaltPepper, Hot), expected=False)
NOISES["salt-pepper"] = Search((SaltPepper,))
NOISES["hot-pixels"] = Search((Hot,))
NOISES["extremes"] = Search((Extremes,))
