"""A TIFF of any kind. The output is a copy of its bytes, with the repaired pixels patched in."""

import json
import math
from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError

import numpy as np
import tifffile
from tifffile import COMPRESSION, PHOTOMETRIC

from ..._base.errors import InputError
from . import ndtiff, new_tiff
from .image import (
    JPEG_WARNING,
    MAX_ABSENT,
    Document,
    Image,
    Write,
    by_page,
    damaged,
    no_data_value,
)
from .limits import Limits
from .ome_xml import OmeXml
from .raw import RawPages
from .tiff_calibration import read_calibration
from .tiff_pages import LOSSY, CodedPages, open_bare, quietly
from .tiff_patch import Pages, Stored, patch_tiff
from .tiff_series import Series, find_series
from .tiff_structure import check_whole, has_undescribed_planes

# The most that each codec can shrink data by, rounded up.
_BEST_RATIO: dict[int, int] = {
    COMPRESSION.NONE: 1,
    COMPRESSION.LZW: 4000,
    COMPRESSION.ADOBE_DEFLATE: 1100,
    COMPRESSION.DEFLATE: 1100,
    COMPRESSION.PACKBITS: 128,
}
_BEST_OTHER_RATIO = 100_000  # generous, for any other codec and for pages with empty tiles
_JUMP_DIVISOR = 8  # a step of more than 1 / this of the palette's range is a jump
_MAX_JUMPS = 8  # a lookup table for display has no more of them


def _overlay_values(key: Any) -> tuple[int, ...]:
    """Return the entries of a palette that are no step in a scale of intensity."""
    palette = key.colormap.astype(float)
    is_grey = np.ptp(palette, axis=0) == 0
    rises = np.diff(palette[0, is_grey])
    if is_grey.mean() > 0.5 and min((rises < 0).sum(), (rises > 0).sum()) <= 1:
        return tuple(np.flatnonzero(~is_grey).tolist())
    is_jump = np.abs(np.diff(palette)).max(axis=0) > palette.max() / _JUMP_DIVISOR
    if np.count_nonzero(is_jump) > _MAX_JUMPS:
        raise InputError("Its values are indices of colours. Save it as RGB or as PNG.")
    return ()


def _channel_names(tiff: tifffile.TiffFile, count: int) -> tuple[str, ...]:
    if tiff.is_lsm:
        names = ((tiff.lsm_metadata or {}).get("ChannelColors") or {}).get("ColorNames", [])
    else:
        names = (tiff.imagej_metadata or {}).get("Labels", [])
    return tuple([names] if isinstance(names, str) else names)[:count]


def _pages_by_imagej(notes: Mapping[str, Any], samples: int) -> int:
    """Return the pages that ImageJ describes. The samples of 48-bit RGB count as its channels."""
    planes = math.prod(notes.get(key, 1) for key in ("channels", "slices", "frames"))
    if notes.get("channels") == samples:
        return max(planes, notes.get("images", 1)) // samples
    return max(planes // samples, notes.get("images", 1))


class Tiff(Document):
    """A TIFF file, with an image for each of its series. Its siblings are never read."""

    @classmethod
    def of_draft(cls, path: Path, limits: Limits, original: Path) -> Document:
        return cls(path, limits, original)

    def __init__(self, path: Path, limits: Limits, original: Path | None = None) -> None:
        super().__init__(path)
        self._known_as = original or path
        self._ome: OmeXml | None = None
        self._stored: list[Stored] = []
        self._indexed_names: tuple[str, ...] = ()
        with open_bare(path) as tiff:
            flags: dict[str, Any] = {"is_mmstack": False, "is_ndtiff": False}
            if not self._check_claims(tiff, limits):
                flags["is_imagej"] = False
            flags |= {"omexml": self._ome.text} if self._ome else {"is_ome": False}
            flags |= {} if tiff.is_bigtiff else {"is_scanimage": False}
            is_ndtiff = ndtiff.is_ndtiff(tiff)
        with quietly(), tifffile.TiffFile(path, **flags) as tiff:
            indexed = self._read_index(tiff) if is_ndtiff else None
            self._kind = "ndtiff" if indexed else tiff.series[0].kind
            if tiff.is_imagej and self._kind not in ("imagej", "shaped", "ndtiff"):
                self.warnings.append(
                    "Its ImageJ description does not match its planes. Check its axes."
                )
            images, pictures = find_series(tiff, indexed)
            # Beside images, a file may hold overlays and masks of one bit.
            binary = [s for s in images[1:] if s.key.bitspersample == 1 and not limits.masks]
            for series in (s for s in images if not any(s is other for other in binary)):
                self._add(tiff, series, limits)
            names = [f"one of shape {series.key.shape}" for series in pictures + binary]
            self.warn_not_cleaned(names, "as a thumbnail, a label or an overlay")

    def _check_claims(self, tiff: tifffile.TiffFile, limits: Limits) -> bool:
        """Check the counts in the description, before tifffile builds anything that large.

        Returns whether ImageJ's description, if there is one, is to give the axes.
        """
        pages, first = check_whole(tiff), tiff.pages.first
        if first.dtype is None:
            raise InputError("Its pixel type is not supported. Save it as 8, 16 or 32 bits.")
        limits.check(first.shape, first.dtype, first.size)
        if first.is_ome:
            self._read_ome(first, pages, limits)
            return False
        is_one_run = has_undescribed_planes(tiff)
        if is_one_run:
            pages = (tiff.filehandle.size - first.dataoffsets[0]) // first.nbytes
        claimed = 0
        if tiff.is_imagej:
            claimed = _pages_by_imagej(tiff.imagej_metadata or {}, first.samplesperpixel)
            if not is_one_run and pages < claimed <= pages + MAX_ABSENT:
                self.warnings.append(
                    f"Its ImageJ description counts {claimed} planes, and it holds {pages}. It is "
                    "taken for a part of a longer stack, whose axes are unknown."
                )
                return False
        elif (description := first.shaped_description or "").startswith("{"):
            shape = [length for length in json.loads(description)["shape"] if length != 1]
            plane = [length for length in first.shape if length != 1]
            # Programs that crop or resize an image often keep its description, which is then void.
            if shape[len(shape) - len(plane) :] == plane:
                claimed = math.prod(shape) // first.size
        if claimed > pages:
            raise damaged(f"its header claims {claimed} planes, and it holds {pages}")
        return True

    def _read_index(self, tiff: tifffile.TiffFile) -> Series | None:
        if found := ndtiff.indexed_series(tiff, self._known_as):
            series, self._indexed_names = found
            self.is_linked = True
            return series
        self.warnings.append(
            f"It is an NDTiff, and no {ndtiff.INDEX} beside it describes it, so its channels are "
            "taken for frames. Put it back beside its index, under its first name."
        )
        return None

    def _read_ome(self, first: Any, pages: int, limits: Limits) -> None:
        try:
            ome = OmeXml(self._known_as, first.description, pages)
        except ParseError as error:
            self.warnings.append(f"Its OME-XML does not parse ({error}), so its axes are unknown.")
            return
        limits.check(first.shape, first.dtype, ome.largest_plane)
        self.is_linked, self.companions = ome.is_linked, [ome.companion] if ome.companion else []
        self._ome = ome if ome.text else None

    def _add(self, tiff: tifffile.TiffFile, series: Series, limits: Limits) -> None:
        key, shape = series.key, series.shape
        limits.check(shape, key.dtype, key.size)
        no_data = no_data_value(key.tags.valueof("GDAL_NODATA"), key.dtype)
        stored = Stored(self._pages(series), [*map(self._pages, series.levels)], no_data)
        axes = "".join(axis if axis in "TZCYXS" else "Q" for axis in series.axes)
        # Samples are colours only in an RGB file, and not if a stack was merely taken for one.
        planar = self._kind == "shaped" and not axes.endswith("S")
        if "C" not in axes and ((key.photometric in (0, 1) and not key.extrasamples) or planar):
            axes = axes.replace("S", "C")
        alpha = "S" in axes and bool(key.extrasamples) and key.extrasamples[-1] in (1, 2)
        names, calibration = tuple[str, ...](), read_calibration(tiff, key)
        if self._kind == "ome" and self._ome and series.number is not None:
            calibration = self._ome.calibrations[series.number]
            calibration = replace(calibration, colours=calibration.colours[series.first_channel :])
            names = self._ome.channel_names[series.number][series.first_channel :]
        elif self._kind == "ndtiff" and "C" in axes:
            names = self._indexed_names[series.first_channel :]
        elif "C" in axes:
            names = _channel_names(tiff, shape[axes.index("C")])
        if key.compression in LOSSY and JPEG_WARNING not in self.warnings:
            self.warnings.append(JPEG_WARNING)
        has_palette = key.photometric == PHOTOMETRIC.PALETTE and key.colormap is not None
        # Any value of a mask is a mark, and ImageJ's palettes are only for display.
        has_overlay = (
            has_palette and not limits.masks and tiff.pages.first.imagej_description is None
        )
        self._stored.append(stored)
        self.images.append(
            Image(
                *(shape, key.dtype, axes, stored.full, by_page(shape, series.page_ndim)),
                *(series.page_ndim, names, alpha, calibration),
                tuple((level.key.imagelength, level.key.imagewidth) for level in series.levels),
                no_data + (_overlay_values(key) if has_overlay else ()),
            )
        )

    def _pages(self, series: Series) -> Pages:
        key, size = series.key, series.key.parent.filehandle.size
        layout = self.path, series.shape, series.page_ndim
        dtype = key.dtype.newbyteorder(key.parent.byteorder)
        if series.start is not None:
            return RawPages.in_one_piece(*layout, dtype, series.start)
        if len(series.pages) * key.size != math.prod(series.shape):
            raise InputError(
                "Its planes are compressed without a directory for each. Save it uncompressed."
            )
        if key.compression not in tifffile.TIFF.DECOMPRESSORS:
            name = getattr(key.compression, "name", key.compression)
            raise InputError(f"Its compression, {name}, is not supported. Save it uncompressed.")
        segments = math.prod(key.chunked)
        ratio = _BEST_RATIO.get(key.compression, _BEST_OTHER_RATIO)
        too_much = damaged(f"a page claims shape {key.shape}, more than it holds")
        if any(min(len(p.dataoffsets), len(p.databytecounts)) < segments for p in series.pages):
            raise too_much
        offsets = np.array([page.dataoffsets[:segments] for page in series.pages], np.int64)
        counts = np.array([page.databytecounts[:segments] for page in series.pages], np.int64)
        is_sparse = key.is_tiled and not counts.all()
        needed = (
            key.size * np.min(key.bitspersample) // 8 / (_BEST_OTHER_RATIO if is_sparse else ratio)
        )
        if (offsets + counts > size).any() or (counts.sum(axis=1) < needed).any():
            raise too_much
        follow = (offsets[:, 1:] == (offsets + counts)[:, :-1]).all()
        if key.is_final and follow and len({*offsets[:, 0]}) == len(offsets):
            return RawPages(*layout, dtype, offsets[:, 0].tolist())
        directories = np.array([page.offset or 0 for page in series.pages], np.int64)
        return CodedPages(*layout, key.offset, directories, offsets, counts)

    def writer(self, path: Path, step: str) -> AbstractContextManager[Write]:
        if step == "denoised":
            return patch_tiff(self.path, path, self._stored, self.warnings.append)
        images = new_tiff.as_output(self.images, step)
        if self._kind == "ome":
            return new_tiff.write_ome(path, images, step == "mask")
        if self._kind == "imagej" and len(images) == 1 and {*images[0].axes} <= {*"TZCYX"}:
            return new_tiff.write_imagej(path, images[0])
        return new_tiff.write_plain(path, images, step == "mask")
