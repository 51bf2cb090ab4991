"""The pages of a TIFF that lie in strips or tiles: reading them, and encoding one of those."""

import logging
import math
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import tifffile
from tifffile import COMPRESSION, PREDICTOR, TIFF

from ..._base.errors import InputError
from ..._base.types import Array
from .image import Region, damaged, load_pages

# Each has its encoders: if what the first makes will not fit, the next packs tighter.
_DEFLATE = [partial(imagecodecs.deflate_encode, level=level) for level in (6, 12)]
_ZSTD = [partial(imagecodecs.zstd_encode, level=level) for level in (3, 15)]
_BYTE_ENCODERS: dict[int, list[Any]] = {
    COMPRESSION.NONE: [bytes],
    COMPRESSION.LZW: [imagecodecs.lzw_encode],
    COMPRESSION.ADOBE_DEFLATE: _DEFLATE,
    COMPRESSION.DEFLATE: _DEFLATE,
    COMPRESSION.LZMA: [imagecodecs.lzma_encode],
    COMPRESSION.ZSTD: _ZSTD,
    COMPRESSION.ZSTD_DEPRECATED: _ZSTD,
}
# These may be lossy, but each strip or tile says for itself whether it is.
_J2K = partial(imagecodecs.jpeg2k_encode, reversible=True, codecformat="j2k")
_IMAGE_ENCODERS: dict[int, Callable[[Array], Any]] = {
    COMPRESSION.PNG: imagecodecs.png_encode,
    COMPRESSION.JPEG2000: _J2K,
    COMPRESSION.APERIO_JP2000_RGB: _J2K,
    COMPRESSION.JPEGXL: partial(imagecodecs.jpegxl_encode, lossless=True),
}
_FLOAT_PREDICTORS = PREDICTOR.FLOATINGPOINT, PREDICTOR.FLOATINGPOINTX2, PREDICTOR.FLOATINGPOINTX4
_MAX_PADDING = 16  # times the height of a page, in its last strip
LOSSY = COMPRESSION.JPEG, COMPRESSION.OJPEG, COMPRESSION.JPEG_LOSSY, COMPRESSION.APERIO_JP2000_YCBC


@contextmanager
def quietly() -> Iterator[None]:
    """Drop what tifffile logs on this thread. Damage is reported by our own checks."""
    logger, thread = logging.getLogger("tifffile"), threading.get_ident()

    def is_another_threads(record: logging.LogRecord) -> bool:
        return record.thread != thread

    logger.addFilter(is_another_threads)
    try:
        yield
    finally:
        logger.removeFilter(is_another_threads)


@contextmanager
def open_bare(path: Path, mode: Any = "r") -> Iterator[Any]:
    """Open a file for its pages alone."""
    flags: dict[str, Any] = {"is_lsm": False, "is_scanimage": False, "is_ome": False}
    with quietly(), tifffile.TiffFile(path, mode=mode, **flags) as tiff:
        yield tiff


def page_at(tiff: tifffile.TiffFile, offset: int) -> Any:
    """Return the page that is described at `offset`."""
    tiff.filehandle.seek(int(offset))
    return tifffile.TiffPage(tiff, 0)


@dataclass(frozen=True)
class CodedPages:
    """Reads pages that are like one `key` page, and holds no file open."""

    path: Path
    shape: tuple[int, ...]
    page_ndim: int
    key: int  # where that page is described
    directories: Array  # where each is
    offsets: Array  # (pages, segments)
    counts: Array

    def read(self, numbers: Iterable[int]) -> Array:
        """Return some pages."""
        with open_bare(self.path) as tiff:
            key = page_at(tiff, self.key)
            return np.stack([self._page(key, number) for number in numbers])

    def _page(self, key: Any, number: int) -> Array:
        if key.jpegtables:  # each page has its own
            key = page_at(key.parent, self.directories[number])
        page, file = np.empty(key.shaped, key.dtype), key.parent.filehandle
        spans = zip(self.offsets[number].tolist(), self.counts[number].tolist(), strict=True)
        for k, (box, (start, count)) in enumerate(zip(segment_boxes(key), spans, strict=True)):
            file.seek(start)
            segment = decoded(key, file.read(count if start else 0), k)
            page[box] = segment[*map(slice, page[box].shape)]
        return page.reshape(key.shape)

    def __call__(self, region: Region) -> Array:
        return load_pages(self.shape, self.page_ndim, region, self.read)


def segment_boxes(key: Any) -> Iterator[tuple[Any, ...]]:
    """Yield where each strip or tile lies in a page of the shape ``key.shaped``."""
    planes, *lengths, _ = key.shaped
    sides = (1, key.rowsperstrip, lengths[2])
    if key.is_tiled:
        sides = key.tiledepth, key.tilelength, key.tilewidth
    grid = [math.ceil(n / side) for n, side in zip(lengths, sides, strict=True)]
    for plane, *place in np.ndindex(planes, *grid):
        yield plane, *(slice(k * n, (k + 1) * n) for k, n in zip(place, sides, strict=True))


def _segment_shape(key: Any, number: int) -> tuple[int, int, int, int]:
    _, _, height, width, samples = key.shaped
    if key.is_tiled:
        return key.tiledepth, key.tilelength, key.tilewidth, samples
    first_row = number % math.ceil(height / key.rowsperstrip) * key.rowsperstrip
    return 1, min(key.rowsperstrip, height - first_row), width, samples


def _predictor(key: Any) -> int:
    """Return the predictor in use. It is a part of the compression, and means nothing without."""
    return 1 if key.compression == COMPRESSION.NONE else int(key.predictor)


def _is_rows_of_numbers(key: Any) -> bool:
    """Tell whether a page's segments inflate to plain rows of samples."""
    if key.compression not in (*_BYTE_ENCODERS, COMPRESSION.PACKBITS) or key.is_subsampled:
        return False
    bits = key.bitspersample
    return bits == 8 * key.dtype.itemsize or (isinstance(bits, int) and key.dtype.kind in "ub")


def _decoded_rows(key: Any, data: bytes, shape: tuple[int, int, int, int]) -> Array:
    """Decode as libtiff does: a segment may hold more rows than it needs, but never fewer."""
    rows, row_bytes = shape[0] * shape[1], -(-shape[2] * shape[3] * key.bitspersample // 8)
    data = in_fill_order(key, data)
    if key.compression != COMPRESSION.NONE:
        padded = min(key.tags.valueof("RowsPerStrip", 0), _MAX_PADDING * key.imagelength)
        data = TIFF.DECOMPRESSORS[key.compression](data, out=(max(rows, padded) + 1) * row_bytes)
    if len(data) < rows * row_bytes:
        raise damaged(f"a strip or tile holds {len(data):,} of its {rows * row_bytes:,} bytes")
    stored = data[: rows * row_bytes]
    if key.bitspersample != 8 * key.dtype.itemsize:
        values = imagecodecs.packints_decode(
            stored, key.dtype, key.bitspersample, runlen=shape[2] * shape[3]
        )
    elif _predictor(key) in _FLOAT_PREDICTORS:  # these put the bytes in an order of their own
        values = np.frombuffer(stored, key.dtype).copy()
    else:
        values = np.frombuffer(stored, key.dtype.newbyteorder(key.parent.byteorder)).astype(
            key.dtype
        )
    values = values.reshape(shape)
    if _predictor(key) > 1:
        return np.asarray(TIFF.UNPREDICTORS[_predictor(key)](values, axis=-2, out=values))
    return values


def decoded(key: Any, data: bytes, number: int) -> Array:
    """Return a strip, or a tile with its padding, as (depth, rows, columns, samples)."""
    shape = _segment_shape(key, number)
    if not data:
        return np.full(shape, key.nodata, key.dtype)
    if _is_rows_of_numbers(key):
        return _decoded_rows(key, data, shape)
    segment = key.decode(data, number, jpegtables=key.jpegtables)[0]
    # A picture's codec may leave out the padding of a tile.
    return np.pad(segment, [(0, n - held) for n, held in zip(shape, segment.shape, strict=True)])


def is_exact(key: Any) -> bool:
    """Tell whether a strip or a tile of such a page can be encoded again without loss."""
    return key.compression in (*_BYTE_ENCODERS, *_IMAGE_ENCODERS, COMPRESSION.PACKBITS)


def as_stored(key: Any, segment: Array) -> Array:
    """Return the rows of bytes that stand for a segment before it is compressed."""
    rows, bits = math.prod(segment.shape[:2]), key.bitspersample
    if bits == 8 * segment.itemsize:
        values = segment.astype(segment.dtype.newbyteorder(key.parent.byteorder))
        if _predictor(key) > 1:
            values = TIFF.PREDICTORS[_predictor(key)](values, axis=-2)
        return np.ascontiguousarray(values).reshape(rows, -1).view(np.uint8)
    if segment.dtype.kind != "u" or not isinstance(bits, int):
        raise InputError(f"Pixels of {bits} bits cannot be written. Save it as 16 or 32 bits.")
    if _predictor(key) > 1:
        segment = np.diff(segment, axis=-2, prepend=segment.dtype.type(0))
    wide = segment.astype(segment.dtype.newbyteorder(">")).reshape(rows, -1, 1).view(np.uint8)
    return np.packbits(np.unpackbits(wide, axis=2)[..., -bits:].reshape(rows, -1), axis=1)


def in_fill_order(key: Any, data: bytes) -> bytes:
    """Reverse the bits of each byte, if the page wants that."""
    return bytes(imagecodecs.bitorder_encode(data)) if key.fillorder == 2 else data


def encoded(key: Any, segment: Array, room: int) -> bytes:
    """Return a segment as the page stores it, within `room` bytes if that can be done."""
    if key.compression in _IMAGE_ENCODERS:
        picture = segment[0] if segment.shape[-1] > 1 else segment[0, ..., 0]
        return bytes(_IMAGE_ENCODERS[key.compression](picture))
    rows = as_stored(key, segment)
    if key.compression == COMPRESSION.PACKBITS:  # each row is packed by itself
        return in_fill_order(key, bytes(imagecodecs.packbits_encode(rows, axis=-1)))
    for encode in _BYTE_ENCODERS[key.compression]:
        if len(data := bytes(encode(rows.tobytes()))) <= room:
            break
    return in_fill_order(key, data)
