"""OME-Zarr, in Zarr formats 2 and 3: single images, series and plates; and bare arrays."""

import math
import os
import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import zarr

from ..._base.checks import ome_attributes
from ..._base.layout import Index
from ...core._errors import InputError
from ...core._types import Array
from .image import Document, Image, Limits, Write, damaged, guess_axes, stored_dtype
from .pyramid import shrink

_SLAB = 64 << 20  # the most bytes to read at once from chunks that span planes
_EMPTIEST = 100_000  # chunks may be left out, but not all but a trace of a large image
_BY_TYPE = {"time": "T", "channel": "C"}


def _axes(described: Any, shape: tuple[int, ...]) -> str:
    letters = ""
    for axis in described or ():
        name, kind = (axis["name"], axis.get("type")) if isinstance(axis, dict) else (axis, None)
        letter = _BY_TYPE.get(kind or "", str(name).upper())
        letters += letter if letter in list("TZCYX") else "Q"
    return letters if len(letters) == len(shape) and {*"YX"} <= {*letters} else guess_axes(shape)


def _bytes_in(folder: Path, enough: float) -> int:
    total = 0
    for parent, _, names in os.walk(folder):
        total += sum(os.path.getsize(os.path.join(parent, name)) for name in names)
        if total > enough:
            break
    return total


class Zarr(Document):
    """A Zarr folder. All that is not an image's pixels is copied, labels included."""

    def __init__(self, path: Path, limits: Limits) -> None:
        super().__init__(path)
        self._pyramids: list[list[Any]] = []
        root = zarr.open(str(path.absolute()), mode="r")
        if isinstance(root, zarr.Array):
            names = getattr(root.metadata, "dimension_names", root.attrs.get("_ARRAY_DIMENSIONS"))
            self._add([root], names, (), limits)
        else:
            self._search(root, limits)
        if not self.images:
            raise InputError("It holds no OME-Zarr image. Give one, or the folder of one array.")

    def _search(self, group: Any, limits: Limits) -> None:
        ome = ome_attributes(group)
        for multiscale in ome.get("multiscales", ()):
            try:
                levels = [group[dataset["path"]] for dataset in multiscale["datasets"]]
            except KeyError as error:
                raise damaged(f"it lacks {error}") from error
            channels = ome.get("omero", {}).get("channels", ())
            names = tuple(str(channel.get("label", "")) for channel in channels)
            self._add(levels, multiscale.get("axes", "tczyx"), names, limits)
        if "multiscales" not in ome:
            with warnings.catch_warnings(action="ignore"):  # about stray files
                children = sorted(group.groups())
            for name, child in children:
                if name != "labels":
                    self._search(child, limits)

    def _add(self, levels: list[Any], axes: Any, names: tuple[str, ...], limits: Limits) -> None:
        array = levels[0]
        shape, axes = array.shape, _axes(axes, array.shape)
        first = min(axes.find("Y"), axes.find("X"))
        for level in levels:
            limits.check(level.shape, level.dtype, math.prod(level.shape[first:]))
            limits.check(level.chunks, level.dtype, math.prod(level.chunks))
        least = array.nbytes / _EMPTIEST
        if array.nbytes > 1e9 and _bytes_in(self.path / array.path, least) < least:
            raise damaged(f"its header claims shape {shape}, and it holds next to nothing")
        unit = [*map(min, array.chunks[:first], shape), *shape[first:]]
        for axis in range(first):
            while unit[axis] > 1 and math.prod(unit) * array.dtype.itemsize > _SLAB:
                unit[axis] = -(-unit[axis] // 2)
        self._pyramids.append(levels)
        load = array.get_basic_selection
        self.images.append(
            Image(shape, array.dtype, axes, load, (*unit,), len(shape) - first, names)
        )

    def _copy_the_rest(self, path: Path, step: str) -> None:
        arrays = {self.path / level.path for levels in self._pyramids for level in levels}

        def left_out(folder: str, names: list[str]) -> list[str]:
            extra = [] if step == "denoised" else ["labels"]
            return [name for name in names if Path(folder, name) in arrays or name in extra]

        if self.path not in arrays:
            shutil.copytree(self.path, path, ignore=left_out, copy_function=shutil.copyfile)
            for folder, _, _ in os.walk(path):  # the input may have been read-only
                os.chmod(folder, os.stat(folder).st_mode | 0o700)

    @staticmethod
    def _create(path: Path, like: Any, page_ndim: int, step: str) -> Any:
        def by_plane(shape: tuple[int, ...]) -> tuple[int, ...]:
            return (1,) * (like.ndim - page_ndim) + shape[-page_ndim:]

        version, same = like.metadata.zarr_format, step == "denoised"
        separator = getattr(like.metadata, "dimension_separator", "/")
        encoding = getattr(
            like.metadata, "chunk_key_encoding", {"name": "v2", "separator": separator}
        )
        # Only compressors are kept: a filter may be lossy, and alter good pixels.
        return zarr.create_array(
            str(path.absolute() / like.path),
            shape=like.shape,
            dtype=stored_dtype(step, like.dtype),
            chunks=by_plane(like.chunks),
            shards=like.shards and by_plane(like.shards),
            compressors=like.compressors or None,
            fill_value=like.fill_value if same else 0,
            zarr_format=version,
            attributes=dict(like.attrs),
            chunk_key_encoding=encoding,
            dimension_names=getattr(like.metadata, "dimension_names", None),
        )

    @contextmanager
    def writer(self, path: Path, step: str) -> Iterator[Write]:
        self._copy_the_rest(path, step)
        pyramids = [
            [self._create(path, level, image.page_ndim, step) for level in levels]
            for image, levels in zip(self.images, self._pyramids, strict=True)
        ]

        def write(number: int, index: Index, frame: Array) -> None:
            full, *coarser = pyramids[number]
            full[index] = frame
            for level in coarser:
                # Along the other axes, a coarser level takes the first of the planes it spans.
                sizes = list(zip(index, level.shape, full.shape, strict=False))
                place = tuple(i * new // old for i, new, old in sizes)
                if all((i - 1) * new // old < i * new // old for i, new, old in sizes):
                    frame = shrink(frame, level.shape[len(index) :], step == "mask")
                    level[place] = frame

        yield write
        root = zarr.open(str(path.absolute()), mode="r")
        if getattr(root.metadata, "consolidated_metadata", None):
            with warnings.catch_warnings(action="ignore"):  # that it is not in the standard
                zarr.consolidate_metadata(str(path.absolute()))
