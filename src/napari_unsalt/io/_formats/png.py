"""PNG, and JPEG as an input. A PNG keeps every chunk but its pixels."""

import io
import math
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import imagecodecs
import numpy as np
import png
import tifffile
from PIL.JpegImagePlugin import JpegImageFile
from PIL.PngImagePlugin import PngImageFile
from scipy.spatial import KDTree

from ..._base.errors import InputError
from ..._base.types import Array, Mask
from .image import JPEG_WARNING, Calibration, Document, Image, Write, damaged
from .limits import Limits

Chunks = list[tuple[bytes, bytes]]
_SAMPLES = {0: 1, 2: 3, 3: 1, 4: 2, 6: 4}  # by colour type
_GREY, _RGB, _PALETTE = 0, 2, 3
_KNOWN = b"IHDR PLTE IDAT IEND tRNS cHRM gAMA iCCP sBIT sRGB cICP mDCV cLLI bKGD hIST sPLT".split()
_KNOWN += b"tIME sCAL pCAL sTER".split()
_LOOKS = b"cHRM gAMA iCCP sRGB cICP pHYs eXIf".split()
_BEST_DEFLATE = 1032  # the highest compression ratio that Deflate can reach


def _chunks(content: bytes) -> Chunks:
    try:
        return list(png.Reader(bytes=content).chunks())
    except (png.Error, EOFError) as error:
        raise damaged(str(error).rstrip(".")) from error


def _joined(chunks: Chunks) -> bytes:
    file = io.BytesIO()
    png.write_chunks(file, chunks)
    return file.getvalue()


class Png(Document):
    """A PNG file. With a palette, a repaired pixel takes the nearest colour in it."""

    def __init__(self, path: Path, limits: Limits) -> None:
        super().__init__(path)
        self._original = self._content(limits)
        self._chunks = _chunks(self._original)
        named = dict(self._chunks)
        width, height, self._bits, kind = struct.unpack(">IIBB", named[b"IHDR"][:10])
        is_binary = self._bits == 1 and kind != _PALETTE
        dtype = np.dtype(bool if is_binary else np.uint16 if self._bits > 8 else np.uint8)
        limits.check((height, width), dtype, height * width, _SAMPLES[kind])
        held = sum(len(body) for name, body in self._chunks if name == b"IDAT")
        if height * width * _SAMPLES[kind] * self._bits > 8 * _BEST_DEFLATE * held:
            raise damaged(f"its header claims {height} x {width} pixels, more than it holds")
        if b"acTL" in named:
            raise InputError("It is an animated PNG. Save its frames as a TIFF stack.")
        # Without the other chunks, no decoder applies gamma or transparency to the values.
        bare = _joined([chunk for chunk in self._chunks if chunk[0][:1].isupper()])
        self._palette: Array | None = None
        if kind == _PALETTE:
            self._palette = np.frombuffer(named[b"PLTE"], np.uint8).reshape(-1, 3)
            self._indices = np.asarray(PngImageFile(io.BytesIO(bare)))
            self._opacity = np.frombuffer(named.get(b"tRNS", b"").ljust(256, b"\xff"), np.uint8)
            self._pixels = self._palette[self._indices]
        else:
            self._pixels = imagecodecs.png_decode(bare) // (255 // (2 ** min(self._bits, 8) - 1))
        shape, load = self._pixels.shape, self._pixels.__getitem__
        axes, alpha = "YXS"[: len(shape)], kind in (4, 6)
        image = Image(shape, self._pixels.dtype, axes, load, shape, len(shape), (), alpha)
        looks = tuple(chunk for chunk in self._chunks if chunk[0] in _LOOKS)
        image = replace(image, calibration=Calibration(png_chunks=looks))
        self._key: Array | None = None  # the one grey or colour that is transparent
        if b"tRNS" in named and kind in (_GREY, _RGB):
            self._key = np.frombuffer(named[b"tRNS"], ">u2", _SAMPLES[kind]) % np.int64(
                2**self._bits
            )
        if self._key is not None and kind == _GREY:
            image = replace(image, reserved=(int(self._key[0]),))
        elif self._key is not None:
            image = replace(image, no_data=(self._pixels == self._key).all(-1, keepdims=True))
        elif kind == _PALETTE and b"tRNS" in named:
            image = replace(image, no_data=self._opacity[self._indices, None] == 0)
        if kind == _PALETTE or (self._key is not None and kind == _RGB):
            image = replace(image, make_storable=self._make_storable)
        self.images = [image]

    def _content(self, limits: Limits) -> bytes:
        return self.path.read_bytes()

    def _nearest(self, frame: Array, palette: Array) -> Array:
        indices = self._indices.copy()
        changed = (frame != self._pixels).any(axis=-1)
        for opacity in np.unique(self._opacity[indices[changed]]):
            allowed = np.flatnonzero(self._opacity[: len(palette)] == opacity)
            these = changed & (self._opacity[self._indices] == opacity)
            indices[these] = allowed[KDTree(palette[allowed]).query(frame[these])[1]]
        return indices

    def _make_storable(self, frame: Array, repaired: Mask) -> None:
        if self._palette is not None:
            frame[...] = self._palette[self._nearest(frame, self._palette)]
        elif self._key is not None and frame.ndim == 3:  # no repair may become transparent
            is_key = (frame == self._key).all(-1) & (frame != self._pixels).any(-1)
            frame[is_key[..., None] & repaired] ^= 1

    def _encoded(self, frame: Array, repaired: Mask) -> bytes:
        self._make_storable(frame, repaired)
        if self._palette is not None:
            frame = self._nearest(frame, self._palette)
        if self._bits < 8:
            file = io.BytesIO()
            png.Writer(*frame.shape[::-1], greyscale=True, bitdepth=self._bits).write(file, frame)
            fresh = file.getvalue()
        else:
            fresh = bytes(imagecodecs.png_encode(frame))
        names = [name for name, _ in self._chunks]
        header = b"IHDR", self._chunks[0][1][:-1] + b"\0"  # not interlaced
        pixels = [chunk for chunk in _chunks(fresh) if chunk[0] == b"IDAT"]
        first = names.index(b"IDAT")
        rest = [chunk for chunk in self._chunks[first:] if chunk[0] != b"IDAT"]
        chunks = [header, *self._chunks[1:first], *pixels, *rest]
        # The standard says to drop unknown chunks, unless they are marked as safe to copy.
        if unsafe := {name for name in names if name[3:].isupper() and name not in _KNOWN}:
            listed = ", ".join(sorted(name.decode("latin-1") for name in unsafe))
            self.warnings.append(f"Chunks that depend on the old pixels are dropped: {listed}.")
        return _joined([chunk for chunk in chunks if chunk[0] not in unsafe])

    def held(self, step: str, frame: Array) -> Array:
        if step == "denoised" or not self.images[0].alpha:
            return frame
        return frame[..., :3] if frame.shape[2] > 2 else frame[..., 0]

    @contextmanager
    def writer(self, path: Path, step: str) -> Iterator[Write]:
        def write(number: int, index: tuple[int, ...], frame: Array, repaired: Mask) -> None:
            if step == "denoised":
                path.write_bytes(
                    self._encoded(frame, repaired) if repaired.any() else self._original
                )
                return
            frame = np.ascontiguousarray(self.held(step, frame))
            if step == "mask":
                path.write_bytes(imagecodecs.png_encode(frame))
            else:  # a PNG cannot hold floats
                tifffile.imwrite(path, frame, photometric="rgb" if frame.ndim > 2 else None)

        yield write


class Jpeg(Png):
    """A JPEG file, taken as a PNG: compressing it again would alter good pixels."""

    def _content(self, limits: Limits) -> bytes:
        self.warnings.append(
            f"{JPEG_WARNING} The output is a PNG of the decoded pixels, with the resolution, EXIF "
            "and colour profile and no other metadata."
        )
        file = io.BytesIO()
        with JpegImageFile(self.path) as picture:
            limits.check(picture.size[::-1], np.dtype(np.uint8), math.prod(picture.size), 3)
            if math.prod(picture.size) > 512 * self.path.stat().st_size:  # a bit for each block
                raise damaged(f"its header claims {picture.size} pixels, more than it holds")
            kept = {k: v for k, v in picture.info.items() if k in ("dpi", "exif", "icc_profile")}
            plain = picture if picture.mode in ("L", "RGB") else picture.convert("RGB")
            plain.save(file, "PNG", compress_level=0, **kept)
        return file.getvalue()
