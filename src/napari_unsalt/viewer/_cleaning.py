"""One layer's repair, with the user's verdicts on single pixels. Nothing here touches a layer."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._api.denoise import denoise, detect
from .._base.findings import Findings, Kind
from .._base.layout import Index, Layout, Part
from .._base.threads import Progress
from .._base.tiles import Box
from .._model.pipeline import output_dtype
from .._model.repairs import apply_repairs
from .._model.sample import masked_sample
from .._model.split import texture
from .._model.survey import survey_plane
from .._run import changes
from .._run.estimate import estimate_rmse, prepare_trials
from .._run.graph import array_on_demand
from .._run.in_memory import clean_in_memory
from .._run.parts import SplitOnDemand, cartoon_in_memory
from .._run.source import Reader, Source, chunk_grid, read_array
from ..core._errors import InputError
from ..core._types import Array
from ._job import Report
from ._request import Request

Pixel = tuple[int, ...]  # a place on every axis of the image
_MOST_LISTED = 2_000_000  # beyond this, changes are listed slice by slice
_MOST_CHUNKS = 16  # of a lazy plane, that are repaired before it is shown
_AROUND = 32  # pixels, from which an accepted one is filled


@dataclass(frozen=True)
class Measures:
    """What a run found, in all of the image or else in the slice on show."""

    findings: Findings
    is_whole: bool
    ends: tuple[float, float]  # of the clean values
    light: Array  # the sum of what is left, and of what was removed
    error: float
    noise: float


def _with_edits(layout: Layout, read: Reader, edits: Mapping[Pixel, Any], part: Part) -> Array:
    """Return what `read` gives, with the values that the user's verdicts have put in."""
    values, region = read(part), layout.region(part)
    for pixel, value in edits.items():
        if all(cut.start <= at < cut.stop for at, cut in zip(pixel, region, strict=True)):
            row, col = (pixel[axis] - region[axis].start for axis in layout.plane_axes)
            values[0, row, col] = value
    return values


def checked_pixels(pixels: Iterable[Any], shape: tuple[int, ...]) -> list[Pixel]:
    """Return places in an image of `shape` as tuples."""
    found = [tuple(map(int, np.ravel(pixel))) for pixel in pixels]
    for pixel in found:
        if len(pixel) != len(shape) or not all(map(range.__contains__, map(range, shape), pixel)):
            raise InputError(f"{pixel} is no pixel of an image of shape {shape}. Leave it out.")
    return found


class Cleaning:
    """The outputs of one `request`. Those of a lazy image are made as they are read."""

    def __init__(self, request: Request) -> None:
        self.request, self.cleaner = request, request.cleaner()
        self.verdicts: dict[Pixel, bool] = {}  # whether the user wants the pixel repaired
        self.edits: dict[Pixel, tuple[Any, bool]] = {}  # its value, and whether it is masked
        self.listed: pd.DataFrame | None = None  # all changes and doubts, if they are few enough
        self._arrays: dict[str, Array] = {}  # of an image in memory
        self._found: dict[Pixel, tuple[Any, bool]] = {}  # what the run made of the edited pixels
        self._parts: SplitOnDemand | None = None

    def run(self, report: Report) -> Measures:
        """Repair an image in memory, or the slice on show of a lazy one."""
        self.measures = (self._run_on_show if self.request.lazy else self._run_whole)(report)
        return self.measures

    def _run_whole(self, report: Report) -> Measures:
        request = self.request
        result = clean_in_memory(
            request.pipeline, request.inputs, lambda share: report(0.6 * share)
        )
        self._arrays = {"denoised": result.denoised, "mask": result.mask}
        found, clean = result.findings, result.denoised
        if found.repaired + found.doubtful <= _MOST_LISTED:
            self.listed = pd.concat(result.list_changes(lambda _: report(0.7)), ignore_index=True)
        error = result.estimate_rmse(lambda _: report(0.9))
        planes, originals = map(request.layout.stacked, (clean, request.image))
        light = np.sum([_light(originals[i], planes[i]) for i in request.layout.indices()], axis=0)
        shown = np.stack([planes[plane] for plane in request.planes_on_show[:3]])
        ends, near = _ends([clean]), _ends([shown])
        # One bright channel must not leave the one on show black.
        ends = near if 0 < near[1] - near[0] < (ends[1] - ends[0]) / 4 else ends
        return Measures(found, True, ends, light, error, self._noise(request.planes_on_show[0]))

    def _run_on_show(self, report: Report) -> Measures:
        cleaner, planes = self.cleaner, self.request.planes_on_show
        every = self._chunks(planes)
        parts = every[:: -(-len(every) // _MOST_CHUNKS)]
        tick = Progress(report, sum(math.prod(part.shape) for part in parts))
        ends, light, found = list[float](), np.zeros(2), list[Findings]()
        for part in parts:
            repairs, source = cleaner.repairs_in(part, tick), cleaner.source.values(part)
            denoised = apply_repairs(repairs, part, source.copy())
            ends += _ends([denoised])
            light += _light(source, denoised)
            found.append(changes.count(repairs, source.size))
        error = 0.0
        if len(every) == len(planes):  # or it would take all of a large plane
            repaired = {plane: n.repaired for plane, n in zip(planes, found, strict=True)}
            trials = prepare_trials(cleaner.pipeline, cleaner.source, repaired, cleaner.repairs_of)
            error = estimate_rmse(cleaner.pipeline, trials, tick)
        return Measures(
            sum(found, Findings()), False, _ends(ends), light, error, self._noise(planes[0])
        )

    def _noise(self, plane: Index) -> float:
        """Return the noise of a plane at its typical level; of a large one, in its middle chunk."""
        chunks = self._chunks([plane])
        values, mask = (self._reader(s)(chunks[len(chunks) // 2])[0] for s in ("denoised", "mask"))
        surveyed = survey_plane(values, Kind.GIVEN.at(mask))
        sample = masked_sample(self.request.settings, surveyed, values.shape)
        good = sample.values[~sample.untrusted]
        return float(sample.noise().sigma(np.sort(good)[len(good) // 2 :][:1]).sum())

    def _chunks(self, planes: Sequence[Index]) -> list[Part]:
        grids = (chunk_grid(self.request.layout.whole_plane(plane)) for plane in planes)
        return [part for grid in grids for row in grid for part in row]

    def list_planes(self, planes: Sequence[Index], report: Report) -> pd.DataFrame:
        """Return the changes and the doubts of some planes, as the run left them."""
        layout = self.request.layout
        if self.listed is not None:
            places = self.listed.iloc[:, layout.other_axes].to_numpy()
            return self.listed[np.any([(places == plane).all(axis=1) for plane in planes], axis=0)]
        tick = Progress(report, len(planes) * math.prod(layout.plane_shape))
        repairs = [block for plane in planes for block in self.cleaner.repairs_of(plane, tick)]
        return changes.table(
            layout, changes.axis_columns(layout), repairs, self.cleaner.pipeline.dtype
        )

    def _reader(self, output: str) -> Reader:
        """Return what gives parts of the denoised image or of the mask, verdicts included."""
        layout = self.request.layout
        if self._arrays:
            return partial(read_array, layout, self._arrays[output])
        read = self.cleaner.mask if output == "mask" else self.cleaner.denoised
        edits = {pixel: pair[output == "mask"] for pixel, pair in self.edits.items()}
        return partial(_with_edits, layout, read, edits)

    def _split_on_demand(self) -> SplitOnDemand:
        if self._parts is None:
            readers = {"source": self._reader("denoised"), "given": self._reader("mask")}
            self._parts = SplitOnDemand(self.request.settings, Source(self.request.layout, readers))
        return self._parts

    def array(self, output: str) -> Any:
        """Return an output. The cartoon and the texture are lazy until they are `split`."""
        if output in self._arrays:
            return self._arrays[output]
        read = (
            self._reader(output)
            if output in ("denoised", "mask")
            else getattr(self._split_on_demand(), output)
        )
        return array_on_demand(
            self.request.layout, output_dtype(output, self.cleaner.pipeline.dtype), read
        )

    def split(self, planes: Sequence[Index], report: Report) -> Array:
        """Work out the cartoon and the texture (if lazy, of `planes`); return some texture."""
        if not self._arrays:
            return self._split_on_demand().texture(self._chunks(planes)[0])
        if "texture" not in self._arrays:
            edits, clean, mask = dict(self.edits), self._arrays["denoised"], self._arrays["mask"]
            tick = Progress(report, clean.size)
            cartoon = cartoon_in_memory(
                self.request.settings, self.request.layout, clean, mask, tick
            )
            parts = {"cartoon": cartoon, "texture": texture(clean, cartoon)}
            self._arrays |= parts
            if edits != self.edits:  # meanwhile
                self._forget_parts()
            return parts["texture"]
        return self._arrays["texture"]

    def _forget_parts(self) -> None:
        self._parts = None
        for step in ("cartoon", "texture"):
            self._arrays.pop(step, None)

    def around(self, pixel: Pixel, radius: int) -> tuple[Array, Array, tuple[int, int]]:
        """Return the surroundings of a pixel before and after, and its place in them."""
        layout = self.request.layout
        row, col = (pixel[axis] for axis in layout.plane_axes)
        top, left = (
            max(at - radius, 0) // 2 * 2 for at in (row, col)
        )  # a mosaic keeps its colours
        box: Box = slice(top, row + radius + 1), slice(left, col + radius + 1)
        part = layout.selection(tuple(pixel[axis] for axis in layout.other_axes), *box)
        before, after = (np.asarray(a[part]) for a in (self.request.image, self.array("denoised")))
        return before, after, (row - top, col - left)

    def _wanted(self, pixel: Pixel, verdict: bool) -> Any:
        """Return the value of a pixel that the user wants repaired or not, against the run."""
        before, _, at = self.around(pixel, _AROUND * verdict)
        if not verdict:
            return before[at]
        mosaic = self.request.settings.mosaic
        mask = detect(before, "hot-pixels", mosaic=mosaic, frame_axis="none")
        mask[at] = True
        return denoise(before, mask=mask, mosaic=mosaic).denoised[at]

    def judge(self, pixel: Pixel, verdict: bool | None) -> None:
        """Repair a pixel or restore it; None leaves it to the run."""
        if pixel not in self._found:
            value, is_masked = (np.asarray(self.array(s)[pixel])[()] for s in ("denoised", "mask"))
            self._found[pixel] = value, bool(is_masked)
        self.edits[pixel] = self._found[pixel]
        self.verdicts.pop(pixel, None)
        if verdict is not None:
            self.verdicts[pixel] = verdict
            if verdict != self._found[pixel][1]:
                self.edits[pixel] = self._wanted(pixel, verdict), verdict
        if self._arrays:
            self._arrays["denoised"][pixel], self._arrays["mask"][pixel] = self.edits[pixel]
        self._forget_parts()

    @property
    def review(self) -> dict[str, list[list[int]]]:
        """The verdicts, as arguments of `denoise_layer`."""
        return {
            name: [list(pixel) for pixel, own in self.verdicts.items() if own == verdict]
            for name, verdict in (("rejected", False), ("accepted", True))
        }

    @property
    def findings(self) -> Findings | None:
        """The counts for the whole image, if they are known; an accepted pixel counts as masked."""
        if not self.measures.is_whole:
            return None
        moved = sum(own[1] - self._found[pixel][1] for pixel, own in self.edits.items())
        return replace(self.measures.findings, masked=self.measures.findings.masked + moved)


def _ends(arrays: Iterable[Any]) -> tuple[float, float]:
    values = [float(f(array)) for array in arrays for f in (np.min, np.max)]
    values = [value for value in values if math.isfinite(value)] or [0.0]
    return min(values), max(values)


def _light(source: Array, denoised: Array) -> Array:
    """Return the sum of a block's clean values, and of what was taken off them."""
    with np.errstate(all="ignore"):
        changed = source != denoised
        removed = source[changed].astype(float) - denoised[changed]
        return np.array([denoised.sum(dtype=float), removed[np.isfinite(removed)].sum()])
