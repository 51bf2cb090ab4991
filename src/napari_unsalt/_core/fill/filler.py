"""The interface of a fill, and fitting one to a plane's sample."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np

from ..._base import settings as _settings
from ..._base.findings import is_repaired
from ..._base.layout import Index
from ..._base.settings import Settings
from ..._base.threads import Tick
from ..._base.tiles import TILE, Box
from ..._base.types import Array, Floats, Mask
from ..detect.chain import Pixels
from ..sample import Sample, without_markers
from ..scale import Scale
from .cartoon import RollingGuidance, Splitter
from .tuning import helpfulness, rank_helpers


@dataclass(frozen=True)
class Fill(ABC):
    """A way to rebuild pixels. An instance is what was fitted to one plane."""

    reach: ClassVar[int] = 24  # how far it looks around a pixel
    joint: ClassVar[bool] = False  # whether other frames, channels and slices can help it
    is_local: ClassVar[bool] = False  # whether a small patch around a small defect is enough
    reads: ClassVar[tuple[str, ...]] = ()  # the settings that have an effect on it
    splitter: ClassVar[type[Splitter]] = RollingGuidance

    scales: Sequence[Scale]  # the working scale of the plane, then of each helper that it uses

    @classmethod
    @abstractmethod
    def fit(cls, settings: Settings, samples: Sequence[Sample]) -> Self:
        """Fit to `samples`: that of the plane, then those of its helpers, best first."""

    @abstractmethod
    def apply(self, x: Floats, missing: Mask, tick: Tick) -> Floats:
        """Return ``x[0]`` filled. Both arrays are ``(planes, H, W)``, and `x` is on `scales`."""

    def predict(self, frames: Pixels, sites: Array) -> Floats:
        """Estimate the `sites` that need no call of `apply`, and return NaN for the rest."""
        return np.full(len(sites), np.nan, np.float32)

    @classmethod
    def rounds(cls, settings: Settings, sample: Sample) -> Iterator[tuple[Scale, Floats]]:
        """Yield the solver's estimate of a sample after each round, for a curve of convergence."""
        return iter(())

    @property
    def tile(self) -> int:
        """The side of its tiles."""
        return TILE

    def reduce(self, planes: Sequence[Array], kinds: Sequence[Array]) -> tuple[Floats, Mask]:
        """Return the arguments of `apply`."""
        missing = is_repaired(np.stack(kinds))
        reduced = map(Scale.reduce, self.scales, planes, missing)
        return np.stack(list(map(without_markers, reduced, kinds))), missing


METHODS: dict[str, type[Fill]] = _settings.METHODS


class Filler(NamedTuple):
    """How a plane is filled."""

    colours: tuple[Box, ...]
    fills: list[Fill]  # one for each colour
    helpers: list[Index]  # the channels and slices that are filled together with it
    is_shared: bool = False  # whether it was fitted to a channel, for all its typical frames


def rate_helpers(samples: Mapping[Index, Sample]) -> dict[Index, dict[Index, float]]:
    """Return how far each plane could be helped by each other, from 0 to 1."""
    # A plane that is constant, or has no good pixel, cannot help.
    usable = {p: s for p, s in samples.items() if s.low < s.high and not s.has_no_good_pixel}
    if len(usable) < 2:
        return {}
    planes = [sample.normalised()[0] for sample in usable.values()]
    matrix = helpfulness(planes, [sample.missing for sample in usable.values()]).tolist()
    return {p: dict(zip(usable, row, strict=True)) for p, row in zip(usable, matrix, strict=True)}


def best_helpers(planes: Sequence[Index], ratings: Mapping[Index, float]) -> list[Index]:
    """Return the few of `planes` that are worth trying as helpers, best first."""
    return [planes[k] for k in rank_helpers([ratings.get(plane, 0.0) for plane in planes])]


def fit_filler(settings: Settings, sample: Sample, helpers: Mapping[Index, Sample]) -> Filler:
    """Fit the fill of a plane. It keeps the `helpers` only if they improve it."""
    colours, samples = sample.chain.colours, [sample, *helpers.values()]
    fit = METHODS[settings.method].fit
    fills = [fit(settings, [each.of_colour(colour) for each in samples]) for colour in colours]
    return Filler(colours, fills, list(helpers)[: max(len(fill.scales) for fill in fills) - 1])
