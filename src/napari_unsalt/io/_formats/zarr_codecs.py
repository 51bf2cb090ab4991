"""The codecs of a Zarr array: whether they are exact, and a guard against inflating chunks."""

import asyncio
import bz2
import lzma
import math
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import imagecodecs
import numcodecs
import zarr
from zarr.abc.codec import BytesBytesCodec
from zarr.codecs import ShardingCodec

from ..._base.errors import InputError
from .image import damaged

_EXACT = {
    *("bytes", "transpose", "crc32c", "crc32", "adler32", "fletcher32", "shuffle", "bitshuffle"),
    *("blosc", "blosc2", "zstd", "gzip", "zlib", "deflate", "lz4", "bz2", "lzma", "lzw", "png"),
}


def _name(codec: Any) -> str:
    name = getattr(codec, "codec_id", None) or codec.to_dict()["name"]
    return str(name).removeprefix("numcodecs.").removeprefix("imagecodecs_")


def _leaves(codecs: Iterable[Any]) -> Iterator[Any]:
    for codec in codecs:
        yield from _leaves(codec.codecs) if isinstance(codec, ShardingCodec) else [codec]


def inexact_codecs(array: Any) -> list[str]:
    """Name the codecs with which encoding a chunk again might alter its other pixels."""
    codecs = getattr(array.metadata, "codecs", None) or (*array.filters, *array.compressors)
    exact = _EXACT | ({"delta"} if array.dtype.kind in "iu" else set())
    return [name for name in map(_name, _leaves(codecs)) if name not in exact]


def _too_large(size: int) -> InputError:
    return damaged(f"a chunk of {size:,} bytes inflates to more than twice that")


def _room_for(size: int) -> int:
    return 2 * size + 1024  # filters and checksums may add to it


def _inflate_zstd(data: Any, size: int) -> bytes:
    """Inflate into bounded room: the size of such data is known only once they are inflated."""
    try:
        return bytes(imagecodecs.zstd_decode(data, out=_room_for(size)))
    except imagecodecs.ZstdError as error:
        raise _too_large(size) if "too small" in str(error) else error from None


# How large some data are once inflated, as far as it takes to tell whether they reach `most`.
_SIZES: dict[str, Callable[[bytes, int], int]] = {
    "blosc": lambda data, most: int.from_bytes(data[4:8], "little"),
    "lz4": lambda data, most: int.from_bytes(data[:4], "little"),
    "gzip": lambda data, most: len(zlib.decompressobj(47).decompress(data, most)),
    "zlib": lambda data, most: len(zlib.decompressobj().decompress(data, most)),
    "bz2": lambda data, most: len(bz2.BZ2Decompressor().decompress(data, most)),
    "lzma": lambda data, most: len(lzma.LZMADecompressor().decompress(data, most)),
}
_BEST_RATIO = {"gzip": 1100, "zlib": 1100}
_HARMLESS = 128 << 20  # bytes; a chunk that inflates to less cannot exhaust the memory


def _check(name: str, data: bytes, size: int) -> None:
    most = _room_for(size)
    if name in _SIZES and len(data) * _BEST_RATIO.get(name, math.inf) > _HARMLESS:
        inflated = 0
        with suppress(lzma.LZMAError):  # a raw stream, which has no header
            inflated = _SIZES[name](data, most)
        if inflated >= most:
            raise _too_large(size)


@dataclass(frozen=True)
class _Guarded(BytesBytesCodec):
    """A compressor of Zarr 3 that looks before it inflates."""

    codec: Any
    size: int
    is_fixed_size = False

    async def _decode_single(self, chunk_data: Any, chunk_spec: Any) -> Any:
        data = chunk_data.as_numpy_array().data
        if _name(self.codec) == "zstd":
            inflated = await asyncio.to_thread(_inflate_zstd, data, self.size)
            return chunk_spec.prototype.buffer.from_bytes(inflated)
        _check(_name(self.codec), data, self.size)
        return next(iter(await self.codec.decode([(chunk_data, chunk_spec)])))

    def compute_encoded_size(self, input_byte_length: int, chunk_spec: Any) -> int:
        return int(self.codec.compute_encoded_size(input_byte_length, chunk_spec))


class _GuardedV2(numcodecs.abc.Codec):
    """The same for Zarr 2."""

    codec_id = "guarded"

    def __init__(self, codec: Any, size: int) -> None:
        self.codec, self.size = codec, size

    def encode(self, buf: Any) -> Any:
        return self.codec.encode(buf)

    def decode(self, buf: Any, out: Any = None) -> Any:
        if _name(self.codec) == "zstd":
            return numcodecs.compat.ndarray_copy(
                _inflate_zstd(memoryview(buf).cast("B"), self.size), out
            )
        _check(_name(self.codec), memoryview(buf).cast("B"), self.size)  # type: ignore[arg-type]
        return self.codec.decode(buf, out)


def guarded(array: Any) -> Any:
    """Return an array for reading, which refuses a chunk that inflates beyond its size."""
    size, metadata = math.prod(array.chunks) * array.dtype.itemsize, array.metadata

    def guard(codec: Any) -> Any:
        if isinstance(codec, ShardingCodec):
            return replace(codec, codecs=tuple(map(guard, codec.codecs)))
        return _Guarded(codec, size) if isinstance(codec, BytesBytesCodec) else codec

    if metadata.zarr_format > 2:
        metadata = replace(metadata, codecs=tuple(map(guard, metadata.codecs)))
    elif metadata.compressor is not None:
        metadata = replace(metadata, compressor=_GuardedV2(metadata.compressor, size))
    return zarr.Array(zarr.AsyncArray(metadata, array.store_path))
