"""Showing what a batch has done to a file, as if it had been cleaned in the viewer."""

from dataclasses import replace

import numpy as np

from .._base.findings import Kind, is_doubtful, is_repaired
from .._base.layout import Part
from .._base.threads import Tick, no_tick
from .._model.repairs import Repairs
from .._run.cleaner import Cleaner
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
