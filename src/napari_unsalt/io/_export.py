"""Saving an image from the viewer as a new file, plane by plane."""

import json
import math
from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._base.errors import InputError
from .._base.threads import thread_count
from .._base.types import Array
from ._batch import readback
from ._batch.outcome import explain
from ._batch.publish import Drafts, remove_stale_drafts
from ._formats import FORMATS, Format, folder_format, new_tiff
from ._formats.image import Image, Write
from ._formats.new_png import write_png

_MAX_PENDING_BYTES = 256 << 20  # of planes that are computed but not yet written


def _ome_tiff(path: Path, image: Image, record: Any) -> AbstractContextManager[Write]:
    note = {"Namespace": "napari-unsalt/record", "Value": json.dumps(record)}
    calibration = replace(image.calibration, ome={"CommentAnnotation": note})
    return new_tiff.write_ome(path, [replace(image, calibration=calibration)])


def _imagej(path: Path, image: Image, record: Any) -> AbstractContextManager[Write]:
    return new_tiff.write_imagej(path, image, json.dumps(record))


def _ome_zarr(path: Path, image: Image, record: Any) -> AbstractContextManager[Write]:
    from ._formats.new_zarr import write_ome_zarr

    return write_ome_zarr(path, image, {"unsalt": record})


class Target(NamedTuple):
    """A format to save in."""

    suffixes: tuple[str, ...]
    axes: str  # the order that it wants
    start: Callable[[Path, Image, Any], AbstractContextManager[Write]]
    kind: Format


TARGETS = {
    "OME-TIFF": Target((".ome.tif", ".ome.tiff"), "TZCYXS", _ome_tiff, FORMATS["TIFF"]),
    "ImageJ TIFF": Target((".tif", ".tiff"), "TZCYXS", _imagej, FORMATS["TIFF"]),
    "OME-Zarr": Target((".ome.zarr", ".zarr"), "TCZYX", _ome_zarr, FORMATS["OME-Zarr"]),
    "PNG": Target((".png",), "TZCYXS", write_png, FORMATS["PNG"]),
}


def target_for(path: Path) -> Target:
    """Return the format that a name asks for."""
    for target in TARGETS.values():
        if path.name.lower().endswith(target.suffixes):
            return target
    raise InputError(
        f"{path.name} has no known suffix. End it in .ome.tif, .tif, .ome.zarr or .png."
    )


def _stream(image: Image, write: Write, progress: Callable[[float], object]) -> list[int]:
    outer, sums = image.shape[: -image.page_ndim], list[int]()
    page = image.shape[-image.page_ndim :]

    def load(index: tuple[int, ...]) -> Array:
        return image.load((*(slice(k, k + 1) for k in index), *map(slice, page))).reshape(page)

    room = _MAX_PENDING_BYTES // (8 * math.prod(page) * image.dtype.itemsize)
    with ThreadPoolExecutor(threads := max(min(thread_count(), room), 1), "unsalt-save") as pool:
        submitted = (pool.submit(load, index) for index in np.ndindex(outer))
        ahead = deque(islice(submitted, threads))
        for index in np.ndindex(outer):
            frame = ahead.popleft().result()
            progress(len(sums) / math.prod(outer))
            ahead.extend(islice(submitted, 1))
            write(0, index, frame, np.zeros(0, bool))
            sums.append(readback.checksum(frame))
    return sums


def export(path: Path, image: Image, record: Any, progress: Callable[[float], object]) -> None:
    """Write `image`, whose axes are in its target's order; a failure leaves what was there."""
    target = target_for(path)
    if path.is_dir() and not (folder_format(path) is target.kind or not any(path.iterdir())):
        raise InputError(f"{path} is a folder that holds other files. Choose another name.")
    if not path.parent.is_dir():
        raise InputError(f"There is no folder {path.parent}. Choose one that exists.")

    def check(step: str, draft: Path) -> None:
        readback.check_file(draft, target.kind, [image.shape], [sums], lambda: progress(0.95))

    try:
        remove_stale_drafts(path.parent)
        with Drafts({"image": path}) as drafts:
            with drafts.writing(), target.start(drafts.paths["image"], image, record) as write:
                sums = _stream(image, write, lambda share: progress(0.95 * share))
            drafts.verify(check)
            drafts.publish()
    except OSError as error:
        raise OSError(f"Cannot save {path}. {explain(error)}") from error
