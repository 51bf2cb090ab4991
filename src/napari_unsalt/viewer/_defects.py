"""From repaired pixels to defects: a sensor pixel through all its frames, a track, or a line."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from .._base.findings import Evidence, Kind, is_doubtful
from .._base.types import Array

_DENSE_CATEGORY = 8  # follows the eight that `defect_numbers` gives to other pixels
_DENSE = Kind.SALT_PEPPER, Kind.RANDOM_VALUED, Kind.EXTREME  # these touch each other by chance
_SINGLE_FRAME = Kind.TRACK, Kind.STREAK, Kind.BAND, Kind.DOUBTFUL_BAND, Kind.DOUBTFUL_STREAK
_LINES = Kind.LINE, Kind.SENSOR_LINE, *_SINGLE_FRAME[1:]
_MIN_RECURRENCES = 3  # planes in which a pixel is bad, for it to be a sensor defect
_MIN_RECURRING_SHARE = 0.01  # the same, as a share of the planes
_LARGE_CHANGE = 20  # sigmas of the noise, beyond which a larger change matters no more
_MIN_UNCERTAINTY = 0.05  # of any change, so that large, certain ones are still sorted by size


def _number(*columns: Array) -> Array:
    """Give equal rows of small whole numbers one number, leaving room for a neighbour of each."""
    return np.ravel_multi_index(columns, [int(column.max(initial=0)) + 2 for column in columns])


def defect_numbers(pixels: pd.DataFrame, planes: int) -> Array:
    """Number the defects among the `pixels` of some layers, which have that many `planes`.

    Pixels are one defect if they touch in a plane, or if they lie on a sensor pixel that is bad
    again and again. The column `sensor` tells apart layers whose planes differ in shape.
    """
    names = "sensor", "layer", "picture", "y", "x", "kind"
    sensor, layer, plane, y, x, kinds = (pixels[name].to_numpy() for name in names)
    is_dense = np.isin(kinds, _DENSE)
    # What the camera proves is never joined to anything else, so that it can be kept alone.
    is_proved = pixels["evidence"].to_numpy() == Evidence.CAMERA.value
    is_left = is_doubtful(kinds)
    category = 4 * (is_proved & ~is_left) + 2 * np.isin(kinds, _LINES) + is_left
    may_recur = ~is_dense & ~np.isin(kinds, _SINGLE_FRAME)
    _, sites = np.unique(_number(category, sensor, y, x), return_inverse=True)
    recurrences = np.bincount(sites, may_recur)[sites]
    enough = min(max(_MIN_RECURRENCES, _MIN_RECURRING_SHARE * planes), max(planes / 2, 2))
    on_sensor = may_recur & (recurrences >= enough)
    surface = np.where(on_sensor, sensor, sensor.max(initial=0) + 1 + _number(layer, plane))
    keys = _number(np.where(is_dense, _DENSE_CATEGORY, category), surface, y, x)
    nodes, first, members = np.unique(keys, return_index=True, return_inverse=True)
    width, joins = int(x.max(initial=0)) + 2, np.flatnonzero(~is_dense[first])
    pairs = []
    for step in (1, width - 1, width, width + 1):
        others = nodes.searchsorted(nodes[joins] + step).clip(max=len(nodes) - 1)
        pairs.append(np.stack([joins, others])[:, nodes[others] == nodes[joins] + step])
    links = np.hstack(pairs)
    graph = coo_array((np.ones(links.shape[1], bool), tuple(links)), shape=(len(nodes),) * 2)
    return np.asarray(connected_components(graph, directed=False)[1])[members]


def defect_table(pixels: pd.DataFrame, noises: Sequence[float]) -> pd.DataFrame:
    """Return a row for each defect, indexed by its number, with the most important first.

    Each row is that of the defect's largest change, with the counts of its `pixels` and `planes`. A
    change is important if it is large compared with its layer's noise, and uncertain.
    """
    with np.errstate(all="ignore"):
        change = pixels["new"].to_numpy() - pixels["old"].to_numpy()
        size = np.nan_to_num(np.abs(change), nan=0, posinf=0)
        noise = np.asarray(noises)[pixels["layer"].to_numpy()]
        sigmas = np.minimum(
            size / np.where(noise > 0, noise, size.max(initial=0) / _LARGE_CHANGE or 1),
            _LARGE_CHANGE,
        )
    numbers, confidence = pixels["defect"].to_numpy(), pixels["confidence"].to_numpy()
    order = np.lexsort((-confidence, -size, numbers))
    largest = order[np.flatnonzero(np.diff(numbers[order], prepend=-1))]
    defects, rows = pixels.iloc[largest].set_index("defect"), np.bincount(numbers)

    def distinct(*names: str) -> Array:
        keys = pd.DataFrame({name: pixels[name] for name in ("defect", *names)})
        return np.bincount(numbers[~keys.duplicated().to_numpy()])

    defects["pixels"], defects["planes"] = distinct("y", "x"), distinct("layer", "picture")
    defects["change"] = change[largest]
    defects["confidence"] = np.bincount(numbers, confidence) / rows
    sure = defects["confidence"].to_numpy()
    is_left = is_doubtful(defects["kind"].to_numpy())
    # The confidence of dense noise only restates the size of the change.
    uncertainty = np.where(np.isin(defects["kind"], _DENSE), 0, 1 - sure) + _MIN_UNCERTAINTY
    importance = np.where(is_left, sure, sigmas[largest] * uncertainty)
    return defects.iloc[np.lexsort((-size[largest], -importance))]
