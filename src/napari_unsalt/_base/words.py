"""Numbers in messages."""

import numpy as np


def plural(noun: str, count: int) -> str:
    """Return a regular noun in the form that goes with `count`."""
    return noun if count == 1 else f"{noun}s"


def counted(count: int, noun: str) -> str:
    """Return a number with its regular noun, such as "1 plane" or "2,048 planes"."""
    return f"{count:,} {plural(noun, count)}"


def two_digits(value: float) -> str:
    """Return a number with two significant digits, and no exponent."""
    return np.format_float_positional(value + 0.0, 2, fractional=False, trim="-")  # never "-0"


def percent(part: float, whole: float = 1) -> str:
    """Return a share as a percentage, such as "0.16 %". An unknown one is a dash."""
    return "-" if np.isnan(part) else f"{two_digits(100 * part / whole)} %"
