"""The table of changes, and the inputs that it is made from once a run has let go of them."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base.findings import KIND_NAMES, Kind
from .._base.layout import Layout
from .._steps.changes import Listed, Undo
from ..core._types import Array
from .engine import ArrayReader, Reader
from .pipeline import MARKS, Key, Pipeline

if TYPE_CHECKING:
    from pandas import DataFrame

_NAMES = np.array([KIND_NAMES.get(code, "") for code in range(256)], object)


def axis_columns(layout: Layout, names: Sequence[str] = ()) -> list[str]:
    """Name a column for each axis: by `names`, or else y, x, and axis_N for the others."""
    if len({*names} - {"old", "new", "kind", "confidence"}) == len(layout.shape):
        return list(names)
    planes = dict(zip(layout.plane_axes, "yx", strict=True))
    return [planes.get(axis, f"axis_{axis}") for axis in range(len(layout.shape))]


def table(
    layout: Layout, columns: Sequence[str], blocks: Iterable[tuple[Key, Listed]]
) -> "DataFrame":
    """Return a row for each listed pixel, the doubtful ones too, in the order of the planes."""
    import pandas as pd

    keys, parts = zip(*blocks, strict=True)
    rows, cols, old, new, kinds, confidence = (
        np.concatenate(own, dtype=own[0].dtype.newbyteorder("="))
        for own in zip(*parts, strict=True)
    )
    counts = [len(part.rows) for part in parts]
    planes = np.repeat(np.array([key.plane for key in keys], int), counts, axis=0)
    stacked = [*planes.T, rows, cols]
    places = dict(zip([*layout.other_axes, *layout.plane_axes], stacked, strict=True))
    order = np.lexsort(stacked[::-1]) if any(key.col for key in keys) else slice(None)
    cells = {name: places[axis] for axis, name in enumerate(columns)}
    cells |= {"old": old, "new": new, "kind": _NAMES[kinds], "confidence": confidence}
    return pd.DataFrame({name: values[order] for name, values in cells.items()})


def parted(listed: "DataFrame") -> tuple["DataFrame", "DataFrame"]:
    """Return the repaired and the doubtful rows of a `table`."""
    left = listed["kind"] == KIND_NAMES[Kind.DOUBTFUL]
    return listed[~left].reset_index(drop=True), listed[left].reset_index(drop=True)


class _Restored(Reader):
    """Gives one input of a finished run, or its kinds."""

    def __init__(self, step: str, denoised: Reader, kept: Mapping[Key, Any]) -> None:
        self._step, self._denoised, self._kept = step, denoised, kept

    def __call__(self, key: Key) -> Array:
        undo: Undo = self._kept[key.of("undo")]
        block = self._denoised(key)
        if self._step == "source":
            return undo.put(undo.old, block.copy())
        kinds = undo.put(undo.kinds, np.zeros(block.shape, np.uint8))
        return kinds == MARKS[self._step].value if self._step in MARKS else kinds


def restored(pipeline: Pipeline, denoised: Array, kept: Mapping[Key, Any]) -> dict[str, Any]:
    """Return the inputs that the step "changes" needs, from a run that `kept` its step "undo"."""
    reader = ArrayReader(pipeline, denoised)
    steps = "source", "kinds", *pipeline.marks
    return {"denoised": reader} | {step: _Restored(step, reader, kept) for step in steps}
