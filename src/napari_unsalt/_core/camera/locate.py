"""Finding where an image lies on a camera's sensor, and whether it is from that camera at all."""

import math
from collections.abc import Iterator
from itertools import product
from typing import Literal, NamedTuple

import numpy as np

from ..._base.findings import is_repaired
from ..._base.settings import Settings
from ..._base.types import Array, Floats
from ..detect.chain import MOSAICS, WHOLE, Pixels
from ..survey import survey_plane
from . import fingerprint
from .fixed import FixedDefects

BINNINGS = 1, 2, 4
FALSE_MATCH = 0.02  # the accepted chance of a false match, where the position is known
_FALSE_MATCH_IN_SEARCH = 1e-3  # the same, over all the positions of a search
_SEARCHES = 4 * len(BINNINGS)  # one for each flip and binning
Shape = tuple[int, int]
Verdict = Literal["matches", "contradicts", "cannot tell"]
_MIN_POINT_DEFECTS = 3  # with fewer, lines and text serve as evidence too


class View(NamedTuple):
    """How an image was read from a sensor: flipped, then cropped, then binned."""

    origin: tuple[int, int] = (0, 0)  # in the sensor's own pixels
    binning: int = 1
    flips: tuple[bool, bool] = (False, False)  # of the rows, and of the columns

    def of(self, defects: FixedDefects, sensor: Shape, shape: Shape) -> FixedDefects:
        """Return the defects of a `sensor` as they appear in such an image."""
        if self == View() and sensor == shape:
            return defects
        rows, cols = (
            ((length - 1 - places if is_flipped else places) - start) // self.binning
            for places, length, is_flipped, start in zip(
                defects[:2], sensor, self.flips, self.origin, strict=True
            )
        )
        inside = (rows >= 0) & (rows < shape[0]) & (cols >= 0) & (cols < shape[1])
        moved = defects._replace(rows=rows, cols=cols).subset(inside)
        # Where several fall into one bin, their offsets add up, and the first names it.
        _, first, bins = np.unique(
            moved.rows << 32 | moved.cols, return_index=True, return_inverse=True
        )
        offsets, variances = (np.bincount(bins, x, len(first)).astype(float) for x in moved[-2:])
        return moved.subset(first)._replace(offsets=offsets, variances=variances)


class Match(NamedTuple):
    """Whether an image is from a camera, and where it lies on the sensor."""

    verdict: Verdict
    view: View = View()
    scale: float = 1.0  # of the offsets


def colour_step(settings: Settings, plane: Array) -> int:
    """Return how far apart the nearest pixels of one colour lie."""
    sample = Pixels.of(survey_plane(plane).values, None)
    return 1 if MOSAICS[settings.mosaic](sample) == WHOLE else 2


def _point_defects(defects: FixedDefects) -> FixedDefects:
    """Keep only the steady single pixels if possible, since each is independent evidence."""
    is_point = defects.is_steady & is_repaired(defects.kinds) & defects.are_single
    return defects.subset(is_point) if np.count_nonzero(is_point) >= _MIN_POINT_DEFECTS else defects


def check(
    defects: FixedDefects, plane: Array, step: int, false_match: float = FALSE_MATCH
) -> Match:
    """Tell whether a plane has these defects, which are given by their places in it."""
    rows, cols, _, _, offsets, _ = _point_defects(defects)
    evidence = fingerprint.compare(plane, rows, cols, offsets, step)
    if evidence.is_contradicted:
        return Match("contradicts")
    if evidence.chance < false_match:
        return Match("matches", scale=evidence.scale)
    return Match("cannot tell")


def fitting_binnings(sensor: Shape, shape: Shape, origin: tuple[int, int] = (0, 0)) -> list[int]:
    """Return the binnings at which an image fits the sensor; first, any at which it fills that."""
    room = np.subtract(sensor, origin)
    fitting = [b for b in BINNINGS if (room // b >= shape).all()]
    return sorted(fitting, key=lambda b: tuple(room // b) != shape)


def locate(
    defects: FixedDefects,
    sensor: Shape,
    plane: Array,
    step: int,
    origin: tuple[int, int] | None,
    binnings: list[int],
) -> Match:
    """Try each view that `origin` and `binnings` allow, and return the first that matches.

    If none does, return the result for the most likely view.
    """
    shape, matches = (len(plane), plane.shape[1]), list[Match]()
    for view, places in _views(defects, sensor, plane, step, origin, binnings):
        false_match = (
            FALSE_MATCH
            if places == 1 and not matches
            else _FALSE_MATCH_IN_SEARCH / places / _SEARCHES
        )
        match = check(view.of(defects, sensor, shape), plane, step, false_match)._replace(view=view)
        if match.verdict == "matches":
            return match
        matches.append(match)
    return matches[0]


def _views(
    defects: FixedDefects,
    sensor: Shape,
    plane: Array,
    step: int,
    origin: tuple[int, int] | None,
    binnings: list[int],
) -> Iterator[tuple[View, int]]:
    """Yield the best view for each binning and flip, and among how many places it was chosen."""
    if origin is not None:
        yield from ((View(origin, binning), 1) for binning in binnings)
        return
    heights: Floats | None = None
    for binning, flips in product(binnings, product((False, True), (False, True))):
        whole, view = (sensor[0] // binning, sensor[1] // binning), View((0, 0), binning, flips)
        places = math.prod(np.subtract(whole, plane.shape) + 1)
        seen, pattern = _point_defects(view.of(defects, sensor, whole)), np.zeros(whole, np.float32)
        if places > 1 and seen.offsets.any():
            heights = heights_of(plane, step) if heights is None else heights
            pattern[seen.rows, seen.cols] = seen.offsets / np.abs(seen.offsets).max()
            row, col = fingerprint.best_place(heights, pattern)
            view = view._replace(origin=(row * binning, col * binning))
        yield view, places


def heights_of(plane: Array, step: int) -> Floats:
    """Return how many local sigmas each pixel of a plane stands out by."""
    pixels = Pixels.of(plane, None)
    if not len(pixels.usable):
        return np.zeros(plane.shape, np.float32)
    return fingerprint.standing_out(pixels.on(pixels.bulk_scale(1.0)), step)
