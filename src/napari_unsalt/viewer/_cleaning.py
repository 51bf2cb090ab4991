"""One layer's repair, with the user's verdicts on single pixels. Nothing here touches a layer."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._api.denoise import denoise, detect
from .._base.findings import Findings
from .._base.layout import Index
from .._base.threads import no_tick
from .._base.tiles import Box
from .._run import changes
from .._run.engine import ArrayReader, Reader
from .._run.graph import Graph
from .._run.local import Local
from .._run.pipeline import BLOCK, Key
from .._run.result import pooled_error
from .._run.start import run_now
from .._steps.changes import Listed, sigma_at
from ..core._errors import InputError
from ..core._types import Array
from ._job import Report
from ._request import Request

Pixel = tuple[int, ...]  # a place on every axis of the image
_MOST_LISTED = 2_000_000  # beyond this, changes are listed slice by slice
_MOST_BLOCKS = 16  # of a lazy plane, that are repaired before it is shown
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


class _Reviewed(Reader):
    """Gives the denoised image or the mask, with the verdicts in it."""

    def __init__(self, base: Reader, step: str, cleaning: "Cleaning") -> None:
        self._base, self._step, self._pipeline = base, step, cleaning.engine.pipeline
        self._edits = dict(cleaning.edits)

    def __call__(self, key: Key) -> Array:
        block, layout = np.array(self._base(key.of(self._step))), self._pipeline.layout
        corner = [part.start for part in self._pipeline.box(key)]
        for pixel, (value, is_repaired) in self._edits.items():
            at = np.subtract([pixel[axis] for axis in layout.plane_axes], corner)
            is_here = key.plane == tuple(pixel[axis] for axis in layout.other_axes)
            if is_here and (at >= 0).all() and (at < block.shape).all():
                block[*at] = is_repaired if self._step == "mask" else value
        return block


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
        self.request, self.engine = request, request.engine(BLOCK)
        self.verdicts: dict[Pixel, bool] = {}  # whether the user wants the pixel repaired
        self.edits: dict[Pixel, tuple[Any, bool]] = {}  # its value, and whether it is masked
        self.listed: pd.DataFrame | None = None  # all changes and doubts, if they are few enough
        self._arrays: dict[str, Array] = {}  # of an image in memory
        self._found: dict[Pixel, tuple[Any, bool]] = {}  # what the run made of the edited pixels
        self._parts: Local | None = None

    def run(self, report: Report) -> Measures:
        """Repair an image in memory, or the slice on show of a lazy one."""
        self.measures = (self._run_on_show if self.request.lazy else self._run_whole)(report)
        return self.measures

    def _run_whole(self, report: Report) -> Measures:
        request = self.request
        result: Any = run_now(request.pipeline, request.inputs, lambda share: report(0.6 * share))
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
        return Measures(found, True, ends, light, error, self._noise())

    def _run_on_show(self, report: Report) -> Measures:
        engine, planes = self.engine, self.request.planes_on_show
        keys = self._keys("denoised", planes)
        keys = keys[:: -(-len(keys) // _MOST_BLOCKS)]
        ends, light, found = list[float](), np.zeros(2), dict.fromkeys(planes, Findings())
        engine.tick = lambda _: report(len(ends) / 2 / len(keys))
        try:
            for key in keys:
                ends += _ends([engine(key)])
                light += _light(engine(key.of("source")), engine(key))
                found[key.plane] += engine(key.of("count"))
            errors = {}
            if engine.pipeline.is_one_block:  # or it would take the whole plane
                errors = {p: engine(Key("error", p)) for p in planes if found[p].repaired}
        finally:
            engine.tick = no_tick
        total, error = sum(found.values(), Findings()), pooled_error(errors, found)
        return Measures(total, False, _ends(ends), light, error, self._noise())

    def _noise(self) -> float:
        """Return the noise of the plane on show, at its typical level."""
        sample = self.engine(Key("sample", self.request.planes_on_show[0]))
        good = sample.values[~sample.untrusted]
        level = np.sort(good)[len(good) // 2 :][:1]
        if not self.request.lazy:
            self.engine.forget()
        return float(sigma_at(sample, level).sum())

    def _keys(self, step: str, planes: Sequence[Index]) -> list[Key]:
        return [key for p in planes for row in self.engine.pipeline.blocks(step, p) for key in row]

    def list_planes(self, planes: Sequence[Index], report: Report) -> pd.DataFrame:
        """Return the changes and the doubts of some planes, as the run left them."""
        layout = self.request.layout
        if self.listed is not None:
            places = self.listed.iloc[:, layout.other_axes].to_numpy()
            return self.listed[np.any([(places == plane).all(axis=1) for plane in planes], axis=0)]
        keys, blocks = self._keys("changes", planes), list[tuple[Key, Listed]]()
        for key in keys:
            report(len(blocks) / len(keys))
            blocks.append((key, self.engine(key)))
        return changes.table(layout, changes.axis_columns(layout), blocks)

    def _reader(self, step: str) -> Reader:
        if self._arrays:
            return ArrayReader(self.engine.pipeline, self._arrays[step])
        return _Reviewed(self.engine, step, self)

    def array(self, step: str) -> Any:
        """Return an output. The cartoon and the texture are lazy until they are `split`."""
        if step in self._arrays:
            return self._arrays[step]
        if self._parts is None:
            readers = {name: self._reader(name) for name in ("denoised", "mask")}
            readers["source"] = readers["denoised"]
            self._parts = Local(self.engine.pipeline, readers, self.request.budget)
        reader = self._reader(step) if step in ("denoised", "mask") else self._parts
        return Graph(self.engine.pipeline, {step: reader}).arrays([step])[0]

    def split(self, planes: Sequence[Index], report: Report) -> Array:
        """Work out the cartoon and the texture (if lazy, of `planes`); return some texture."""
        if not self._arrays:
            self.array("texture")
            assert self._parts is not None
            return next(self._parts(key) for key in self._keys("texture", planes)[:_MOST_BLOCKS])
        if "texture" not in self._arrays:
            edits, clean = dict(self.edits), self._arrays["denoised"]
            engine = Local(self.request.pipeline, {"source": clean, **self._arrays})
            steps = "cartoon", "texture"
            parts = dict(zip(steps, engine.arrays(steps, report), strict=True))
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
