"""Cleaners whose values are those in an output file: one that exists, or one to be written."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from .._base.cache import Cache
from .._base.findings import Kind, is_doubtful, is_repaired
from .._base.layout import Part
from .._base.threads import Tick, no_tick
from .._base.types import Array, Mask
from .._core.pipeline import Pipeline
from .._core.repairs import Repairs
from .._run.cleaner import Cleaner
from .._run.rounding import storable_repairs
from .._run.source import Source
from ..io._batch.readback import bits

STORED = "stored"  # the input that holds the batch's output


class StoredCleaner(Cleaner):
    """Its repairs are the differences between the image and the stored output.

    A batch does not keep the kind and the confidence of each pixel, so detection is run again for
    those. What only the other files had shown is taken for a defect of the camera.
    """

    def clean_all(self, tick: Tick = no_tick) -> list[Repairs]:
        blocks = super().clean_all(tick)
        return [
            self._as_stored(block.of_frame(k)) for block in blocks for k in block.frames.tolist()
        ]

    def repairs_in(self, part: Part, tick: Tick = no_tick) -> list[Repairs]:
        return list(map(self._as_stored, super().repairs_in(part, tick)))

    def _as_stored(self, block: Repairs) -> Repairs:
        frame = int(block.frames[0])
        part = Part(block.channel, range(frame, frame + 1), block.rows, block.cols)
        before, after = self.source.values(part), self.source.readers[STORED](part)
        differs = (bits(before) != bits(after)).ravel()
        sites = np.union1d(np.flatnonzero(differs), block.sites[is_doubtful(block.kinds)])
        kinds, posterior = np.full(len(sites), Kind.MAPPED, np.uint8), np.zeros(len(sites), "f4")
        agrees = is_repaired(block.kinds) == differs[block.sites]
        known = sites.searchsorted(block.sites[agrees])
        kinds[known], posterior[known] = block.kinds[agrees], block.posterior[agrees]
        values = {"old": before.take(sites), "new": after.take(sites)}
        return replace(block, sites=sites, kinds=kinds, posterior=posterior, **values)  # type: ignore[arg-type]


class RoundingCleaner(Cleaner):
    """Moves each repaired pixel of a single RGB picture to a colour that its file can hold."""

    def __init__(
        self, pipeline: Pipeline, source: Source, make_storable: Callable[[Array, Mask], None]
    ) -> None:
        super().__init__(pipeline, source)
        self._make_storable = make_storable
        self._whole = Cache[list[Repairs]](1)

    def clean_all(self, tick: Tick = no_tick) -> list[Repairs]:
        return self._whole.get(None, partial(self._clean_and_round, tick))

    def repairs_in(self, part: Part, tick: Tick = no_tick) -> list[Repairs]:
        blocks = (block for block in self.clean_all(tick) if block.channel == part.channel)
        return [block.within(part.rows, part.cols) for block in blocks if block.overlaps(part)]

    def _clean_and_round(self, tick: Tick) -> list[Repairs]:
        return storable_repairs(self.source, super().clean_all(tick), self._make_storable)
