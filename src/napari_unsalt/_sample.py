"""The sample of a plane that everything is fitted to, so that nothing is fitted to a tile."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ._detector import Detector, fit_detector, given_kinds
from ._layout import Index
from ._scale import Scale
from ._settings import Settings
from ._tiles import Box, mosaic
from .core._types import Array, Floats, Mask
from .core.likeness import slope
from .core.tuning import CELL

_SIDE = 512


class Survey(NamedTuple):
    """One block's share of the sample, and the range of its usable values."""

    values: Array
    given: Array | None
    low: float
    high: float


@dataclass(frozen=True)
class Sample:
    """A small plane as it is, or cells from all over a large one."""

    values: Array
    kinds: Array
    low: float  # the range of the whole plane, which repaired values keep to
    high: float
    detector: Detector

    @property
    def missing(self) -> Mask:
        """Which pixels are bad."""
        return np.not_equal(self.kinds, 0)

    def trusted_scale(self) -> Scale:
        """Return the scale on which the good pixels run from 0 to 1."""
        good = self.values.ravel().compress((self.kinds == 0).ravel())
        low, high = (good.min(), good.max()) if good.size else (self.low, self.high)
        return Scale.spanning(float(low), float(high))

    def normalised(self) -> tuple[Floats, Scale]:
        """Return the sample with zero mean and unit mean slope, zero where it is bad."""
        missing, first = self.missing, self.trusted_scale()
        x = first.reduce(self.values, missing)
        count = max(x.size - int(np.count_nonzero(missing)), 1)
        mean = float(x.sum()) / count
        unit = slope(x, missing) or 0.1
        x -= mean
        x *= ~missing
        x /= unit
        return x, Scale(first.offset + mean * first.unit, unit * first.unit or first.unit)


@lru_cache(16)
def sampled_lines(height: int, width: int) -> tuple[Array, Array]:
    """Return the rows and the columns of a plane that its sample is made of."""

    def lines(length: int, across: int) -> Array:
        wanted = max(_SIDE, _SIDE**2 // across)
        if length <= wanted:
            return np.arange(length)
        cells = np.linspace(0, length - CELL, wanted // CELL).astype(int)
        return (cells[:, None] + np.arange(CELL)).ravel()

    return lines(height, width), lines(width, height)


def is_whole(shape: tuple[int, int]) -> bool:
    """Tell whether a plane of this shape is its own sample."""
    return tuple(map(len, sampled_lines(*shape))) == shape


def survey(shape: tuple[int, int], box: Box, block: Array, given: Array | None) -> Survey:
    """Survey the `block` that lies at `box` in a plane of `shape`."""
    rows, cols = (
        lines[(lines >= part.start) & (lines < part.stop)] - part.start
        for lines, part in zip(sampled_lines(*shape), box, strict=True)
    )
    usable = block if given is None else block.ravel().compress((given == 0).ravel())
    if block.dtype.kind == "f" and not (finite := np.isfinite(usable)).all():
        usable = usable[finite]
    low, high = (float(usable.min()), float(usable.max())) if usable.size else (np.inf, -np.inf)
    mask = None if given is None else given[rows].take(cols, axis=1)
    return Survey(block[rows].take(cols, axis=1), mask, low, high)


def gather(settings: Settings, spared: bool, surveys: Sequence[Sequence[Survey]]) -> Sample:
    """Join the surveys of a plane's blocks, and fit the detector."""
    values = mosaic([[s.values for s in line] for line in surveys])
    low = min(s.low for line in surveys for s in line)
    high = max(s.high for line in surveys for s in line)
    if spared:
        return Sample(values, np.zeros(values.shape, np.uint8), low, high, Detector())
    if surveys[0][0].given is not None:
        given = mosaic([[np.asarray(s.given) for s in line] for line in surveys])
        return Sample(values, given_kinds(values, given), low, high, Detector())
    detector, kinds = fit_detector(values, low, high, settings)
    return Sample(values, kinds, low, high, detector)


def check_trusted(sample: Sample, index: Index) -> None:
    """Refuse a plane that leaves nothing to rebuild from."""
    if sample.low > sample.high or (sample.detector.extremes and sample.kinds.all()):
        place = f"plane {', '.join(map(str, index))}" if index else "the image"
        raise ValueError(
            f"Every pixel of {place} is noisy, masked or not finite, so there is nothing to "
            "rebuild from. Choose another kind of noise, or a mask that leaves some pixels."
        )
