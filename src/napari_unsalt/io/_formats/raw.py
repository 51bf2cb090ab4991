"""Pixels that lie in a file as they would in memory, and copying all else of that file."""

import math
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

from ..._base.layout import Index
from ..._base.types import Array, DType, Mask
from .image import Region, Write, damaged, load_pages, page_numbers

_PIECE = 8 << 20
_WINDOW = 64 << 10  # bytes; scattered values within so many are written at once


@dataclass(frozen=True)
class RawPages:
    """Reads and writes pages by their offsets, and holds no file open."""

    path: Path
    shape: tuple[int, ...]
    page_ndim: int
    dtype: DType  # as stored
    starts: Sequence[int]
    unsigned: bool = False  # whether signed integers stand for unsigned ones, as in FITS

    @classmethod
    def in_one_piece(
        cls, path: Path, shape: tuple[int, ...], page_ndim: int, dtype: DType, start: int
    ) -> "RawPages":
        """Return pages that follow each other from `start`."""
        end = start + math.prod(shape) * dtype.itemsize
        if end > path.stat().st_size:
            raise damaged(f"its header claims shape {shape}, more than it holds")
        step = math.prod(shape[-page_ndim:]) * dtype.itemsize
        return cls(path, shape, page_ndim, dtype, range(start, end, step))

    @property
    def spans(self) -> list[tuple[int, int]]:
        """Where each page starts and ends."""
        size = math.prod(self.shape[-self.page_ndim :]) * self.dtype.itemsize
        return [(start, start + size) for start in self.starts]

    def _flipped(self, values: Array) -> Array:
        return values ^ (1 << 8 * self.dtype.itemsize - 1) if self.unsigned else values

    def read(self, numbers: Iterable[int]) -> Array:
        """Return some pages."""
        starts = [self.starts[number] for number in numbers]
        pages = np.empty((len(starts), *self.shape[-self.page_ndim :]), self.dtype)
        with self.path.open("rb") as file:
            for page, start in zip(pages, starts, strict=True):
                file.seek(start)
                if file.readinto(page.reshape(-1).view(np.uint8).data) != page.nbytes:
                    raise damaged("it ends in the middle of a plane")
        return self._flipped(pages.astype(self.dtype.newbyteorder("="), copy=False))

    def __call__(self, region: Region) -> Array:
        return load_pages(self.shape, self.page_ndim, region, self.read)

    def write(self, file: IO[bytes], number: int, page: Array) -> None:
        """Put a page into a copy of the file."""
        file.seek(self.starts[number])
        file.write(
            np.ascontiguousarray(self._flipped(page), self.dtype).reshape(-1).view("u1").data
        )


def copy_except(source: Path, target: Path, spans: Iterable[tuple[int, int]]) -> None:
    """Copy a file, except for the `spans` of it that are about to be written anyway."""
    with source.open("rb") as old, target.open("wb") as new:
        size = os.fstat(old.fileno()).st_size
        for start, end in [*sorted(spans), (size, size)]:
            while (left := start - old.tell()) > 0 and (piece := old.read(min(left, _PIECE))):
                new.write(piece)
            new.seek(old.seek(max(end, old.tell())))
        new.truncate(size)


def write_scattered(file: IO[bytes], offsets: Array, values: Array) -> None:
    """Put little-endian values at their offsets in a file, and keep the bytes between them."""
    content = values.astype(values.dtype.newbyteorder("<")).view(np.uint8).reshape(len(values), -1)
    order = offsets.argsort()
    for group in np.split(order, np.flatnonzero(np.diff(offsets[order] // _WINDOW)) + 1):
        start = int(offsets[group[0]])
        places = offsets[group, None] - start + np.arange(values.itemsize)
        file.seek(start)
        window = np.frombuffer(bytearray(file.read(int(places[-1, -1]) + 1)), np.uint8)
        window[places] = content[group]
        file.seek(start)
        file.write(window.data)


@contextmanager
def write_raw(source: Path, path: Path, images: Sequence[RawPages]) -> Iterator[Write]:
    """Start a copy of `source` whose `images` are replaced."""
    copy_except(source, path, (span for pages in images for span in pages.spans))
    with path.open("r+b") as file:

        def write(number: int, index: Index, frame: Array, repaired: Mask) -> None:
            pages = images[number]
            numbers = page_numbers(pages.shape, pages.page_ndim, index)
            for place, page in zip(numbers, frame.reshape(len(numbers), -1), strict=True):
                pages.write(file, place, page)

        yield write
