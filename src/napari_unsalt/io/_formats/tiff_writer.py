"""Writing a TIFF in the likeness of another, page for page and with its metadata."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import tifffile
from tifffile import COMPRESSION, DATATYPE, PHOTOMETRIC

from ...core._types import Array
from .image import Write, stored_dtype
from .ome_xml import OmeXml
from .pyramid import shrink

_LOSSLESS = 1, 5, 8, 32773, 32946, 34925, 50000  # none, LZW, Deflate, PackBits, LZMA, Zstandard
_CLASSIC_LIMIT = 2**32 - 2**26
# Besides text: orientation, position, XMP, GeoTIFF's placement, and ImageJ's labels and LUTs.
_COPIED_TAGS = 274, 286, 287, 700, 33550, 33922, 34264, 34735, 34736, 50838, 50839
_DESCRIPTION, _SOFTWARE = 270, 305


def open_tiff(path: Path, is_ome: bool = True) -> Any:
    """Open a file by its own pages, and never those of its siblings."""
    flags: dict[str, Any] = {"is_mmstack": False, "is_ndtiff": False, "is_scanimage": False}
    return tifffile.TiffFile(path, is_ome=None if is_ome else False, **flags)


def _create(path: Path, like: Any, big: bool) -> tifffile.TiffWriter:
    """Start a file in the byte order of `like`, with none of tifffile's own descriptions."""
    return tifffile.TiffWriter(path, bigtiff=big, byteorder=like.byteorder, ome=False, shaped=False)


def _options(page: Any, step: str) -> dict[str, Any]:
    """Return how to write a page like `page`."""
    same, tags = step == "denoised", page.tags
    photometric = page.photometric
    if photometric == PHOTOMETRIC.YCBCR and page.compression not in _LOSSLESS:
        photometric = PHOTOMETRIC.RGB  # as it was decoded
    elif not same and photometric != PHOTOMETRIC.RGB:
        photometric = PHOTOMETRIC.MINISBLACK
    compression = page.compression if page.compression in _LOSSLESS else COMPRESSION.ADOBE_DEFLATE
    copied = [t for t in tags if t.code in _COPIED_TAGS or t.dtype == DATATYPE.ASCII]
    options = {
        "photometric": photometric,
        "planarconfig": page.planarconfig if page.samplesperpixel > 1 else None,
        "extrasamples": page.extrasamples or None,
        "colormap": page.colormap if same else None,
        "iccprofile": page.iccprofile if same else None,
        "compression": compression,
        "predictor": same and page.predictor > 1 and compression != COMPRESSION.NONE,
        "tile": page.tile,
        "volumetric": page.imagedepth > 1,
        "description": _description(page, same),
        "software": page.software.encode() or False,
        "extratags": [
            (*t.astuple()[:4], True) for t in copied if t.code not in (_DESCRIPTION, _SOFTWARE)
        ],
        "metadata": None,
        "maxworkers": 1,
    }
    resolution = tags.valueof(282), tags.valueof(283)
    if all(isinstance(pair, tuple) and all(pair) for pair in resolution):
        options |= {"resolution": resolution, "resolutionunit": page.resolutionunit}
    return options


def _description(page: Any, same: bool) -> bytes | None:
    if _DESCRIPTION not in page.tags:
        return None
    text: bytes = page.tags[_DESCRIPTION].astuple()[3].rstrip(b"\0")
    if page.is_imagej and not same:  # a display range and a calibration of other values
        text = re.sub(rb"^(min|max|cf|c\d)=.*\n", b"", text, flags=re.MULTILINE)
    return text


@contextmanager
def write_tiff(source: Path, ome: OmeXml | None, path: Path, step: str) -> Iterator[Write]:
    """Start `path` as a TIFF like `source`, whose OME-XML is `ome`."""
    with open_tiff(source, is_ome=ome is not None) as tiff:
        every = tiff.series
        dtypes = [stored_dtype(step, series.dtype) for series in every]
        size = sum(
            lv.size * t.itemsize for s, t in zip(every, dtypes, strict=True) for lv in s.levels
        )
        counts = [series.size // series.keyframe.size for series in every]
        first = every[0]
        raw = len(every) == len(first.levels) == 1 and first.dataoffset is not None
        if raw and first.kind in ("imagej", "shaped"):
            yield from _write_raw(tiff, path, step, size + 256 * counts[0] > _CLASSIC_LIMIT)
            return
        xml = ome and ome.rewritten(counts, [None if step == "denoised" else t for t in dtypes])
        # LZW can make noise half as large again.
        big = (
            tiff.is_bigtiff
            or size * (1 if first.keyframe.compression == 1 else 1.5) > _CLASSIC_LIMIT
        )
        with _create(path, tiff, big) as out:
            done = [0] * len(every)

            def write(number: int, index: tuple[int, ...], frame: Array) -> None:
                series = every[number]
                levels = [level.keyframe.shape for level in series.levels[1:]]
                for pixels in frame.reshape(-1, *series.keyframe.shape):
                    page = series.keyframe if series.is_truncated else series[done[number]].aspage()
                    options = _options(page, step)
                    if xml:
                        options["description"] = None if any(done) else xml
                    out.write(pixels, subifds=len(levels) or None, **options)
                    options |= {"description": None, "resolution": None, "resolutionunit": None}
                    for shape in levels:
                        pixels = shrink(pixels, shape, step == "mask")
                        out.write(pixels, subfiletype=1, **options)
                    done[number] += 1

            yield write


def _write_raw(tiff: Any, path: Path, step: str, large: bool) -> Iterator[Write]:
    """Lay out the whole file, then fill in its pixels: ImageJ needs them in one piece."""
    series = tiff.series[0]
    key, dtype = series.keyframe, stored_dtype(step, series.dtype).newbyteorder(tiff.byteorder)
    truncate = series.is_truncated or (large and series.kind == "imagej" and not tiff.is_bigtiff)
    big = tiff.is_bigtiff or (large and not truncate)
    # A truncated file describes its first page alone, and the pixels of the rest just follow.
    shape = (1 if truncate else series.size // key.size, *key.shape)
    with _create(path, tiff, big) as out:
        options: dict[str, Any] = _options(key, step) | {"tile": None}
        start = out.write(shape=shape, dtype=dtype, returnoffset=True, **options)
    assert start is not None
    with path.open("r+b") as file:
        file.seek(start[0])

        def write(number: int, index: tuple[int, ...], frame: Array) -> None:
            file.write(frame.astype(dtype, copy=False).data)

        yield write
