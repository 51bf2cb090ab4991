"""Finding the bad pixels of a plane: fitted once to a sample, then applied tile by tile."""

from dataclasses import dataclass, replace

import numpy as np

from ._findings import EXTREME, GIVEN, HOT, NON_FINITE, SALT_PEPPER
from ._scale import Scale
from ._settings import Settings
from ._threads import Tick, parallel_map
from ._tiles import WIDE_TILE, Tile, Window
from .core import clipping, impulses, outliers
from .core._types import Array, Floats, Mask

HALO = clipping.REACH + outliers.REACH
_DENSE = 0.3  # among this much salt and pepper, too little is left to judge hot pixels by


@dataclass(frozen=True)
class Detector:
    """What counts as bad in one plane. With nothing set, only NaN and infinity do."""

    extremes: tuple[float, ...] = ()
    scale: Scale | None = None
    salt_pepper: tuple[clipping.Impulse, ...] = ()
    hot: outliers.Outliers | None = None

    def kinds(self, values: Array) -> Array:
        """Return why each pixel is bad, or 0."""
        kinds = _non_finite(values)
        for value in self.extremes:
            kinds[values == np.float64(value)] = EXTREME
        if self.scale is not None:
            plane = _unit_plane(values, self.scale, kinds)
            if self.salt_pepper:
                kinds |= _code(clipping.find_impulses(plane, self.salt_pepper), SALT_PEPPER)
            if self.hot is not None:
                kinds |= _code(outliers.find_outliers(_ignoring(plane, kinds), self.hot), HOT)
        return kinds

    def scan(self, window: Window, tick: Tick) -> Array:
        """Return `kinds` for a block of any size."""
        kinds = np.empty(window.block.shape, np.uint8)

        def scan_tile(tile: Tile) -> None:
            tick(0)
            kinds[tile.target] = self.kinds(window.array[tile.outer])[tile.inner]

        parallel_map(scan_tile, window.tiles(HALO, WIDE_TILE))
        return kinds


def _code(mask: Mask, kind: int) -> Array:
    return mask.view(np.uint8) * np.uint8(kind)


def _non_finite(values: Array) -> Array:
    if values.dtype.kind != "f":
        return np.zeros(values.shape, np.uint8)
    return _code(~np.isfinite(values, order="C"), NON_FINITE)


def _ignoring(plane: Floats, kinds: Array) -> Floats:
    plane[kinds != 0] = np.nan
    return plane


def _unit_plane(values: Array, scale: Scale, kinds: Array) -> Floats:
    plane = scale.reduce(values)
    return _ignoring(plane, kinds) if values.dtype.kind == "f" else plane


def given_kinds(values: Array, mask: Array) -> Array:
    """Return the kinds of a block whose mask the user gave."""
    kinds = _non_finite(values)
    return np.maximum(kinds, _code(mask != 0, GIVEN), out=kinds)


def _working_range(values: Array) -> tuple[float, float]:
    """Return the range of finite `values`, less a few wild ones that would dwarf the rest."""
    low, high = float(values.min()), float(values.max())
    if values.itemsize > 2:
        few = values.ravel()[:: values.size // 20_000 | 1]
        lower, upper = map(float, np.quantile(few, [0.01, 0.99], method="nearest"))
        if far := 1e5 * (upper - lower):
            return (lower if low < lower - far else low), (upper if high > upper + far else high)
    return low, high


def fit_detector(
    sample: Array, low: float, high: float, settings: Settings
) -> tuple[Detector, Array]:
    """Fit a detector to a sample of a plane of that range; return the sample's kinds too."""
    kinds = _non_finite(sample)
    if low >= high or kinds.all():
        return Detector(), kinds
    if settings.noise == "extremes":
        detector = Detector(extremes=(low, high))
        return detector, detector.kinds(sample)
    lower, upper = _working_range(sample[kinds == 0] if kinds.any() else sample)
    scale = Scale.spanning(lower, upper if upper > lower else high)
    detector, plane = Detector(scale=scale), _unit_plane(sample, scale, kinds)
    assume = settings.noise != "auto"
    if settings.noise != "hot-pixels" and (
        found := impulses.fit_impulses(plane, not lower, assume)
    ):
        detector = replace(detector, salt_pepper=found)
        kinds |= _code(clipping.find_impulses(plane, found), SALT_PEPPER)
    dense = sum(impulse.density for impulse in detector.salt_pepper) > _DENSE
    if settings.noise != "salt-pepper" and min(sample.shape) >= 3 and not dense:
        plane = _ignoring(plane, kinds)
        hot, marked = outliers.fit_outliers(plane, not lower, assume, settings.sensitivity)
        detector = replace(detector, hot=hot)
        kinds |= _code(marked, HOT)
    return detector, kinds
