"""The fixed defects of a plane, indexed once for each area in which frames are cleaned."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._base.findings import Kind, is_final, is_repaired
from ..._base.types import Array, Floats, Mask
from ..windows import RING, mirrored
from .contrasts import Contrasts, offset_scales
from .fixed import LINES, FixedDefects

_ABSENT_SCALE = 0.25  # tuned: a frame whose offsets are clearly below this share lacks the defects
_ABSENT_SIGMAS = 3  # standard errors by which the offsets must lie below `_ABSENT_SCALE`


class Area(NamedTuple):
    """The N defects in a rectangle. Their sites are flat indices into one frame of it."""

    defects: FixedDefects
    size: int  # its number of pixels
    sites: Array
    labels: Array  # the `Kind` that each has until it is corrected
    contrasts: Contrasts
    rings: Array  # (8, N): the sites around each
    is_good_pair: Mask  # (4, N): whether neither of two opposite ones is a defect
    on_line: Mask

    @classmethod
    def of(cls, defects: FixedDefects, shape: tuple[int, ...], step: int) -> "Area":
        """Index the `defects`, which are given by their places in frames of that `shape`."""
        is_bad, is_defect = np.zeros(shape, bool), is_repaired(defects.kinds)
        is_bad[defects.rows, defects.cols] = is_defect
        steps = step * np.array(RING)
        down = mirrored(defects.rows + steps[:, :1], shape[0])
        across = mirrored(defects.cols + steps[:, 1:], shape[1])
        is_good = ~is_bad[down, across]
        offsets, variances = (np.array(each, float) for each in defects[-2:])  # for the kernel
        return cls(
            defects._replace(offsets=offsets, variances=variances),
            is_bad.size,
            defects.rows * shape[1] + defects.cols,
            np.where(is_defect, np.uint8(Kind.FIXED), defects.kinds),
            Contrasts.at(defects.rows, defects.cols, shape, step, is_bad),
            down * shape[1] + across,
            is_good[:4] & is_good[:3:-1],
            np.isin(defects.kinds, LINES),
        )

    def sites_in(self, frames: Array) -> Array:
        """Return their flat indices into several frames, as (frames, N)."""
        if len(frames) == 1:
            return self.sites[None]
        return self.sites + np.arange(0, frames.size, frames[0].size)[:, None]

    def mark(self, kinds: Array) -> None:
        """Label them in some frames, unless they are known as other kinds."""
        sites = self.sites_in(kinds)
        before = kinds.take(sites)
        labels = np.where(is_final(before), before, self.labels) if before.any() else self.labels
        kinds.put(sites, labels)


class Gauge(NamedTuple):
    """The warmest defects, which measure the dark current in a frame."""

    contrasts: Contrasts
    offsets: Floats

    @classmethod
    def of(cls, defects: FixedDefects, shape: tuple[int, ...], step: int) -> "Gauge":
        """Choose among the `defects` of frames of that `shape`."""
        warm = defects.warmest()
        return cls(Contrasts.at(warm.rows, warm.cols, shape, step), warm.offsets)

    def read(self, frames: Array) -> tuple[Floats, Mask]:
        """Return the factor of each frame's offsets, and whether the frame has the defects."""
        scales, errors = offset_scales(self.contrasts.measure(frames), self.offsets)
        return scales, scales + _ABSENT_SIGMAS * errors > _ABSENT_SCALE


class PlacedDefects:
    """Keeps what it has worked out. Two threads may both do that, to the same result."""

    def __init__(self, defects: FixedDefects, plane_shape: tuple[int, int]) -> None:
        self.defects, self._plane_shape = defects, plane_shape
        self._areas: dict[tuple[range, range, int], Area] = {}
        self._gauges: dict[int, Gauge] = {}

    def __reduce__(self) -> tuple[object, ...]:
        return PlacedDefects, (self.defects, self._plane_shape)

    @cached_property
    def in_sample(self) -> FixedDefects:
        """Those that lie in the plane's sample, by their places in that."""
        return self.defects.in_sample(self._plane_shape)

    def area(self, rows: range, cols: range, step: int) -> Area:
        """Return those in some rows and columns."""
        if (key := (rows, cols, step)) not in self._areas:
            inside = self.defects.on_lines(np.array(rows), np.array(cols))
            self._areas[key] = Area.of(inside, (len(rows), len(cols)), step)
        return self._areas[key]

    def scales_in(self, samples: Array, step: int) -> tuple[Floats, Mask]:
        """Do `Gauge.read` on the samples of some frames."""
        if step not in self._gauges:
            self._gauges[step] = Gauge.of(self.in_sample, samples.shape[1:], step)
        return self._gauges[step].read(samples)
