"""The repairs as a table, and their counts."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base.findings import EVIDENCE_NAMES, KIND_NAMES, Findings, Kind, is_repaired
from .._base.layout import Index, Layout
from .._base.types import Array, DType
from .._core.repairs import Repairs

if TYPE_CHECKING:
    from pandas import DataFrame

_NAMES = np.array([KIND_NAMES.get(code, "") for code in range(256)], object)
_UNSEARCHED = "stranded", "drawn", "too_narrow"
_REASONS = np.array(EVIDENCE_NAMES, object)


def axis_columns(layout: Layout, names: Sequence[str] = ()) -> list[str]:
    """Name a column for each axis: by `names`, or else y, x, and axis_N for the others."""
    if len({*names} - {"old", "new", "kind", "confidence", "evidence"}) == len(layout.shape):
        return list(names)
    planes = dict(zip(layout.plane_axes, "yx", strict=True))
    return [planes.get(axis, f"axis_{axis}") for axis in range(len(layout.shape))]


def table(
    layout: Layout, columns: Sequence[str], repairs: Sequence[Repairs], dtype: DType
) -> "DataFrame":
    """Return a row for each listed pixel, the doubtful ones too, in the order of the planes."""
    import pandas as pd

    def joined(parts: Iterable[Array], kind: Any) -> Array:
        return np.concatenate([np.empty(0, kind), *parts], dtype=kind)

    by_block = [block.places() for block in repairs]
    frames, rows, cols = (joined((each[k] for each in by_block), int) for k in range(3))
    channels = np.array([block.channel for block in repairs], int)
    channels = channels.reshape(len(repairs), len(layout.other_axes))
    counts = np.array([len(block.sites) for block in repairs], int)
    places = dict(zip(layout.other_axes, np.repeat(channels, counts, axis=0).T, strict=True))
    if layout.frames is not None:
        places[layout.frames] = frames
    places |= {layout.plane_axes[0]: rows, layout.plane_axes[1]: cols}
    lengths = [layout.shape[axis] for axis in places]
    order = np.argsort(np.ravel_multi_index([*places.values()], lengths), kind="stable")
    cells = {name: places[axis] for axis, name in enumerate(columns)}
    cells["old"] = joined((block.old for block in repairs), dtype.newbyteorder("="))
    cells["new"] = joined((block.new for block in repairs), dtype.newbyteorder("="))
    cells["kind"] = _NAMES[joined((block.kinds for block in repairs), np.uint8)]
    cells["confidence"] = joined((block.confidence for block in repairs), np.float32)
    cells["evidence"] = _REASONS[joined((block.evidence for block in repairs), np.uint8)]
    return pd.DataFrame({name: values[order] for name, values in cells.items()})


def pixel_table(layout: Layout, repairs: Sequence[Repairs]) -> "DataFrame":
    """Return a row for each listed pixel. Its `plane` is a flat index over the other axes."""
    import pandas as pd

    columns: dict[str, list[Array]] = {}
    for block in repairs:
        frames, rows, cols = block.places()
        places = np.broadcast_arrays(frames, *layout.at_frame(block.channel, frames))[1:]  # type: ignore[arg-type]
        planes = np.ravel_multi_index(places, layout.stack_shape) if places else frames
        values = {"plane": planes, "y": rows, "x": cols, "old": block.old, "new": block.new}
        values |= {"kind": block.kinds, "confidence": block.confidence, "evidence": block.evidence}
        for name, part in values.items():
            columns.setdefault(name, []).append(part)
    joined = {name: np.concatenate(parts) for name, parts in columns.items()}
    return pd.DataFrame(joined | {name: joined[name].astype(float) for name in ("old", "new")})


def split_doubtful(listed: "DataFrame") -> tuple["DataFrame", "DataFrame"]:
    """Split a `table` into its repaired and its doubtful rows."""
    left = listed["kind"] == KIND_NAMES[Kind.DOUBTFUL]
    return listed[~left].reset_index(drop=True), listed[left].reset_index(drop=True)


def by_plane(layout: Layout, repairs: Iterable[Repairs]) -> dict[Index, list[Repairs]]:
    """Sort repairs by their planes."""
    planes: dict[Index, list[Repairs]] = {}
    for block in repairs:
        for frame in block.frames.tolist():
            planes.setdefault(layout.at_frame(block.channel, frame), []).append(
                block.of_frame(frame)
            )
    return planes


def count(repairs: Iterable[Repairs], pixels: int) -> Findings:
    """Count the repairs among so many `pixels`."""
    return replace(sum((block.findings for block in repairs), Findings()), pixels=pixels)


def count_coloured(layout: Layout, repairs: Iterable[Repairs], pixels: int) -> Findings:
    """Count like `count`, in an image whose last axis holds colours: each pixel only once.

    `pixels` counts the values. A pixel with any repaired colour is a repaired one.
    """
    pictures = defaultdict[Any, list[Repairs]](list)
    for plane, blocks in by_plane(layout, repairs).items():
        for block in blocks:
            pictures[plane[:-1], block.rows, block.cols].append(block)
    total = Findings()
    for colours in pictures.values():
        kinds = np.zeros(math.prod(colours[0].shape), np.uint8)
        for block in colours:
            is_free = ~is_repaired(kinds[block.sites])
            kinds[block.sites[is_free]] = block.kinds[is_free]
        found = [block.findings for block in colours]
        left = {name: max(getattr(each, name) for each in found) for name in _UNSEARCHED}
        total += replace(Findings.count(kinds), **left)
    return replace(total, pixels=pixels // layout.shape[-1])


def count_by_plane(layout: Layout, repairs: Iterable[Repairs]) -> dict[Index, Findings]:
    """Count the repairs of each plane that has been looked at."""
    return {
        plane: sum((block.findings for block in blocks), Findings())
        for plane, blocks in by_plane(layout, repairs).items()
    }


def repaired_by_plane(layout: Layout, repairs: Iterable[Repairs]) -> dict[Index, int]:
    """Return how many pixels were repaired in each plane that has any, in order."""
    totals: dict[Index, Array] = defaultdict(lambda: np.zeros(layout.frame_count, int))
    for block in repairs:
        frames = block.sites[is_repaired(block.kinds)] // (len(block.rows) * len(block.cols))
        totals[block.channel][block.frames] += np.bincount(frames, minlength=len(block.frames))
    counts = {
        layout.at_frame(channel, frame): repaired
        for channel, of_channel in totals.items()
        for frame, repaired in enumerate(of_channel.tolist())
        if repaired
    }
    return dict(sorted(counts.items()))


def _total(values: Array) -> float:
    """Return the sum of the finite values."""
    if values.dtype.kind != "f" and values.itemsize <= 2 and values.shape[-1] <= 2**15:
        # A row of these cannot overflow 32 bits, in which it adds up three times as fast.
        return float(values.sum(axis=-1, dtype=np.int32).sum(dtype=float))
    total = float(values.sum(dtype=float))
    return total if np.isfinite(total) else float(values[np.isfinite(values)].sum(dtype=float))


def removed_light(repairs: Iterable[Repairs]) -> float:
    """Return the sum that the `repairs` removed."""
    with np.errstate(all="ignore"):
        removed = [block.old.astype(float) - block.new for block in repairs]
        return float(sum(part[np.isfinite(part)].sum() for part in removed))


def light(denoised: Array, repairs: Iterable[Repairs]) -> Array:
    """Return the sum of the cleaned values, and the sum that the `repairs` removed."""
    with np.errstate(all="ignore"):
        return np.array([_total(denoised), removed_light(repairs)])
