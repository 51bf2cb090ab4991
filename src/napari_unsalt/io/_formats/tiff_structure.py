"""Checking that a TIFF is complete. tifffile would silently return only the undamaged part."""

import struct

import tifffile
from tifffile import TIFF

from .image import damaged


def _end_of_directory(tiff: tifffile.TiffFile, start: int) -> tuple[int, int]:
    """Return where a page's directory and the values of its tags end, and where the next starts."""
    form, file = tiff.tiff, tiff.filehandle
    file.seek(start)
    (count,) = struct.unpack(form.tagnoformat, file.read(form.tagnosize))
    entries, link = file.read(count * form.tagsize), file.read(form.offsetsize)
    if len(link) < form.offsetsize:
        raise damaged("it ends in the middle of a page's directory")
    end = file.tell()
    entry_format = form.tagformat1 + form.tagformat2[1:]
    for _, kind, length, value in struct.iter_unpack(entry_format, entries):
        # TIFF 6.0 has readers skip a tag of an unknown type.
        size = length * struct.calcsize("<" + TIFF.DATA_FORMATS.get(kind, "0B"))
        if size > form.tagoffsetthreshold:  # or else the value lies in the entry itself
            end = max(end, struct.unpack(form.offsetformat, value)[0] + size)
    return end, struct.unpack(form.offsetformat, link)[0]


def check_whole(tiff: tifffile.TiffFile) -> int:
    """Return the number of pages, if their chain ends as it should and their tags are all there."""
    if not (pages := len(tiff.pages)):
        raise damaged("it has no pages")
    for number in {0, pages - 1}:
        end, following = _end_of_directory(tiff, tiff.pages[number].offset)
        if end > tiff.filehandle.size:
            raise damaged(f"the tags of page {number + 1} reach beyond its end")
        if following and number == pages - 1:
            raise damaged(f"page {pages + 1} is announced, and is not there")
    return pages


def has_undescribed_planes(tiff: tifffile.TiffFile) -> bool:
    """Tell whether more pixels follow the only page, as in ImageJ's stacks of over 4 GB."""
    first = tiff.pages.first
    if len(tiff.pages) > 1 or not first.is_contiguous:
        return False
    end = max(_end_of_directory(tiff, first.offset)[0], first.dataoffsets[0] + first.nbytes)
    return bool(tiff.filehandle.size - end >= first.nbytes // first.imagelength)
