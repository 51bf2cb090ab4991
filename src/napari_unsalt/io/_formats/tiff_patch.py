"""A copy of a TIFF in which only the strips and tiles with a repair are written again."""

import struct
from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import imagecodecs
import numpy as np
import tifffile
from tifffile import COMPRESSION, DATATYPE, PHOTOMETRIC

from ..._base.errors import InputError
from ..._base.layout import Index
from ..._base.types import Array, Mask
from . import tiff_pages
from .image import Write, page_numbers
from .pyramid import covering, refreshed, starts_of
from .raw import RawPages, copy_except
from .tiff_pages import CodedPages, open_bare, page_at

Pages: TypeAlias = RawPages | CodedPages


class Stored(NamedTuple):
    """Where an image lies in its file."""

    full: Pages
    levels: list[Pages]  # each with as many pages
    no_data: tuple[float, ...] = ()  # the values that stand for none


class FreeSpace:
    """The gaps that moved strips have left in a file that ends at `end`."""

    def __init__(self, end: int) -> None:
        self.end = end
        self._gaps: dict[int, int] = {}  # from start to stop
        self._starts: dict[int, int] = {}  # and back

    def release(self, start: int, stop: int) -> None:
        """Note that a span is free."""
        if start < stop:
            self._starts.pop(stop := self._gaps.pop(stop, stop), None)
            start = self._starts.pop(start, start)
            self._gaps[start], self._starts[stop] = stop, start

    def take(self, size: int) -> int:
        """Return the start of the smallest gap that will do, or else of room at the end."""
        fitting = ((b - a, a) for a, b in self._gaps.items() if b - a >= size)
        start = min(fitting, default=(0, self._starts.get(self.end, self.end)))[1]
        self._starts.pop(stop := self._gaps.pop(start, start), None)
        self.release(start + size, stop)
        self.end = max(self.end, start + size)
        return start


class _Patcher:
    """Changes the pages of an open copy."""

    def __init__(
        self, tiff: tifffile.TiffFile, all_pages: Sequence[CodedPages], warn: Callable[[str], None]
    ) -> None:
        self._tiff, self._file, self._all_pages, self._warn = tiff, tiff.filehandle, all_pages, warn
        self._space = FreeSpace(self._file.size)
        self._uses = Counter(at for pages in all_pages for at in pages.offsets.ravel().tolist())
        self._keys: dict[int, Any] = {}

    def _read(self, start: int, count: int) -> bytes:
        self._file.seek(int(start))
        return bytes(self._file.read(int(count) if start else 0))

    def _put(self, start: int, count: int, data: bytes) -> int:
        """Store `data` in place of a span, and return where it starts."""
        # Blank tiles may share their bytes, or have none.
        is_shared_or_absent = not start or self._uses[start] > 1
        if is_shared_or_absent:
            self._uses[start] -= 1
        elif len(data) <= count:
            self._space.release(start + len(data), start + count)
        else:
            self._space.release(start, start + count)
        if is_shared_or_absent or len(data) > count:
            self._uses[start := self._space.take(len(data))] = 1
        self._file.seek(start)
        self._file.write(data)
        return start

    def _set_tags(self, directory: int, values: dict[str, Any]) -> None:
        tags = page_at(self._tiff, directory).tags
        for name, value in values.items():
            if name not in tags or np.array_equal(np.ravel(tags[name].value), np.ravel(value)):
                continue
            dtype = tags[name].dtype
            if np.max(value) >= 2**32:
                dtype = DATATYPE.LONG8
            elif np.max(value) >= 2**16 and dtype == DATATYPE.SHORT:
                dtype = DATATYPE.LONG
            tags[name].overwrite(value, dtype=dtype, erase=False)
        self._space.end = max(self._space.end, self._file.seek(0, 2))

    def _drop_tag(self, directory: int, name: str) -> None:
        if (tag := page_at(self._tiff, directory).tags.get(name)) is None:
            return
        form = self._tiff.tiff
        (count,) = struct.unpack(form.tagnoformat, self._read(directory, form.tagnosize))
        end = directory + form.tagnosize + count * form.tagsize + form.offsetsize
        rest = self._read(tag.offset + form.tagsize, end - tag.offset - form.tagsize)
        for start, data in (
            (directory, struct.pack(form.tagnoformat, count - 1)),
            (tag.offset, rest),
        ):
            self._file.seek(int(start))
            self._file.write(data)

    def _store(self, pages: CodedPages, number: int, key: Any, fresh: dict[int, bytes]) -> None:
        """Replace some segments of a page."""
        offsets, counts = pages.offsets[number], pages.counts[number]
        for k, data in fresh.items():
            offsets[k], counts[k] = self._put(int(offsets[k]), int(counts[k]), data), len(data)
        self._update_offset_tags(pages, number, key, with_counts=True)

    def _update_offset_tags(
        self, pages: CodedPages, number: int, key: Any, with_counts: bool
    ) -> None:
        if self._space.end >= 2**32 and not self._tiff.is_bigtiff:
            raise InputError(
                "Its output would exceed the 4 GB limit of a TIFF. Save it as BigTIFF."
            )
        segment = "Tile" if key.is_tiled else "Strip"
        offsets, counts = f"{segment}Offsets", f"{segment}ByteCounts"
        values = {offsets: tuple(pages.offsets[number].tolist())}
        values |= {counts: tuple(pages.counts[number].tolist())} if with_counts else {}
        if pages.directories[number]:
            self._set_tags(pages.directories[number], values)

    def _store_lsm(self, pages: CodedPages, number: int, key: Any, fresh: dict[int, bytes]) -> None:
        """An LSM file does not say how long a compressed strip is: they must follow each other."""
        offsets, counts = pages.offsets[number], pages.counts[number]
        strips, last = list(map(self._read, offsets, counts)), len(offsets) - 1
        whole = tiff_pages.decoded(key, strips[last], last)

        def suffices(length: int) -> bool:
            with suppress(Exception):
                return np.array_equal(tiff_pages.decoded(key, strips[last][:length], last), whole)
            return False

        length = bisect_left(range(len(strips[last])), True, key=suffices)
        run = [fresh.get(k, strip) for k, strip in enumerate(strips)]
        start = self._put(int(offsets[0]), int(offsets[-1] - offsets[0]) + length, b"".join(run))
        offsets[:] = start + np.cumsum([0, *map(len, run[:-1])])
        self._update_offset_tags(pages, number, key, with_counts=False)

    def _make_lossless(self, key: Any) -> None:
        """Store all the pages that go by `key` with Deflate, as they decode."""
        tags: dict[str, Any] = {
            "Compression": COMPRESSION.ADOBE_DEFLATE.value,
            "Predictor": 1,
            "YCbCrSubSampling": (1, 1),
            "BitsPerSample": (8 * key.dtype.itemsize,) * key.samplesperpixel,
        }
        if key.photometric == PHOTOMETRIC.YCBCR:
            tags["PhotometricInterpretation"] = PHOTOMETRIC.RGB.value
        stored = key.dtype.newbyteorder(self._tiff.byteorder)
        for pages in (pages for pages in self._all_pages if pages.key == key.offset):
            for number, directory in enumerate(pages.directories):
                old = map(self._read, pages.offsets[number], pages.counts[number])
                page = page_at(self._tiff, directory)
                segments = (tiff_pages.decoded(page, data, k) for k, data in enumerate(old))
                fresh = (imagecodecs.deflate_encode(s.astype(stored).tobytes()) for s in segments)
                self._store(pages, number, key, dict(enumerate(map(bytes, fresh))))
                self._set_tags(directory, tags)
                # Bio-Formats would put these before each strip.
                self._drop_tag(directory, "JPEGTables")
        self._warn(
            f"Its {key.compression.name} pages of shape {key.shape} cannot take a repair without "
            "loss. They are stored with Deflate instead, which is larger; their other pixels have "
            "the values that they decoded to."
        )

    def patch(self, pages: CodedPages, number: int, pixels: Array, changed: Mask) -> None:
        """Give the `changed` pixels of a page their new values."""
        if pages.key not in self._keys:
            if not tiff_pages.is_exact(key := page_at(self._tiff, pages.key)):
                self._make_lossless(key)
            self._keys[pages.key] = page_at(self._tiff, pages.key)
        key, fresh = self._keys[pages.key], {}
        pixels, changed = pixels.reshape(key.shaped), changed.reshape(key.shaped)
        for k, box in enumerate(tiff_pages.segment_boxes(key)):
            if not changed[box].any():
                continue
            data = self._read(pages.offsets[number, k], pages.counts[number, k])
            before = tiff_pages.decoded(key, data, k)
            after = before.copy()
            np.copyto(after[*map(slice, changed[box].shape)], pixels[box], where=changed[box])
            if key.compression == COMPRESSION.NONE and data:  # so that any padding stays
                flips = tiff_pages.as_stored(key, before) ^ tiff_pages.as_stored(key, after)
                bits = tiff_pages.in_fill_order(key, flips.tobytes()).ljust(len(data), b"\0")
                fresh[k] = (np.frombuffer(data, "u1") ^ np.frombuffer(bits, "u1", len(data))).data
            else:
                fresh[k] = tiff_pages.encoded(key, after, len(data))
        is_lsm = key.is_lsm and key.compression != COMPRESSION.NONE
        (self._store_lsm if is_lsm else self._store)(pages, number, key, fresh)


def _with_copied_offsets(pages: Pages) -> Pages:
    if isinstance(pages, RawPages):
        return pages
    return replace(pages, offsets=pages.offsets.copy(), counts=pages.counts.copy())


@contextmanager
def patch_tiff(
    source: Path, path: Path, images: Sequence[Stored], warn: Callable[[str], None]
) -> Iterator[Write]:
    """Start `path` as a copy of `source`."""
    raw = (image.full for image in images if isinstance(image.full, RawPages))
    copy_except(source, path, (span for pages in raw for span in pages.spans))
    copies = [
        [_with_copied_offsets(pages) for pages in (image.full, *image.levels)] for image in images
    ]
    with open_bare(path, "r+") as tiff:
        coded = [
            pages
            for levels_of_image in copies
            for pages in levels_of_image
            if isinstance(pages, CodedPages)
        ]
        patcher = _Patcher(tiff, coded, warn)

        def put(pages: Pages, place: int, pixels: Array, changed: Mask) -> None:
            if isinstance(pages, RawPages):
                pages.write(tiff.filehandle, place, pixels)
            elif changed.any():
                patcher.patch(pages, place, pixels, changed)

        def update_levels(number: int, place: int, finer: Array, changed: Mask) -> None:
            image, sites = images[number], np.flatnonzero(changed)
            for level, original in zip(copies[number][1:], image.levels, strict=True):
                old = original.read([place]).reshape(level.shape[-level.page_ndim :])
                edges = list(map(starts_of, finer.shape, old.shape))
                sites = covering(np.unravel_index(sites, finer.shape), edges)
                stale = np.zeros(old.shape, bool)
                stale.flat[sites] = True
                finer = refreshed(old, finer, edges, stale, image.no_data)
                if (differs := stale & (finer != old)).any():
                    put(level, place, finer, differs)

        def write(number: int, index: Index, frame: Array, repaired: Mask) -> None:
            full, *levels = copies[number]
            page = -1, *full.shape[-full.page_ndim :]
            numbers = page_numbers(full.shape, full.page_ndim, index)
            for place, pixels, changed in zip(
                numbers, frame.reshape(page), repaired.reshape(page), strict=True
            ):
                put(full, place, pixels, changed)
                if levels and changed.any():
                    update_levels(number, place, pixels, changed)

        yield write
