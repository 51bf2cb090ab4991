"""The blur from which `averages.py` builds its averages."""

import numpy as np

from ..._base.types import Floats
from ..compiled.jit import kernel


@kernel
def spread(planes: Floats, step: int) -> None:
    """Blur `planes` in place by [1, 2, 1] / 4 with taps `step` apart, and zeros outside."""
    count, height, width = planes.shape
    wide = np.zeros(width + 2 * step, np.float32)
    # The rows that are still to be read after they have been overwritten.
    kept = np.empty((step, width), np.float32)
    nothing = np.zeros(width, np.float32)
    middle, right = wide[step:], wide[2 * step :]
    for k in range(count):
        for i in range(height):
            row, slot = planes[k, i], kept[i % step]
            above = slot if i >= step else nothing
            below = planes[k, i + step] if i + step < height else nothing
            for j in range(width):
                middle[j] = above[j] + row[j] + row[j] + below[j]
            for j in range(width):
                slot[j] = row[j]
            for j in range(width):
                row[j] = (wide[j] + middle[j] + middle[j] + right[j]) * np.float32(1 / 16)
