"""The outputs of a Zarr folder: a patched copy, or new arrays in its likeness."""

import copy
import math
import os
import shutil
import warnings
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise, product
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from ..._base.layout import Index
from ...core._types import Array, Mask
from .chunks import SLAB, ChunkPatcher, box_of
from .image import Image, Region, Write, by_page, stored_dtype
from .pyramid import shrink, shrink_at, starts_of
from .zarr_codecs import guarded, inexact_codecs

SIDE = 1024  # of the chunks of a mask, a cartoon and a texture


def copy_folder(source: Path, target: Path, but: Collection[Path]) -> None:
    """Copy the content of files alone: some drives refuse to set permissions."""
    if source not in but:
        target.mkdir()
        for entry in os.scandir(source):
            if not entry.is_dir():
                shutil.copyfile(entry.path, target / entry.name)
            elif not source.resolve().is_relative_to(os.path.realpath(entry.path)):  # a loop
                copy_folder(source / entry.name, target / entry.name, but)


def _create(path: Path, like: Any, **options: Any) -> Any:
    """Start an array like another, with no codec that could be lossy."""
    separator = getattr(like.metadata, "dimension_separator", "/")
    encoding = getattr(like.metadata, "chunk_key_encoding", {"name": "v2", "separator": separator})
    return zarr.create_array(
        str(path.absolute() / like.path),
        shape=like.shape,
        compressors="auto" if inexact_codecs(like) else like.compressors or None,
        filters=None,
        zarr_format=like.metadata.zarr_format,
        attributes=dict(like.attrs),
        chunk_key_encoding=encoding,
        dimension_names=getattr(like.metadata, "dimension_names", None),
        **options,
    )


def _stored_together(array: Any) -> tuple[int, ...]:
    """Return the shape that is best written at once."""
    shards = array.shards or array.chunks
    return tuple(shards if math.prod(shards) * array.dtype.itemsize <= 4 * SLAB else array.chunks)


def _cells(shape: tuple[int, ...], chunks: tuple[int, ...]) -> Iterator[Index]:
    return iter(np.ndindex(*(-(-n // side) for n, side in zip(shape, chunks, strict=True))))


def _exact_copy(path: Path, like: Any) -> Any:
    """Return the copy of an array, stored again without loss if it was not."""
    if not inexact_codecs(like):
        return zarr.open_array(str(path.absolute() / like.path), mode="r+")
    storage = {"chunks": like.chunks, "shards": like.shards, "fill_value": like.fill_value}
    array, source = _create(path, like, dtype=like.dtype, **storage), guarded(like)
    for cell in _cells(like.shape, sides := _stored_together(like)):
        array[box_of(cell, sides, like.shape)] = source[box_of(cell, sides, like.shape)]
    return array


def _covering(finer: Any, level: Any, touched: Collection[Index]) -> set[Index]:
    """Return the chunks of a level that cover the `touched` ones of the finer level."""
    starts, cells = list(map(starts_of, finer.shape, level.shape)), set[Index]()
    for cell in touched:
        spans, box = [], box_of(cell, _stored_together(finer), finer.shape)
        for own, part, side in zip(starts, box, _stored_together(level), strict=True):
            first, last = np.searchsorted(own, [part.start, part.stop - 1], "right") - 1
            spans.append(range(first // side, min(last, len(own) - 2) // side + 1))
        cells.update(product(*spans))
    return cells


def _binned(finer: Any, level: Any, box: Region, picked: int) -> Array:
    """Average a box of a level from the finer one; along the first `picked` axes, subsample."""
    longest = int(np.argmax([part.stop - part.start for part in box]))
    start, stop = box[longest].start, box[longest].stop
    size = math.prod(part.stop - part.start for part in box) * finer.nbytes / level.size
    if size > SLAB and stop - start > 1:
        halves = slice(start, (start + stop) // 2), slice((start + stop) // 2, stop)
        boxes = ((*box[:longest], half, *box[longest + 1 :]) for half in halves)
        return np.concatenate([_binned(finer, level, own, picked) for own in boxes], longest)
    starts = map(starts_of, finer.shape, level.shape)
    edges = [own[part.start : part.stop + 1] for own, part in zip(starts, box, strict=True)]
    block = finer[tuple(slice(own[0], max(own[-1], own[-2] + 1)) for own in edges)]
    edges = [own - own[0] for own in edges]
    for axis in range(picked):
        block, edges[axis] = block.take(edges[axis][:-1], axis), np.arange(len(edges[axis]))
    return shrink_at(block, edges, False)


def _remake(finer: Any, level: Any, touched: Collection[Index]) -> set[Index]:
    """Make the chunks of a level again that cover `touched` ones, and return them."""
    cells = _covering(finer, level, touched)
    boxes = [box_of(cell, _stored_together(level), level.shape) for cell in sorted(cells)]

    def misfit(picked: int) -> float:
        made = _binned(finer, level, boxes[len(boxes) // 2], picked).astype(float)
        return float(np.nansum(np.abs(made - level[boxes[len(boxes) // 2]])))

    # Some programs average the slices of a stack, and some take the first: do as this one did.
    is_thinner = boxes and level.shape[:-2] != finer.shape[:-2]
    picked = min(0, level.ndim - 2, key=misfit) if is_thinner else 0
    for box in boxes:
        level[box] = _binned(finer, level, box, picked)
    return cells


def _consolidate(path: Path) -> None:
    """Bring any copy of the arrays' metadata up to date."""
    root = zarr.open(str(path.absolute()), mode="r")
    if getattr(root.metadata, "consolidated_metadata", None):
        with warnings.catch_warnings(action="ignore"):  # that it is not in the standard
            zarr.consolidate_metadata(str(path.absolute()))


Pyramids = Sequence[Sequence[Sequence[Any]]]  # for each image, those that start from it


def _arrays(pyramids: Pyramids) -> dict[str, Any]:
    return {level.path: level for own in pyramids for levels in own for level in levels}


@contextmanager
def patch_zarr(source: Path, path: Path, pyramids: Pyramids) -> Iterator[Write]:
    """Start `path` as a copy of `source`."""
    lossy = [name for name, array in _arrays(pyramids).items() if inexact_codecs(array)]
    copy_folder(source, path, {source / name for name in lossy})
    copies = {name: _exact_copy(path, array) for name, array in _arrays(pyramids).items()}
    fulls = [copies[own[0][0].path] for own in pyramids]
    patchers = [ChunkPatcher(full, _stored_together(full)) for full in fulls]
    yield lambda number, *frame: patchers[number].add(*frame)
    for own, patcher in zip(pyramids, patchers, strict=True):
        for levels in own:
            touched, arrays = patcher.touched, [copies[level.path] for level in levels]
            for finer, level in pairwise(arrays):
                touched = _remake(finer, level, touched)
    if lossy:
        _consolidate(path)


def level_writer(levels: Sequence[Any], is_mask: bool) -> Write:
    """Return what writes frames to the new arrays of a pyramid."""
    (full, *coarser), open_sums = levels, dict[tuple[int, Index], tuple[Array, int]]()

    def write(number: int, index: Index, frame: Array, repaired: Mask) -> None:
        full[index] = frame
        for k, level in enumerate(coarser):
            starts = list(map(starts_of, full.shape[: len(index)], level.shape))
            place = tuple(
                int(np.searchsorted(s, i, "right")) - 1 for s, i in zip(starts, index, strict=True)
            )
            if any(at >= n for at, n in zip(place, level.shape, strict=False)):
                continue
            planes = math.prod(s[at + 1] - s[at] for s, at in zip(starts, place, strict=True))
            frame = shrink(frame, level.shape[len(index) :], is_mask)
            total, count = open_sums.pop((k, place), (np.zeros(1), 0))
            if count + 1 < planes:
                open_sums[k, place] = total + frame, count + 1
            elif count:
                mean = (total + frame) / planes
                level[place] = (mean > 0) * np.uint8(255) if is_mask else mean
            else:
                level[place] = frame

    return write


def _with_windows(attributes: dict[str, Any], step: str) -> dict[str, Any]:
    """Return a group's attributes for an output, to which the display range does not apply."""
    attributes = copy.deepcopy(attributes)
    for channel in attributes.get("ome", attributes).get("omero", {}).get("channels", ()):
        old = channel.get("window", {})
        reach = abs(old.get("end", 1) - old.get("start", 0)) / 4
        low, high = (0, 255) if step == "mask" else (-reach, reach)
        channel["window"] = {"start": low, "end": high, "min": low, "max": high}
    return attributes


@contextmanager
def write_like(
    source: Path,
    path: Path,
    images: Sequence[Image],
    pyramids: Pyramids,
    groups: Sequence[str],
    step: str,
) -> Iterator[Write]:
    """Start a mask, a cartoon or a texture with the images' `groups`, in chunks of one plane."""
    arrays = _arrays(pyramids)
    copy_folder(
        source, path, {source / n for n in (*arrays, *(f"{g}/labels".lstrip("/") for g in groups))}
    )
    for name in groups if step != "cartoon" else ():
        group = zarr.open_group(str(path.absolute() / name), mode="r+")
        group.attrs.put(_with_windows(dict(group.attrs), step))
    made: dict[str, Any] = {}
    writers: list[list[Write]] = []
    for image, own in zip(images, pyramids, strict=True):
        writers.append([])
        for levels in own:
            fresh = [level for level in levels if level.path not in made]
            for level in fresh:
                chunks = tuple(min(n, SIDE) for n in by_page(level.shape, image.page_ndim))
                dtype = stored_dtype(step, level.dtype)
                made[level.path] = _create(path, level, dtype=dtype, chunks=chunks, fill_value=0)
            if fresh:
                writers[-1].append(level_writer([made[k.path] for k in levels], step == "mask"))

    def write(number: int, index: Index, frame: Array, repaired: Mask) -> None:
        for one in writers[number]:
            one(number, index, frame, repaired)

    yield write
    _consolidate(path)
