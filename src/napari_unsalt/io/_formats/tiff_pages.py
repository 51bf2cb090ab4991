"""The pages of a TIFF that lie in strips or tiles: reading them, and encoding one of those."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import tifffile
from tifffile import COMPRESSION, TIFF

from ...core._errors import InputError
from ...core._types import Array
from .image import Region, load_pages

# Each has its encoders: if what the first makes will not fit, the next packs tighter.
_DEFLATE = [partial(imagecodecs.deflate_encode, level=level) for level in (6, 12)]
_ZSTD = [partial(imagecodecs.zstd_encode, level=level) for level in (3, 15)]
_OF_BYTES: dict[int, list[Any]] = {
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
_OF_IMAGES: dict[int, Callable[[Array], Any]] = {
    COMPRESSION.PNG: imagecodecs.png_encode,
    COMPRESSION.JPEG2000: _J2K,
    COMPRESSION.APERIO_JP2000_RGB: _J2K,
    COMPRESSION.JPEGXL: partial(imagecodecs.jpegxl_encode, lossless=True),
}
LOSSY = COMPRESSION.JPEG, COMPRESSION.OJPEG, COMPRESSION.JPEG_LOSSY, COMPRESSION.APERIO_JP2000_YCBC


def open_bare(path: Path, mode: Any = "r") -> Any:
    """Open a file for its pages alone."""
    flags: dict[str, Any] = {"is_lsm": False, "is_scanimage": False, "is_ome": False}
    return tifffile.TiffFile(path, mode=mode, **flags)


def page_at(tiff: Any, offset: int) -> Any:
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
            if (key := page_at(tiff, self.key)).jpegtables:  # each page has its own
                pages = (page_at(tiff, self.directories[n]) for n in numbers)
                return np.stack([page.asarray(maxworkers=1) for page in pages])
            frame = partial(tifffile.TiffFrame, tiff, 0, keyframe=key)
            places = ((self.offsets[n].tolist(), self.counts[n].tolist()) for n in numbers)
            frames = (frame(dataoffsets=(*at,), databytecounts=(*n,)) for at, n in places)
            return np.stack([frame.asarray(maxworkers=1) for frame in frames])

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


def decoded(key: Any, data: bytes, number: int) -> Array:
    """Return a strip, or a tile with its padding, as (depth, rows, columns, samples)."""
    segment, _, shape = key.decode(
        data or None, number, jpegtables=key.jpegtables, _fullsize=key.is_tiled
    )
    return np.full(shape, key.nodata, key.dtype) if segment is None else np.array(segment)


def is_exact(key: Any) -> bool:
    """Tell whether a strip or a tile of such a page can be encoded again without loss."""
    return key.compression in (*_OF_BYTES, *_OF_IMAGES, COMPRESSION.PACKBITS)


def as_stored(key: Any, segment: Array) -> Array:
    """Return the rows of bytes that stand for a segment before it is compressed."""
    rows, bits = math.prod(segment.shape[:2]), key.bitspersample
    if bits == 8 * segment.itemsize:
        values = segment.astype(segment.dtype.newbyteorder(key.parent.byteorder))
        if key.predictor > 1:
            values = TIFF.PREDICTORS[key.predictor](values, axis=-2)
        return np.ascontiguousarray(values).reshape(rows, -1).view(np.uint8)
    if segment.dtype.kind != "u" or not isinstance(bits, int):
        raise InputError(f"Pixels of {bits} bits cannot be written. Save it as 16 or 32 bits.")
    if key.predictor > 1:
        segment = np.diff(segment, axis=-2, prepend=segment.dtype.type(0))
    wide = segment.astype(segment.dtype.newbyteorder(">")).reshape(rows, -1, 1).view(np.uint8)
    return np.packbits(np.unpackbits(wide, axis=2)[..., -bits:].reshape(rows, -1), axis=1)


def in_fill_order(key: Any, data: bytes) -> bytes:
    """Reverse the bits of each byte, if the page wants that."""
    return bytes(imagecodecs.bitorder_encode(data)) if key.fillorder == 2 else data


def encoded(key: Any, segment: Array, room: int) -> bytes:
    """Return a segment as the page stores it, within `room` bytes if that can be done."""
    if key.compression in _OF_IMAGES:
        picture = segment[0] if segment.shape[-1] > 1 else segment[0, ..., 0]
        return bytes(_OF_IMAGES[key.compression](picture))
    rows = as_stored(key, segment)
    if key.compression == COMPRESSION.PACKBITS:  # each row is packed by itself
        return in_fill_order(key, bytes(imagecodecs.packbits_encode(rows, axis=-1)))
    for encode in _OF_BYTES[key.compression]:
        if len(data := bytes(encode(rows.tobytes()))) <= room:
            break
    return in_fill_order(key, data)
