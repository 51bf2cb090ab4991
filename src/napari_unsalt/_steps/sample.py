"""The sample of a plane that everything is fitted to, so that nothing is fitted to a tile."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from .._base.findings import Kind, is_repaired
from .._base.scale import Scale
from .._base.settings import Settings
from .._base.tiles import TILE, Box, stitch
from ..core._errors import InputError
from ..core._types import Array, Floats, Mask
from ..core.detection.windows import opening
from ..core.inpainting import holes as large_holes
from ..core.inpainting.averages import first_guess
from ..core.inpainting.likeness import slope
from ..core.inpainting.tuning import CELL
from .detect import Chain, Clues, Pixels, Search, known_kinds

_SIDE = 512


class Survey(NamedTuple):
    """One block's share of the sample, and the range of its usable values."""

    values: Array
    marks: Array | None
    low: float
    high: float
    coarse: Floats | None = None  # the means of its cells, if the plane may have holes


@dataclass(frozen=True)
class Sample:
    """A small plane as it is, or cells from all over a large one."""

    values: Array
    kinds: Array
    low: float  # the range of the whole plane, which repaired values keep to
    high: float
    chain: Chain
    holes: Floats | None = None  # the coarse plane with its holes filled, from `low` to `high`

    @property
    def is_stranded(self) -> bool:
        """Whether the plane has no good pixel, and is left as it is."""
        return bool(self.kinds.flat[0] == Kind.STRANDED.value)

    @property
    def is_hopeless(self) -> bool:
        """Whether there is nothing to rebuild the plane from."""
        return self.low > self.high or bool(any(self.chain.detectors) and self.missing.all())

    @property
    def nbytes(self) -> int:
        """The memory that it holds."""
        return self.values.nbytes + self.kinds.nbytes

    @property
    def missing(self) -> Mask:
        """Which pixels are to be repaired."""
        return is_repaired(self.kinds)

    @property
    def untrusted(self) -> Mask:
        """Which pixels are to be repaired, or hold no data."""
        return self.missing | (self.kinds == Kind.MARKER.value)

    def of_colour(self, colour: Box) -> "Sample":
        """Return one colour of a mosaic."""
        return replace(self, values=self.values[colour], kinds=self.kinds[colour])

    def trusted_scale(self) -> Scale:
        """Return the scale on which the good pixels run from 0 to 1."""
        good = self.values.ravel().compress(~self.untrusted.ravel())
        low, high = (good.min(), good.max()) if good.size else (self.low, self.high)
        return Scale.spanning(float(low), float(high))

    def normalised(self) -> tuple[Floats, Scale]:
        """Return the sample with zero mean and unit mean slope, zero where it is bad."""
        missing, first = self.untrusted, self.trusted_scale()
        x = first.reduce(self.values, missing)
        count = max(x.size - int(np.count_nonzero(missing)), 1)
        mean = float(x.sum()) / count
        unit = slope(x, missing) or 0.1
        x -= mean
        x *= ~missing
        x /= unit
        return without_markers(x, self.kinds), first.then(mean, unit)


def without_markers(x: Floats, kinds: Array) -> Floats:
    """Return reduced values with any area of a marker value replaced by what surrounds it."""
    if not (markers := kinds == Kind.MARKER.value).any():
        return x
    return np.where(markers, first_guess(x, markers | is_repaired(kinds)), x)


@lru_cache(16)
def sampled_lines(height: int, width: int) -> tuple[Array, Array]:
    """Return the rows and the columns of a plane that its sample is made of."""

    def lines(length: int, across: int) -> Array:
        wanted = max(_SIDE, _SIDE**2 // across)
        if length <= wanted:
            return np.arange(length)
        # They start on even lines, which keeps the colours of a mosaic.
        cells = np.linspace(0, length - CELL, wanted // CELL).astype(int) // 2 * 2
        return (cells[:, None] + np.arange(CELL)).ravel()

    return lines(height, width), lines(width, height)


def is_whole(shape: tuple[int, int]) -> bool:
    """Tell whether a plane of this shape is its own sample."""
    return tuple(map(len, sampled_lines(*shape))) == shape


def survey(
    shape: tuple[int, int], box: Box, block: Array, marks: Array | None, holes: bool = True
) -> Survey:
    """Survey the `block` that lies at `box` in a plane of `shape`."""
    rows, cols = (
        lines[(lines >= part.start) & (lines < part.stop)] - part.start
        for lines, part in zip(sampled_lines(*shape), box, strict=True)
    )
    usable = block if marks is None else block.ravel().compress((marks == 0).ravel())
    if block.dtype.kind == "f" and not (finite := np.isfinite(usable)).all():
        usable = usable[finite]
    low, high = (float(usable.min()), float(usable.max())) if usable.size else (np.inf, -np.inf)
    if usable.size and np.isinf([low, high]).any():
        raise InputError("The image has values beyond the range of float64. Scale it down first.")
    own = None if marks is None else marks[rows].take(cols, axis=1)
    return Survey(
        block[rows].take(cols, axis=1),
        own,
        low,
        high,
        _coarse(shape, block, marks) if holes else None,
    )


def _coarse(shape: tuple[int, int], block: Array, marks: Array | None) -> Floats | None:
    if max(shape) <= TILE or (marks is None and block.dtype.kind != "f"):
        return None
    missing = known_kinds(block, marks) != 0
    if block.shape == shape and not opening(missing, [(large_holes.CELL, large_holes.CELL)]).any():
        return None
    return large_holes.coarse(block, missing)


def joined(surveys: Sequence[Sequence[Survey]]) -> Survey:
    """Join the surveys of a plane's blocks."""
    if len(surveys) == len(surveys[0]) == 1:
        return surveys[0][0]

    def part(name: str) -> Any:
        parts = [[getattr(own, name) for own in line] for line in surveys]
        return None if parts[0][0] is None else stitch(parts)

    low = min(own.low for line in surveys for own in line)
    high = max(own.high for line in surveys for own in line)
    return Survey(part("values"), part("marks"), low, high, part("coarse"))


def fitted(
    settings: Settings,
    search: Search,
    whole: Survey,
    cells: tuple[int, int],
    channel: Chain | None = None,
) -> Sample:
    """Fit the detectors to a sample that is pieced from `cells`."""
    values, marks, low, high, coarse = whole
    pixels, chain, filled = Pixels(values, known_kinds(values, marks)), Chain(), None
    if low < high:
        chain = Chain.fit(
            search, pixels, Clues(settings, search.expected, low, high, cells), channel
        )
    if low <= high and coarse is not None and np.isnan(coarse).any():
        filled = large_holes.harmonic(Scale.spanning(low, high).reduce(coarse))
    return Sample(values, pixels.kinds, low, high, chain, filled)


def gather(
    settings: Settings,
    search: Search | None,
    shape: tuple[int, int],
    in_stack: bool,
    surveys: Sequence[Sequence[Survey]],
    channel: Chain | None,
) -> Sample:
    """Return the sample of a plane, with the detectors fitted if there is a `search`."""
    whole = joined(surveys)
    if search is None:
        return Sample(whole.values, np.zeros(whole.values.shape, np.uint8), *whole[2:4], Chain())
    down, across = (
        2 * n if n == m else CELL for n, m in zip(whole.values.shape, shape, strict=True)
    )
    sample = fitted(settings, search, whole, (down, across), channel)
    if in_stack and sample.is_hopeless:  # one such plane must not fail the rest
        stranded = np.full(sample.kinds.shape, Kind.STRANDED, np.uint8)
        return Sample(np.zeros_like(sample.values), stranded, 0, 0, Chain())
    return sample
