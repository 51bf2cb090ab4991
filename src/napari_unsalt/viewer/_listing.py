"""The changes of several layers as one list of defects, and those of them that lie on the slice."""

import math
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from napari.components import ViewerModel
from napari.layers import Image

from .._base.findings import is_doubtful
from .._base.layout import Index, Layout
from .._base.reasons import Sighting, in_words
from .._base.types import Array, Mask
from ..io._batch.sightings import Sightings
from ._access import shown_place, shown_spans
from ._cleaning import Cleaning
from ._defects import defect_numbers, defect_table
from ._engine import Pixel
from ._job import Report
from ._marks import Marked, Style

_MAX_HIGHLIGHTED = 4000  # pixels of the selected defects; more would slow the viewer


class Viewed(NamedTuple):
    """A layer's repair, and the part of it that is in view."""

    source: Image
    cleaning: Cleaning
    shown: Index
    spans: dict[int, range]  # the places in view, on each axis that is sliced

    @classmethod
    def of(cls, viewer: ViewerModel, source: Image, cleaning: Cleaning) -> "Viewed":
        """Look at the viewer, on the main thread."""
        return cls(source, cleaning, shown_place(viewer, source), shown_spans(viewer, source))

    @property
    def layout(self) -> Layout:
        """The roles of the layer's axes."""
        return self.cleaning.request.layout

    def rows(self, report: Report) -> pd.DataFrame:
        """Return all its repaired and doubtful pixels if they are known, or else those in view."""
        if self.cleaning.listed is not None:
            return self.cleaning.listed
        planes = self.cleaning.request.at(self.shown).current_planes
        return self.cleaning.list_planes(planes, report)

    def places(self, rows: pd.DataFrame) -> Array:
        """Return the place of each of its `rows` on every axis of the image, as (rows, axes)."""
        layout, places = self.layout, np.empty((len(rows), len(self.layout.shape)), int)
        places[:, layout.plane_axes] = rows[["y", "x"]]
        if layout.other_axes:
            planes = np.unravel_index(rows["plane"].to_numpy(), layout.stack_shape)
            places[:, layout.other_axes] = np.transpose(planes)
        return places

    def is_on_slice(self, places: Array) -> Mask:
        """Tell which of some `places` lie on the slice."""
        here = np.ones(len(places), bool)
        for axis, span in self.spans.items():
            here &= (span.start <= places[:, axis]) & (places[:, axis] < span.stop)
        return here

    def on_slice(self, places: Array) -> Array:
        """Return places as points of the layer; those of a thick slice move to its middle."""
        points = places[:, : len(self.shown)].copy()
        for axis in self.spans:
            points[:, axis] = self.shown[axis]
        return points


class Listing:
    """The listed pixels of some layers, grouped into defects."""

    def __init__(
        self, viewed: Sequence[Viewed], report: Report, batch: Sightings | None = None
    ) -> None:
        self._batch = batch  # counts over the whole batch, if the layers show a file of it
        self.viewed, tables = viewed, [each.rows(report) for each in viewed]
        shapes = [each.layout.plane_shape for each in viewed]
        self.pixels = pd.concat(
            (t.assign(layer=k, sensor=shapes.index(shapes[k])) for k, t in enumerate(tables)),
            ignore_index=True,
        )
        # The colours of an RGB image are its last axis, and count as one picture.
        colours = np.array([v.layout.shape[-1] if v.cleaning.request.rgb else 1 for v in viewed])
        self.pixels["picture"] = self.pixels["plane"] // colours[self.pixels["layer"]]
        planes = [
            1 if each.cleaning.listed is None else math.prod(each.layout.stack_shape) // int(count)
            for each, count in zip(viewed, colours, strict=True)
        ]
        self._planes = {
            shape: sum(n for other, n in zip(shapes, planes, strict=True) if other == shape)
            for shape in shapes
        }
        self.pixels["defect"] = defect_numbers(self.pixels, sum(planes))
        report(0.5)
        defects = defect_table(self.pixels, [each.cleaning.noise for each in viewed])
        is_left = is_doubtful(defects["kind"].to_numpy())
        self.repaired, self.doubtful = defects[~is_left], defects[is_left]
        self._defects = defects.sort_index()
        for shape in shapes if batch else ():
            self._sighting(shape, 0, 0, 0)  # reads the record now, in the background

    def _sighting(self, shape: tuple[int, int], y: int, x: int, planes: int) -> Sighting:
        in_batch = self._batch.at(shape, y, x) if self._batch else None
        return in_batch if in_batch and in_batch.seen else Sighting(planes, self._planes[shape])

    def evidence_of(self, row: Any) -> str:
        """Say why the defect in a row of `repaired` was repaired, or a `doubtful` one was left."""
        shape = self.viewed[row.layer].layout.plane_shape
        sighting = self._sighting(shape, row.y, row.x, row.planes)
        return in_words(row.evidence, bool(is_doubtful(np.asarray(row.kind))), sighting)

    @property
    def is_whole(self) -> bool:
        """Whether it has all the planes, and not just those in view."""
        return all(each.cleaning.listed is not None for each in self.viewed)

    def still_holds(self, viewed: Sequence[Viewed]) -> bool:
        """Tell whether it lists what a new listing of the `viewed` layers would."""
        return len(viewed) == len(self.viewed) and all(
            new.cleaning is old.cleaning
            and (new.cleaning.listed is not None or new.shown == old.shown)
            for new, old in zip(viewed, self.viewed, strict=True)
        )

    def largest_change(self, defect: int) -> tuple[Viewed, Pixel]:
        """Return the layer and the pixel that stand for a defect."""
        row = self._defects.iloc[[defect]]
        viewed = self.viewed[int(row["layer"].iat[0])]
        return viewed, tuple(viewed.places(row)[0].tolist())

    def decision(self, defect: int) -> bool | None:
        """Tell whether the user has accepted a defect, or rejected it; None if neither."""
        viewed, pixel = self.largest_change(defect)
        return viewed.cleaning.result.decisions.get(pixel)

    def overruled(self, defects: pd.DataFrame) -> int:
        """Count those of some `defects` that the user has a decision on."""
        return sum(
            int(
                each.cleaning.result.decisions.find(each.places(defects[defects["layer"] == k]))[
                    0
                ].sum()
            )
            for k, each in enumerate(self.viewed)
            if each.cleaning.result.decisions
        )

    def members(self, defects: Sequence[int]) -> Iterator[tuple[Viewed, list[Pixel]]]:
        """Yield all the pixels of some `defects`, layer by layer.

        If only a slice is listed, a defect of the sensor has its pixel in every frame.
        """
        chosen = self.pixels[self.pixels["defect"].isin(defects)]
        for number, viewed in enumerate(self.viewed):
            pixels = list(map(tuple, viewed.places(chosen[chosen["layer"] == number]).tolist()))
            if viewed.cleaning.listed is None and (axis := viewed.layout.frames) is not None:
                fixed = filter(viewed.cleaning.result.is_on_sensor, pixels.copy())
                through = product(fixed, range(viewed.layout.frame_count))
                pixels += [(*p[:axis], frame, *p[axis + 1 :]) for p, frame in through]
            if pixels:
                yield viewed, list(dict.fromkeys(pixels))

    def marked(self, viewed: Sequence[Viewed], selected: Sequence[int]) -> list[Marked]:
        """Return a mark for each defect on the slice, and one for each pixel of the `selected`."""
        marked = []
        for number, each in enumerate(viewed):
            rows = self.pixels[self.pixels["layer"] == number]
            here = each.is_on_slice(places := each.places(rows))
            places, defects = places[here], rows["defect"].to_numpy()[here]
            is_decided, is_accepted = each.cleaning.result.decisions.find(places)
            is_left = is_doubtful(rows["kind"].to_numpy()[here]) & ~is_accepted
            live = np.flatnonzero(~is_decided | is_accepted)
            live = live[np.argsort(defects[live], kind="stable")]
            _, starts, counts = np.unique(defects[live], return_index=True, return_counts=True)
            rings = live[starts + counts // 2]  # in the middle of a track or a line
            chosen = np.flatnonzero(np.isin(defects, selected))[:_MAX_HIGHLIGHTED]
            styles = np.where(is_left[rings], Style.DOUBTFUL, Style.REPAIRED)
            both = np.append(rings, chosen)
            styles = np.append(styles, np.full(len(chosen), Style.SELECTED))
            marked.append(Marked(each.source, each.on_slice(places[both]), styles, defects[both]))
        return marked
