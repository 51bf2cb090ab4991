"""A `Result` that is read part by part, and in which a user may overrule single pixels."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import astuple
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base.findings import Findings, Kind
from .._base.layout import Index, Part
from .._base.threads import Tick, no_tick
from .._base.types import Array, Mask
from .._core.fill.cartoon import texture
from .._core.pipeline import output_dtype
from .._core.repairs import Repairs, apply_repairs, mark_repairs
from .._core.sample import masked_sample
from .._core.survey import survey_plane
from . import changes
from .cartoon import RECENT_BYTES, SplitOnDemand, cartoon_in_memory
from .cleaner import ImageCleaner
from .decisions import Decisions, Pixel
from .estimate import Trial, estimate_rmse, prepare_trials
from .graph import array_on_demand
from .in_memory import mask_of, put_repairs
from .result import Result
from .source import Source, chunk_grid, read_array

if TYPE_CHECKING:
    from pandas import DataFrame


class Reviewable(Result):
    """Its arrays are lazy, and each part is cleaned when it is read. They follow the decisions."""

    def __init__(self, cleaner: ImageCleaner) -> None:
        super().__init__(cleaner.pipeline)
        self.cleaner, self.layout = cleaner, cleaner.pipeline.layout
        self.decisions = Decisions(self.layout)
        self._ever_decided: set[Pixel] = set()
        # What has been looked at, as the run left it: the repairs by plane, their counts, the sum
        # of the cleaned values and the sum that was removed.
        self._seen: dict[Index, list[Repairs]] = {}
        self._seen_findings, self._seen_light = Findings(), np.zeros(2)

    @cached_property
    def denoised(self) -> Any:
        return self._on_demand("denoised", partial(self.read, "denoised"))

    @cached_property
    def mask(self) -> Any:
        return self._on_demand("mask", partial(self.read, "mask"))

    def _on_demand(self, output: str, read: Callable[[Part], Array]) -> Any:
        return array_on_demand(self.layout, output_dtype(output, self._pipeline.dtype), read)

    def _as_run(self, part: Part, tick: Tick = no_tick) -> list[Repairs]:
        return self.cleaner.repairs_in(part, tick)

    def _as_run_in(self, plane: Index, tick: Tick = no_tick) -> list[Repairs]:
        return self._as_run(self.layout.whole_plane(plane), tick)

    def _decided(self, output: str, part: Part) -> Array:
        repairs = map(self.decisions.applied, self._as_run(part))
        if output == "mask":
            return mark_repairs(repairs, part)
        return self.cleaner.source.repaired(repairs, part)

    def read(self, output: str, part: Part) -> Array:
        """Return a part of one frame of "denoised" or of "mask"."""
        return self._decided(output, part)

    def chunks(self, planes: Sequence[Index]) -> list[Part]:
        """Return the parts in which some planes are read."""
        grids = (chunk_grid(self.layout.whole_plane(plane)) for plane in planes)
        return [part for grid in grids for row in grid for part in row]

    def afresh(self) -> "Reviewable":
        """Return a result with the same fitted models, in which nothing has been looked at."""
        return Reviewable(self.cleaner)

    def look_at(self, part: Part, tick: Tick) -> Array:
        """Clean a part of one frame, add it to what has been `seen`, and return its values."""
        repairs = self._as_run(part, tick)
        denoised = self.cleaner.source.repaired(repairs, part)
        self._note(repairs, denoised)
        return denoised

    def _note(self, repairs: Sequence[Repairs], denoised: Array) -> None:
        for plane, blocks in changes.by_plane(self.layout, repairs).items():
            self._seen.setdefault(plane, []).extend(blocks)
        self._seen_findings += changes.count(repairs, denoised.size)
        self._seen_light += changes.light(denoised, repairs)

    def seen(self, is_rgb: bool) -> tuple[Findings, Array]:
        """Return the counts and the `changes.light` of what has been looked at, as decided."""
        as_run = [block for plane in self.decisions.planes for block in self._seen.get(plane, ())]
        decided = list(map(self.decisions.applied, as_run))
        restored = changes.removed_light(as_run) - changes.removed_light(decided)
        light = self._seen_light + np.array([restored, -restored])
        if is_rgb:
            blocks = map(self.decisions.applied, self._seen_blocks())
            return changes.count_coloured(self.layout, blocks, self._seen_findings.pixels), light
        counts = np.array(astuple(self._seen_findings))
        counts += np.subtract(astuple(changes.count(decided, 0)), astuple(changes.count(as_run, 0)))
        return Findings(*counts.tolist()), light

    def _seen_blocks(self) -> list[Repairs]:
        return [block for blocks in self._seen.values() for block in blocks]

    def has_removed(self, values: Sequence[float]) -> bool:
        """Tell whether some pixel that has been looked at and repaired had one of these values."""
        changed = (block.old[block.old != block.new] for block in self._seen_blocks())
        return any(np.isin(old, values).any() for old in changed)

    def error_of_seen(self, tick: Tick) -> float:
        """Return the `estimated_rmse` of what has been looked at, which must be whole planes."""
        repaired = changes.repaired_by_plane(self.layout, self._seen_blocks())
        trials = prepare_trials(self._pipeline, self.cleaner.source, repaired, self._as_run_in)
        return estimate_rmse(self._pipeline, trials, tick)

    def noise_in(self, plane: Index) -> float:
        """Return the noise at a plane's typical level; of a large one, in its middle chunk."""
        chunks = self.chunks([plane])
        middle = chunks[len(chunks) // 2]
        values, mask = self.read("denoised", middle)[0], self.read("mask", middle)[0]
        surveyed = survey_plane(values, Kind.GIVEN.at(mask))
        sample = masked_sample(self._pipeline.settings, surveyed, values.shape)
        good = np.sort(sample.values[~sample.untrusted])
        return float(sample.noise().sigma(good[len(good) // 2 :][:1]).sum())

    def pixel_table(self, planes: Iterable[Index], tick: Tick = no_tick) -> "DataFrame":
        """Return the `changes.pixel_table` of some planes, as the run left them."""
        blocks = [block for plane in planes for block in self._as_run_in(plane, tick)]
        return changes.pixel_table(self.layout, blocks)

    def decide(self, decided: Mapping[Pixel, bool | None]) -> None:
        """Record decisions: repair a pixel (True), restore it (False), or undo (None)."""

        def mask_as_run(part: Part) -> Mask:
            return mark_repairs(self._as_run(part), part)

        settings, raw = self._pipeline.settings, self.cleaner.source.values
        self.decisions = self.decisions.updated(decided, settings, raw, mask_as_run)
        self._ever_decided |= {*decided}
        self._parts = self._findings = self._tables = None
        vars(self).pop("_splitter", None)
        self._update_arrays({self.layout.plane_of(pixel) for pixel in decided})

    def _update_arrays(self, planes: Iterable[Index]) -> None:
        for name in ("denoised", "mask"):  # napari knows a lazy array by its name
            vars(self).pop(name, None)

    def _part_of(self, pixel: Pixel) -> Part:
        row, col = self.layout.position_of(pixel)
        plane = self.layout.whole_plane(self.layout.plane_of(pixel))
        return plane._replace(rows=range(row, row + 1), cols=range(col, col + 1))

    def _kind_of(self, pixel: Pixel) -> int:
        """Return the kind that the run gave a pixel."""
        kinds = [kind for block in self._as_run(self._part_of(pixel)) for kind in block.kinds]
        return int(kinds[0]) if kinds else Kind.GOOD.value

    def is_on_sensor(self, pixel: Pixel) -> bool:
        """Tell whether a pixel is among the fixed defects of its channel, or in the user's map."""
        if self._kind_of(pixel) in (Kind.MAPPED, Kind.LINE):
            return True
        row, col = self.layout.position_of(pixel)
        return self.cleaner.is_fixed_defect(self.layout.plane_of(pixel), row, col)

    def pixel_edits(self) -> list[tuple[Pixel, Any, int]]:
        """Return each pixel that has had a decision, its value if it is repaired, and its kind."""
        edits = []
        for pixel in sorted(self._ever_decided):
            part = self._part_of(pixel)
            value = self.read("denoised", part).flat[0] if self.read("mask", part).any() else None
            edits.append((pixel, value, self._kind_of(pixel)))
        return edits

    @cached_property
    def _splitter(self) -> SplitOnDemand:
        readers = {"source": partial(self.read, "denoised"), "given": partial(self.read, "mask")}
        return SplitOnDemand(self._pipeline.settings, Source(self.layout, readers))

    def split_part(self, output: str, is_waiting: Callable[[], bool] = lambda: False) -> Any:
        """Return the "cartoon" or the "texture" at once: lazily, unless they have been worked out.

        While `is_waiting` returns true, a lazy one gives a placeholder that costs nothing.
        """
        compute = getattr(self._splitter, output)
        dtype = output_dtype(output, self._pipeline.dtype)

        def read(part: Part) -> Array:
            if not is_waiting():
                return compute(part)
            if output == "cartoon":
                return self.read("denoised", part).astype(dtype)
            return np.zeros(part.shape, dtype)

        return self._on_demand(output, read)

    def prepare_split(self, planes: Sequence[Index], report: Callable[[float], object]) -> Array:
        """Work out the cartoon of some planes at least, and return some of their texture."""
        chunks, splitter = self.chunks(planes), self._splitter
        chunks = chunks[: max(RECENT_BYTES // (8 * math.prod(chunks[0].shape)), 1)]
        for done, chunk in enumerate(chunks):
            report(done / len(chunks))
            splitter.cartoon(chunk)
        return splitter.texture(chunks[0])

    def _split(self, tick: Tick) -> tuple[Any, Any]:
        return self.split_part("cartoon"), self.split_part("texture")

    def _repairs(self) -> Sequence[Repairs]:
        blocks = (block for plane in self.layout.indices() for block in self._as_run_in(plane))
        return list(map(self.decisions.applied, blocks))

    def _count(self) -> Mapping[Index, Findings]:
        return changes.count_by_plane(self.layout, self._repairs())

    def _trials(self, tick: Tick) -> Sequence[Trial]:
        repaired = changes.repaired_by_plane(self.layout, self._repairs())
        return prepare_trials(self._pipeline, self.cleaner.source, repaired, self._as_run_in)


class LoadedReviewable(Reviewable):
    """The whole `image` is cleaned at once. Decisions change its NumPy arrays in place."""

    def __init__(self, cleaner: ImageCleaner, image: Array, tick: Tick) -> None:
        super().__init__(cleaner)
        repairs = cleaner.clean_all(tick)
        self.denoised, self.mask = image.copy(), mask_of(self.layout, repairs)
        put_repairs(self.layout, repairs, apply_repairs, self.denoised)
        self._note(repairs, self.denoised)

    def _as_run(self, part: Part, tick: Tick = no_tick) -> list[Repairs]:
        blocks = self._seen.get(self.layout.at_frame(part.channel, part.frames.start), ())
        return [block.within(part.rows, part.cols) for block in blocks if block.overlaps(part)]

    def read(self, output: str, part: Part) -> Array:
        return read_array(self.layout, getattr(self, output), part)

    def _update_arrays(self, planes: Iterable[Index]) -> None:
        for part in map(self.layout.whole_plane, planes):
            for output in ("denoised", "mask"):
                values = self.layout.from_frames(self._decided(output, part))
                getattr(self, output)[self.layout.region(part)] = values

    def split_part(self, output: str, is_waiting: Callable[[], bool] = lambda: False) -> Any:
        if self._parts is None:
            return super().split_part(output, is_waiting)
        return getattr(self, output)

    def prepare_split(self, planes: Sequence[Index], report: Callable[[float], object]) -> Array:
        return self.split(report)[1]

    def _split(self, tick: Tick) -> tuple[Any, Any]:
        decisions, settings = self.decisions, self._pipeline.settings
        cartoon = cartoon_in_memory(settings, self.layout, self.denoised, self.mask, tick)
        if decisions is not self.decisions:  # the image has changed meanwhile
            return self._split(tick)
        return cartoon, texture(self.denoised, cartoon)
