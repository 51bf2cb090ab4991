"""OME-Zarr, in Zarr formats 2 and 3: single images, series and plates; and bare arrays."""

import json
import math
import os
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import imagecodecs.numcodecs
import zarr

from ..._base.checks import ome_attributes
from ..._base.errors import InputError
from .chunks import slab_for
from .image import (
    Calibration,
    Document,
    Image,
    Write,
    damaged,
    guess_axes,
    ignoring_warnings,
    saved_record,
)
from .limits import Limits, check_chunks
from .zarr_calibration import read_calibration
from .zarr_codecs import guarded, inexact_codecs
from .zarr_writers import patch_zarr, write_like

imagecodecs.numcodecs.register_codecs(verbose=False)
_BY_TYPE = {"time": "T", "channel": "C"}


def axis_letters(described: Any, shape: tuple[int, ...]) -> str:
    """Return a letter for each of the axes that OME-Zarr or a list of names describes."""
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
        self._pyramids: dict[str, list[list[Any]]] = {}  # several may share their first level
        self._groups: list[str] = []
        root = zarr.open(str(path.absolute()), mode="r")
        if isinstance(root, zarr.Array):
            names = getattr(root.metadata, "dimension_names", root.attrs.get("_ARRAY_DIMENSIONS"))
            self._add([root], axis_letters(names, root.shape), (), Calibration(), limits)
        else:
            self._search(root, limits)
        if not self.images:
            raise InputError("It holds no OME-Zarr image. Give one, or the folder of one array.")

    def _search(self, group: Any, limits: Limits) -> None:
        ome = ome_attributes(group)
        for multiscale in ome.get("multiscales", ()):
            try:
                levels = [group[str(dataset["path"])] for dataset in multiscale["datasets"]]
            except KeyError as error:
                raise damaged(f"it lacks {error}") from error
            channels = ome.get("omero", {}).get("channels", ())
            names = tuple(str(channel.get("label", "")) for channel in channels)
            axes = axis_letters(multiscale.get("axes", "tczyx"), levels[0].shape)
            record = saved_record(json.dumps(group.attrs.get("unsalt")))
            calibration = replace(read_calibration(ome, multiscale, axes), record=record)
            self._add(levels, axes, names, calibration, limits)
        if "multiscales" in ome:
            self._groups.append(group.path)
        else:
            with ignoring_warnings(message="Object at .* is not recognized"):  # about stray files
                children = sorted(group.groups())
            for name, child in children:
                if name != "labels":
                    self._search(child, limits)

    def _add(
        self,
        levels: list[Any],
        axes: str,
        names: tuple[str, ...],
        calibration: Calibration,
        limits: Limits,
    ) -> None:
        array, shape = levels[0], levels[0].shape
        first = min(axes.find("Y"), axes.find("X"))
        for level in levels:
            limits.check(level.shape, level.dtype, math.prod(level.shape[first:]))
            limits.check(level.chunks, level.dtype, math.prod(level.chunks))
        limits.check_held(shape, array.nbytes, partial(_bytes_in, self.path / array.path))
        check_chunks(shape[first:], array.chunks[first:])
        if lossy := sorted({name for level in levels for name in inexact_codecs(level)}):
            self.warnings.append(
                f"Its codec {', '.join(lossy)} may be lossy. The output holds the decoded pixels "
                "in the same chunks, compressed with Zstandard instead."
            )
        if array.path not in self._pyramids:
            unit = slab_for(shape, array.chunks, first, array.dtype.itemsize)
            load = guarded(array).get_basic_selection
            layout = shape, array.dtype, axes, load, unit, len(shape) - first
            self.images.append(Image(*layout, names, calibration=calibration))
        self._pyramids.setdefault(array.path, []).append(levels)

    def writer(self, path: Path, step: str) -> AbstractContextManager[Write]:
        pyramids = list(self._pyramids.values())
        if step == "denoised":
            return patch_zarr(self.path, path, pyramids)
        return write_like(self.path, path, self.images, pyramids, self._groups, step)
