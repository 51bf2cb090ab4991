"""Reading a TIFF: plain, ImageJ, OME or BigTIFF."""

import json
import logging
import math
import struct
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import COMPRESSION, PHOTOMETRIC

from ...core._errors import InputError
from ...core._types import Array
from .image import JPEG_WARNING, Document, Image, Limits, Region, Write, damaged
from .ome_xml import OmeXml
from .tiff_writer import open_tiff, write_tiff

_PLAIN_KINDS = "ome", "imagej", "shaped", "generic", "uniform"
# The most that each codec can shrink data by, rounded up.
_BEST_RATIO = {1: 1, 5: 4000, 8: 1100, 32946: 1100, 32773: 128}


@dataclass(frozen=True)
class _Pages:
    """Reads the pages of a series, and holds no file open."""

    path: Path
    shape: tuple[int, ...]
    page_ndim: int
    dtype: np.dtype[Any]  # as stored
    start: int | None  # of the pixels, if they lie raw and in one piece
    directories: Array  # otherwise, where each page is described

    def __call__(self, region: Region) -> Array:
        stack, page = self.shape[: -self.page_ndim], self.shape[-self.page_ndim :]
        places = np.ix_(*(range(part.start, part.stop) for part in region[: len(stack)]))
        numbers = np.asarray(np.ravel_multi_index(places, stack) if stack else 0)
        out = np.empty((numbers.size, *page), self.dtype.newbyteorder("="))
        if self.start is None:
            with open_tiff(self.path, is_ome=False) as tiff:
                for target, number in zip(out, numbers.flat, strict=True):
                    tiff.filehandle.seek(int(self.directories[number]))
                    target[...] = tifffile.TiffPage(tiff, 0).asarray(maxworkers=1).reshape(page)
        else:
            with tifffile.FileHandle(self.path) as file:
                for target, number in zip(out, numbers.flat, strict=True):
                    file.seek(self.start + int(number) * target.nbytes)
                    file.read_array(self.dtype, target.size, out=target)
        return out.reshape(*numbers.shape, *page)[
            (slice(None),) * len(stack) + region[len(stack) :]
        ]


@contextmanager
def _refusing_damage() -> Iterator[None]:
    """Raise what tifffile only logs: it reads on, and gives a part of the file for the whole."""
    errors, thread = [], threading.get_ident()

    def note(record: logging.LogRecord) -> bool:
        if record.thread == thread and record.levelno >= logging.ERROR:
            errors.append(record.getMessage().rpartition("> ")[2])
        return record.thread != thread

    logger = logging.getLogger("tifffile")
    logger.addFilter(note)
    try:
        yield
    except (struct.error, tifffile.TiffFileError) as error:
        raise damaged(str(error)) from error
    finally:
        logger.removeFilter(note)
    if errors:
        raise damaged(errors[0])


class Tiff(Document):
    """A TIFF file, with an image for each of its series."""

    def __init__(self, path: Path, limits: Limits) -> None:
        super().__init__(path)
        self._ome: OmeXml | None = None
        with _refusing_damage(), open_tiff(path) as tiff:
            self._check_claims(tiff, limits)
        with _refusing_damage(), open_tiff(path, is_ome=self._ome is not None) as tiff:
            for number, series in enumerate(tiff.series):
                self.images.append(self._image(tiff, number, series, limits))
            kind = tiff.series[0].kind
            declared = "ome" if self._ome else "imagej" if tiff.is_imagej else kind
            if kind != declared and not tiff.is_shaped:
                raise damaged(f"its pages do not match its {declared} metadata")
        if kind not in _PLAIN_KINDS:
            self.warnings.append(f"Of its {kind} metadata, only the text is kept.")
        self.warnings = list(dict.fromkeys(self.warnings))

    def _check_claims(self, tiff: Any, limits: Limits) -> None:
        """Check the counts in the description, before tifffile builds anything that large."""
        if not (pages := len(tiff.pages)):
            raise damaged("it has no pages")
        first, claimed = tiff.pages.first, 0
        if first.dtype is None:
            raise InputError("Its pixel type is not one we can read. Save it as 8, 16 or 32 bits.")
        limits.check(first.shape, first.dtype, first.size)
        if tiff.is_ome:
            ome = OmeXml(first.description)
            if ome.spans_files:
                self.warnings.append(
                    "It is one file of an OME set, and is repaired plane by plane. Clean all of "
                    "the set, and keep the names."
                )
                return
            limits.check(first.shape, first.dtype, ome.largest_plane)
            self._ome, claimed = ome, ome.planes
        elif tiff.is_imagej:
            sizes = [tiff.imagej_metadata.get(key, 1) for key in ("channels", "slices", "frames")]
            claimed = tiff.imagej_metadata.get("images", math.prod(sizes))
            claimed = max(claimed, math.prod(sizes) // first.samplesperpixel)
        elif (first.shaped_description or "").startswith("{"):
            claimed = math.prod(json.loads(first.shaped_description)["shape"]) // first.size
        if first.is_contiguous and pages == 1 and not tiff.is_ome:  # one directory for them all
            pages = (tiff.filehandle.size - first.dataoffsets[0]) // first.nbytes
        if claimed > pages:
            raise damaged(f"its header claims {claimed} planes, and it holds {pages}")

    def _image(self, tiff: Any, number: int, series: Any, limits: Limits) -> Image:
        key, shape, size = series.keyframe, tuple(series.shape), tiff.filehandle.size
        limits.check(shape, series.dtype, key.size)
        start = series.dataoffset
        if start is not None and start + series.nbytes > size:
            raise damaged(f"its header claims shape {shape}, more than it holds")
        pages = [] if start is not None else list(series)
        for page in pages:
            self._check_page(page, key, size)
        self._check_colours(key, series.kind)
        page_ndim = next(n for n in range(2, len(shape) + 1) if math.prod(shape[-n:]) == key.size)
        dtype = series.dtype.newbyteorder(tiff.byteorder)
        load = _Pages(
            self.path, shape, page_ndim, dtype, start, np.array([p.offset for p in pages])
        )
        axes = "".join(axis if axis in "TZCYXS" else "Q" for axis in series.axes)
        # Samples are colours only in an RGB file, and not if a stack was merely taken for one.
        planar = series.kind == "shaped" and not axes.endswith("S")
        if "C" not in axes and ((key.photometric in (0, 1) and not key.extrasamples) or planar):
            axes = axes.replace("S", "C")
        alpha = "S" in axes and bool(key.extrasamples) and key.extrasamples[-1] in (1, 2)
        names = self._ome.channel_names[number] if self._ome else ()
        if series.kind == "imagej" and "C" in axes:
            names = tuple(tiff.imagej_metadata.get("Labels", ())[: shape[axes.index("C")]])
        unit = (1,) * (len(shape) - page_ndim) + shape[-page_ndim:]
        return Image(shape, series.dtype, axes, load, unit, page_ndim, names, alpha)

    @staticmethod
    def _check_page(page: Any, key: Any, size: int) -> None:
        if page is None or page.parent is not key.parent:
            raise damaged("some of its planes are missing")
        counts, needed = page.databytecounts, key.size * key.bitspersample // 8
        if (
            len(counts) < math.prod(key.chunked)
            or any(at + n > size for at, n in zip(page.dataoffsets, counts, strict=False))
            or needed > sum(counts) * _BEST_RATIO.get(key.compression, 100_000)
        ):
            raise damaged(f"a page claims shape {key.shape}, more than it holds")

    def _check_colours(self, key: Any, kind: str) -> None:
        if key.compression in (COMPRESSION.JPEG, COMPRESSION.OJPEG):
            self.warnings.append(JPEG_WARNING)
        if key.photometric == PHOTOMETRIC.PALETTE and kind != "imagej":
            steps = np.abs(np.diff(key.colormap.astype(float))).max(axis=0)
            if np.count_nonzero(steps > key.colormap.max() / 8) > 8:
                raise InputError("Its values are indices of colours. Save it as RGB or as PNG.")

    def writer(self, path: Path, step: str) -> AbstractContextManager[Write]:
        return write_tiff(self.path, self._ome, path, step)
