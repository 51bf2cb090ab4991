"""Showing a batch's output as the repairs of a layer. Nothing is detected or filled again."""

from typing import Any, NamedTuple

import numpy as np

from ..._base.layout import Index, Layout, Part
from ..._base.threads import Tick, no_tick
from ..._core.block import nearest_frames
from ..._core.pipeline import Pipeline
from ..._core.repairs import Repairs
from ..._run.cleaner import ImageCleaner
from ..._run.source import Source, read_array
from .dataset.origin import Origin
from .pixel_list import Listed
from .stored import ReadListed, stored_repairs


class Stored(NamedTuple):
    """What a batch has made of a layer."""

    cleaned: Any  # an array of the layer's shape
    listed: ReadListed  # of its file
    layouts: list[Layout]  # of the images in that


class StoredCleaner(ImageCleaner):
    """Its repairs are the differences from the stored output, with the kinds in the record."""

    def __init__(self, pipeline: Pipeline, source: Source, origin: Origin, stored: Stored) -> None:
        super().__init__(pipeline, source)
        self._origin, self._stored = origin, stored

    def clean_all(self, tick: Tick = no_tick) -> list[Repairs]:
        planes = self.pipeline.layout.indices()
        return [block for plane in planes for block in self.repairs_of(plane, tick)]

    def repairs_in(self, part: Part, tick: Tick = no_tick) -> list[Repairs]:
        raw = self.source.values(part)
        cleaned = read_array(self.pipeline.layout, self._stored.cleaned, part)
        tick(raw.size)
        return [stored_repairs(part, raw, cleaned, self._listed_in(part), None)]

    def is_fixed_defect(self, plane: Index, row: int, col: int) -> bool:
        layout = self.pipeline.layout
        (frames,) = nearest_frames(np.array([layout.frame_of(plane)]), layout.frame_count)
        pixel = layout.whole_plane(plane)._replace(
            rows=range(row, row + 1), cols=range(col, col + 1)
        )
        others = (pixel._replace(frames=range(frame, frame + 1)) for frame in frames.tolist())
        return all(len(self._listed_in(other).sites) for other in others)

    def _listed_in(self, part: Part) -> Listed:
        """Return the record's pixels in a part of one frame, with flat indices into that part."""
        corner = [cut.start for cut in self.pipeline.layout.region(part)]
        number, place = self._origin.in_file(corner)
        layout = self._stored.layouts[number]
        listed = self._stored.listed(number, layout.plane_of(place))
        rows, cols = np.divmod(listed.sites, layout.plane_shape[1])
        letters = self._origin.stack.image.axes
        if letters.index("X") < letters.index("Y"):  # a layer has Y first
            rows, cols = cols, rows
        rows, cols = rows - part.rows.start, cols - part.cols.start
        is_inside = (rows >= 0) & (rows < len(part.rows)) & (cols >= 0) & (cols < len(part.cols))
        listed = listed._replace(sites=rows * len(part.cols) + cols).subset(is_inside)
        return listed.subset(listed.sites.argsort())
