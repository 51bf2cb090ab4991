"""The size of a TIFF's pixels, from wherever the program that wrote it keeps that."""

import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from ..._base.instrument import Instrument
from .image import Calibration, Colour, day_of, saved_record
from .units import MICROMETRES, Steps, symbol, time_step

_RESOLUTION_UNITS = {2: "in", 3: "cm"}
_SCREENS_AND_PRINTERS = 50, 1300  # the dots per inch that programs write, whatever the image shows
_SCANNERS = 1600, 2400, 3200, 4800, 6400, 9600  # likewise
_THINNEST_SLICE = 1e-12  # metres; an LSM of one slice has a token depth far below this


def _square(size: float, unit: str) -> Steps:
    return dict.fromkeys("XY", (size, unit))


def _resolution(key: Any, unit: str) -> dict[str, tuple[float, str]]:
    """Return the sizes that the standard tags give."""
    fractions = zip("XY", map(key.tags.valueof, ("XResolution", "YResolution")), strict=True)
    return {a: (r[1] / r[0], unit) for a, r in fractions if isinstance(r, tuple) and all(r)}


def _dots_per_inch(steps: Steps) -> float:
    size, unit = steps["X"]
    return MICROMETRES["in"] / (size * MICROMETRES[unit])


def _plain(tiff: Any, key: Any) -> Steps:
    """Trust the standard tags only beyond the resolutions of screens, printers and scanners."""
    steps = _resolution(key, _RESOLUTION_UNITS[key.tags.valueof("ResolutionUnit")])
    dots = _dots_per_inch(steps)
    is_default = dots < _SCREENS_AND_PRINTERS[1] or np.isclose(dots, _SCANNERS, rtol=1e-3).any()
    if is_default and key.software != "napari-unsalt":
        return {}
    return {axis: (size * MICROMETRES[unit], "µm") for axis, (size, unit) in steps.items()}


def _imagej(tiff: Any, key: Any) -> Steps:
    notes = tiff.imagej_metadata
    if "unit" in notes:
        steps = _resolution(key, unit := symbol(str(notes["unit"])))
    else:
        steps, unit = dict(_read(_plain, tiff, key)), ""
    low, high = _SCREENS_AND_PRINTERS
    if unit == "in" and "X" in steps and low < _dots_per_inch(steps) < high:
        steps, unit = {}, ""  # ImageJ has taken over a picture's dots per inch
    if "Y" in steps and "yunit" in notes:
        steps["Y"] = steps["Y"][0], str(notes["yunit"])
    if "spacing" in notes:
        steps["Z"] = abs(notes["spacing"]), str(notes.get("zunit", unit))
    if "finterval" in notes:
        steps["T"] = notes["finterval"], str(notes.get("tunit", "s"))
    return steps


def _lsm(tiff: Any, key: Any) -> Steps:
    notes = tiff.lsm_metadata
    sizes = {axis: notes[f"VoxelSize{axis}"] for axis in "XYZ"}
    steps = {axis: (1e6 * size, "µm") for axis, size in sizes.items() if size > _THINNEST_SLICE}
    measured = time_step(np.diff(notes.get("TimeStamps", [])).tolist())
    return {**steps, "T": (notes["TimeIntervall"], "s"), **measured}


def _stk(tiff: Any, key: Any) -> Steps:
    notes = tiff.stk_metadata
    if not notes["SpatialCalibration"]:
        return {}
    steps = {axis: (notes[f"{axis}Calibration"], notes["CalibrationUnits"]) for axis in "XY"}
    return steps | {"Z": (abs(notes.get("ZDistance", [0])[0]), "µm")}


def _metaseries(tiff: Any, key: Any) -> Steps:
    notes = tiff.metaseries_metadata["PlaneInfo"]
    if not notes["spatial-calibration-state"]:
        return {}
    unit = notes["spatial-calibration-units"]
    return {axis: (notes[f"spatial-calibration-{axis.lower()}"], unit) for axis in "XY"}


def _fei(tiff: Any, key: Any) -> Steps:
    scan = tiff.fei_metadata["Scan"]
    return {"X": (1e6 * scan["PixelWidth"], "µm"), "Y": (1e6 * scan["PixelHeight"], "µm")}


def _zeiss_sem(tiff: Any, key: Any) -> Steps:
    # Its "Pixel Size" holds for an image of 1024 columns, whatever size was saved.
    _, width, unit = tiff.sem_metadata["ap_width"]
    return _square(width / key.imagewidth, unit)


def _olympus_sis(tiff: Any, key: Any) -> Steps:
    notes = key.tags.valueof("OlympusSIS")
    return {axis: (1e9 * notes[f"pixelsize{axis.lower()}"], "nm") for axis in "XY"}


def _aperio(tiff: Any, key: Any) -> Steps:
    return _square(float(re.findall(r"\|MPP = ([^|]+)", key.description)[0]), "µm")


def _digital_micrograph(tiff: Any, key: Any) -> Steps:
    units, sizes = range(65003, 65006), range(65009, 65012)  # its tags, for each of three axes
    x, y, stack = (
        (key.tags.valueof(size, 0), key.tags.valueof(unit, ""))
        for size, unit in zip(sizes, units, strict=True)
    )
    return {"X": x, "Y": y, "Z": stack, "T": stack}  # its unit tells which of the last two holds


Reader = Callable[[Any, Any], Steps]


def _reader(tiff: Any, key: Any) -> Reader:
    """Choose by the maker. Most of those who have a field of their own misuse the standard tags."""
    if tiff.is_imagej:
        return _imagej
    readers = [
        (tiff.is_lsm, _lsm),
        (tiff.is_stk, _stk),
        (tiff.is_metaseries, _metaseries),
        (tiff.is_fei, _fei),
        (tiff.is_sem, _zeiss_sem),
        (key.is_sis, _olympus_sis),
        (key.description.startswith("Aperio"), _aperio),
        (65003 in key.tags and 65009 in key.tags, _digital_micrograph),
    ]
    return next((reader for applies, reader in readers if applies), _plain)


def _read(reader: Reader, tiff: Any, key: Any) -> Steps:
    """Return no size, and not a wrong one, if a field is absent or garbled."""
    with suppress(LookupError, TypeError, ValueError), np.errstate(all="ignore"):
        return {axis: (float(size), str(unit)) for axis, (size, unit) in reader(tiff, key).items()}
    return {}


def _tables(tiff: Any) -> tuple[Any, ...]:
    return tuple(np.reshape((tiff.imagej_metadata or {}).get("LUTs", ()), (-1, 3, 256)))


def _imagej_origin(tiff: Any, steps: Steps) -> dict[str, float]:
    """ImageJ gives the pixel at which a coordinate is 0."""
    zeros = {axis: (tiff.imagej_metadata or {}).get(f"{axis.lower()}origin") for axis in steps}
    return {axis: -at * steps[axis][0] for axis, at in zeros.items() if isinstance(at, int | float)}


def _colours(tiff: Any) -> tuple[Colour, ...]:
    if tiff.is_lsm:
        listed = (tiff.lsm_metadata.get("ChannelColors") or {}).get("Colors", ())
    else:
        listed = [table[:, -1].tolist() for table in _tables(tiff)]
    return tuple((red, green, blue) for red, green, blue, *_ in listed)


def _display_ranges(tiff: Any) -> tuple[tuple[float, float], ...]:
    notes = tiff.imagej_metadata or {}
    ends = notes.get("Ranges") or [notes[end] for end in ("min", "max") if end in notes]
    return tuple(zip(ends[::2], ends[1::2], strict=False))


def read_calibration(tiff: Any, key: Any) -> Calibration:
    """Return what an open file says of the image whose first page is `key`, except for OME-XML."""
    exposure = key.tags.valueof("ExposureTime")
    is_timed = isinstance(exposure, tuple) and all(exposure)
    steps = _read(_reader(tiff, key), tiff, key)
    return Calibration(
        steps=steps,
        colours=_colours(tiff),
        limits=_display_ranges(tiff),
        tables=_tables(tiff),
        origin=_imagej_origin(tiff, steps),
        record=saved_record((tiff.imagej_metadata or {}).get("Info")),
        detector=" ".join(str(key.tags.valueof(tag, "")) for tag in ("Make", "Model")).strip(),
        exposure=exposure[0] / exposure[1] if is_timed else None,
        date=day_of(key.tags.valueof("DateTime")),
        instrument=Instrument(is_point_scanning=tiff.is_lsm),
    )
