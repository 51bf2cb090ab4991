"""What the axes of a layer are, and how long its pixels."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pint

from .._base.layout import axis_letter
from ..core._errors import InputError
from ..io._formats import open_document
from ..io._formats.image import Calibration, Image
from ..io._formats.limits import Limits


def _symbol(unit: Any) -> str:
    symbol = f"{pint.get_application_registry().Unit(unit or ''):~}".replace("\u03bc", "µ")
    return "" if symbol in ("pixel", "px") else symbol


def _in_file(shape: tuple[int, ...], path: str | None) -> Image | None:
    """Return the image that a layer was read from: napari's reader drops what is known of it."""
    with suppress(Exception):
        image = open_document(Path(path or ""), Limits(np.inf, np.inf, True)).images[0]
        if [n for n in image.shape if n > 1] == [n for n in shape if n > 1]:
            return image
    return None


def _completed(letters: list[str], shape: tuple[int, ...]) -> str:
    """Name the axes that are still blank: the last as Y and X, then Z, T and C."""
    letters = [letter if letters.count(letter) == 1 else "" for letter in letters]
    blank = [axis for axis, letter in enumerate(letters) if not letter]
    free = [letter for letter in "XYZTC" if letter not in letters][: len(blank)]
    if len(free) < len(blank) or not {*"YX"} <= {*letters, *free}:
        raise InputError(
            f"A file holds Y, X and at most T, Z and C, and the layer has shape {shape}. Set its "
            "axis_labels, or save a part of it."
        )
    for axis, letter in zip(blank, sorted(free, key="TCZYX".index), strict=True):
        letters[axis] = letter
    return "".join(letters)


def axes_and_calibration(
    shape: tuple[int, ...], meta: dict[str, Any], notes: dict[str, Any]
) -> tuple[str, Calibration, tuple[str, ...]]:
    """Return a letter for each axis of a layer's data, its calibration, and any channels' names."""
    ndim = len(shape) - bool(meta.get("rgb"))
    units = list(map(_symbol, meta.get("units") or [""] * ndim))
    letters = [axis_letter(str(label)) for label in meta.get("axis_labels") or [""] * ndim]
    scale, origin = (
        np.broadcast_to(meta.get(k, v), ndim) for k, v in (("scale", 1), ("translate", 0))
    )
    if original := _in_file(shape, notes.get("source_path")):
        named = iter(a for a, n in zip(original.axes, original.shape, strict=True) if n > 1)
        stored = [next(named).strip("QS") if n > 1 else "" for n in shape]
        letters = [own or other for own, other in zip(letters, stored, strict=False)]
    linked = notes.get("settings", {}).get("channel_axis")
    for axis, unit in enumerate(units):
        is_time = unit in ("min", "h", "d") or unit.endswith("s")
        letters[axis] = letters[axis] or "T" * is_time or "C" * (axis == linked)
    axes = _completed(letters, shape)
    steps = {
        axis: (abs(float(size)), unit or "s" * (axis == "T"))
        for axis, size, unit in zip(axes, scale, units, strict=True)
        if axis != "C" and (unit or size != 1)
    }
    known = Calibration("", steps, dict(zip(axes, map(float, origin), strict=True)))
    if original:
        theirs = original.calibration
        known = replace(known, steps=steps or theirs.steps, colours=theirs.colours)
    return axes + "S" * (ndim < len(shape)), known, original.channel_names if original else ()
