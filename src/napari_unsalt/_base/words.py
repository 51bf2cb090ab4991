"""Numbers in messages."""

import numpy as np


def plural(noun: str, count: int) -> str:
    """Return a regular noun in the form that goes with `count`."""
    return noun if count == 1 else f"{noun}s"


def percent(part: float, whole: float) -> str:
    """Return a percentage with two significant digits, and no exponent or sign."""
    return np.format_float_positional(100 * part / whole, 2, fractional=False, trim="-")


def counted(count: int, noun: str) -> str:
    """Return a number with its regular noun, such as "1 plane" or "2,048 planes"."""
    return f"{count:,} {plural(noun, count)}"
