"""Running the pipeline on an image in memory."""

import math
from typing import Any

import numpy as np

from ._cartoon import texture
from ._findings import Findings
from ._layout import Index
from ._memo import Memo, budget_for, reader
from ._pipeline import Key, Pipeline, output_dtype
from ._result import Report, Result
from ._threads import Progress, parallel_map, thread_count
from .core._types import Array

_SMALL_STEPS = "sample", "filler", "count"  # all that later reads of a result need


def _memo(
    pipeline: Pipeline,
    arrays: dict[str, Any],
    progress: Report,
    kept: tuple[str, ...] = _SMALL_STEPS,
) -> Memo:
    budget = budget_for(pipeline, arrays["source"].dtype.itemsize, thread_count())
    supplied = {step: reader(pipeline, array) for step, array in arrays.items()}
    tick = Progress(progress, math.prod(pipeline.layout.shape))
    return Memo(pipeline, supplied, budget, kept, tick)


def _collect(memo: Memo, steps: list[str], dtype: np.dtype[Any], pixels: float = 0) -> list[Array]:
    """Make `steps` for every plane; `pixels` is the progress of a plane that they leave untold."""
    layout = memo.pipeline.layout
    outputs = [np.empty(layout.shape, output_dtype(step, dtype)) for step in steps]

    def collect_plane(plane: Index) -> None:
        for step, output in zip(steps, outputs, strict=True):
            layout.stacked(output)[plane] = memo(Key(step, plane))
        memo(Key("count", plane))
        memo.tick(pixels)

    parallel_map(collect_plane, layout.indices())
    return outputs


def _findings(memo: Memo) -> dict[Index, Findings]:
    return {plane: memo.kept[Key("count", plane)] for plane in memo.pipeline.layout.indices()}


def find(pipeline: Pipeline, image: Array, progress: Report) -> tuple[Array, Findings]:
    """Return the mask alone, and what is in it."""
    memo = _memo(pipeline, {"source": image}, progress, kept=("count",))
    (mask,) = _collect(
        memo, ["mask"], np.dtype(image.dtype), math.prod(pipeline.layout.plane_shape)
    )
    return mask, sum(_findings(memo).values(), Findings())


class EagerResult(Result):
    """A result in NumPy arrays. It holds no reference to the input."""

    def __init__(self, pipeline: Pipeline, image: Array, mask: Any, progress: Report) -> None:
        super().__init__(pipeline)
        memo = _memo(pipeline, {"source": image, "given": mask}, progress)
        self.denoised, self.mask = _collect(memo, ["denoised", "mask"], image.dtype)
        self._kept, self._findings = memo.kept, _findings(memo)
        self._parts: tuple[Array, Array] | None = None

    def _resume(self, progress: Report) -> Memo:
        arrays = {"source": self.denoised, "denoised": self.denoised, "kinds": self.mask}
        memo = _memo(self._pipeline, arrays, progress)
        memo.kept = self._kept
        return memo

    def split(self, progress: Report = None) -> tuple[Any, Any]:
        if self._parts is None:
            (cartoon,) = _collect(self._resume(progress), ["cartoon"], self.denoised.dtype)
            self._parts = cartoon, texture(self.denoised, cartoon)
        return self._parts

    @property
    def findings_by_plane(self) -> dict[Index, Findings]:
        return self._findings

    def _errors(self, planes: list[Index], progress: Report) -> list[float]:
        return parallel_map(self._resume(progress), [Key("error", plane) for plane in planes])
