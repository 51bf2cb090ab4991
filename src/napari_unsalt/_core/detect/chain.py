"""Finding the bad pixels of a plane: a chain of detectors, run on each colour of a mosaic."""

import math
import mmap
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from ..._base import settings as _settings
from ..._base.findings import Kind, merge_labels
from ..._base.settings import Settings
from ..._base.tiles import Box
from ..._base.types import Array, Floats, Mask
from ..raw import RawFrames
from ..scale import Scale
from .drawn.planes import is_drawn
from .impulses.dense_impulses import QuietSites
from .profile.mosaic import is_bayer
from .profile.noise_model import NoiseFloor
from .specks.features import bulk_range

_MIN_MAPPED_PIXELS = 2_000_000  # for smaller arrays, a memory map saves nothing
_DENSE_IMPULSE_SHARE = 0.3  # tuned: above this, other defects cannot be told from detail
WHOLE: tuple[Box, ...] = (np.s_[:, :],)
BAYER: tuple[Box, ...] = tuple(np.s_[y::2, x::2] for y in (0, 1) for x in (0, 1))
_BITS_OF_NAN = np.float32(np.nan).view(np.int32)
_WILD_FACTOR = 1e5  # a value this many bulk ranges away would cost float32 its precision


def _sparse_zeros(shape: tuple[int, ...]) -> Floats:
    """Return float32 zeros that cost time and memory only for the pages that are written.

    NumPy would ask for huge pages, and a few scattered writes would then touch all of them.
    """
    if (size := math.prod(shape)) < _MIN_MAPPED_PIXELS:
        return np.zeros(shape, np.float32)
    return np.ndarray(shape, np.float32, mmap.mmap(-1, 4 * size))


class Noise(NamedTuple):
    """The fitted noise of a plane."""

    scale: Scale
    floor: NoiseFloor  # on that scale

    def sigma(self, levels: Array) -> Floats:
        """Return its standard deviation at some `levels`, both in the image's units."""
        with np.errstate(over="ignore"):
            return np.float64(self.scale.unit) * self.floor.sigma(self.scale.reduce(levels))


@dataclass(frozen=True)
class Pixels:
    """What a detector works on: a sample, or a block of one or several frames."""

    values: Array  # (H, W) or (frames, H, W), in the image's own dtype
    kinds: Array  # the labels from earlier detectors; only the good pixels are still tested
    confidence: Floats  # the posterior, where a detector has one; 0 elsewhere
    # If this is one colour of a mosaic: the whole mosaic, and which colour.
    mosaic: "tuple[Pixels, Box] | None" = None
    box: Box = WHOLE[0]  # the area to search; the rest only provides surroundings

    @classmethod
    def of(cls, values: Array, marks: Array | None, is_searched: bool = True) -> "Pixels":
        """Start with the kinds that need no detector: the user's `marks`, and NaN and infinity.

        Unless it `is_searched`, the confidence takes no memory, and is read-only.
        """
        kinds = np.zeros(values.shape, np.uint8) if marks is None else np.array(marks, order="C")
        if values.dtype.kind == "f":
            merge_labels(kinds, Kind.NON_FINITE.at(~np.isfinite(values, order="C")))
        if is_searched:
            return cls(values, kinds, _sparse_zeros(values.shape))
        return cls(
            values, kinds, np.ndarray(values.shape, np.float32, bytes(4), 0, [0] * kinds.ndim)
        )

    def __getitem__(self, key: Any) -> "Pixels":
        """Return a view: of one frame, say."""
        return Pixels(self.values[key], self.kinds[key], self.confidence[key])

    @cached_property
    def usable(self) -> Array:
        """The values of the pixels that are still good, as a flat array."""
        flat = self.values.ravel()
        return flat.compress((self.kinds == 0).ravel()) if self.kinds.any() else flat

    @cached_property
    def range(self) -> tuple[float, float]:
        """The minimum and the maximum of the `usable` values."""
        return float(self.usable.min()), float(self.usable.max())

    @cached_property
    def _bulk(self) -> tuple[float, float]:
        return bulk_range(self.usable)

    @cached_property
    def full_scale(self) -> Scale:
        """The scale on which the values run from 0 to 1, ignoring extreme outliers."""
        (low, high), (lower, upper) = self.range, self._bulk
        far = _WILD_FACTOR * (upper - lower)
        return Scale.spanning(
            lower if low < lower - far else low, upper if high > upper + far else high
        )

    def bulk_scale(self, span: float) -> Scale:
        """Return the scale on which most lie between 0 and 1, given the `span` of the plane."""
        lower, upper = self._bulk  # equal, if all that differs lies outside of the sample
        return Scale.spanning(lower, upper if upper > lower else lower + span)

    @cached_property
    def quiet_sites(self) -> QuietSites | None:
        """The pixels in flat surroundings, on the `full_scale`."""
        return QuietSites.of(self.on(self.full_scale))

    @cached_property
    def impulse_share(self) -> float:
        """The share of the pixels that earlier detectors took for impulses."""
        kinds = Kind.SALT_PEPPER, Kind.RANDOM_VALUED
        return sum(np.count_nonzero(self.kinds == kind.value) for kind in kinds) / self.kinds.size

    @property
    def has_dense_impulses(self) -> bool:
        """Whether impulses are too dense for any other defect to be detected."""
        return self.impulse_share > _DENSE_IMPULSE_SHARE

    @cached_property
    def _planes(self) -> dict[Scale, Floats]:
        return {}

    def on(self, scale: Scale) -> Floats:
        """Return the values on `scale`, with NaN at labelled pixels. Do not modify the result."""
        if scale not in self._planes:
            plane = self._planes[scale] = scale.reduce(self.values)
            if self.kinds.any():
                # This sets the bits of NaN. Masked assignment would be slow amid dense noise.
                bits = plane.view(np.int32)
                bits |= (self.kinds != 0) * _BITS_OF_NAN
        return self._planes[scale]

    def raw(self, scale: Scale) -> RawFrames:
        """Return the same for kernels, as a stack."""
        frames = self if self.values.ndim == 3 else self[None]
        return scale.raw(frames.values, frames.kinds)

    def after(self, found: Array) -> "Pixels":
        """Add a detector's labels to `kinds`, and return the pixels for the next detector."""
        return replace(self, kinds=merge_labels(self.kinds, found)) if found.any() else self


class FitContext(NamedTuple):
    """What a detector needs to know for its fit, besides the sample."""

    settings: Settings
    expected: bool  # whether the user has named this noise, so that less evidence will do
    low: float  # the range of the whole plane
    high: float
    cells: tuple[int, int]  # the sample is pieced from cells of this height and width
    verifies: bool = False  # whether a detection must pass a check before it is repaired
    # The detectors that were fitted to the plane's whole channel.
    channel: tuple["Detector", ...] = ()
    is_whole_input: bool = False  # whether the detector will be used on nothing but this sample

    def is_pieced(self, sample: Pixels) -> bool:
        """Tell whether the sample is only a part of its plane."""
        return bool(np.less(self.cells, sample.values.shape).any())


class Detector(ABC):
    """Finds one kind of bad pixel. An instance is what was fitted to one sample.

    It sees a block with `block.HALO` pixels around it, and half as many in a mosaic.
    """

    reads: ClassVar[tuple[str, ...]] = ()  # the settings that have an effect on it
    ends_search: ClassVar[bool] = False  # whether a successful fit skips the later detectors

    @classmethod
    @abstractmethod
    def fit(cls, sample: Pixels, context: FitContext) -> tuple[Self, Array] | None:
        """Return the fitted detector and the sample's kinds, or None if there is nothing to do."""

    @abstractmethod
    def apply(self, tile: Pixels) -> Array:
        """Return the `Kind` of each pixel, and note any posterior in ``tile.confidence``."""

    def may_find(self, frames: Pixels) -> Mask:
        """Tell in which of several frames `apply` could find anything. It must be quick."""
        return np.ones(len(frames.values), bool)

    def apply_to_frames(self, frames: Pixels) -> None:
        """Fill in the kinds of the same block in several frames."""
        for k in np.flatnonzero(self.may_find(frames)):
            merge_labels(frames.kinds[k], self.apply(frames[k]))

    def refined(self, frames: Pixels, cells: tuple[int, int]) -> Self:
        """Return a faster version of this detector, fitted to the samples of more frames."""
        return self

    def count_suspects(self, frames: Pixels) -> Array:
        """Count each frame's pixels that are unlike any good pixel of the fitted sample."""
        return np.zeros(len(frames.values), int)

    @property
    def noise(self) -> Noise | None:
        """The noise that it has fitted, if any."""
        return None

    @property
    def has_found_gaps(self) -> bool:
        """Whether it marks areas without data, and the sample has some."""
        return False

    def marking(self, sample: Pixels) -> tuple[Self, Array]:
        """Return the result of `fit`: this detector, and its labels for the sample."""
        return self, self.apply(sample)


class Search(NamedTuple):
    """One choice of `noise`. Its detectors run in turn."""

    detectors: tuple[type[Detector], ...]
    expected: bool = True
    across_frames: bool = False  # whether the other frames of a stack are evidence
    fit_once: bool = False  # whether a stack's frames may share its detectors
    transients: bool = False  # whether anything that lasts one frame is bad
    verifies: bool = False  # whether a detection must pass a check before it is repaired


NOISES: dict[str, Search] = _settings.NOISES


def _detect_mosaic(sample: Pixels) -> tuple[Box, ...]:
    if not len(sample.usable):
        return WHOLE
    plane = sample.on(sample.full_scale)
    return BAYER if is_bayer(plane) and not is_drawn(plane) else WHOLE


# For each choice of `mosaic`, what gives the colours of a sample.
MOSAICS: dict[str, Callable[[Pixels], tuple[Box, ...]]] = _settings.MOSAICS
MOSAICS["auto"] = _detect_mosaic
MOSAICS["bayer"] = lambda sample: BAYER if min(sample.values.shape) > 1 else WHOLE
MOSAICS["none"] = lambda sample: WHOLE


def halved(box: Box) -> Box:
    """Return where a box that starts on even lines lies in each colour of a mosaic."""
    rows, cols = (slice(c.start and c.start // 2, c.stop and -(-c.stop // 2)) for c in box)
    return rows, cols


def sites_of_colour(
    sites: Array, shape: tuple[int, ...], colour: Box
) -> tuple[Mask | slice, Array]:
    """Return which sites have one colour of a mosaic, and their flat indices in that colour."""
    if colour == WHOLE[0]:
        return slice(None), sites
    frames, rows, cols = np.unravel_index(sites, shape)
    chosen = (rows % 2 == colour[0].start) & (cols % 2 == colour[1].start)
    height, width = (len(range(n)[cut]) for n, cut in zip(shape[1:], colour, strict=True))
    return chosen, ((frames * height + rows // 2) * width + cols // 2)[chosen]


def _by_colour(whole: Pixels, colours: tuple[Box, ...]) -> list[Pixels]:
    if colours == WHOLE:
        return [whole]
    box = halved(whole.box)
    return [replace(whole[..., *colour], mosaic=(whole, colour), box=box) for colour in colours]


@dataclass(frozen=True)
class Chain:
    """The detectors that were fitted to each colour of a plane."""

    colours: tuple[Box, ...] = WHOLE
    detectors: tuple[tuple[Detector, ...], ...] = ((),)

    @classmethod
    def fit(
        cls, search: Search, sample: Pixels, context: FitContext, channel: "Chain | None"
    ) -> Self:
        """Fit each detector to what the earlier ones leave. The sample's kinds are filled in."""
        colours = MOSAICS[context.settings.mosaic](sample)
        shared = channel.detectors if channel and channel.colours == colours else [()] * 4
        step = 1 if colours == WHOLE else 2
        context = context._replace(cells=(context.cells[0] // step, context.cells[1] // step))

        def fit_colour(pixels: Pixels, pooled: tuple[Detector, ...]) -> tuple[Detector, ...]:
            fitted = []
            for detector in search.detectors:
                if len(pixels.usable) and (
                    found := detector.fit(pixels, context._replace(channel=pooled))
                ):
                    fitted.append(found[0])
                    pixels = pixels.after(found[1])
                    if detector.ends_search:
                        break
            return tuple(fitted)

        return cls(colours, tuple(map(fit_colour, _by_colour(sample, colours), shared)))

    @property
    def step(self) -> int:
        """How far apart the nearest pixels of one colour lie."""
        return 1 if self.colours == WHOLE else 2

    @property
    def noise(self) -> Noise | None:
        """The noise of the first colour, if a detector has fitted it."""
        return next((d.noise for d in self.detectors[0] if d.noise is not None), None)

    def steps(self, frames: Pixels) -> Iterator[tuple[Detector, Pixels]]:
        """Yield each detector, with its colour of some frames."""
        for pixels, detectors in zip(_by_colour(frames, self.colours), self.detectors, strict=True):
            for detector in detectors if pixels.values.size else ():
                yield detector, pixels

    def apply(self, frames: Pixels) -> None:
        """Fill in the kinds of the same block in several frames."""
        for detector, pixels in self.steps(frames):
            detector.apply_to_frames(pixels)

    @property
    def only_gaps(self) -> Self:
        """The chain of the detectors that have found areas without data."""
        kept = tuple(tuple(d for d in each if d.has_found_gaps) for each in self.detectors)
        return type(self)(self.colours, kept)

    @property
    def is_drawn(self) -> bool:
        """Whether the search ended because the plane has no sensor noise."""
        return any(detector.ends_search for each in self.detectors for detector in each)

    def refined(self, frames: Pixels, cells: tuple[int, int]) -> Self:
        """Return the chain of each `Detector.refined`."""
        step = self.step
        colours = zip(_by_colour(frames, self.colours), self.detectors, strict=True)
        detectors = tuple(
            tuple(
                detector.refined(pixels, (cells[0] // step, cells[1] // step)) for detector in each
            )
            for pixels, each in colours
        )
        return replace(self, detectors=detectors)

    def count_suspects(self, frames: Pixels) -> Array:
        """Add up `Detector.count_suspects`."""
        counts = (detector.count_suspects(pixels) for detector, pixels in self.steps(frames))
        return sum(counts, np.zeros(len(frames.values), int))
