"""HDF5, with NeXus and Data Exchange."""

import math
import re
import shutil
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import hdf5plugin
import numpy as np

from ...core._errors import InputError
from ...core._types import Array
from . import derived, new_tiff
from .chunks import ChunkPatcher, slab_for
from .image import Calibration, Document, Image, Region, Write, by_page, damaged, guess_axes
from .limits import Limits, check_chunks

_LEAST_SIDE = 8
_DATA = "data", "data_dark", "data_white", "data_flat"
_LETTERS = {"time": "T", "t": "T", "theta": "T", "z": "Z", "c": "C", "y": "Y", "x": "X"}
_EXACT = {
    *(h5py.h5z.FILTER_DEFLATE, h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_FLETCHER32),
    *(h5py.h5z.FILTER_SZIP, h5py.h5z.FILTER_LZF, hdf5plugin.BSHUF_ID, hdf5plugin.LZ4_ID),
    *(hdf5plugin.BLOSC_ID, hdf5plugin.ZSTD_ID, hdf5plugin.BZIP2_ID),
}


def _open(path: Path, mode: str = "r") -> Any:
    return h5py.File(path, mode, locking=False)  # network drives often have no locks


def _load(path: Path, name: str, region: Region) -> Array:
    with _open(path) as file:
        return np.asarray(file[name][region])


def _text(value: Any) -> str:
    words = np.ravel(value).tolist()
    return ":".join(w.decode(errors="replace") if isinstance(w, bytes) else str(w) for w in words)


def _is_picture(node: Any) -> bool:
    if not isinstance(node, h5py.Dataset) or node.dtype.kind not in "iuf" or not node.size:
        return False
    return sum(n >= _LEAST_SIDE for n in node.shape) >= 2


def _axes(node: Any) -> str:
    names = re.split("[:,]", _text(node.attrs.get("axes", node.parent.attrs.get("axes", ""))))
    axes = "".join(_LETTERS.get(name.strip().lower().split("_")[0], "Q") for name in names)
    is_named = len(axes) == node.ndim and axes.count("Y") == axes.count("X") == 1
    return axes if is_named else guess_axes(node.shape)


class Hdf5(Document):
    """An HDF5 file, with an image for each dataset that holds the detector's data."""

    def __init__(self, path: Path, limits: Limits) -> None:
        super().__init__(path)
        with _open(path) as file:
            found: list[Any] = []
            signals, linked = [], []

            def visit(name: str, link: Any) -> None:
                if isinstance(link, h5py.ExternalLink):
                    linked.append(name)

            file.visititems_links(visit)
            # This follows hard links alone, so nothing outside the copy is ever written to.
            file.visititems(lambda name, node: found.append(node))
            for group in (node for node in (file, *found) if isinstance(node, h5py.Group)):
                signal = _text(group.attrs.get("signal", ""))
                if signal and not isinstance(group.get(signal, getlink=True), h5py.ExternalLink):
                    signals.append(group.get(signal))
            found = [node for node in found if _is_picture(node)]
            linked += [node.name for node in found if node.is_virtual or node.external]
            found = [node for node in found if node.name not in linked]
            declared = [
                node in signals
                or "signal" in node.attrs
                or node.name.endswith(tuple(f"/{n}" for n in _DATA))
                for node in found
            ]
            plain = derived.measured([node.name for node in found], [])
            wanted = [a and b for a, b in zip(declared, plain, strict=True)]
            wanted = derived.measured([node.name for node in found], wanted)
            for node in (node for node, is_data in zip(found, wanted, strict=True) if is_data):
                self._add(node, limits)
            names = [image.calibration.name for image in self.images]
            self.leave([node.name for node in found if node.name not in names], derived.REASON)
        self.leave(linked, "as they lie in other files, which need cleaning too")
        self.is_linked = bool(linked)
        if not self.images and not linked:
            raise InputError(
                f"It holds no image: no array of at least {_LEAST_SIDE} x {_LEAST_SIDE} numbers "
                "but masks and errors. Leave it out."
            )

    def _add(self, node: Any, limits: Limits) -> None:
        shape, axes = node.shape, _axes(node)
        rows = axes.index("Y")
        if rows == 1 and shape[1] < _LEAST_SIDE <= shape[0] and axes[0] in "TQ":
            axes = f"YQ{axes[2:]}"
            self.warnings.append(
                f"{node.name} has frames of only {shape[1]} rows, so it is cleaned as sinograms."
            )
        first = min(map(axes.index, "YX"))
        limits.check(shape, node.dtype, math.prod(shape[first:]))
        filters = node.id.get_create_plist()
        for code, *_, name in map(filters.get_filter, range(filters.get_nfilters())):
            if code not in _EXACT and not (
                code == h5py.h5z.FILTER_SCALEOFFSET and node.dtype.kind != "f"
            ):
                raise InputError(
                    f"{node.name} has the filter {_text(name) or code}, which might alter good "
                    "pixels. Repack the file without it, with h5repack."
                )
        unit = by_page(shape, len(shape) - first)
        if node.chunks:
            limits.check(node.chunks, node.dtype, math.prod(node.chunks))
            check_chunks(shape[first:], node.chunks[first:])
            sizes: list[int] = []
            node.id.chunk_iter(lambda chunk: sizes.append(chunk.size))
            if max(sizes, default=0) > 2 * math.prod(node.chunks) * node.dtype.itemsize + 1024:
                raise damaged(f"a chunk of {node.name} is more than twice as large as its shape")
            unit = slab_for(shape, node.chunks, first, node.dtype.itemsize)
        load, known = partial(_load, self.path, node.name), Calibration(node.name)
        self.images.append(
            Image(shape, node.dtype, axes, load, unit, len(shape) - first, calibration=known)
        )

    def writer(self, path: Path, step: str) -> AbstractContextManager[Write]:
        if step == "denoised":
            return self._patched(path)
        return new_tiff.write_plain(path, new_tiff.as_output(self.images, step), step == "mask")

    @contextmanager
    def _patched(self, path: Path) -> Iterator[Write]:
        shutil.copyfile(self.path, path)
        with _open(path, "r+") as file:
            nodes = [(file[image.calibration.name], image.unit) for image in self.images]
            patchers = [ChunkPatcher(node, node.chunks or unit) for node, unit in nodes]
            yield lambda number, *frame: patchers[number].add(*frame)
