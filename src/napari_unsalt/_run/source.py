"""Reading parts of an image, together with what the user has marked in it."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from .._base.findings import merge_labels
from .._base.layout import Layout, Part, Region
from .._base.tiles import split_range
from .._base.types import Array, Mask
from .._core.block import Frames
from .._core.pipeline import MARKS, PROTECT
from .._core.repairs import Repairs, apply_repairs
from .._core.survey import Surveys, join_parts, survey

CHUNK = 2048  # the side of the parts in which a large, lazy plane is read; a multiple of BLOCK
Reader: TypeAlias = Callable[[Part], Array]


def is_among(values: Array, reserved: Sequence[float]) -> Mask:
    """Tell which values are `reserved` ones; NaN may be one of those."""
    found = np.isin(values, np.array(reserved, values.dtype))
    return found | np.isnan(values) if np.isnan(reserved).any() else found


def avoid_reserved(reserved: Sequence[float], values: Array, repaired: Mask) -> None:
    """Move each repair that equals a `reserved` value to the nearest other value, in place."""
    if not reserved or not (taken := repaired & np.isin(values, reserved)).any():
        return
    if values.dtype.kind == "f":
        values[taken] = np.nextafter(values[taken], values.dtype.type(np.inf))
        return
    ends = np.iinfo(values.dtype)
    near = {v + step for v in reserved for step in (-1, 1) if ends.min <= v + step <= ends.max}
    free = np.array(sorted(near - {*reserved}), values.dtype)
    values[taken] = free[np.abs(values[taken][:, None].astype(float) - free).argmin(axis=1)]


def region_in(layout: Layout, shape: tuple[int, ...], part: Part) -> Region:
    """Return where a part lies in an input, which may have one plane that serves a whole axis."""
    cuts = zip(layout.region(part), shape, strict=True)
    return tuple(slice(0, 1) if length == 1 else cut for cut, length in cuts)


def read_array(layout: Layout, array: Any, part: Part) -> Array:
    """Read a part of an input; only one frame of it, if all its frames are alike."""
    return layout.as_frames(np.asarray(array[region_in(layout, tuple(array.shape), part)]))


def chunk_shape(layout: Layout, frames: int) -> tuple[int, ...]:
    """Return the shape of a chunk of one channel, on the image's axes."""
    sizes = {layout.frames: frames, layout.plane_axes[0]: CHUNK, layout.plane_axes[1]: CHUNK}
    return tuple(sizes.get(axis, 1) for axis in range(len(layout.shape)))


def chunk_grid(part: Part) -> list[list[Part]]:
    """Cut a part into chunks, in rows."""
    return [
        [part._replace(rows=rows, cols=cols) for cols in split_range(part.cols, CHUNK)]
        for rows in split_range(part.rows, CHUNK)
    ]


@dataclass(frozen=True)
class Source:
    """An image, as the reader "source", and those of its `MARKS`."""

    layout: Layout
    readers: Mapping[str, Reader]
    reserved: tuple[float, ...] = ()  # values that mean "no data" or an overlay

    @classmethod
    def of(
        cls, layout: Layout, inputs: Mapping[str, Any], reserved: tuple[float, ...] = ()
    ) -> "Source":
        """Read from arrays, or from anything else that can be cut by a `Region`."""
        readers = {name: partial(read_array, layout, array) for name, array in inputs.items()}
        return cls(layout, readers, reserved)

    def values(self, part: Part) -> Array:
        """Return the values of a part, which must not be changed."""
        return self.readers["source"](part)

    def repaired(self, repairs: Iterable[Repairs], part: Part) -> Array:
        """Return a copy of the values of a part, with its repairs."""
        return apply_repairs(repairs, part, self.values(part).copy())

    def read(self, part: Part) -> Frames:
        """Return the values of a part with their marks."""
        values = self.values(part)
        masks = {name: self.readers[name](part) != 0 for name in MARKS if name in self.readers}
        if self.reserved:
            masks["reserved"] = is_among(values, self.reserved)
        protected = None
        if PROTECT in self.readers:
            protected = np.broadcast_to(self.readers[PROTECT](part) != 0, values.shape)
        if not masks or self.layout.is_alpha(part.channel):
            return Frames(part, values, None, protected)
        marks = np.zeros(np.broadcast_shapes(*(mask.shape for mask in masks.values())), np.uint8)
        for name, mask in masks.items():
            merge_labels(marks, MARKS[name].at(mask))
        return Frames(part, values, np.broadcast_to(marks, values.shape), protected)

    def survey_part(self, part: Part, find_holes: bool = True) -> Surveys:
        """Survey a part of some frames."""
        return survey(self.read(part), self.layout.plane_shape, find_holes)

    def survey(self, whole: Part, find_holes: bool = True) -> Surveys:
        """Survey whole frames, a chunk at a time."""
        grid = chunk_grid(whole)
        return join_parts([[self.survey_part(part, find_holes) for part in row] for row in grid])
