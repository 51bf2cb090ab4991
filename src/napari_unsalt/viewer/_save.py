"""Saving layers as the channels of one calibrated file: the Save button, and the npe2 writer."""

import os
import warnings
from collections.abc import Sequence
from concurrent.futures import CancelledError
from pathlib import Path
from typing import Any

import numpy as np
from napari.utils.colormaps import ensure_colormap

from ..core._errors import InputError
from ..core._types import Array
from ..io._batch.plan import Protected
from ..io._export import export, target_for
from ..io._formats.image import Calibration, Colour, Image, Region, by_page
from ._access import unwrapped
from ._calibration import axes_and_calibration
from ._job import Job, Report, application
from ._layers import KEY

LayerData = tuple[Any, dict[str, Any], str]
FORMAT, VERSION = "napari-unsalt layers", 1
_RECORDED = "source", "source_path", "version", "settings", "review", "needs", "summary", "methods"


def _notes(meta: dict[str, Any]) -> dict[str, Any]:
    notes = (meta.get("metadata") or {}).get(KEY)
    return notes if isinstance(notes, dict) else {}


def _chosen(layers: Sequence[LayerData]) -> tuple[list[LayerData], list[str]]:
    """Return the denoised layers, or else the images; and the names of the others."""
    images = [layer for layer in layers if layer[2] == "image"]
    chosen = [layer for layer in images if _notes(layer[1]).get("role") == "denoised"] or images
    if not chosen:
        raise InputError("There is no image layer to save. Press Run, or select some.")
    return chosen, [own[1]["name"] for own in layers if not any(own is c for c in chosen)]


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
    for own, meta, _ in layers:
        is_alike = _levels(own, meta)[0].shape == _levels(data, first)[0].shape
        if not (is_alike and np.allclose(meta.get("scale", 1), first.get("scale", 1))):
            raise InputError(
                f"{meta['name']} and {names[0]} differ in shape or scale, so they are not channels "
                "of one image. Select one image's layers, and save each image by itself."
            )


def _as_image(layers: Sequence[LayerData], order: str, name: str) -> Image:
    """Return the layers as one image, with its axes in that `order`."""
    arrays, first = [_levels(data, meta)[0] for data, meta, _ in layers], layers[0][1]
    own, known, names = axes_and_calibration(tuple(arrays[0].shape), first, _notes(first))
    _check_alike(layers, own)
    sizes = dict(zip(own, arrays[0].shape, strict=True))
    colours: tuple[Colour | None, ...] = tuple(_colour(meta) for _, meta, _ in layers)
    limits = tuple((*map(float, meta.get("contrast_limits") or (0, 1)),) for _, meta, _ in layers)
    if "S" in own and "S" not in order:
        own, sizes = own.replace("S", "C"), {**sizes, "C": sizes["S"]}
        names, colours = (
            ("red", "green", "blue", "alpha"),
            (*map(tuple, 255 * np.eye(4, 3, dtype=int)),),
        )
    elif "C" in own:
        colours = known.colours
    else:
        names = tuple(str(_notes(meta).get("source", meta["name"])) for _, meta, _ in layers)
        sizes["C"] = len(layers)
    count = sizes["C"]
    names = (*names, *(f"channel {k}" for k in range(len(names), count)))[:count]
    colours, limits = (*colours, *[None] * count)[:count], (limits * count)[:count]
    axes = "".join(axis for axis in order if axis in sizes)
    shape, pages = tuple(sizes[axis] for axis in axes), axes[axes.index("Y") :]
    dtype = np.result_type(*(array.dtype for array in arrays)).newbyteorder("=")
    if dtype.kind == "b" or dtype == np.float16:  # which these formats lack
        dtype = np.dtype(np.uint8 if dtype.kind == "b" else np.float32)

    def load(region: Region) -> Array:
        at = {axis: part.start for axis, part in zip(axes, region, strict=True)}
        array = arrays[0 if "C" in own else at["C"]]
        plane = np.asarray(array[tuple(slice(None) if a in pages else at[a] for a in own)], dtype)
        stored = [axis for axis in own if axis in pages]
        return np.ascontiguousarray(plane.transpose([stored.index(axis) for axis in pages]))

    smaller = [dict(zip(own, level.shape, strict=True)) for level in _levels(*layers[0][:2])[1:]]
    levels = tuple({(level["Y"], level["X"]): 0 for level in smaller if level["X"] < sizes["X"]})
    known = Calibration(name, known.steps, known.origin, colours, limits)
    return Image(
        shape,
        dtype,
        axes,
        load,
        by_page(shape, len(pages)),
        len(pages),
        names,
        False,
        known,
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


def save_job(path: str | os.PathLike[str], layers: Sequence[LayerData]) -> Job:
    """Return a job, not yet started, that saves `layers` and gives any warnings."""
    target, (chosen, others) = target_for(path := Path(path)), _chosen(layers)
    notes = [_notes(meta) for _, meta, _ in chosen]
    if Protected([Path(own["source_path"]) for own in notes if own.get("source_path")]).covers(
        path
    ):
        raise InputError(f"{path} holds the raw image. Save under another name.")
    channels = [{key: own[key] for key in _RECORDED if key in own} for own in notes]
    record = {"format": FORMAT, "version": VERSION, "channels": channels}
    told = [f"Only the cleaned images are saved, and not {', '.join(others)}."] * bool(others)

    def work(report: Report) -> list[str]:
        export(path, _as_image(chosen, target.axes, path.name.partition(".")[0]), record, report)
        return told + _losses(chosen)

    return Job(work, lambda sentences: sentences)


def write_layers(path: str, layers: list[LayerData]) -> list[str]:
    """The npe2 writer. napari waits for it, so it keeps the viewer alive, and can be cancelled."""
    job = save_job(path, [unwrapped(layer) for layer in layers])
    if application():
        from .widgets._panel import progress_dialog

        progress_dialog(job, f"Saving {Path(path).name}")
    try:
        told = job.start(block=True).result()
    except CancelledError:
        return []
    for sentence in told:
        warnings.warn(sentence, stacklevel=2)
    return [path]
