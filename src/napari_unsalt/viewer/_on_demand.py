"""Lazy outputs that share their work: a slice is repaired once, whichever layers show it."""

import uuid
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from .._graph import block_chunks
from .._memo import Memo, reader
from .._pipeline import Key, Pipeline, output_dtype

_BUDGET = 768 << 20


class OnDemand:
    """The pipeline for one image, with its latest results at hand."""

    def __init__(self, pipeline: Pipeline, image: Any, mask: Any) -> None:
        self._arguments = pipeline, image, mask
        supplied = {"source": reader(pipeline, image), "given": reader(pipeline, mask)}
        self.memo = Memo(pipeline, supplied, _BUDGET)

    def __reduce__(self) -> tuple[Any, ...]:
        return OnDemand, self._arguments

    def _block(self, step: str, block_id: Any = None) -> Any:
        *plane, row, col = block_id
        block = self.memo(Key(step, tuple(plane), row, col))
        return np.array(block, ndmin=len(block_id))  # a copy: the memo's own must not be changed

    def array(self, step: str) -> Any:
        """Return an output as a dask array."""
        pipeline, image, _ = self._arguments
        chunks, dtype = block_chunks(pipeline), output_dtype(step, np.dtype(image.dtype))
        stacked = da.map_blocks(
            partial(self._block, step),
            name=f"{step}-{uuid.uuid4().hex}",
            chunks=chunks,
            dtype=dtype,
            meta=np.empty((0,) * len(chunks), dtype),
        )
        return pipeline.layout.unstacked(stacked)
