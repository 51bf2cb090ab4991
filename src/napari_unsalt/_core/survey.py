"""One pass over whole frames: their range, their holes, and the sample that fits are made to."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np

from .._base.errors import InputError
from .._base.layout import Part
from .._base.tiles import TILE, stitch
from .._base.types import Array, Floats, Mask
from .block import Frames
from .fill import holes as large_holes
from .fill.tuning import CELL
from .raw import for_kernels
from .windows import opening

SAMPLE_SIDE = 512  # a larger plane is sampled in cells that add up to a square of this side


class Survey(NamedTuple):
    """The sample of a plane, and the range of all its usable values."""

    values: Array
    marks: Array | None
    low: float
    high: float


class Surveys(NamedTuple):
    """The `Survey` of several frames of one channel, or of the same part of each."""

    frames: Array  # their numbers, in order
    values: Array  # (frames, rows, columns)
    marks: Array | None
    low: Floats  # (frames,)
    high: Floats
    coarse: list[Floats | None]  # the means of each one's cells, if it may have large holes

    def of_frame(self, frame: int) -> Survey:
        """Return that of one frame, by its number."""
        k = int(np.searchsorted(self.frames, frame))
        marks = None if self.marks is None else self.marks[k]
        return Survey(self.values[k], marks, float(self.low[k]), float(self.high[k]))

    def subset(self, chosen: Array) -> "Surveys":
        """Return those at the `chosen` places in `frames`."""
        marks = None if self.marks is None else self.marks[chosen]
        ranges, coarse = (self.low[chosen], self.high[chosen]), [self.coarse[k] for k in chosen]
        return Surveys(self.frames[chosen], self.values[chosen], marks, *ranges, coarse)


@lru_cache(16)
def sampled_lines(height: int, width: int) -> tuple[Array, Array]:
    """Return the rows and the columns of a plane that its sample is made of."""

    def lines(length: int, across: int) -> Array:
        wanted = max(SAMPLE_SIDE, SAMPLE_SIDE**2 // across)
        if length <= wanted:
            return np.arange(length)
        # They start on even lines, to keep a mosaic's colours. A flip gives the same cells.
        count, last = wanted // CELL // 2 * 2, (length - CELL) // 2 * 2
        half = np.linspace(0, last, count)[: count // 2].astype(int) // 2 * 2
        cells = np.append(half, last - half[::-1])
        return (cells[:, None] + np.arange(CELL)).ravel()

    return lines(height, width), lines(width, height)


def is_own_sample(shape: tuple[int, int]) -> bool:
    """Tell whether a plane of this shape is small enough to be sampled whole."""
    return tuple(map(len, sampled_lines(*shape))) == shape


def survey(
    frames: Frames, plane_shape: tuple[int, int], find_holes: bool = True, copies: bool = True
) -> Surveys:
    """Measure the range, the holes and the sample of some frames, or of a part of them.

    Unless it `copies`, the sample of a small frame is that frame itself.
    """
    part, values, marks, _ = frames
    (height, rows), (width, cols) = _sampled_runs(plane_shape, part.rows, part.cols)

    def cells(array: Array) -> Array:
        if not copies and array.shape[1:] == (height, width):
            return for_kernels(array)
        # A cell is copied whole, which is much faster than pixel by pixel.
        sample = np.empty((len(array), height, width), array.dtype)
        for (top, down), (left, across) in product(rows, cols):
            sample[:, top, left] = array[:, down, across]
        return sample

    unusable = None if marks is None else marks != 0
    if values.dtype.kind == "f" and not (finite := np.isfinite(values)).all():
        unusable = ~finite if unusable is None else unusable | ~finite
    coarse: list[Floats | None] = [None] * len(values)
    may_have_holes = marks is not None or values.dtype.kind == "f"
    if find_holes and may_have_holes and max(plane_shape) > TILE:
        missing = np.zeros(values.shape, bool) if unusable is None else unusable
        coarse = [_coarse(*pair, plane_shape) for pair in zip(values, missing, strict=True)]
    sampled_marks = None if marks is None else cells(marks)
    ranges = _ranges(values, unusable)
    return Surveys(np.array(part.frames), cells(values), sampled_marks, *ranges, coarse)


@lru_cache(16)
def _sampled_runs(
    plane_shape: tuple[int, int], rows: range, cols: range
) -> list[tuple[int, list[tuple[slice, slice]]]]:
    """Return the number and the `_runs` of the sampled rows in a part, and those of the columns."""
    found = []
    for lines, span in zip(sampled_lines(*plane_shape), (rows, cols), strict=True):
        inside = lines[(lines >= span.start) & (lines < span.stop)] - span.start
        found.append((len(inside), _runs(inside)))
    return found


def _runs(lines: Array) -> list[tuple[slice, slice]]:
    """Return each run of consecutive lines: where it lies among them, and in the plane."""
    ends = np.flatnonzero(np.diff(lines, prepend=-2, append=-2) != 1).tolist()
    return [(slice(a, b), slice(lines[a], lines[b - 1] + 1)) for a, b in pairwise(ends) if b > a]


def survey_plane(values: Array, marks: Array | None = None) -> Survey:
    """Survey one plane in memory."""
    height, width = values.shape
    part = Part((), range(1), range(height), range(width))
    frames = Frames(part, values[None], None if marks is None else marks[None])
    return survey(frames, (height, width), find_holes=False).of_frame(0)


def _ranges(values: Array, unusable: Mask | None) -> tuple[Floats, Floats]:
    """Return each frame's least and greatest usable value; infinity and its negative if none."""
    is_empty = np.zeros(len(values), bool)
    if unusable is not None:  # a usable value of the same frame stands in for the others
        flat = unusable.reshape(len(values), -1)
        fillers = values[np.arange(len(values)), *np.divmod(flat.argmin(1), values.shape[2])]
        values = np.where(unusable, fillers[:, None, None], values)
        is_empty[:] = flat.all(axis=1)
    elif values.dtype.kind != "f":
        return values.min(axis=(1, 2)).astype(float), values.max(axis=(1, 2)).astype(float)
    with np.errstate(over="ignore", invalid="ignore"):
        low, high = values.min(axis=(1, 2)).astype(float), values.max(axis=(1, 2)).astype(float)
    if (~is_empty & (np.isinf(low) | np.isinf(high))).any():
        raise InputError("The image has values beyond the range of float64. Scale it down first.")
    low[is_empty], high[is_empty] = np.inf, -np.inf
    return low, high


def _coarse(values: Array, missing: Mask, plane_shape: tuple[int, int]) -> Floats | None:
    cell = large_holes.CELL, large_holes.CELL
    if values.shape == plane_shape and not (missing.any() and opening(missing, [cell]).any()):
        return None
    return large_holes.coarse(values, missing)


def join_parts(grid: Sequence[Sequence[Surveys]]) -> Surveys:
    """Join the surveys of the parts of the same frames, given in rows."""
    first, parts = grid[0][0], [part for row in grid for part in row]
    if len(parts) == 1:
        return first

    def stitched(pick: Callable[[Surveys], Any]) -> Any:
        return None if pick(first) is None else stitch([list(map(pick, row)) for row in grid])

    return Surveys(
        first.frames,
        stitched(lambda part: part.values),
        stitched(lambda part: part.marks),
        np.min([part.low for part in parts], axis=0),
        np.max([part.high for part in parts], axis=0),
        [stitched(lambda part, k=k: part.coarse[k]) for k in range(len(first.frames))],  # type: ignore[misc]
    )


def join_frames(runs: Sequence[Surveys]) -> Surveys:
    """Join the surveys of different frames, given in order."""
    frames, values, marks, low, high, coarse = zip(*runs, strict=True)
    return Surveys(
        np.concatenate(frames),
        np.concatenate(values),
        None if marks[0] is None else np.concatenate(marks),
        np.concatenate(low),
        np.concatenate(high),
        [cells for run in coarse for cells in run],
    )
