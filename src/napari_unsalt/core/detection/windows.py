"""Small neighbourhoods of every pixel, as shifted views of a padded plane."""

import numpy as np

from .._types import Array

RING = [(dy, dx) for dy in (-1, 0, 1) for dx in (-1, 0, 1) if dy or dx]


def shifted(padded: Array, margin: int, dy: int, dx: int) -> Array:
    """Return, for each pixel within the margin, the one `dy` below and `dx` to its right."""
    height, width = padded.shape
    return padded[margin + dy : height - margin + dy, margin + dx : width - margin + dx]


def box_sum(plane: Array, radius: int) -> Array:
    """Sum over squares of side ``2 radius + 1`` in the plane's own dtype; zero outside."""
    for axis in (0, 1):
        source, plane = plane.swapaxes(0, axis), plane.copy()
        total = plane.swapaxes(0, axis)
        for step in range(1, radius + 1):
            total[step:] += source[:-step]
            total[:-step] += source[step:]
    return plane


def ring_max(plane: Array) -> Array:
    """Return the greatest of each pixel's eight neighbours, mirrored at the border."""
    padded = np.pad(plane, 1, "reflect")
    sides = np.maximum(padded[:, :-2], padded[:, 2:])
    rows = np.maximum(sides, padded[:, 1:-1])
    result: Array = np.maximum(np.maximum(rows[:-2], rows[2:]), sides[1:-1])
    return result
