"""The outputs of a Zarr folder: a patched copy, or new arrays with the same layout."""

import asyncio
import copy
import math
import os
import shutil
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.abc.buffer import Buffer
from zarr.storage import LocalStore

from ..._base.files import patiently
from ..._base.layout import Index
from ..._base.types import Array, Mask
from .chunks import SLAB, Chunked, ChunkPatcher, all_boxes
from .image import Image, Write, by_page, ignoring_warnings, stored_dtype
from .pyramid import shrink, starts_of
from .zarr_calibration import display_range
from .zarr_codecs import guarded, inexact_codecs

SIDE = 1024  # of the chunks of a mask, a cartoon and a texture


class DraftStore(LocalStore):
    """Writes each file directly under its name, as a draft needs no atomic writes.

    Zarr's own temporary names take 41 of the 260 characters that Windows allows a path. It also
    makes hard links, which exFAT and many network drives lack.
    """

    async def set(self, key: str, value: Buffer) -> None:
        def write() -> None:
            (path := self.root / key).parent.mkdir(parents=True, exist_ok=True)
            patiently(lambda: path.write_bytes(value.as_buffer_like()))

        await asyncio.to_thread(write)

    async def set_if_not_exists(self, key: str, value: Buffer) -> None:
        if not await self.exists(key):
            await self.set(key, value)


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
        DraftStore(path.absolute() / like.path),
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


def _exact_copy(path: Path, like: Any) -> Any:
    """Return the copy of an array, stored again without loss if it was not."""
    if not inexact_codecs(like):
        return zarr.open_array(DraftStore(path.absolute() / like.path), mode="r+")
    storage = {"chunks": like.chunks, "shards": like.shards, "fill_value": like.fill_value}
    array, source = _create(path, like, dtype=like.dtype, **storage), guarded(like)
    for box in all_boxes(like.shape, _stored_together(like)):
        array[box] = source[box]
    return array


def _consolidate(path: Path) -> None:
    """Bring any copy of the arrays' metadata up to date."""
    root = zarr.open(str(path.absolute()), mode="r")
    if getattr(root.metadata, "consolidated_metadata", None):
        with ignoring_warnings(message="Consolidated metadata"):  # that it is not in the standard
            zarr.consolidate_metadata(DraftStore(path.absolute()))


Pyramids = Sequence[Sequence[Sequence[Any]]]  # for each image, those that start from it


def _arrays(pyramids: Pyramids) -> dict[str, Any]:
    return {
        level.path: level
        for image_pyramids in pyramids
        for levels in image_pyramids
        for level in levels
    }


@contextmanager
def patch_zarr(source: Path, path: Path, pyramids: Pyramids) -> Iterator[Write]:
    """Start `path` as a copy of `source`."""
    lossy = [name for name, array in _arrays(pyramids).items() if inexact_codecs(array)]
    copy_folder(source, path, {source / name for name in lossy})
    copies = {name: _exact_copy(path, array) for name, array in _arrays(pyramids).items()}
    chunked = {name: Chunked(array, _stored_together(array)) for name, array in copies.items()}
    patchers = [
        ChunkPatcher(
            chunked[shared[0][0].path],
            [[chunked[level.path] for level in levels[1:]] for levels in shared],
        )
        for shared in pyramids
    ]
    yield lambda number, *frame: patchers[number].add(*frame)
    for patcher in patchers:
        patcher.finish()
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
        start, end = display_range(channel) or (0, 1)
        reach = abs(end - start) / 4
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
        group = zarr.open_group(DraftStore(path.absolute() / name), mode="r+")
        group.attrs.put(_with_windows(dict(group.attrs), step))
    made: dict[str, Any] = {}
    writers: list[list[Write]] = []
    for image, image_pyramids in zip(images, pyramids, strict=True):
        writers.append([])
        for levels in image_pyramids:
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
