"""Which pages of a TIFF make an image, and which are only pictures of one."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np
import tifffile

from ..._base.types import Array, Mask

_GUESSED = "generic", "uniform", "shaped"  # kinds in which tifffile takes a level by its size
_PICTURES = "Thumbnail", "Label", "Macro", "Map", "Overview"  # of a slide


@dataclass(frozen=True)
class Series:
    """Pages that are like the `key`, and form an array."""

    key: Any
    shape: tuple[int, ...]
    axes: str
    start: int | None  # of the pixels, if they lie raw and in one piece
    pages: list[Any]  # otherwise
    levels: list["Series"] = field(default_factory=list)
    number: int | None = None  # among the series that the file's metadata name
    first_channel: int = 0

    @property
    def page_ndim(self) -> int:
        """How many last axes a page holds."""
        sizes = [math.prod(self.shape[-n:]) for n in range(len(self.shape) + 1)]
        return sizes.index(self.key.size, 2)


def _of(series: Any, number: int | None = None) -> Series:
    start = series.dataoffset
    pages = list(series) if start is None else []
    return Series(series.keyframe, tuple(series.shape), series.axes, start, pages, [], number)


def boxes(present: Mask) -> Iterator[tuple[slice, ...]]:
    """Cover the true places of an array with few boxes."""
    if not present.ndim:
        if present:
            yield ()
        return
    rows = present.reshape(len(present), -1)
    edges = [0, *(np.flatnonzero((rows[1:] != rows[:-1]).any(axis=1)) + 1).tolist(), len(rows)]
    for start, stop in itertools.pairwise(edges):
        yield from ((slice(start, stop), *rest) for rest in boxes(present[start, ...]))


def _grid(pages: list[Any], stack: tuple[int, ...]) -> Array:
    return np.fromiter(pages, object, len(pages)).reshape(stack)


def _whole_parts(series: Series) -> Iterator[Series]:
    """Cut a series of which planes are absent, or in other files, into parts that lack none."""
    if all(page is not None for page in series.pages):
        yield series
        return
    stack = series.shape[: -series.page_ndim]
    grid = _grid(series.pages, stack)
    for box in boxes(np.reshape([page is not None for page in series.pages], stack)):
        levels = [
            replace(
                level,
                shape=grid[box].shape + level.shape[len(stack) :],
                pages=list(_grid(level.pages, stack)[box].flat),
            )
            for level in series.levels
            if len(level.pages) == grid.size
        ]
        yield replace(
            series,
            shape=grid[box].shape + series.shape[len(stack) :],
            pages=list(grid[box].flat),
            levels=levels,
            first_channel=dict(zip(series.axes, box, strict=False)).get("C", slice(0, 0)).start,
        )


def _unlisted(tiff: tifffile.TiffFile, known: list[Series]) -> Iterator[Series]:
    """Gather the pages that the file's metadata do not mention."""
    count = sum(
        sum(page is not None for page in s.pages) if s.pages else math.prod(s.shape) // s.key.size
        for s in known
    )
    if count >= len(tiff.pages) and not any(s.key.is_subifd for s in known):
        return
    taken = {page.offset for series in known for page in series.pages if page is not None}
    spans = [
        range(s.start, s.start + math.prod(s.shape) * s.key.dtype.itemsize)
        for s in known
        if s.start is not None
    ]
    alike: dict[Any, list[Any]] = {}
    for index in range(len(tiff.pages)):
        if (page := tiff.pages[index]).offset not in taken:
            if not isinstance(page, tifffile.TiffPage):
                page = cast("tifffile.TiffPage", tiff.pages.get(index, cache=False, aspage=True))
            if page.size and not any(page.dataoffsets[0] in span for span in spans):
                alike.setdefault((page.hash, page.subfiletype), []).append(page)
    for pages in alike.values():
        yield Series(pages[0], (len(pages), *pages[0].shape), f"Q{pages[0].axes}", None, pages)


def find_series(
    tiff: tifffile.TiffFile, indexed: Series | None
) -> tuple[list[Series], list[Series]]:
    """Return the images of an open file, and its thumbnails, labels and the like.

    A series that another file has `indexed` takes the place of those in its own metadata.
    """
    images, pictures, known = [], [], []
    if indexed:
        images, known = [indexed], [indexed]
    for number, stored_series in enumerate(() if indexed else tiff.series):
        series, *smaller = (_of(level, number) for level in stored_series.levels)
        known += [series, *smaller]
        is_slide = stored_series.kind not in (*_GUESSED, "ome") and stored_series.name in _PICTURES
        if number and (is_slide or series.key.is_reduced):
            pictures += [series, *smaller]
            continue
        images.append(series)
        for level in smaller:
            if stored_series.kind in _GUESSED and not (level.key.is_reduced or level.key.is_subifd):
                images.append(level)
            elif _is_level(level, series):
                series.levels.append(level)
            else:
                pictures.append(level)
    for series in _unlisted(tiff, known):
        (pictures if series.key.is_reduced else images).append(series)
    return [part for series in images for part in _whole_parts(series)], pictures


def _is_level(level: Series, series: Series) -> bool:
    key: tifffile.TiffPage = series.key
    alike = (level.key.dtype, level.key.axes) == (key.dtype, key.axes)
    return alike and level.shape[: -level.page_ndim] == series.shape[: -series.page_ndim]
