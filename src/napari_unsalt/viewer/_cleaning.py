"""The result of cleaning one layer, with the user's decisions. Nothing here touches a layer."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from .._base.findings import Findings, Kind, is_repaired
from .._base.layout import Index, Part
from .._base.threads import Progress
from .._base.tiles import Box
from .._base.types import Array
from .._core.fill.cartoon import texture
from .._core.pipeline import output_dtype
from .._core.repairs import Repairs, apply_repairs, mark_repairs
from .._core.sample import masked_sample
from .._core.survey import survey_plane
from .._run import changes
from .._run.cartoon import RECENT_BYTES, SplitOnDemand, cartoon_in_memory
from .._run.cleaner import Cleaner
from .._run.estimate import estimate_rmse, prepare_trials
from .._run.graph import array_on_demand
from .._run.in_memory import mask_of, put_repairs
from .._run.source import Reader, Source, chunk_grid, read_array
from ._decisions import Decisions, Pixel
from ._defects import pixel_table
from ._job import Report
from ._request import Request

_MAX_LISTED = 2_000_000  # pixels; beyond this, changes are listed slice by slice
_MAX_CHUNKS = 16  # of a lazy plane, that are repaired before it is shown
Limits = tuple[float, float]
_DIM_RATIO = 4  # a plane with this many times less range than the image sets the contrast


@dataclass(frozen=True)
class Measures:
    """What a run found, in all of the image or else in the slice in view."""

    findings: Findings
    is_whole: bool
    ends: Limits  # the range of the cleaned values
    light: Array  # the sum of the cleaned values, and the sum that was removed
    error: float
    noise: float


class Cleaning:
    """The outputs of one `request`. Those of a lazy image are made as they are read."""

    def __init__(self, request: Request) -> None:
        self.request, self.decisions = request, Decisions(request.layout)
        # All repaired and doubtful pixels, if they are few enough.
        self.listed: pd.DataFrame | None = None
        self.noise = 0.0  # at the image's typical level, once it has been run
        self._measures: Measures  # as the run left them
        self._reviewed: tuple[Decisions, Measures] | None = None  # as some decisions left them
        self._arrays: dict[str, Array] = {}  # of an image in memory
        self._repairs: dict[Index, list[Repairs]] = {}  # by plane: of all those, or of the slice
        self._ever_decided: set[Pixel] = set()
        self._parts: SplitOnDemand | None = None

    @cached_property
    def cleaner(self) -> Cleaner:
        """What cleans its parts. It may have to learn the camera, so use it in the background."""
        return self.request.cleaner()

    def run(self, report: Report) -> None:
        """Repair an image that fits in memory, or the slice in view of a lazy one."""
        self.request = self.request.loaded()
        self._measures = (self._run_current_slice if self.request.lazy else self._run_whole)(report)
        self._reviewed = None

    def _run_whole(self, report: Report) -> Measures:
        cleaner, request = self.cleaner, self.request
        layout, clean = request.layout, request.image.copy()
        repairs = cleaner.clean_all(Progress(lambda share: report(0.8 * share), clean.size))
        self._repairs = changes.by_plane(layout, repairs)
        put_repairs(layout, repairs, apply_repairs, clean)
        self._arrays = {"denoised": clean, "mask": mask_of(layout, repairs)}
        found = changes.count(repairs, clean.size)
        if found.repaired + found.doubtful <= _MAX_LISTED:
            self.listed = pixel_table(layout, repairs)
        error = self._error(changes.repaired_by_plane(layout, repairs), lambda _: report(0.9))
        shown = np.stack([layout.stacked(clean)[plane] for plane in request.current_planes[:3]])
        ends, near = _value_range([clean]), _value_range([shown])
        # One bright channel must not leave the one in view black.
        ends = near if 0 < near[1] - near[0] < (ends[1] - ends[0]) / _DIM_RATIO else ends
        return Measures(found, True, ends, changes.light(clean, repairs), error, self._fit_noise())

    def _run_current_slice(self, report: Report) -> Measures:
        cleaner, planes = self.cleaner, self.request.current_planes
        layout, all_chunks = self.request.layout, self._chunks(planes)
        parts = all_chunks[:: -(-len(all_chunks) // _MAX_CHUNKS)]
        tick = Progress(report, sum(math.prod(part.shape) for part in parts))
        ends, light, found = list[float](), np.zeros(2), list[Findings]()
        for part in parts:
            repairs = cleaner.repairs_in(part, tick)
            denoised = cleaner.source.repaired(repairs, part)
            plane = layout.at_frame(part.channel, part.frames.start)
            self._repairs.setdefault(plane, []).extend(repairs)
            ends += _value_range([denoised])
            light += changes.light(denoised, repairs)
            found.append(changes.count(repairs, denoised.size))
        error = 0.0
        if len(all_chunks) == len(planes):  # or it would take all of a large plane
            error = self._error({p: n.repaired for p, n in zip(planes, found, strict=True)}, tick)
        total = sum(found, Findings())
        return Measures(total, False, _value_range(ends), light, error, self._fit_noise())

    def _error(self, repaired: Mapping[Index, int], tick: Report) -> float:
        pipeline, source = self.cleaner.pipeline, self.cleaner.source
        trials = prepare_trials(pipeline, source, repaired, self._repairs.__getitem__)
        return estimate_rmse(pipeline, trials, tick)

    def _fit_noise(self) -> float:
        """Measure the noise of the plane in view; of a large one, in its middle chunk."""
        chunks = self._chunks(self.request.current_planes[:1])
        values, mask = (self.reader(s)(chunks[len(chunks) // 2])[0] for s in ("denoised", "mask"))
        surveyed = survey_plane(values, Kind.GIVEN.at(mask))
        sample = masked_sample(self.request.settings, surveyed, values.shape)
        good = sample.values[~sample.untrusted]
        self.noise = float(sample.noise().sigma(np.sort(good)[len(good) // 2 :][:1]).sum())
        return self.noise

    def _chunks(self, planes: Sequence[Index]) -> list[Part]:
        grids = (chunk_grid(self.request.layout.whole_plane(plane)) for plane in planes)
        return [part for grid in grids for row in grid for part in row]

    def has_removed(self, values: Sequence[float]) -> bool:
        """Tell whether some pixel that the run has repaired had one of these `values`."""
        blocks = (block for of_plane in self._repairs.values() for block in of_plane)
        return any(np.isin(block.old[block.old != block.new], values).any() for block in blocks)

    def list_planes(self, planes: Sequence[Index], report: Report) -> pd.DataFrame:
        """Return the repaired and doubtful pixels of some planes, as the run left them."""
        cleaner = self.cleaner
        tick = Progress(report, len(planes) * math.prod(self.request.layout.plane_shape))
        of_plane = (
            self._repairs.__getitem__ if self._arrays else partial(cleaner.repairs_of, tick=tick)
        )
        return pixel_table(self.request.layout, [b for plane in planes for b in of_plane(plane)])

    def is_on_sensor(self, pixel: Pixel) -> bool:
        """Tell whether a pixel is among the fixed defects of its channel, or in the user's map."""
        if self._as_run([pixel])[pixel][1] in (Kind.MAPPED, Kind.LINE):
            return True
        layout = self.request.layout
        fixed = self.cleaner.fixed_defects(layout.plane_of(pixel))
        row, col = layout.position_of(pixel)
        return fixed is not None and bool(((fixed.rows == row) & (fixed.cols == col)).any())

    def _run_output(self, output: str, part: Part) -> Array:
        """Return a copy of a part of the denoised image or of the mask, without the decisions."""
        if not self._arrays:
            return self.cleaner.mask(part) if output == "mask" else self.cleaner.denoised(part)
        blocks = self._repairs.get(
            self.request.layout.at_frame(part.channel, part.frames.start), ()
        )
        repairs = [block.within(part.rows, part.cols) for block in blocks if block.overlaps(part)]
        if output == "mask":
            return mark_repairs(repairs, part)
        return self.cleaner.source.repaired(repairs, part)

    def _decided_output(self, output: str) -> Reader:
        as_run = partial(self._run_output, output)
        if output == "mask":
            return partial(self.decisions.mask, as_run)
        return partial(self.decisions.denoised, as_run, self.cleaner.source.values)

    def reader(self, output: str) -> Reader:
        """Return what gives parts of the denoised image or of the mask, decisions included."""
        if self._arrays:
            return partial(read_array, self.request.layout, self._arrays[output])
        return self._decided_output(output)

    def _split_on_demand(self) -> SplitOnDemand:
        if self._parts is None:
            readers = {"source": self.reader("denoised"), "given": self.reader("mask")}
            self._parts = SplitOnDemand(self.request.settings, Source(self.request.layout, readers))
        return self._parts

    def array(self, output: str, is_waiting: Callable[[], bool] = lambda: False) -> Any:
        """Return an output. The cartoon and the texture are lazy until they are `split`.

        While `is_waiting` returns true, those two give a placeholder that costs nothing.
        """
        if output in self._arrays:
            return self._arrays[output]
        layout, dtype = self.request.layout, output_dtype(output, self.cleaner.pipeline.dtype)
        if output in ("denoised", "mask"):
            return array_on_demand(layout, dtype, self.reader(output))
        compute, denoised = getattr(self._split_on_demand(), output), self.reader("denoised")

        def read(part: Part) -> Array:
            if not is_waiting():
                return compute(part)
            return (
                denoised(part).astype(dtype) if output == "cartoon" else np.zeros(part.shape, dtype)
            )

        return array_on_demand(layout, dtype, read)

    def split(self, planes: Sequence[Index], report: Report) -> Array:
        """Work out the cartoon and the texture (if lazy, of `planes`); return some texture."""
        if not self._arrays:
            chunks, parts = self._chunks(planes), self._split_on_demand()
            chunks = chunks[: max(RECENT_BYTES // (8 * math.prod(chunks[0].shape)), 1)]
            for done, chunk in enumerate(chunks):
                report(done / len(chunks))
                parts.cartoon(chunk)
            return parts.texture(chunks[0])
        if "texture" in self._arrays:
            return self._arrays["texture"]
        decisions, clean, mask = self.decisions, self._arrays["denoised"], self._arrays["mask"]
        tick = Progress(report, clean.size)
        cartoon = cartoon_in_memory(self.request.settings, self.request.layout, clean, mask, tick)
        both = {"cartoon": cartoon, "texture": texture(clean, cartoon)}
        if decisions is self.decisions:  # or the image has changed meanwhile
            self._arrays |= both
        return both["texture"]

    def around(self, pixel: Pixel, radius: int) -> tuple[Array, Array, tuple[int, int]]:
        """Return the surroundings of a pixel before and after, and its place in them."""
        layout = self.request.layout
        row, col = layout.position_of(pixel)
        top, left = max(row - radius, 0), max(col - radius, 0)
        box: Box = slice(top, row + radius + 1), slice(left, col + radius + 1)
        part = layout.selection(layout.plane_of(pixel), *box)
        before, after = (np.asarray(a[part]) for a in (self.request.image, self.array("denoised")))
        return before, after, (row - top, col - left)

    def decide(self, changes: Mapping[Pixel, bool | None]) -> None:
        """Record decisions: repair a pixel (True), restore it (False), or undo (None)."""
        layout, raw = self.request.layout, self.cleaner.source.values
        run_mask = partial(self._run_output, "mask")
        self.decisions = self.decisions.updated(changes, self.request.settings, raw, run_mask)
        self._ever_decided |= {*changes}
        self._parts = None
        if not self._arrays:
            return
        self._arrays = {output: self._arrays[output] for output in ("denoised", "mask")}
        for part in map(layout.whole_plane, self.decisions.planes_touched([*changes])):
            for output, array in self._arrays.items():
                array[layout.region(part)] = layout.from_frames(self._decided_output(output)(part))

    def _as_run(self, pixels: Iterable[Pixel]) -> dict[Pixel, tuple[float, int]]:
        """Return how much the run subtracted from each pixel, and the kind that it gave it."""
        layout, found = self.request.layout, dict.fromkeys(pixels, (0.0, 0))
        by_plane: dict[Index, dict[tuple[int, ...], Pixel]] = {}
        for pixel in found:
            at = layout.position_of(pixel)
            by_plane.setdefault(layout.plane_of(pixel), {})[at] = pixel
        for plane, wanted in by_plane.items():
            blocks = self._repairs[plane] if self._arrays else self.cleaner.repairs_of(plane)
            for block in blocks:
                _, rows, cols = block.places()
                for k in np.flatnonzero(np.isin(rows, [row for row, _ in wanted])):
                    if (asked := wanted.get((rows[k], cols[k]))) is not None:
                        removed = float(block.old[k]) - float(block.new[k])
                        found[asked] = removed, int(block.kinds[k])
        return found

    def pixel_edits(self) -> list[tuple[Pixel, Any, int]]:
        """Return each pixel that has had a decision, its value if it is repaired, and its kind."""
        layout, edits = self.request.layout, []
        for pixel, (_, kind) in self._as_run(sorted(self._ever_decided)).items():
            rows, cols = (range(k, k + 1) for k in layout.position_of(pixel))
            plane = layout.whole_plane(layout.plane_of(pixel))
            part = plane._replace(rows=rows, cols=cols)
            is_masked = self.reader("mask")(part).any()
            edits.append(
                (pixel, self.reader("denoised")(part).flat[0] if is_masked else None, kind)
            )
        return edits

    @property
    def measures(self) -> Measures:
        """The run's measures, updated for the decisions. An accepted pixel counts as masked."""
        decisions = self.decisions
        if self._reviewed is None or self._reviewed[0] is not decisions:
            self._reviewed = decisions, self._measures_after(decisions)
        return self._reviewed[1]

    def _measures_after(self, decisions: Decisions) -> Measures:
        run, request = self._measures, self.request
        counted = [pixel for pixel in decisions if request.layout.plane_of(pixel) in self._repairs]
        findings, light, tally = run.findings, run.light.copy(), dict[tuple[int, bool], int]()
        for pixel, (removed, kind) in self._as_run(counted).items():
            if (wanted := decisions[pixel]) != is_repaired(np.array([kind], np.uint8))[0]:
                tally[kind, wanted] = tally.get((kind, wanted), 0) + 1
                if wanted:
                    removed = float(decisions.value(pixel)) - float(request.image[pixel])
                light += np.nan_to_num(removed, posinf=0, neginf=0) * np.array([1, -1])
        for (kind, wanted), count in tally.items():
            findings = findings.after_review(kind, wanted, count)
        return replace(run, findings=findings, light=light)


def _value_range(arrays: Iterable[Any]) -> Limits:
    values = [float(f(array)) for array in arrays for f in (np.min, np.max)]
    values = [value for value in values if math.isfinite(value)] or [0.0]
    return min(values), max(values)
