"""The sample of a plane that everything is fitted to, so that nothing is fitted to a tile."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._base.findings import Kind, is_repaired
from .._base.scale import Scale
from .._base.settings import Settings
from .._base.tiles import Box
from ..core._types import Array, Floats, Mask
from ..core.detection.noise_model import NoiseFloor, fit_noise
from ..core.inpainting.averages import first_guess
from ..core.inpainting.likeness import slope
from ..core.inpainting.tuning import CELL
from .detect import Chain, Clues, Pixels, Search
from .detectors import WITH_MASK
from .survey import Survey


class Noise(NamedTuple):
    """A plane's own noise."""

    scale: Scale
    floor: NoiseFloor  # on that scale

    def sigma(self, levels: Array) -> Floats:
        """Return its standard deviation at some `levels`, both in the image's units."""
        with np.errstate(over="ignore"):
            return np.float64(self.scale.unit) * self.floor.sigma(self.scale.reduce(levels))


@dataclass(frozen=True)
class Sample:
    """A small plane as it is, or cells from all over a large one."""

    values: Array
    kinds: Array
    low: float  # the range of the whole plane, which repaired values keep to
    high: float
    chain: Chain
    confidence: Floats  # of the pixels that a detector with a posterior took; 0 elsewhere

    @property
    def has_no_good_pixel(self) -> bool:
        """Whether there is nothing to rebuild the plane from."""
        return self.low > self.high or bool(any(self.chain.detectors) and self.missing.all())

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

    def noise(self) -> Noise:
        """Fit the plane's own noise; it is 0 if there are no pixels to show it."""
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


def cell_shape(sample_shape: tuple[int, ...], plane_shape: tuple[int, int]) -> tuple[int, int]:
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
    if survey.low < survey.high:
        clues = Clues(settings, search.expected, survey.low, survey.high, cells)
        chain = Chain.fit(search, pixels, clues, channel)
    return Sample(survey.values, pixels.kinds, survey.low, survey.high, chain, pixels.confidence)


def masked_sample(settings: Settings, survey: Survey, plane_shape: tuple[int, int]) -> Sample:
    """Return the sample of a plane whose bad pixels are known, as the survey's marks."""
    return fit_sample(settings, WITH_MASK, survey, cell_shape(survey.values.shape, plane_shape))
