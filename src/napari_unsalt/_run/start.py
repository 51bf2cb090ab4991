"""From a pipeline and its inputs to a result, on the engine that suits them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from .._base.findings import Findings
from ..core._types import Array
from .changes import restored
from .engine import ArrayReader, Listener
from .local import Local
from .pipeline import BLOCK, Pipeline
from .result import EngineResult, Label, Result, bare, findings_by_plane


def run_now(
    pipeline: Pipeline, inputs: Mapping[str, Any], progress: Listener, label: Label = bare
) -> Result:
    """Repair an image in memory. The result holds no reference to the inputs."""
    engine = Local(pipeline, inputs, kept={})
    denoised, mask = engine.arrays(["denoised", "mask"], progress, also=["count", "undo"])
    # All that is read later depends on the good pixels alone, and the output has those too.
    outputs = {"source": denoised, "denoised": denoised, "mask": mask}
    later = Local(pipeline, outputs, kept=engine.kept)
    lister = Local(pipeline, restored(pipeline, denoised, engine.kept or {}))
    return EngineResult(later, label, lister, denoised=label(denoised), mask=label(mask))


def run_lazily(pipeline: Pipeline, inputs: Mapping[str, Any], label: Label = bare) -> Result:
    """Return a result in dask arrays."""
    import dask.array as da

    from .graph import Graph

    pipeline, source = replace(pipeline, block=BLOCK), inputs["source"]
    if not (isinstance(source, da.Array) or pipeline.is_one_block):
        # Where we do the reading, a large plane is read twice, so that less of it is held.
        pipeline, source = replace(pipeline, read_twice=True), ArrayReader(pipeline, source)
    return EngineResult(Graph(pipeline, {**inputs, "source": source}), label)


def find_now(
    pipeline: Pipeline, inputs: Mapping[str, Any], progress: Listener
) -> tuple[Array, Findings]:
    """Return the mask alone, and what is in it."""
    engine = Local(pipeline, inputs, kept={})
    (mask,) = engine.arrays(["mask"], progress, also=["count"])
    return mask, sum(findings_by_plane(engine).values(), Findings())
