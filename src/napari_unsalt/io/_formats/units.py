"""Units of length and time, by the symbols that OME-XML allows."""

import math
import statistics
import unicodedata
from collections.abc import Mapping
from typing import TypeAlias

Steps: TypeAlias = Mapping[str, tuple[float, str]]  # by axis: the size of a pixel, and its unit

MICROMETRES = {"fm": 1e-9, "pm": 1e-6, "Å": 1e-4, "nm": 1e-3, "µm": 1.0, "mm": 1e3, "cm": 1e4}
MICROMETRES |= {"dm": 1e5, "m": 1e6, "km": 1e9, "in": 25_400.0}
SECONDS = {"fs": 1e-15, "ps": 1e-12, "ns": 1e-9, "µs": 1e-6, "ms": 1e-3, "s": 1.0}
SECONDS |= {"min": 60.0, "h": 3600.0, "d": 86_400.0}

_PREFIXES = {"f": "femto", "p": "pico", "n": "nano", "µ": "micro", "m": "milli", "c": "centi"}
_PREFIXES |= {"d": "deci", "k": "kilo", "": ""}
# In full, as OME-Zarr spells them.
NAMES = {"Å": "angstrom", "in": "inch", "min": "minute", "h": "hour", "d": "day"}
NAMES |= {
    symbol: _PREFIXES[symbol[:-1]] + ("meter" if symbol in MICROMETRES else "second")
    for symbol in (*MICROMETRES, *SECONDS)
    if symbol not in NAMES
}
_SPELLINGS = {name: symbol for symbol, name in NAMES.items()}
_SPELLINGS |= {name.replace("meter", "metre"): symbol for symbol, name in NAMES.items()}
_SPELLINGS |= {"micron": "µm", "um": "µm", "\\u00b5m": "µm", "\\u00c5": "Å", "ångström": "Å"}
_SPELLINGS |= {"us": "µs", "sec": "s", "msec": "ms", "hr": "h", "inches": "in", "pixel": ""}
_EVENNESS = 0.05  # by which the intervals of a time series may differ from their median


def symbol(unit: str) -> str:
    """Return the symbol of a unit as a file spells it: "" for pixels, and itself if unknown."""
    unit = unicodedata.normalize("NFC", unit).strip().replace("\N{GREEK SMALL LETTER MU}", "µ")
    spellings = unit.lower(), unit.lower().removesuffix("s")
    return next((_SPELLINGS[word] for word in spellings if word in _SPELLINGS), unit)


def valid_steps(steps: Steps) -> dict[str, tuple[float, str]]:
    """Keep the steps that are positive, and are times along T or lengths along X, Y and Z.

    A step in space may have no unit.
    """
    allowed = {"T": {*SECONDS}} | {axis: {*MICROMETRES, ""} for axis in "XYZ"}
    return {
        axis: (float(size), symbol(unit))
        for axis, (size, unit) in steps.items()
        if 0 < size < math.inf and symbol(unit) in allowed.get(axis, ())
    }


def time_step(intervals: list[float]) -> Steps:
    """Return the step along T of `intervals` in seconds, or none if they are uneven."""
    if not intervals:
        return {}
    median = statistics.median_high(intervals)
    if any(abs(interval - median) > _EVENNESS * median for interval in intervals):
        return {}
    return {"T": (sum(intervals) / len(intervals), "s")}
