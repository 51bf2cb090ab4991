"""Rows and columns that are bad in frame after frame."""

import numpy as np

from ..._base.findings import Kind
from ..._base.types import Array, Floats, Mask
from ..detect.chain import Pixels
from ..detect.decide import decide_runs
from ..detect.evidence import AlongRuns
from ..detect.rows.lines import find_lines, whole_lines
from ..detect.rows.lines_kernel import may_have_lines
from ..raw import RawFrames


def lines_in(mean: Floats, sensitivity: float, is_calibration: bool) -> tuple[Array, Mask]:
    """Label the lines of an average on about a unit range, and mark those that are plain to see.

    Those that are drawn get `Kind.MARKER`.
    """
    is_strong, raw = np.zeros(mean.shape, bool), RawFrames.of_plane(mean)
    if may_have_lines(raw.values, raw.unknown, sensitivity).any():
        is_strong = find_lines(mean, sensitivity)
    is_line = is_strong | whole_lines(mean, sensitivity, is_calibration)
    kinds = Kind.SENSOR_LINE.at(is_line & ~np.isnan(mean))
    if not is_calibration and len(sites := np.flatnonzero(kinds)):
        along = AlongRuns.of(Pixels.of(mean[None], None), sites)
        verdicts = decide_runs(kinds.take(sites), along, needs_proof=True).kinds
        kinds.put(sites, np.where(along.is_drawn, Kind.MARKER, verdicts))
    return kinds, is_strong


def line_numbers(rows: Array, cols: Array) -> Array:
    """Number the rows and columns that the pixels of some lines belong to, from 0."""
    is_in_column = np.bincount(cols)[cols] >= np.bincount(rows)[rows]
    return np.unique(np.where(is_in_column, 2 * cols, 2 * rows + 1), return_inverse=True)[1]


def means_along(values: Floats, numbers: Array) -> Floats:
    """Return the mean of each line, in each frame. `values` is (frames, N)."""
    sizes = np.bincount(numbers)
    return np.array([np.bincount(numbers, each) / sizes for each in values])
