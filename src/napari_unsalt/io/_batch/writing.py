"""Writing all the outputs of a file from the same planes and repairs, so that they agree."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..._base.layout import Index, Layout
from ..._base.types import Array, Floats
from ..._core.fill.cartoon import texture
from ..._core.pipeline import output_dtype
from ..._core.repairs import Repairs, apply_repairs, mark_repairs
from ..._run import changes
from ..._run.source import avoid_reserved
from .._formats import Format, format_named, format_of
from .._formats.image import Document, Image, Write
from . import readback
from .change_list import WriteRows, axis_names, count_rows, write_changes
from .options import Options
from .pixel_list import PixelListWriter
from .publish import Drafts


class Plane(NamedTuple):
    """One plane of an input, and what is to become of it."""

    place: Index
    raw: Array
    repairs: list[Repairs]
    cartoon: Floats | None


def outer_axes(image: Image, layout: Layout) -> int:
    """Return how many first axes count the frames: the sets of planes that are written together."""
    return min(layout.plane_axes[0], len(image.shape) - image.page_ndim)


def in_frame(layout: Layout, outer: int, plane: Index) -> tuple[int | slice, ...]:
    """Return what cuts a plane out of its frame."""
    return layout.selection(plane, slice(None), slice(None))[outer:]


def _pages(image: Image, layout: Layout, planes: Sequence[Plane]) -> dict[str, Array]:
    """Return the denoised image, the mask and any cartoon of one frame."""
    outer = outer_axes(image, layout)
    shape = layout.shape[outer:]
    pages = {"denoised": np.empty(shape, image.dtype), "mask": np.zeros(shape, bool)}
    if planes[0].cartoon is not None:
        pages["cartoon"] = np.empty(shape, output_dtype("cartoon", image.dtype))
    for place, raw, repairs, cartoon in planes:
        part, cut = layout.whole_plane(place), in_frame(layout, outer, place)
        pages["denoised"][cut] = raw
        apply_repairs(repairs, part, pages["denoised"][cut][None])
        mark_repairs(repairs, part, pages["mask"][cut][None])
        if cartoon is not None:
            pages["cartoon"][cut] = cartoon
    avoid_reserved(image.reserved, pages["denoised"], pages["mask"])
    return pages


class OutputWriter:
    """Writes the `drafts` of an input's outputs, frame by frame, and reads them back."""

    def __init__(self, document: Document, drafts: Drafts, options: Options) -> None:
        self.document, self.pixels = document, PixelListWriter()
        self.needs_cartoons = bool({"cartoon", "texture"} & drafts.paths.keys())
        self._drafts, self._options = drafts, options
        self._writers: dict[str, Write] = {}
        self._write_rows: WriteRows | None = None
        self._row_count = 0
        self._sums = defaultdict[tuple[str, int], list[int]](list)  # by step and image

    @contextmanager
    def open(self) -> Iterator[None]:
        """Start the drafts. They are complete when this ends."""
        with self._drafts.writing(), ExitStack() as stack:
            for step, draft in self._drafts.paths.items():
                draft.parent.mkdir(parents=True, exist_ok=True)
                if step == "changes":
                    axes = list(map(self._options.letters, self.document.images))
                    self._write_rows = stack.enter_context(write_changes(draft, axes))
                else:
                    self._writers[step] = stack.enter_context(self._writer(step, draft))
            yield

    def _format(self, step: str) -> Format:
        """Return the format of an output, which its name tells unless the input is a folder."""
        kind = format_of(self.document.path)
        assert kind is not None
        return kind if kind.folder_marks else format_named(self._drafts.outputs[step]) or kind

    def _writer(self, step: str, draft: Path) -> AbstractContextManager[Write]:
        if step == "denoised" and self._format(step) is not format_of(self.document.path):
            return self.document.converted(draft)
        return self.document.writer(draft, step)

    def write(self, number: int, layout: Layout, index: Index, planes: Sequence[Plane]) -> Array:
        """Write the frame at `index` of the `number`th image, and return it as it is stored."""
        image = self.document.images[number]
        pages = _pages(image, layout, planes)
        denoised, mask = pages["denoised"], pages["mask"]
        for step, write in self._writers.items():
            page = texture(denoised, pages["cartoon"]) if step == "texture" else pages[step]
            if step == "mask":
                page = mask * np.uint8(255)
            write(number, index, page, mask)
            self._sums[step, number].append(readback.checksum(self.document.held(step, page)))
        for plane in planes:
            plane_number = int(np.ravel_multi_index(plane.place, layout.stack_shape))
            self.pixels.add(number, plane_number, layout.plane_shape, plane.repairs)
        if self._write_rows and mask.any():
            columns = axis_names(self._options.letters(image))
            repairs = [block for plane in planes for block in plane.repairs]
            table = changes.split_doubtful(changes.table(layout, columns, repairs, image.dtype))[0]
            stored = denoised[*table.iloc[:, len(index) : len(columns)].to_numpy().T]
            self._write_rows(number, table.assign(new=stored.astype(table["new"].dtype)))
            self._row_count += len(table)
        return denoised

    def verify(self, poll: Callable[[], object]) -> None:
        """Raise unless every draft reads back as it was written."""

        def check(step: str, draft: Path) -> None:
            if step == "changes":
                if count_rows(draft) != self._row_count:
                    raise readback.verification_error("lack rows in its list of changes")
                return
            original = self.document.path if step == "denoised" else None
            shapes = [
                self.document.held(step, np.broadcast_to(0, image.shape)).shape
                for image in self.document.images
            ]
            sums = [self._sums[step, number] for number in range(len(shapes))]
            readback.check_file(draft, self._format(step), shapes, sums, poll, original)

        self._drafts.verify(check)


def planes_per_frame(layout: Layout, outer: int) -> int:
    """Return how many planes are written together."""
    return math.prod(layout.stack_shape[outer:])
