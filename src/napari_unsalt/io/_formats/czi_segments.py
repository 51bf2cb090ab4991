"""The parts of a CZI file, by Zeiss's ZISRAW specification.

Zeiss's own Python library reads only composed pictures, in which one tile hides another.
"""

import math
import struct
from collections.abc import Iterator, Mapping
from typing import IO, Any, NamedTuple

import imagecodecs
import numpy as np

from ..._base.errors import InputError
from ..._base.types import Array
from .image import damaged

_SEGMENT = 32  # bytes of the header that every segment has
_FIXED = 256  # bytes that follow it in a subblock, the metadata, an attachment and their directory
_ENTRY, _DIMENSION = "<2xiqii6xi", "<4sii4xi"
# By their codes: the type of a value, and how many a pixel has.
_TYPES = {0: ("u1", 1), 1: ("u2", 1), 2: ("f4", 1), 3: ("u1", 3), 4: ("u2", 3), 8: ("f4", 3)}
_TYPES |= {12: ("i4", 1), 13: ("f8", 1)}
_NONE, _JPEG, _JPEG_XR, _ZSTD, _ZSTD_WITH_HEADER = 0, 1, 4, 5, 6
_EXPORT = "Export it from ZEN as OME-TIFF."


class Subblock(NamedTuple):
    """One plane of one tile."""

    place: Mapping[str, int]  # where it starts on each axis; X and Y are in pixels
    shape: tuple[int, ...]  # as stored: Y, X and any colours
    scale: tuple[float, float]  # the height and width of a stored pixel, in the file's pixels
    dtype: np.dtype[Any]
    compression: int
    start: int  # of its pixels in the file. Its own metadata end there.
    size: int
    metadata_size: int


def _unpack(file: IO[bytes], layout: str, start: int | None = None) -> tuple[Any, ...]:
    if start is not None:
        file.seek(start)
    size = struct.calcsize(layout)
    if len(content := file.read(size)) < size:
        raise damaged("it is cut short")
    return struct.unpack(layout, content)


def _enter(file: IO[bytes], start: int, name: str) -> int:
    """Go to the content of a segment, and return where that is."""
    if _unpack(file, "16s16x", start)[0].rstrip(b"\0") != f"ZISRAW{name}".encode():
        raise damaged(f"it lacks the segment {name}")
    return start + _SEGMENT


def _directories(file: IO[bytes]) -> tuple[Any, ...]:
    """Return where the subblocks are listed, the metadata lie, and the attachments are listed."""
    return _unpack(file, "<52xqq4xq", _enter(file, 0, "FILE"))


def subblocks(file: IO[bytes]) -> Iterator[Subblock]:
    """Yield every subblock, including those of a pyramid."""
    (count,) = _unpack(file, "<i124x", _enter(file, _directories(file)[0], "DIRECTORY"))
    entries = []
    for _ in range(count):
        kind, start, part, compression, axes = _unpack(file, _ENTRY)
        dimensions = [_unpack(file, _DIMENSION) for _ in range(axes)]
        entries.append((kind, start, part, compression, dimensions))
    return (_subblock(file, *entry) for entry in entries)


def _subblock(
    file: IO[bytes], kind: int, start: int, part: int, compression: int, dimensions: list[Any]
) -> Subblock:
    axes = {name.rstrip(b"\0").decode(): rest for name, *rest in dimensions}
    if part:
        raise InputError("It is spread over several files. Save it from ZEN as one.")
    if kind not in _TYPES or compression not in (_NONE, _JPEG, _JPEG_XR, _ZSTD, _ZSTD_WITH_HEADER):
        raise InputError(
            f"Its pixel type {kind} with compression {compression} is not supported. {_EXPORT}"
        )
    if any(size > 1 for axis, (_, size, _) in axes.items() if axis not in "XYM"):
        raise InputError(f"It is a line or spot scan, and holds no planes. {_EXPORT}")
    (_, height, rows), (_, width, columns) = axes["Y"], axes["X"]
    rows, columns = rows or height, columns or width
    dtype, colours = _TYPES[kind]
    content = _enter(file, start, "SUBBLOCK")
    metadata_size, size = _unpack(file, "<i4xq")
    header = 16 + struct.calcsize(_ENTRY) + len(dimensions) * struct.calcsize(_DIMENSION)
    return Subblock(
        {axis: first for axis, (first, _, _) in axes.items()},
        (rows, columns, colours) if colours > 1 else (rows, columns),
        (height / rows, width / columns),
        np.dtype(dtype),
        compression,
        content + max(header, _FIXED) + metadata_size,
        size,
        metadata_size,
    )


def subblock_metadata(file: IO[bytes], block: Subblock) -> str:
    """Return the XML that says when and where a subblock was taken."""
    (text,) = _unpack(file, f"{block.metadata_size}s", block.start - block.metadata_size)
    return text.decode(errors="replace")


def read_pixels(file: IO[bytes], block: Subblock) -> Array:
    """Return the pixels of a subblock, with red first."""
    (content,) = _unpack(file, f"{block.size}s", block.start)
    count = math.prod(block.shape)
    if block.compression in (_JPEG, _JPEG_XR):
        decode = (
            imagecodecs.jpeg_decode if block.compression == _JPEG else imagecodecs.jpegxr_decode
        )
        return np.asarray(decode(content)).reshape(block.shape)
    is_split = False  # whether all the low bytes come before all the high ones
    if block.compression == _ZSTD_WITH_HEADER:
        header, content = content[: content[0]], content[content[0] :]
        is_split = len(header) == 3 and bool(header[2] & 1) and block.dtype.itemsize == 2
    if block.compression != _NONE:
        content = imagecodecs.zstd_decode(content, out=count * block.dtype.itemsize)
    if is_split:
        content = np.frombuffer(content, np.uint8).reshape(2, -1).T.tobytes()
    pixels = np.frombuffer(content, block.dtype, count).reshape(block.shape)
    return pixels[..., ::-1] if pixels.ndim == 3 else pixels


def metadata(file: IO[bytes]) -> str:
    """Return the file's XML."""
    if not (start := _directories(file)[1]):
        return "<ImageDocument/>"
    content = _enter(file, start, "METADATA")
    (size,) = _unpack(file, "<i")
    return _unpack(file, f"{size}s", content + _FIXED)[0].rstrip(b"\0").decode()


def attachments(file: IO[bytes]) -> dict[str, int]:
    """Return where the content of each attachment starts, by its name."""
    if not (start := _directories(file)[2]):
        return {}
    (count,) = _unpack(file, "<i252x", _enter(file, start, "ATTDIR"))
    entries = [_unpack(file, "<12xq28x80s") for _ in range(count)]
    return {name.split(b"\0")[0].decode(): at + _SEGMENT + _FIXED for at, name in entries}


def listed_count(file: IO[bytes], attachment: int) -> int:
    """Return how many items the attachment "EventList" or "TimeStamps" holds."""
    return _unpack(file, "<4xi", attachment)[0]


def time_stamps(file: IO[bytes], attachment: int) -> tuple[float, ...]:
    """Return the seconds in the attachment "TimeStamps"."""
    return _unpack(file, f"<{listed_count(file, attachment)}d")
