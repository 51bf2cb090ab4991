"""Adding up how far each pixel departs from its usual contrast, frame by frame."""

from typing import Any

import numpy as np

from ..._base.types import Array, Floats
from ..compiled.jit import inlined, kernel

_F, _U = np.float32, np.uint64
# These values were tuned on the benchmark images.
_BLOCK = 16  # the side of the squares in which the noise is measured
_MAX_SIGMAS = 6  # a larger departure counts for no more
_JUMP_SIGMAS = 4  # from which one counts as a jump
_ROUGHNESS_WEIGHT = 4  # lets a spot that passes over a pixel count for little


def add_frame(change: Floats, min_sigma: float, totals: Array) -> None:
    """Add a frame, given its difference from the average, which is finite.

    `totals` is (4, H, W), in float32: the sum of the squared departures in sigmas, the largest of
    those, and the numbers of jumps up and down.
    """
    scratch = np.empty((4, _BLOCK, change.shape[1]), _F)
    _add_frame(np.pad(change, 1, "reflect"), _F(min_sigma), scratch, totals)


@inlined
def _middle(a: Any, b: Any, c: Any, d: Any) -> Any:
    return (max(min(a, b), min(c, d)) + min(max(a, b), max(c, d))) * _F(0.5)


@kernel
def _add_frame(x: Floats, min_sigma: Any, scratch: Floats, totals: Array) -> None:
    _, height, width = totals.shape
    contrasts, roughness, sums, sigmas = scratch[0], scratch[1], scratch[2, 0], scratch[3, 0]
    for top in range(0, height, _BLOCK):
        rows = min(_BLOCK, height)
        first = min(top, height - rows)  # the last block overlaps the one before
        for i in range(rows):
            above, here, below = x[first + i], x[first + i + 1], x[first + i + 2]
            for j in range(width):
                left, middle, right = _U(j), _U(j + 1), _U(j + 2)
                sides = _middle(above[middle], here[left], here[right], below[middle])
                corners = _middle(above[left], above[right], below[left], below[right])
                contrasts[i, j], roughness[i, j] = here[middle] - sides, abs(sides - corners)
        # The mean size of the contrasts; then again, without what exceeds three times the first.
        for j in range(width):
            sigmas[j] = np.inf
        for _ in range(3):
            for j in range(width):
                sums[j] = 0
            for i in range(rows):
                for j in range(width):
                    sums[j] += min(abs(contrasts[i, j]), _F(3) * sigmas[j])
            for start in range(0, width, _BLOCK):
                cols, total = min(_BLOCK, width), _F(0)
                for j in range(cols):
                    total += sums[_U(min(start, width - cols) + j)]
                for j in range(start, min(start + _BLOCK, width)):
                    sigmas[_U(j)] = max(_F(1.25) * total / _F(rows * cols), min_sigma)
        for i in range(top - first, rows):
            squares, largest = totals[0, first + i], totals[1, first + i]
            ups, downs = totals[2, first + i], totals[3, first + i]
            for j in range(width):
                rough = _F(_ROUGHNESS_WEIGHT) * max(roughness[i, j] - _F(1.2) * sigmas[j], _F(0))
                square = contrasts[i, j] * contrasts[i, j] / (sigmas[j] * sigmas[j] + rough * rough)
                square = min(square, _F(_MAX_SIGMAS**2))
                squares[j] += square
                largest[j] = max(largest[j], square)
                is_jump = square > _F(_JUMP_SIGMAS**2)
                ups[j] += _F(is_jump & (contrasts[i, j] > 0))
                downs[j] += _F(is_jump & (contrasts[i, j] < 0))
