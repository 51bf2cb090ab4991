"""The pixels that a batch has listed in an image, with their kinds, as the record keeps them.

A mask, a change list or a review that is asked for later then needs no new detection.

The list is in pieces, each of whole planes of one image. A piece's data are Base64 of Zstandard of
four little-endian arrays: the steps between the pixels' flat indices in the stack of the image's
planes (int64), their confidences (float32), and their values of `Kind` and of `Evidence` (uint8).
"""

import base64
from bisect import bisect_right
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import imagecodecs
import numpy as np

from ..._base.types import Array, Floats
from ..._core.repairs import Repairs

_PIECE = 1_000_000  # pixels that are compressed together, so that fixed defects cost little
_MAX_BYTES = 16 << 20  # for one file; beyond that, the record does without them
Piece = dict[str, Any]  # the `image`, its `first` plane, the `count` of pixels, and the `data`


class Listed(NamedTuple):
    """The repaired and the doubtful pixels of one plane."""

    sites: Array  # sorted flat indices
    kinds: Array
    confidence: Floats
    evidence: Array

    @classmethod
    def of(cls, repairs: Sequence[Repairs], width: int) -> "Listed":
        """Gather the blocks of one plane."""
        parts = [NOTHING]
        for block in repairs:
            _, rows, cols = block.places()
            sites = rows.astype(np.int64) * width + cols
            parts.append(cls(sites, block.kinds, block.confidence, block.evidence))
        joined = _joined(parts)
        return joined.subset(np.argsort(joined.sites, kind="stable"))

    def subset(self, chosen: Any) -> "Listed":
        """Return some of them."""
        return Listed(*(column[chosen] for column in self))


NOTHING = Listed(np.empty(0, "i8"), np.empty(0, "u1"), np.empty(0, "f4"), np.empty(0, "u1"))


def _joined(parts: Sequence[Listed]) -> Listed:
    return Listed(*map(np.concatenate, zip(*parts, strict=True)))


def _encoded(listed: Listed) -> str:
    steps = np.diff(listed.sites, prepend=0).astype("<i8")
    columns = steps, listed.confidence.astype("<f4"), listed.kinds, listed.evidence
    content = b"".join(column.tobytes() for column in columns)
    return base64.b64encode(imagecodecs.zstd_encode(content, level=1)).decode()


def decoded(piece: Piece) -> Listed:
    """Return the pixels of a piece, with flat indices into its image's stack of planes."""
    content, count = imagecodecs.zstd_decode(base64.b64decode(piece["data"])), piece["count"]
    steps = np.frombuffer(content, "<i8", count)
    confidence = np.frombuffer(content, "<f4", count, offset=8 * count)
    kinds = np.frombuffer(content, np.uint8, count, offset=12 * count)
    evidence = np.frombuffer(content, np.uint8, count, offset=13 * count)
    return Listed(steps.cumsum(), kinds, confidence, evidence)


class PixelListWriter:
    """Takes the planes of a file in order."""

    def __init__(self) -> None:
        self._pieces: list[Piece] = []
        self._waiting: list[Listed] = []
        self._start = 0, 0  # the image and the plane of the first that waits
        self._count = self._bytes = 0

    def add(self, image: int, plane: int, shape: tuple[int, int], blocks: list[Repairs]) -> None:
        """Take a plane, by its number in its image."""
        if self._bytes > _MAX_BYTES:
            return
        if image != self._start[0] or self._count >= _PIECE:
            self._compress()
            self._start = image, plane
        listed = Listed.of(blocks, shape[1])
        if len(listed.sites):
            self._waiting.append(listed._replace(sites=listed.sites + plane * shape[0] * shape[1]))
            self._count += len(listed.sites)

    def _compress(self) -> None:
        if self._waiting:
            (image, first), data = self._start, _encoded(_joined(self._waiting))
            self._pieces.append(
                {"image": image, "first": first, "count": self._count, "data": data}
            )
            self._bytes += len(data)
        self._waiting, self._count = [], 0

    def pieces(self) -> list[Piece] | None:
        """Return what goes into the record; None if that would be too much."""
        self._compress()
        return self._pieces if self._bytes <= _MAX_BYTES else None


class PixelList:
    """Reads the `pieces` of a file's entry."""

    def __init__(self, pieces: Sequence[Piece]) -> None:
        self._starts = [(piece["image"], piece["first"]) for piece in pieces]
        self._piece = lru_cache(1)(lambda number: decoded(pieces[number]))

    def of_plane(self, image: int, plane: int, shape: tuple[int, int]) -> Listed:
        """Return the pixels of a plane, by its number in its image."""
        number = bisect_right(self._starts, (image, plane)) - 1
        if number < 0 or self._starts[number][0] != image:
            return NOTHING
        piece, area = self._piece(number), shape[0] * shape[1]
        start, stop = piece.sites.searchsorted([plane * area, (plane + 1) * area])
        listed = piece.subset(slice(start, stop))
        return listed._replace(sites=listed.sites - plane * area)
