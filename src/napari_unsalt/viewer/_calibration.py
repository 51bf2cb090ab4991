"""Working out a layer's axes and pixel size, for saving."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pint

from .._base.errors import InputError
from .._base.layout import axis_letter
from ..io._batch.dataset.origin import Origin
from ..io._formats.image import Calibration
from ..io._formats.units import SECONDS, symbol


class Described(NamedTuple):
    """A layer, as a file would describe it."""

    axes: str  # a letter for each axis of its data
    calibration: Calibration
    losses: list[str]  # what a file cannot hold of it, in sentences


def _symbol(unit: Any) -> str:
    return symbol(str(pint.get_application_registry().Unit(unit or "pixel")))


def _completed(letters: list[str], shape: tuple[int, ...]) -> str:
    """Name the axes that are still blank: the last as Y and X, then Z, T and C."""
    letters = [letter if letters.count(letter) == 1 else "" for letter in letters]
    blank = [axis for axis, letter in enumerate(letters) if not letter]
    free = [letter for letter in "XYZTC" if letter not in letters][: len(blank)]
    if len(free) < len(blank) or not {*"YX"} <= {*letters, *free}:
        raise InputError(
            f"A file holds Y, X and at most T, Z and C, and the layer has shape {shape}. Set its "
            "axis_labels, save a part of it, or clean its file with Clean a folder."
        )
    for axis, letter in zip(blank, sorted(free, key="TCZYX".index), strict=True):
        letters[axis] = letter
    return "".join(letters)


def describe(
    shape: tuple[int, ...], meta: dict[str, Any], linked: Any, origin: Origin | None
) -> Described:
    """Describe a layer by its labels and units, or by its file where napari has dropped those.

    `linked` is the axis that a run took for channels, if any.
    """
    ndim = len(shape) - bool(meta.get("rgb"))
    units = list(map(_symbol, meta.get("units") or [""] * ndim))
    letters = [axis_letter(str(label)) for label in meta.get("axis_labels") or [""] * ndim]
    scale, shift = (
        np.broadcast_to(meta.get(k, v), ndim) for k, v in (("scale", 1), ("translate", 0))
    )
    in_file = origin.letters if origin else "Q" * ndim
    for number in (number for number, letter in enumerate(letters) if not letter):
        if in_file[number] in "TZCYX":
            letters[number] = in_file[number]
        elif units[number] in SECONDS:
            letters[number] = "T"
        elif number == linked:
            letters[number] = "C"
    axes = _completed(letters, shape)
    stored_calibration = origin.stack.image.calibration if origin else Calibration()
    steps, losses = {a: step for a, step in stored_calibration.steps.items() if a not in axes}, []
    for axis, stored, size, unit in zip(axes, in_file, np.abs(scale), units, strict=False):
        file_step = stored_calibration.steps.get(axis) if stored in (axis, "Q") else None
        # Split Stack keeps a scale, and drops its unit.
        if file_step and not unit and (size == 1 or np.isclose(size, file_step[0])):
            steps[axis] = file_step
        elif axis != "C" and (unit or size != 1):
            steps[axis] = float(size), unit or ("s" if axis == "T" else "")
        if stored == "P":
            losses.append(f"Its positions are saved along {axis}, as the format has no such axis.")
    places = dict(zip(axes, map(float, shift), strict=True))
    has_own_times = "T" not in steps and "T" in axes and in_file[axes.index("T")] == "T"
    times = stored_calibration.times if has_own_times else ()
    calibration = replace(stored_calibration, steps=steps, origin=places, ome={}, times=times)
    losses += [
        f"The step along {axis}, {size:g} {unit}, is not saved: no format has that unit there."
        for axis, (size, unit) in steps.items()
        if axis in axes and axis not in calibration.steps
    ]
    has_unit = bool(calibration.steps.get("X", (1, ""))[1])
    if not has_unit and origin is None and " layer " in meta["name"]:
        losses.append(
            "No pixel size is saved, as Split Stack has dropped the layer's file. Use Open in "
            "Unsalt, which splits the channels too."
        )
    return Described(axes + "S" if ndim < len(shape) else axes, calibration, losses)
