"""Micro-Manager's NDTiff: a TIFF whose axes are in an index file beside it."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from .image import MAX_ABSENT, damaged
from .tiff_series import Series

INDEX = "NDTiff.index"
_MARK = 483729
_LETTERS = {"time": "T", "z": "Z", "channel": "C"}  # in the order of the axes, after any others


def is_ndtiff(tiff: tifffile.TiffFile) -> bool:
    """Tell by the mark in an open file's header, which it has with or without its index."""
    tiff.filehandle.seek(8)
    return int.from_bytes(tiff.filehandle.read(4), "little") == _MARK


def _positions(places: list[dict[str, Any]], axis: str) -> list[Any]:
    """Return the values along an axis: numbers in order, and names as they were acquired."""
    values = list(dict.fromkeys(place.get(axis) for place in places))
    return sorted(values) if all(isinstance(value, int) for value in values) else values


def indexed_series(tiff: tifffile.TiffFile, path: Path) -> tuple[Series, tuple[str, ...]] | None:
    """Arrange the pages of the file known as `path`, and return the channels' names too.

    Returns None if the index is missing, or does not describe this file.
    """
    if not (index := path.with_name(INDEX)).is_file():
        return None
    by_offset = {page.dataoffsets[0]: page for page in tiff.pages}
    entries = [entry for entry in tifffile.read_ndtiff_index(index) if entry[1] == path.name]
    places, pages = [entry[0] for entry in entries], [by_offset.get(entry[2]) for entry in entries]
    key = tiff.pages.first
    if not pages or any(page is None or page.shape != key.shape for page in pages):
        return None
    named = {axis for place in places for axis in place}
    axes = [*sorted(named - {*_LETTERS}), *(axis for axis in _LETTERS if axis in named)]
    numbers = {a: {value: k for k, value in enumerate(_positions(places, a))} for a in axes}
    stack = tuple(map(len, numbers.values()))
    if math.prod(stack) > len(pages) + MAX_ABSENT:
        raise damaged(f"its index claims {math.prod(stack)} planes, and it holds {len(pages)}")
    grid = np.full(stack, None, object)
    for place, page in zip(places, pages, strict=True):
        grid[tuple(numbers[axis][place.get(axis)] for axis in axes)] = page
    letters = "".join(_LETTERS.get(axis, "Q") for axis in axes)
    names = tuple(name if isinstance(name, str) else "" for name in numbers.get("channel", ()))
    return Series(key, (*stack, *key.shape), letters + key.axes, None, list(grid.flat)), names
