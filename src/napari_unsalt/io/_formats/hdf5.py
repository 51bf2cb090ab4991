"""HDF5, with NeXus and Data Exchange."""

import math
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import compress
from pathlib import Path
from typing import Any

import h5py
import hdf5plugin
import numpy as np

from ...core._errors import InputError
from ...core._types import Array
from .chunks import ChunkPatcher, slab_for
from .container import NOT_MEASURED, Container, measured
from .image import Calibration, Image, Region, Write, by_page, damaged, guess_axes
from .limits import Limits, check_chunks

_LEAST_SIDE = 8
_DATA = "/data", "/data_dark", "/data_white", "/data_flat"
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


def _contents(file: Any) -> tuple[list[Any], list[str]]:
    """Return the arrays that could be images, and the names of all that lies in other files."""
    nodes, links = list[Any](), dict[str, Any]()
    # This follows hard links alone, so nothing outside the copy is ever written to.
    file.visititems(lambda name, node: nodes.append(node))
    file.visititems_links(links.__setitem__)
    pictures = list(filter(_is_picture, nodes))
    linked = [name for name, link in links.items() if isinstance(link, h5py.ExternalLink)]
    linked += [node.name for node in pictures if node.is_virtual or node.external]
    return [node for node in pictures if node.name not in linked], linked


def _signals(file: Any) -> list[Any]:
    """Return the datasets that NeXus groups name as their data."""
    groups = [file]
    file.visititems(lambda _, node: groups.append(node) if isinstance(node, h5py.Group) else None)
    named = ((group, _text(group.attrs.get("signal", ""))) for group in groups)
    return [
        group.get(name)
        for group, name in named
        if name and not isinstance(group.get(name, getlink=True), h5py.ExternalLink)
    ]


class Hdf5(Container):
    """An HDF5 file, with an image for each dataset that holds the detector's data."""

    def __init__(self, path: Path, limits: Limits) -> None:
        super().__init__(path)
        with _open(path) as file:
            (found, linked), signals = _contents(file), _signals(file)
            names = [node.name for node in found]
            declared = [
                is_plain and (node in signals or "signal" in node.attrs or name.endswith(_DATA))
                for node, name, is_plain in zip(found, names, measured(names, []), strict=True)
            ]
            wanted = measured(names, declared)
            for node in compress(found, wanted):
                self._add(node, limits)
        self.leave([name for name, own in zip(names, wanted, strict=True) if not own], NOT_MEASURED)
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

    @contextmanager
    def patched(self, path: Path) -> Iterator[Write]:
        shutil.copyfile(self.path, path)
        with _open(path, "r+") as file:
            nodes = [(file[image.calibration.name], image.unit) for image in self.images]
            patchers = [ChunkPatcher(node, node.chunks or unit) for node, unit in nodes]
            yield lambda number, *frame: patchers[number].add(*frame)
