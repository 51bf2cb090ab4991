"""Saving layers as the channels of one calibrated file: the Save button, and the npe2 writer."""

import os
import warnings
from collections.abc import Sequence
from concurrent.futures import CancelledError
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from napari.utils.colormaps import ensure_colormap
from napari_builtins.io import napari_write_image

from .._base.errors import InputError
from .._base.types import Array
from ..io._batch.dataset.origin import Origin
from ..io._batch.plan import Protected
from ..io._export import TARGETS, Target, export, target_for
from ..io._formats import FORMATS, format_named
from ..io._formats.image import RECORD_FORMAT, Colour, Image, Region, by_page
from ._access import unwrapped
from ._calibration import Described, describe
from ._job import Job, Report, application
from ._layers import KEY
from ._origin import KEY as ORIGIN_KEY

LayerData = tuple[Any, dict[str, Any], str]
VERSION = 1  # of the record
_RECORDED = "source", "source_path", "version", "settings", "review", "needs", "summary", "methods"


def _notes(meta: dict[str, Any]) -> dict[str, Any]:
    notes = (meta.get("metadata") or {}).get(KEY)
    return notes if isinstance(notes, dict) else {}


def _colour(meta: dict[str, Any]) -> Colour:
    top = ensure_colormap(meta.get("colormap", "gray")).map(np.ones(1))[0]
    red, green, blue = np.rint(255 * top[:3]).astype(int).tolist()
    return red, green, blue


def _levels(data: Any, meta: dict[str, Any]) -> list[Any]:
    return list(data) if meta.get("multiscale") else [data]


def _check_alike(layers: Sequence[LayerData], axes: str) -> None:
    (data, first, _), names = layers[0], [meta["name"] for _, meta, _ in layers]
    if len(layers) > 1 and {*"CS"} & {*axes}:
        raise InputError(f"{names[0]} has channels of its own. Save each layer by itself.")
    for other, meta, _ in layers:
        is_alike = _levels(other, meta)[0].shape == _levels(data, first)[0].shape
        if not (is_alike and np.allclose(meta.get("scale", 1), first.get("scale", 1))):
            raise InputError(
                f"{meta['name']} and {names[0]} differ in shape or scale, so they are not channels "
                "of one image. Select one image's layers, and save each image by itself."
            )


def _origin(data: Any, meta: dict[str, Any]) -> Origin | None:
    origin = (meta.get("metadata") or {}).get(ORIGIN_KEY)
    is_current = isinstance(origin, Origin) and origin.shape == tuple(_levels(data, meta)[0].shape)
    return origin if is_current else None


def _described(data: Any, meta: dict[str, Any]) -> Described:
    linked = _notes(meta).get("settings", {}).get("channel_axis")
    return describe(tuple(_levels(data, meta)[0].shape), meta, linked, _origin(data, meta))


class _Channel(NamedTuple):
    """How a channel is named and shown."""

    name: str
    colour: Colour | None
    limits: tuple[float, float]
    table: Array | None = None  # ImageJ's, if it still holds


def _in_file(origin: Origin | None, number: int, shown: _Channel) -> _Channel:
    """Return a channel as its file describes it, and otherwise as it is `shown`."""
    if origin is None:
        return shown
    image, calibration = origin.stack.image, origin.stack.image.calibration
    stored = image.channel_names, calibration.colours, calibration.limits, calibration.tables
    fields = (listed[number] if number < len(listed) else None for listed in stored)
    name, colour, limits, table = fields
    return _Channel(name or shown.name, colour or shown.colour, limits or shown.limits, table)  # type: ignore[arg-type]


def _channel_of(data: Any, meta: dict[str, Any]) -> _Channel:
    """Describe a layer that is one channel. Colours that napari gave it in a split do not count."""
    low, high = map(float, meta.get("contrast_limits") or (0, 1))
    shown = _Channel(str(_notes(meta).get("source", meta["name"])), _colour(meta), (low, high))
    if (origin := _origin(data, meta)) is None or origin.channel is None:
        return shown
    stored = _in_file(origin, origin.channel, shown)
    if origin.split_colormap == ensure_colormap(meta.get("colormap", "gray")).name:
        return stored
    name = stored.name if origin.split_colormap else shown.name
    return shown._replace(name=name, table=stored.table if stored.colour == shown.colour else None)


def _channels(layers: Sequence[LayerData], axes: str, shape: Sequence[int]) -> list[_Channel]:
    if "C" not in axes:
        return [_channel_of(data, meta) for data, meta, _ in layers]
    (data, meta, _), count = layers[0], shape[axes.index("C")]
    limits = _channel_of(data, meta).limits
    if meta.get("rgb"):
        names, colours = ("red", "green", "blue", "alpha"), 255 * np.eye(4, 3, dtype=int)
        return [_Channel(names[k], (*colours[k].tolist(),), limits) for k in range(count)]
    unnamed = (_Channel(f"channel {k}", None, limits) for k in range(count))
    return [_in_file(_origin(data, meta), k, shown) for k, shown in enumerate(unnamed)]


def _as_image(layers: Sequence[LayerData], order: str, name: str) -> Image:
    """Return the layers as one image, with its axes in that `order`."""
    arrays = [_levels(data, meta)[0] for data, meta, _ in layers]
    layer_axes, calibration, _ = _described(*layers[0][:2])
    _check_alike(layers, layer_axes)
    if "S" not in order:
        layer_axes = layer_axes.replace("S", "C")
    channels = _channels(layers, layer_axes, arrays[0].shape)
    sizes = dict(zip(layer_axes, arrays[0].shape, strict=True)) | {"C": len(channels)}
    names, colours, limits, tables = zip(*channels, strict=True)
    axes = "".join(axis for axis in order if axis in sizes)
    shape, pages = tuple(sizes[axis] for axis in axes), axes[axes.index("Y") :]
    dtype = np.result_type(*(array.dtype for array in arrays)).newbyteorder("=")
    if dtype.kind == "b" or dtype == np.float16:  # which these formats lack
        dtype = np.dtype(np.uint8 if dtype.kind == "b" else np.float32)

    def load(region: Region) -> Array:
        at = {axis: part.start for axis, part in zip(axes, region, strict=True)}
        array = arrays[0 if "C" in layer_axes else at["C"]]
        plane = np.asarray(
            array[tuple(slice(None) if a in pages else at[a] for a in layer_axes)], dtype
        )
        stored = [axis for axis in layer_axes if axis in pages]
        return np.ascontiguousarray(plane.transpose([stored.index(axis) for axis in pages]))

    smaller = [
        dict(zip(layer_axes, level.shape, strict=True)) for level in _levels(*layers[0][:2])[1:]
    ]
    levels = tuple({(level["Y"], level["X"]): 0 for level in smaller if level["X"] < sizes["X"]})
    tables = tables if all(table is not None for table in tables) else ()
    calibration = replace(calibration, name=name, colours=colours, limits=limits, tables=tables)
    return Image(
        shape,
        dtype,
        axes,
        load,
        by_page(shape, len(pages)),
        len(pages),
        names,
        False,
        calibration,
        levels,
    )


def _losses(layers: Sequence[LayerData]) -> list[str]:
    """Say what of the layers' placement no file can hold."""

    def is_turned(meta: dict[str, Any]) -> bool:
        matrices = (np.asarray(meta.get(name, [[1]]), float) for name in ("rotate", "affine"))
        is_plain = all(np.allclose(matrix, np.eye(len(matrix))) for matrix in matrices)
        return not is_plain or bool(np.any(meta.get("shear", 0))) or min(meta.get("scale", [1])) < 0

    moved = [meta.get("translate", 0) for _, meta, _ in layers]
    if any(is_turned(meta) for _, meta, _ in layers) or np.ptp(moved, axis=0).any():
        return ["Rotation, shear, flips and shifts between the layers are not saved."]
    return []


def _lost_looks(layers: Sequence[LayerData], target: Target) -> list[str]:
    """Say what of an ImageJ composite only an ImageJ TIFF can hold."""
    origin = _origin(*layers[0][:2])
    if origin is None or target is TARGETS["ImageJ TIFF"]:
        return []
    calibration, lost = origin.stack.image.calibration, []
    ramps = (np.outer(table[:, -1], np.linspace(0, 1, 256)) for table in calibration.tables)
    if any(
        np.abs(table - ramp).max() > 2
        for table, ramp in zip(calibration.tables, ramps, strict=True)
    ):
        lost.append("lookup tables, except for their last colours")
    if calibration.tables and calibration.limits and target is TARGETS["OME-TIFF"]:
        lost.append("display ranges, except when Unsalt opens it")
    return (
        [f"This format loses the {' and the '.join(lost)}. An ImageJ TIFF keeps them."]
        if lost
        else []
    )


def _lost_scale(image: Image, target: Target) -> list[str]:
    is_lost = target is TARGETS["PNG"] and any(unit for _, unit in image.calibration.steps.values())
    return ["A PNG does not hold the pixel size. An OME-TIFF does."] if is_lost else []


def formats_for(layers: Sequence[LayerData]) -> list[str]:
    """Return the names of the formats that can hold these layers, with the likeliest first."""
    (data, meta, _), names = layers[0], [name for name in TARGETS if name != "PNG"]
    pixels = _levels(data, meta)[0]
    is_picture = len(layers) == 1 and len(pixels.shape) == 2 + bool(meta.get("rgb"))
    if not (is_picture and np.dtype(pixels.dtype).char in "BH"):
        return names
    source = format_named(Path(_notes(meta).get("source_path", "")))
    is_photograph = source in (FORMATS["PNG"], FORMATS["JPEG"])
    return ["PNG", *names] if is_photograph else [*names, "PNG"]


def save_job(path: str | os.PathLike[str], layers: Sequence[LayerData]) -> Job:
    """Return a job, not yet started, that saves `layers` and gives any warnings."""
    target, notes = target_for(path := Path(path)), [_notes(meta) for _, meta, _ in layers]
    if not layers or any(kind != "image" for _, _, kind in layers):
        raise InputError("Unsalt saves only image layers. Select some, and no others.")
    raw_files = [Path(each["source_path"]) for each in notes if each.get("source_path")]
    if Protected(raw_files).covers(path):
        raise InputError(f"{path} holds the raw image. Save under another name.")
    channels = [
        {key: layer_notes[key] for key in _RECORDED if key in layer_notes} for layer_notes in notes
    ]
    record = {"format": RECORD_FORMAT, "version": VERSION, "channels": channels}

    def work(report: Report) -> list[str]:
        image = _as_image(layers, target.axes, path.name.partition(".")[0])
        for channel, limits in zip(channels, image.calibration.limits, strict=False):
            channel["contrast_limits"] = limits  # for which OME-TIFF has no field
        export(path, image, record, report)
        losses = _described(*layers[0][:2]).losses + _lost_scale(image, target)
        return losses + _lost_looks(layers, target) + _losses(layers)

    return Job(work, lambda sentences: sentences)


def write_layers(path: str, layers: list[LayerData]) -> list[str]:
    """The npe2 writer. napari waits for it, so it keeps the viewer alive, and can be cancelled."""
    job = save_job(path, [unwrapped(layer) for layer in layers])
    if application():
        from .widgets._panel import progress_dialog

        progress_dialog(job, f"Saving {Path(path).name}")
    try:
        messages = job.start(block=True).result()
    except CancelledError:
        return []
    except InputError:
        # For one image, napari ranks this writer and its own alike, and may take either.
        is_plain = len(layers) == 1 and layers[0][2] == "image" and not _notes(layers[0][1])
        if not (is_plain and target_for(Path(path)) is TARGETS["ImageJ TIFF"]):
            raise
        return [written] if (written := napari_write_image(path, *layers[0][:2])) else []
    for sentence in messages:
        warnings.warn(sentence, stacklevel=2)
    return [path]
