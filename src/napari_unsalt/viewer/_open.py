"""Opening a file as calibrated layers: `open_file`, and the npe2 reader."""

import os
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
from napari.components import ViewerModel
from napari.layers import Image
from napari.utils.colormaps import AVAILABLE_COLORMAPS, Colormap

from .._base.errors import InputError
from .._base.pieces import CachedArray
from .._base.types import Array
from ..io._batch.dataset.origin import Origin
from ..io._batch.dataset.stacks import POSITION, Stack, open_stacks
from ..io._formats import format_of, reader_of
from ..io._formats.image import Colour
from ..io._formats.units import MICROMETRES
from . import _layers, _origin
from ._access import unwrapped
from ._engine import CHUNK

LayerData = tuple[Any, dict[str, Any], str]
_CACHE_BYTES = 256 << 20  # of the planes that were read last
_COLOURS = "green", "magenta", "cyan", "yellow", "red", "blue"  # for channels that name none
_CONTRAST_QUANTILES = 0.001, 0.998  # these leave out hot and dead pixels
_MAX_VISIBLE = 6  # channels; more would add up to white
_ARRAY_PREFIX = "unsalt-file-"  # of the dask names of the arrays that read a file
_LABELS = {POSITION: "position", "Q": "stack"}


def origins_in(path: Path, stack: Stack) -> Iterator[Origin]:
    """Yield the origin of each channel's layer, with its other axes, then Y, X and any RGB."""
    image = stack.image
    sizes = dict(zip(image.axes, image.shape, strict=True))
    last = "YXS" if sizes.get("S") in (3, 4) else "YX"
    others = [k for k, a in enumerate(image.axes) if a not in "C" + last and image.shape[k] > 1]
    axes = *others, *map(image.axes.index, last)
    for channel in range(sizes.get("C", 1)):
        yield Origin(path, stack, axes, tuple(channel if a == "C" else 0 for a in image.axes))


def cached_pixels(stack: Stack) -> CachedArray:
    """Return what reads a stack in whole planes, and holds the latest for all its channels."""
    image = stack.image
    unit = [
        length if axis in "YXS" else side
        for axis, length, side in zip(image.axes, image.shape, image.unit, strict=True)
    ]
    return CachedArray(image.read, image.shape, unit, _CACHE_BYTES)


def _read_block(origin: Origin, pixels: CachedArray, block_info: Any) -> Array:
    region = tuple(slice(*ends) for ends in block_info[None]["array-location"])
    values = origin.as_in_layer(pixels[origin.region(region)])
    return values.astype(values.dtype.newbyteorder("="))


def lazy_array(origin: Origin, pixels: CachedArray) -> da.Array:
    """Return the data of a layer, which are read as they are needed."""
    dtype = origin.stack.image.dtype.newbyteorder("=")
    sides = tuple(CHUNK if letter in "YXS" else 1 for letter in origin.letters)
    chunks = da.core.normalize_chunks(sides, origin.shape)
    meta, name = np.empty((0,) * len(sides), dtype), _ARRAY_PREFIX + os.urandom(16).hex()
    read = partial(_read_block, origin, pixels)
    return da.map_blocks(read, name=name, chunks=chunks, dtype=dtype, meta=meta)


def is_opened_array(data: object) -> bool:
    """Tell whether a layer's data are a `lazy_array`."""
    return isinstance(data, da.Array) and data.name.startswith(_ARRAY_PREFIX)


def _colormap(colour: Colour | None, channel: int, count: int) -> str | Colormap:
    if not colour or not any(colour):
        return _COLOURS[channel % len(_COLOURS)] if count > 1 else "gray"
    top = np.divide(colour, 255)
    for name in ("gray", *_COLOURS):
        if np.allclose(AVAILABLE_COLORMAPS[name].colors[-1, :3], top):
            return name
    return Colormap([[0, 0, 0], top], name=f"#{bytes(colour).hex()}")


def _contrast(origin: Origin, data: da.Array) -> tuple[float, float]:
    """Return limits for the middle plane, without its few brightest pixels: those may be hot."""
    if "S" in origin.letters and data.dtype == np.uint8:
        return 0, 255
    middle = tuple(count // 2 for count in data.numblocks)
    values = data.blocks[middle].compute(scheduler="synchronous").astype(float)
    if not (values := values[np.isfinite(values)]).size:
        return 0, 1
    low, high = np.quantile(values, _CONTRAST_QUANTILES).tolist()
    return low, high + 0.1 * (high - low) if high > low else max(values.max(), low + 1)


def _placement(origin: Origin) -> dict[str, Any]:
    calibration, letters = origin.stack.image.calibration, origin.letters.removesuffix("S")
    steps = [calibration.steps.get(letter, (1.0, "")) for letter in letters]
    origins = [calibration.origin.get(letter, 0.0) for letter in letters]
    # napari draws all lengths on one scale, so they get the unit of X.
    if (unit := calibration.steps.get("X", (1, ""))[1]) in MICROMETRES:
        for k, (size, other) in enumerate(steps):
            if other in MICROMETRES:
                factor = MICROMETRES[other] / MICROMETRES[unit]
                steps[k], origins[k] = (size * factor, unit), origins[k] * factor
    return {
        "axis_labels": tuple(_LABELS.get(letter, letter.lower()) for letter in letters),
        "scale": tuple(size for size, _ in steps),
        "units": tuple(unit or "pixel" for _, unit in steps),
        "translate": tuple(origins),
    }


def _item_or_none(values: Any, channel: int) -> Any:
    return values[channel] if channel < len(values) else None


def layer_data(origin: Origin, pixels: CachedArray, count: int) -> LayerData:
    """Return the layer of one of the `count` channels of a stack."""
    image, channel, data = origin.stack.image, origin.channel or 0, lazy_array(origin, pixels)
    calibration, is_rgb = image.calibration, origin.letters.endswith("S")
    notes = _item_or_none(calibration.record.get("channels", ()), channel) or {}
    name = _item_or_none(image.channel_names, channel) or (
        f"channel {channel}" if count > 1 else ""
    )
    limits = _item_or_none(calibration.limits, channel) or notes.get("contrast_limits")
    meta = {
        "name": name if name and count > 1 else origin.stack.name,
        "rgb": is_rgb,
        "contrast_limits": limits if limits and limits[0] < limits[1] else _contrast(origin, data),
        "blending": "additive" if channel else "translucent_no_depth",
        "visible": channel < _MAX_VISIBLE,
        "cache": False,
        "metadata": {_origin.KEY: origin} | ({_layers.KEY: notes} if notes else {}),
    }
    if not is_rgb:
        meta["colormap"] = _colormap(_item_or_none(calibration.colours, channel), channel, count)
    return data, meta | _placement(origin), "image"


def layers_of(path: Path, stacks: list[Stack]) -> list[LayerData]:
    """Return a layer for each channel of the `stacks` of a file or a folder."""
    layers: list[LayerData] = []
    for number, stack in enumerate(stacks):
        origins, pixels = list(origins_in(path, stack)), cached_pixels(stack)
        is_channel = stack.are_files and stack.image.shape == stacks[0].image.shape
        for origin in origins:
            layers.append(layer_data(origin, pixels, len(origins)))
            meta = layers[-1][1]
            if is_channel and len(stacks) > 1 and len(origins) == 1 and not meta["rgb"]:
                meta["colormap"] = _colormap(None, number, len(stacks))
                meta["blending"] = "additive" if number else meta["blending"]
            elif number:  # another image, which would hide the first
                meta["visible"] = False
            if len(stacks) > 1 and len(origins) > 1:
                meta["name"] = f"{stack.name} {meta['name']}"
    return layers


def read_layers(path: str | os.PathLike[str]) -> tuple[list[LayerData], list[str]]:
    """Return the layers of a file or a folder of frames, and any warnings."""
    stacks, notes_to_user = open_stacks(path := Path(path).expanduser().absolute())
    return layers_of(path, stacks), notes_to_user


def add_layers(viewer: ViewerModel, layers: list[LayerData]) -> list[Image]:
    """Add what `read_layers` gave, and select what is visible."""
    added = [Image(data, **meta) for data, meta, _ in layers]
    for layer in added:
        viewer.add_layer(layer)
    labels = added[0].axis_labels
    if len(viewer.layers) == len(added) and len(labels) == viewer.dims.ndim:
        viewer.dims.axis_labels = labels
    viewer.layers.selection = [layer for layer in added if layer.visible]
    return added


def open_file(viewer: ViewerModel, path: str | os.PathLike[str]) -> list[Image]:
    """Open a file, or a folder of frames, as one calibrated layer for each channel.

    Parameters
    ----------
    viewer : napari.Viewer
        Or a windowless ``napari.components.ViewerModel``.
    path : str or Path
        A file in any format that the ``unsalt`` command reads, or a folder of such files.

    Returns
    -------
    list of napari.layers.Image
        They have the file's axes, pixel size, channel names and colours, and read their pixels
        as those are shown. Alike series lie along a first axis named "position".

    Warns
    -----
    UserWarning
        If some of the file or the folder is not shown.
    """
    return add_layers(unwrapped(viewer), _read(path))


def _read(path: str | os.PathLike[str]) -> list[LayerData]:
    layers, notes_to_user = read_layers(path)
    for sentence in notes_to_user:
        warnings.warn(sentence, stacklevel=3)
    return layers


def get_reader(path: str | list[str]) -> Callable[[str], list[LayerData]] | None:
    """The npe2 reader, for one file at a time. It declines one whose library is not installed."""
    if not isinstance(path, str) or (kind := format_of(Path(path))) is None:
        return None
    try:
        reader_of(kind)
    except InputError:
        return None
    return _read
