"""Rotating and flipping each candidate's surroundings to one standard orientation.

The network then gives the same result on a flipped or transposed image, and has an eighth as much
to learn.
"""

import numpy as np

from ...._base.types import Array, Floats
from .candidates import MAPS
from .candidates_kernel import reorder
from .network import EXTENT


def _orders(sides: tuple[int, ...]) -> Array:
    """Return the order of the columns of some square maps in each of the eight orientations.

    An orientation is a number whose bits say: flip the rows, flip the columns, then transpose.
    """
    orders: list[list[int]] = [[] for _ in range(8)]
    for turn, order in enumerate(orders):
        for side in sides:
            square = len(order) + np.arange(side * side).reshape(side, side)
            square = square[:: -1 if turn & 1 else 1, :: -1 if turn & 2 else 1]
            order += (square.T if turn & 4 else square).ravel().tolist()
    return np.array(orders)


_MAP_ORDERS, EXTENT_ORDERS = _orders(MAPS), _orders((EXTENT,))
_EXTENTS_BACK = np.argsort(EXTENT_ORDERS, axis=1)
_NEAR_MAP = slice(MAPS[0] ** 2, MAPS[0] ** 2 + MAPS[1] ** 2)
_STEPS = np.indices((MAPS[1], MAPS[1])).reshape(2, -1) - MAPS[1] // 2
_MOMENT_WEIGHTS = (_STEPS / np.maximum(np.hypot(*_STEPS), 1) ** 3.3).astype(np.float32)


def turn_maps(features: Floats) -> Array:
    """Orient each row's maps so that their centre of mass lies below, and less to the right.

    Returns the orientation that was applied to each row. `features` is (N, at least
    candidates.MAP_COLUMNS), and is changed in place.
    """
    down, right = np.einsum("nk,ak->an", features[:, _NEAR_MAP], _MOMENT_WEIGHTS)
    turns: Array = (down < 0) + 2 * (right < 0) + 4 * (np.abs(right) > np.abs(down))
    reorder(features, _MAP_ORDERS, turns)
    return turns


def turned_back(extents: Floats, turns: Array) -> Floats:
    """Return the network's `extents` in the orientation of the image.

    They are (N, EXTENT**2), and the `turns` are from `turn_maps`.
    """
    extents = np.array(extents, order="C")
    reorder(extents, _EXTENTS_BACK, turns)
    return extents
