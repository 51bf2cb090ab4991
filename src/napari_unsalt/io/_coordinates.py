"""A map of defects as a text file, with a pixel or a rectangle on each line."""

import csv
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._base.errors import InputError
from .._base.types import Array, Mask
from .._core.camera.fingerprint import compare

TEXT_SUFFIXES = ".txt", ".csv", ".tsv", ""
_NAMES = (
    ("y", "row", "rows", "r", "axis-0"),
    ("x", "col", "cols", "column", "columns", "c", "axis-1"),
    ("h", "height"),
    ("w", "width"),
)
# Without a header: dcraw's "x y time", and the "x y width height" of RELION and MotionCor2.
_UNNAMED = {2: ["x", "y"], 3: ["x", "y", "time"], 4: ["x", "y", "w", "h"]}
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A).*")  # but a spreadsheet's #REF! is an error
_MAX_TITLE_LINES = 30  # above the header
_HEADER = 'Start it with a line that names its columns, such as "x,y" or "row,column".'
_FALSE_MATCH = 0.01  # the accepted chance that the wrong order of x and y seems to match
_MAX_SIDE = 20_000  # pixels; no sensor is larger, so 203.500 has a decimal point
_GROUPED = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")  # which may be a thousands separator
_SPLIT_NUMBER = re.compile(r"(?<![\d.])[1-9]\d?,\d{3}(?!\d)")  # the same without quotes
_NUMBER = re.compile(r"[-+]?\d+([.,]\d*)?")


def _cells(line: str) -> list[str]:
    """Split a line at its semicolons, or else its tabs, its commas or its spaces."""
    outside_quotes = "".join(line.split('"')[::2])
    separator = next((mark for mark in ";\t," if mark in outside_quotes), " ")
    text = line.strip() if separator == " " else line
    cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip().lower() for cell in cells]


def _is_header(cells: list[str]) -> bool:
    return all({*cells} & {*names} for names in _NAMES[:2])


class _Row(NamedTuple):
    number: int
    line: str
    cells: list[str]


class Coordinates(NamedTuple):
    """Rectangles of bad pixels, for planes of any shape."""

    path: Path
    boxes: Array  # (N, 4): top, left, height and width
    is_ambiguous: bool  # whether rows and columns may be the other way round

    @classmethod
    def read(cls, path: Path) -> "Coordinates":
        """Read a file. Pixels are counted from 0, and # starts a comment."""
        try:
            lines = path.read_text("utf-8-sig").splitlines()
        except UnicodeError as error:
            raise InputError(f"{path} is not UTF-8 text. Save it as CSV UTF-8.") from error
        # Whatever stands above a header is a title.
        titles = [_cells(line.lstrip("# ")) for line in lines[:_MAX_TITLE_LINES]]
        start = next((k + 1 for k, cells in enumerate(titles) if _is_header(cells)), 0)
        numbered = list(enumerate(lines, 1))[start:]
        cut = ((number, _COMMENT.sub("", line).rstrip()) for number, line in numbered)
        rows = [_Row(number, line, cells) for number, line in cut if any(cells := _cells(line))]
        if not rows:
            raise InputError(f"{path} lists no pixel. Give one to a line, or leave the file out.")
        header = titles[start - 1] if start else _UNNAMED.get(len(rows[0].cells), [])
        if doubtful := _with_thousands(rows, header, is_named=bool(start)):
            raise InputError(
                f"Line {doubtful.number} of {path} may have a thousands separator: "
                f"{doubtful.line[:40]!r}. Write whole numbers without one, such as 1203. {_HEADER}"
            )
        boxes = []
        for number, line, cells in rows:
            try:
                boxes.append(_box(header, cells))
            except (ValueError, OverflowError) as error:
                raise InputError(
                    f"Line {number} of {path} is not a pixel's position: {line[:40]!r}. Give "
                    f"numbers from 0, one pixel to a line. {_HEADER}"
                ) from error
        return cls(path, np.array(boxes), is_ambiguous=not start and len(header) == 2)

    def mask(self, shape: tuple[int, int], read_plane: Callable[[], Array]) -> Mask:
        """Return the map of an image. If the file is ambiguous, one of its planes decides."""
        swapped = self.boxes[:, [1, 0, 3, 2]]
        choices = [self.boxes, swapped] if self.is_ambiguous else [self.boxes]
        choices = [boxes for boxes in choices if (boxes[:, :2] + boxes[:, 2:] <= shape).all()]
        if not choices:
            raise InputError(
                f"{self.path} lists pixels beyond planes of {shape[0]} rows and {shape[1]} "
                "columns. Give the list of this camera, counted from 0."
            )
        masks = [_mask(boxes, shape) for boxes in choices]
        if len(masks) > 1 and not np.array_equal(masks[0], masks[1]):
            plane = read_plane()
            masks = [mask for mask in masks if _stands_out(mask, plane)]
            if len(masks) != 1:
                raise InputError(
                    f"{self.path} may list x or y first, and the image does not tell. {_HEADER}"
                )
        return masks[0]


def _numbers(header: list[str], cells: list[str]) -> list[str]:
    """Return the cells with the top, the left, the height and the width; empty if there is none."""
    named = dict(zip(header, cells, strict=False))
    return [next((named[name] for name in names if name in named), "") for names in _NAMES]


def _with_thousands(rows: list[_Row], header: list[str], is_named: bool) -> _Row | None:
    """Return a row in which a point or a comma may separate thousands, if no other row tells."""
    if not is_named and len(header) > 2:  # then "1,203,40" may be two numbers
        split = [row for row in rows if _SPLIT_NUMBER.search(row.line)]
        if len(split) == len(rows) or any(len(row.cells) < len(header) for row in rows):
            return next(iter(split), None)
    for mark in ".,":
        marked = [(row, n) for row in rows for n in _numbers(header, row.cells) if mark in n]
        if marked and all(
            _GROUPED.fullmatch(text) and int(text.replace(mark, "")) < _MAX_SIDE
            for _, text in marked
        ):
            return marked[0][0]
    return None


def _box(header: list[str], cells: list[str]) -> list[int]:
    if any(map(_NUMBER.fullmatch, cells[len(header) :])):
        raise ValueError("more numbers than columns")
    texts = [text.replace(",", ".") for text in _numbers(header, cells)]
    top, left = (math.floor(float(text)) for text in texts[:2])
    height, width = (int(float(text or 1)) for text in texts[2:])
    if min(top, left, height - 1, width - 1) < 0 or max(top, left, height, width) >= 2**31:
        raise ValueError("out of range")
    return [top, left, height, width]


def _mask(boxes: Array, shape: tuple[int, int]) -> Mask:
    mask = np.zeros(shape, bool)
    for top, left, height, width in boxes.tolist():
        mask[top : top + height, left : left + width] = True
    return mask


def _stands_out(mask: Mask, plane: Array) -> bool:
    rows, cols = np.nonzero(mask)
    return any(
        compare(plane, rows, cols, np.full(len(rows), s), 2).chance < _FALSE_MATCH for s in (1, -1)
    )
