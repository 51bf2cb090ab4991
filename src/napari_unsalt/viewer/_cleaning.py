"""One run on one layer: its result, and the numbers that the widgets show of it."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._base.findings import Findings
from .._base.layout import Index
from .._base.threads import Progress
from .._base.tiles import Box
from .._base.types import Array
from ._engine import Pixel, Reviewable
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
    light: Array  # the sum of the cleaned values, and the sum that was removed
    is_whole: bool
    ends: Limits  # the range of the cleaned values
    error: float
    noise: float  # at the image's typical level


class Cleaning:
    """The run of one `request`. One that is only tried shows the decisions on an `earlier` one."""

    def __init__(self, request: Request, earlier: "Cleaning | None" = None) -> None:
        self.request = request
        self._earlier_decisions = earlier.result.decisions if earlier else None
        # All repaired and doubtful pixels, if they are few enough.
        self.listed: pd.DataFrame | None = None
        self._measures: Measures | None = None  # as the run left them

    @cached_property
    def result(self) -> Reviewable:
        """Its result. Until it has been run, first use this in the background."""
        result = self.request.result_on_demand()
        if self._earlier_decisions is not None:
            result.decisions = self._earlier_decisions
        return result

    def run(self, report: Report) -> None:
        """Repair an image that fits in memory, or the slice in view of a lazy one."""
        self.request = request = self.request.loaded()
        ends, error = self._run_current_slice(report) if request.lazy else self._run_whole(report)
        noise = self.result.noise_in(request.current_planes[0])
        findings, light = self.result.seen(request.rgb)
        self._measures = Measures(findings, light, not request.lazy, ends, error, noise)

    def _run_whole(self, report: Report) -> tuple[Limits, float]:
        self.result = result = self.request.result(lambda share: report(0.8 * share))
        layout, (found, _) = result.layout, result.seen(is_rgb=False)
        if found.repaired + found.doubtful <= _MAX_LISTED:
            self.listed = result.pixel_table(layout.indices())
        planes = layout.stacked(result.denoised)
        ends = _value_range([result.denoised])
        near = _value_range(planes[plane] for plane in self.request.current_planes[:3])
        # One bright channel must not leave the one in view black.
        if 0 < near[1] - near[0] < (ends[1] - ends[0]) / _DIM_RATIO:
            ends = near
        return ends, result.error_of_seen(lambda _: report(0.9))

    def _run_current_slice(self, report: Report) -> tuple[Limits, float]:
        result, planes = self.result, self.request.current_planes
        chunks = result.chunks(planes)
        parts = chunks[:: math.ceil(len(chunks) / _MAX_CHUNKS)]
        tick = Progress(report, sum(math.prod(part.shape) for part in parts))
        ends = _value_range(result.look_at(part, tick) for part in parts)
        if len(chunks) > len(planes):  # the error would take all of a large plane
            return ends, 0.0
        return ends, result.error_of_seen(tick)

    @property
    def measures(self) -> Measures:
        """The run's measures, updated for the decisions."""
        assert self._measures is not None
        findings, light = self.result.seen(self.request.rgb)
        return replace(self._measures, findings=findings, light=light)

    @property
    def noise(self) -> float:
        """The noise at the image's typical level; 0 until it has been run."""
        return self._measures.noise if self._measures else 0.0

    def list_planes(self, planes: Sequence[Index], report: Report) -> pd.DataFrame:
        """Return the repaired and doubtful pixels of some planes, as the run left them."""
        pixels = len(planes) * math.prod(self.request.layout.plane_shape)
        return self.result.pixel_table(planes, Progress(report, pixels))

    def array(self, output: str, is_waiting: Callable[[], bool] = lambda: False) -> Any:
        """Return an output at once. `is_waiting` is as in `Reviewable.split_part`."""
        if output in ("denoised", "mask"):
            return getattr(self.result, output)
        return self.result.split_part(output, is_waiting)

    def around(self, pixel: Pixel, radius: int) -> tuple[Array, Array, tuple[int, int]]:
        """Return the surroundings of a pixel before and after, and its place in them."""
        layout = self.request.layout
        row, col = layout.position_of(pixel)
        top, left = max(row - radius, 0), max(col - radius, 0)
        box: Box = slice(top, row + radius + 1), slice(left, col + radius + 1)
        part = layout.selection(layout.plane_of(pixel), *box)
        before, after = self.request.image[part], self.result.denoised[part]
        return np.asarray(before), np.asarray(after), (row - top, col - left)


def _value_range(arrays: Iterable[Any]) -> Limits:
    values = [float(f(array)) for array in arrays for f in (np.min, np.max)]
    values = [value for value in values if math.isfinite(value)] or [0.0]
    return min(values), max(values)
