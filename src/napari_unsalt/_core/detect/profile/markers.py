"""Areas filled with a no-data marker: gaps between detector modules, padding, masked regions."""

import numpy as np
import scipy

from ...._base.types import Array, Mask
from ...windows import box_sum, opening
from ..drawn.planes import Flatness

# Unless a comment derives them, these values were tuned on the benchmark images.
MIN_AREA = 60  # pixels; the area of the `_SHAPES`
_SHAPES = (4, 15), (15, 4)  # anything thinner is a bad line, and anything shorter is a bad block
_LINES = (1, 15), (15, 1)
_EDGE_WIDTH = 3  # pixels by which an area is grown, and over which its edge is examined
_MAX_DATA_BEYOND = 0.01  # the share of the data that may lie at or beyond a marker
_MIN_EDGE_RATIO = 0.71  # the data's distance from the marker at the edge, over that further out


def has_value(values: Array, marker: float) -> Mask:
    """Mark the pixels that equal `marker`."""
    # In the values' own dtype if that holds it, which spares a conversion of every pixel.
    with np.errstate(invalid="ignore", over="ignore"):
        cast = np.float64(marker).astype(values.dtype)
    same: Mask = values == (cast if float(cast) == marker else np.float64(marker))
    return same


def marker_areas(values: Array, marker: float, thin: bool = False) -> Mask:
    """Mark the areas of one value, and not its lone pixels.

    `values` is (H, W), of any real dtype. With `thin`, lines count too, as they do once the value
    is known to be a marker.
    """
    same = has_value(values, marker)
    if (
        np.count_nonzero(same) < MIN_AREA
        or not (areas := opening(same, _LINES if thin else _SHAPES)).any()
    ):
        return np.zeros(values.shape, bool)
    return np.asarray(scipy.ndimage.binary_dilation(areas, np.ones((3, 3)), _EDGE_WIDTH, same))


def _is_beyond_data(data: Array, marker: float) -> bool:
    reached = min(np.count_nonzero(data <= marker), np.count_nonzero(data >= marker))
    return bool(reached <= _MAX_DATA_BEYOND * len(data))


def _is_abrupt(values: Array, areas: Mask, rest: Mask, marker: float) -> bool:
    """Tell whether the data jump to the marker. They approach black and saturation gradually."""
    rings = np.diff([box_sum(areas.view(np.uint8), r) > 0 for r in range(_EDGE_WIDTH + 1)], axis=0)
    near, far = (values[rings[k] & rest].astype(float) / 2 - marker / 2 for k in (0, -1))
    return bool(
        len(near) and len(far) and np.median(abs(near)) > _MIN_EDGE_RATIO * np.median(abs(far))
    )


def _has_holes(areas: Mask, rest: Mask) -> bool:
    """Tell whether isolated pixels lie inside, as photons or defects do on a dark background."""
    return bool((rest & (box_sum(areas.view(np.uint8), 1) == 8)).any())


def _solid(values: Array) -> Mask:
    """Mark the pixels, less the first row and column, that lie in a constant 4 x 4."""
    flat = (values[1:, 1:] == values[1:, :-1]) & (values[1:, 1:] == values[:-1, 1:])
    return opening(flat, [(3, 3)])


def is_marker(values: Array, usable: Mask, marker: float) -> bool:
    """Tell whether a value fills areas in which a plane holds no data.

    `values` is (H, W), of any real dtype. Only the `usable` pixels are judged.
    """
    if not (areas := marker_areas(values, marker)).any():
        return False
    rest = usable & ~areas
    return (
        _is_beyond_data(values[rest], marker)
        and not _has_holes(areas, rest)
        and not Flatness.of(np.where(rest, values, np.nan), marker).is_flat  # as a drawing is
        and _is_abrupt(values, areas, rest, marker)
    )


def fit_markers(values: Array, usable: Mask) -> list[float]:
    """Return the values that fill areas in which a plane holds no data.

    `values` is (H, W), of any real dtype. Only the `usable` pixels are judged.
    """
    solid = (_solid(values) & usable[1:, 1:])[::2, ::2]
    levels, counts = np.unique(values[1::2, 1::2][solid], return_counts=True)
    commonest = map(float, levels[np.argsort(-counts, kind="stable")[:2]])
    return [marker for marker in commonest if is_marker(values, usable, marker)]
