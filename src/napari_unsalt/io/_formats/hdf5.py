"""HDF5, with NeXus, Data Exchange and BigDataViewer's layout."""

import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import compress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..._base.errors import InputError
from ..._base.types import Array
from .chunks import ChunkPatcher, slab_for
from .container import NOT_MEASURED, Container, measured
from .hdf5_datasets import Pixels, check_storage, is_stored_elsewhere, open_hdf5
from .image import Calibration, Image, Region, Write, guess_axes, no_data_value
from .limits import Limits

_MIN_SIDE = 8  # pixels; a smaller array is a table or a list of parameters
_DATA = "/data", "/data_dark", "/data_white", "/data_flat"
_LETTERS = {"time": "T", "t": "T", "theta": "T", "z": "Z", "c": "C", "y": "Y", "x": "X"}
_BIGDATAVIEWER = re.compile(r"(?P<view>/t\d+/(?P<setup>s\d+))/(?P<level>\d+)/cells")


def _pixels(node: Any) -> Pixels:
    """Return a dataset in the type that it means. Some programs store unsigned values as signed."""
    is_unsigned = _text(node.attrs.get("_Unsigned", "")).lower() == "true"  # netCDF's convention
    if match := _BIGDATAVIEWER.fullmatch(node.name):
        setup = node.file.get(match["setup"])
        declared = setup.attrs.get("dataType", "uint") if setup else "uint"
        is_unsigned = _text(declared).startswith("uint")
    dtype = np.dtype(node.dtype.str.replace("i", "u")) if is_unsigned else node.dtype
    return Pixels(node, node.shape, dtype)


def _load(path: Path, name: str, region: Region) -> Array:
    with open_hdf5(path) as file:
        return _pixels(file[name])[region]


def _pyramids(nodes: list[Any]) -> dict[str, list[Any]]:
    """Return BigDataViewer's coarser levels, the finest first, by the name of their image."""
    matches = [(_BIGDATAVIEWER.fullmatch(node.name), node) for node in nodes]
    numbered = [(int(m["level"]), f"{m['view']}/0/cells", node) for m, node in matches if m]
    pyramids: dict[str, list[Any]] = {name: [] for level, name, _ in numbered if level == 0}
    for level, name, node in sorted(numbered, key=lambda entry: entry[0]):
        if level > 0 and name in pyramids:
            pyramids[name].append(node)
    return pyramids


def _text(value: Any) -> str:
    words = np.ravel(value).tolist()
    return ":".join(w.decode(errors="replace") if isinstance(w, bytes) else str(w) for w in words)


def _is_picture(node: Any) -> bool:
    if not isinstance(node, h5py.Dataset) or node.dtype.kind not in "iuf" or not node.size:
        return False
    if _BIGDATAVIEWER.fullmatch(node.name):  # its coarsest levels may be tiny
        return True
    return sum(n >= _MIN_SIDE for n in node.shape) >= 2


def _axes(node: Any) -> str:
    if _BIGDATAVIEWER.fullmatch(node.name) and node.ndim == 3:
        return "ZYX"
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
    linked += [node.name for node in pictures if is_stored_elsewhere(node)]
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
        with open_hdf5(path) as file:
            (found, linked), signals = _contents(file), _signals(file)
            pyramids = _pyramids(found)
            self._levels = {name: [n.name for n in nodes] for name, nodes in pyramids.items()}
            levels = {node.name: node for nodes in pyramids.values() for node in nodes}
            for node in levels.values():
                check_storage(node, node.ndim - 2, limits)
            found = [node for node in found if node.name not in levels]
            names = [node.name for node in found]
            declared = [
                is_plain and (node in signals or "signal" in node.attrs or name.endswith(_DATA))
                for node, name, is_plain in zip(found, names, measured(names, []), strict=True)
            ]
            wanted = measured(names, declared)
            for node in compress(found, wanted):
                self._add(node, limits)
        self.warn_not_cleaned(
            [
                name.lstrip("/")
                for name, is_wanted in zip(names, wanted, strict=True)
                if not is_wanted
            ],
            NOT_MEASURED,
        )
        self.warn_not_cleaned(
            [name.lstrip("/") for name in linked],
            "as they lie in other files, which need cleaning too",
        )
        self.check_held(limits)
        self.is_linked = bool(linked)
        if not self.images and not linked:
            raise InputError(
                f"It holds no image: no array of at least {_MIN_SIDE} x {_MIN_SIDE} numbers "
                "except masks and errors. Leave it out."
            )

    def _add(self, node: Any, limits: Limits) -> None:
        shape, axes = node.shape, _axes(node)
        rows = axes.index("Y")
        if rows == 1 and shape[1] < _MIN_SIDE <= shape[0] and axes[0] in "TQ":
            axes = f"YQ{axes[2:]}"
            self.warnings.append(
                f"{node.name} has frames of only {shape[1]} rows, so it is cleaned as sinograms."
            )
        first = min(map(axes.index, "YX"))
        check_storage(node, first, limits)
        pixels, page_ndim = _pixels(node), len(shape) - first
        unit = slab_for(shape, pixels.chunked(page_ndim).chunks, first, node.dtype.itemsize)
        fill = np.ravel(node.attrs.get("_FillValue", []))
        if fill.dtype == node.dtype:
            fill = fill.view(pixels.dtype)
        self.images.append(
            Image(
                *(shape, pixels.dtype, axes, partial(_load, self.path, node.name), unit, page_ndim),
                calibration=Calibration(node.name),
                reserved=no_data_value(_text(fill), pixels.dtype),
            )
        )

    @contextmanager
    def patched(self, path: Path) -> Iterator[Write]:
        shutil.copyfile(self.path, path)
        with open_hdf5(path, "r+") as file:
            patchers = []
            for image in self.images:
                names = [image.calibration.name, *self._levels.get(image.calibration.name, ())]
                full, *levels = (_pixels(file[name]).chunked(image.page_ndim) for name in names)
                patchers.append(ChunkPatcher(full, [levels]))
            yield lambda number, *frame: patchers[number].add(*frame)
            for patcher in patchers:
                patcher.finish()
