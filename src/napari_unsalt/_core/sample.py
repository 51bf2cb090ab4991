"""The sample of a plane. Everything is fitted to it, so that no result depends on the tiling."""

from dataclasses import dataclass, replace

import numpy as np

from .._base.findings import Kind, is_repaired, is_untrusted
from .._base.settings import Settings
from .._base.tiles import Box
from .._base.types import Array, Floats, Mask
from .detect.chain import Chain, FitContext, Noise, Pixels, Search
from .detect.profile.noise_model import NoiseFloor, fit_noise
from .detect.searches import WITH_MASK
from .detect.specks.classifier import is_at_seam
from .fill.averages import first_guess
from .fill.likeness import slope
from .fill.tuning import CELL
from .scale import Scale
from .survey import Survey

_SPARSE_IMPULSES = 0.005  # tuned: with a smaller share of impulses, frames may share a model
_FLAT_SLOPE = 0.1  # arbitrary: stands in for the slope of a constant plane


@dataclass(frozen=True)
class Sample:
    """A small plane as it is, or cells from all over a large one."""

    values: Array
    kinds: Array
    low: float  # the range of the whole plane, to which repaired values are clipped
    high: float
    chain: Chain
    confidence: Floats  # of the pixels that a detector with a posterior took; 0 elsewhere
    cells: tuple[int, int]  # it is pieced from cells of this height and width

    @property
    def has_no_good_pixel(self) -> bool:
        """Whether there is nothing to rebuild the plane from."""
        return self.low > self.high or bool(any(self.chain.detectors) and self.missing.all())

    @property
    def is_sparse(self) -> bool:
        """Whether it has few impulses, if any. Dense ones are fitted in each frame by itself."""
        return Pixels(self.values, self.kinds, self.confidence).impulse_share < _SPARSE_IMPULSES

    @property
    def missing(self) -> Mask:
        """Which pixels are to be repaired."""
        return is_repaired(self.kinds)

    @property
    def untrusted(self) -> Mask:
        """Which pixels are to be repaired, or hold no data."""
        return is_untrusted(self.kinds)

    @property
    def off_seams(self) -> Mask:
        """Which pixels lie away from the joints between its cells."""
        rows, cols = (
            ~is_at_seam((np.arange(length),), (cell,), (length,))
            for cell, length in zip(self.cells, self.values.shape, strict=True)
        )
        return rows[:, None] & cols

    def of_colour(self, colour: Box) -> "Sample":
        """Return one colour of a mosaic."""
        step = colour[0].step or 1
        cells = self.cells[0] // step, self.cells[1] // step
        return replace(self, values=self.values[colour], kinds=self.kinds[colour], cells=cells)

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
        unit = slope(x, missing) or _FLAT_SLOPE
        x -= mean
        x *= ~missing
        x /= unit
        return without_markers(x, self.kinds), first.then(mean, unit)

    def noise(self) -> Noise:
        """Fit the plane's own noise; it is 0 if there are no pixels to show it."""
        if self.chain.noise is not None:
            return self.chain.noise
        colour = self.of_colour(self.chain.colours[0])
        pixels = Pixels.of(colour.values, Kind.GIVEN.at(colour.untrusted))
        if min(colour.values.shape) < 3 or not len(pixels.usable):
            return Noise(Scale(0, 1), NoiseFloor(0, 0, 0))
        scale = pixels.bulk_scale(self.high - self.low)
        return Noise(scale, fit_noise(pixels.on(scale)))


def without_markers(x: Floats, kinds: Array) -> Floats:
    """Return reduced values with any area of a marker value replaced by what surrounds it."""
    if not (markers := kinds == Kind.MARKER.value).any():
        return x
    return np.where(markers, first_guess(x, markers | is_repaired(kinds)), x)


def cell_shape(sample_shape: tuple[int, ...], plane_shape: tuple[int, ...]) -> tuple[int, int]:
    """Return the shape of the cells that a sample is pieced from; beyond it, if it is whole."""
    down, across = (
        2 * sampled if sampled == length else CELL
        for sampled, length in zip(sample_shape, plane_shape, strict=True)
    )
    return down, across


def fit_sample(
    settings: Settings,
    search: Search,
    survey: Survey,
    cells: tuple[int, int],
    channel: Chain | None = None,
) -> Sample:
    """Fit the detectors to a sample that is pieced from `cells`, starting from its `channel`'s."""
    pixels, chain = Pixels.of(survey.values, survey.marks), Chain()
    low, high = survey.low, survey.high
    if low < high:
        is_whole = bool(np.greater(cells, survey.values.shape).all())
        context = FitContext(settings, search.expected, low, high, cells, search.verifies)
        context = context._replace(is_whole_input=is_whole)
        chain = Chain.fit(search, pixels, context, channel)
    return Sample(survey.values, pixels.kinds, low, high, chain, pixels.confidence, cells)


def masked_sample(settings: Settings, survey: Survey, plane_shape: tuple[int, int]) -> Sample:
    """Return the sample of a plane whose bad pixels are known, as the survey's marks."""
    return fit_sample(settings, WITH_MASK, survey, cell_shape(survey.values.shape, plane_shape))
