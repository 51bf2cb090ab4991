"""Arrays that are held or read in pieces. They can be indexed only with a `Region`."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np

from .cache import Cache
from .layout import Region
from .types import Array


class Piece(NamedTuple):
    """A part of an array, and where it starts on each axis."""

    corner: tuple[int, ...]
    values: Array


def _assemble(region: Region, pieces: Sequence[Piece]) -> Array:
    """Return a region from pieces that cover it. If one does so alone, this is a view of it."""
    shape, overlaps = tuple(cut.stop - cut.start for cut in region), []
    for corner, values in pieces:
        inside, target = [], []
        for cut, start, length in zip(region, corner, values.shape, strict=True):
            first, stop = max(cut.start, start), min(cut.stop, start + length)
            if first >= stop:
                break
            inside.append(slice(first - start, stop - start))
            target.append(slice(first - cut.start, stop - cut.start))
        else:
            if values[*inside].shape == shape:
                return values[*inside]
            overlaps.append((target, values[*inside]))
    whole = np.empty(shape, pieces[0].values.dtype)
    for target, values in overlaps:
        whole[*target] = values
    return whole


class Excerpt:
    """Those pieces of an array that one task needs."""

    def __init__(self, shape: tuple[int, ...], pieces: Sequence[Piece]) -> None:
        self.shape, self._pieces = shape, pieces

    def __getitem__(self, region: Region) -> Array:
        return _assemble(region, self._pieces)


class CachedArray:
    """Loads an array in pieces of shape `unit`, and holds the latest `budget` bytes of them."""

    def __init__(
        self,
        load: Callable[[Region], Any],
        shape: tuple[int, ...],
        unit: Sequence[int],
        budget: int,
    ) -> None:
        self.shape, self._load, self._unit = shape, load, unit
        self._cache = Cache[Piece](budget, attrgetter("values.nbytes"))

    def __getitem__(self, region: Region) -> Array:
        sides = zip(region, self._unit, strict=True)
        corners = product(*(range(cut.start // n * n, cut.stop, n) for cut, n in sides))
        return _assemble(region, [self._cache.get(c, partial(self._piece, c)) for c in corners])

    def excerpt(self, regions: Sequence[Region]) -> Excerpt:
        """Load what spans some regions in one piece, which spares a copy if it is needed once."""
        sides = zip(*regions, strict=True)
        span = tuple(slice(min(c.start for c in cuts), max(c.stop for c in cuts)) for cuts in sides)
        piece = Piece(tuple(cut.start for cut in span), np.asarray(self._load(span)))
        return Excerpt(self.shape, [piece])

    def _piece(self, corner: tuple[int, ...]) -> Piece:
        sides = zip(corner, self._unit, self.shape, strict=True)
        region = tuple(slice(start, min(start + side, n)) for start, side, n in sides)
        return Piece(corner, np.asarray(self._load(region)))
