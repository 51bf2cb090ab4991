"""What is fitted to a channel across its frames, and what it adds to the kinds of each frame."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._base.findings import Kind, claim
from .._base.scale import Scale
from .._base.settings import Settings
from .._base.threads import parallel_map
from .._base.tiles import Box, stitch
from ..core._types import Array, Floats, Mask
from ..core.detection import frames
from ..core.detection.defects import middle_mean
from ..core.detection.noise_model import steps_of
from ..core.detection.windows import patches_at
from ..core.inpainting.tuning import CELL
from .detect import Chain, Pixels, Search
from .sample import Sample, fit_sample
from .survey import Survey

REACH = frames.REACH
_POOLED_PIXELS = 512 * 512
_POOLED_FRAMES, _AVERAGED_FRAMES = (8, 64), 16
_FEWEST_AVERAGED, _AVERAGED_PIXELS = 6, 110_000_000  # they are all in memory at once
_EXTENDED = 3  # pixels beyond doubt, from which an event is more than a hot pixel or two
_MOST_PLACES = 10
_SHARP = 0.5  # the share of those that the classifier must have taken, for it to be a hit


def spread(count: int, wanted: int) -> list[int]:
    """Choose up to `wanted` of `count` frames, evenly."""
    return sorted({(2 * k + 1) * count // (2 * wanted) for k in range(wanted)})


def pooled_frames(count: int, shape: tuple[int, int]) -> list[int]:
    """Choose the frames that the priors of a channel are fitted to."""
    return spread(count, int(np.clip(_POOLED_PIXELS // (shape[0] * shape[1]), *_POOLED_FRAMES)))


def averaged_frames(count: int, shape: tuple[int, int]) -> list[int]:
    """Choose the frames in whose average faint defects are sought; none if there are too few."""
    wanted = min(count, _AVERAGED_FRAMES, _AVERAGED_PIXELS // (shape[0] * shape[1]))
    return spread(count, wanted) if wanted >= _FEWEST_AVERAGED else []


def pool(
    settings: Settings,
    search: Search,
    shape: tuple[int, int],
    parts: Sequence[Survey],
) -> Chain:
    """Fit the detectors to strips from several frames, each from another height."""
    height, width = parts[0].values.shape
    cell = CELL if height < shape[0] else 2  # strips start where a cell does, on an even row
    rows = min(max(_POOLED_PIXELS // width // len(parts), CELL), height) // cell * cell or height
    tops = np.linspace(0, height - rows, len(parts)).astype(int) // cell * cell
    strips = [slice(top, top + rows) for top in tops]
    values = stitch([[part.values[strip]] for part, strip in zip(parts, strips, strict=True)])
    marks = None
    if parts[0].marks is not None:
        marks = np.vstack([np.asarray(p.marks)[s] for p, s in zip(parts, strips, strict=True)])
    low, high = min(part.low for part in parts), max(part.high for part in parts)
    cells = CELL if height < shape[0] else rows, CELL if width < shape[1] else 2 * width
    return fit_sample(settings, search, Survey(values, marks, low, high), cells).chain


def average(blocks: Sequence[Array]) -> Floats:
    """Return the mean of the middle half of some frames' blocks."""
    bands = np.array_split(np.arange(len(blocks[0])), max(blocks[0].size // 65_536, 1))
    wide = np.result_type(blocks[0].dtype.newbyteorder("="), np.float32)

    def mean(rows: Array) -> Floats:
        with np.errstate(invalid="ignore", over="ignore"):
            return middle_mean(np.array([block[rows] for block in blocks], wide))

    return np.vstack(parallel_map(mean, bands))


class Standing(NamedTuple):
    """The places of a plane that stand out of its channel's average."""

    rows: Array
    cols: Array
    kinds: Array


@dataclass(frozen=True)
class Hits:
    """How the one-frame events of a channel are judged."""

    scale: Scale
    least: float  # sigma, on that scale
    sensitivity: float
    every: bool  # whether the user wants them all repaired
    common: bool = False  # whether most events here are too sharp for light

    @classmethod
    def fit(
        cls,
        settings: Settings,
        search: Search,
        samples: Sequence[Sample],
        others: Sequence[Sequence[Array]],
    ) -> "Hits | None":
        """Fit to the samples of a few frames, and the surveys of the two nearest to each."""
        values = samples[len(samples) // 2].values
        pixels = Pixels.of(values, None)
        if not len(pixels.usable) or min(values.shape) < 3:
            return None
        scale = pixels.bulk_scale(max(s.high - s.low for s in samples))
        least = steps_of(pixels.on(scale)).rounding
        hits = cls(scale, least, settings.sensitivity, search.transients)
        counts = []
        for sample, near in zip(samples, others, strict=True):
            found = hits.events(sample.values, near, sample.kinds)
            counts.append(
                [found.seeds_in(found.seeds), found.seeds_in(sample.kinds == Kind.HOT.value)]
            )
        sizes, hot = np.hstack(counts)
        sizes, hot = sizes[sizes >= _EXTENDED], hot[sizes >= _EXTENDED]
        # By their number and by their area: what moves or blinks is neither few nor sharp.
        sharp = np.count_nonzero(hot >= _SHARP * sizes)
        common = sharp >= max(len(sizes) / 2, 5) and hot.sum() > _SHARP * sizes.sum()
        return replace(hits, common=bool(common))

    def events(self, values: Array, others: Sequence[Array], kinds: Array) -> frames.Events:
        """Find the events of a tile, among the pixels that no detector but the classifier took."""
        taken = (kinds != 0) & (kinds != Kind.HOT.value) & (kinds != Kind.DOUBTFUL.value)
        frame, *near = (
            Pixels.of(v, taken.view(np.uint8)).on(self.scale) for v in (values, *others)
        )
        return frames.events(frame, near, self.least, self.sensitivity)

    def apply(self, values: Array, others: Sequence[Array], kinds: Array) -> Array:
        """Return `Kind.TRANSIENT` where a tile has a hit, given its kinds so far."""
        hot, found = kinds == Kind.HOT.value, np.zeros_like(kinds)
        for box in self._places(hot):
            events = self.events(values[box], [other[box] for other in others], kinds[box])
            sizes, sharp = events.seeds_in(events.seeds), events.seeds_in(hot[box])
            is_hit = (sharp >= _SHARP * sizes) & (self.common | (sharp >= _EXTENDED))
            is_hit |= self.every | (self.common & ~events.is_round)
            found[box][np.append(False, is_hit)[events.labels]] = Kind.TRANSIENT
        return found

    def _places(self, hot: Mask) -> list[Box]:
        """Return where to look. Where hits are rare, that is only around clusters."""
        sites = np.divmod(np.flatnonzero(hot), hot.shape[1])
        crowded = patches_at(hot, *sites, 1).sum(axis=(1, 2)) >= _EXTENDED
        cells = np.unique(np.array(sites)[:, crowded] // REACH, axis=1).T * REACH
        if self.every or self.common or len(cells) > _MOST_PLACES:
            return [(slice(None), slice(None))]
        return [
            (slice(max(y - REACH, 0), y + 2 * REACH), slice(max(x - REACH, 0), x + 2 * REACH))
            for y, x in cells
        ]


def across_frames(kinds: Array, values: Array, near: Sequence[Array], hits: Hits | None) -> None:
    """Correct the kinds of a tile by the two nearest frames, in place."""
    listed = np.flatnonzero((kinds == Kind.HOT.value) | (kinds == Kind.DOUBTFUL.value))
    if not len(listed) and not (hits and (hits.every or hits.common)):
        return
    stays, shows = frames.recurrence(values, near, *np.divmod(listed, kinds.shape[1]))
    kinds.put(listed[stays], Kind.HOT)
    kinds.put(listed[shows], Kind.GOOD)
    if hits is not None and (found := hits.apply(values, near, kinds)).any():
        kinds[(kinds == Kind.DOUBTFUL.value) & (found != 0)] = Kind.GOOD
        claim(kinds, found)
