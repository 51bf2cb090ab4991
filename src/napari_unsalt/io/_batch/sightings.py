"""In how many of a batch's planes each defect of the camera was repaired."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._base.findings import Evidence, is_repaired
from ..._base.reasons import Sighting
from .pixel_list import decoded
from .record import OutputEntry, Record

_MAX_FILES, _MAX_PIXELS = 200, 5_000_000  # that are read, so that a large batch stays quick


class _Tally(NamedTuple):
    counts: Counter[int]  # by the flat index in a plane
    total: int
    among: str


class Sightings:
    """Counts the repairs of each sensor pixel in a batch's record, when it is first asked."""

    def __init__(self, record: Record, files: Sequence[OutputEntry]) -> None:
        self._record, self._files = record, files
        self._tallies: dict[tuple[int, ...], _Tally] = {}

    def at(self, shape: Sequence[int], y: int, x: int) -> Sighting:
        """Count a pixel in all the planes of that `shape`."""
        if (key := tuple(shape)) not in self._tallies:
            self._tallies[key] = self._tally(list(shape))
        counts, total, among = self._tallies[key]
        return Sighting(counts[y * shape[1] + x], total, among)

    def _tally(self, shape: list[int]) -> _Tally:
        counts, planes, listed_so_far = Counter[int](), list[int](), 0
        sample = self._files[:: len(self._files) // (_MAX_FILES + 1) + 1]
        for recorded in sample:
            images = enumerate(recorded.entry.get("planes", ()))
            alike = {number: count for number, (count, *sides) in images if sides == shape}
            if not alike or listed_so_far > _MAX_PIXELS:
                continue
            if (pieces := self._record.pixels_of(recorded)) is None:
                continue
            planes += alike.values()
            for listed in (decoded(piece) for piece in pieces if piece["image"] in alike):
                is_proved = (listed.evidence == Evidence.CAMERA.value) & is_repaired(listed.kinds)
                sites = listed.sites[is_proved] % (shape[0] * shape[1])
                sites, repeats = np.unique(sites, return_counts=True)
                counts.update(dict(zip(sites.tolist(), repeats.tolist(), strict=True)))
                listed_so_far += len(listed.sites)
        among = "fields" if set(planes) == {1} else "planes"
        is_sample = len(sample) < len(self._files) or listed_so_far > _MAX_PIXELS
        return _Tally(counts, sum(planes), f"sampled {among}" if is_sample else among)
