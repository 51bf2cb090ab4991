"""The defects that are in the same place in every frame."""

from typing import NamedTuple

import numpy as np

from ..._base.findings import Kind, is_final, is_repaired
from ..._base.types import Array, Floats, Mask
from ..detect.chain import Pixels
from ..survey import sampled_lines

LINES = Kind.SENSOR_LINE, Kind.LINE
SCALING_DEFECTS = 100  # how many of the largest offsets measure the dark current in a frame


class FixedDefects(NamedTuple):
    """A list of defective pixels, in row-major order.

    Entries of `Kind.MARKER` are burnt-in text, which is listed so that no detector marks it.
    Those of `Kind.UNPROVEN` are only listed as doubtful.
    """

    rows: Array
    cols: Array
    kinds: Array
    is_steady: Array  # False if it shows only in some frames
    offsets: Floats  # how much too high each reads, in the image's units
    variances: Floats  # of that offset; infinite if the pixel does not respond to light

    @classmethod
    def none(cls) -> "FixedDefects":
        """Return an empty list."""
        return cls(*(np.zeros(0, kind) for kind in (int, int, "u1", bool, float, float)))

    def subset(self, chosen: Array | slice) -> "FixedDefects":
        """Return the `chosen` ones."""
        return FixedDefects(*(column[chosen] for column in self))

    def joined(self, others: "FixedDefects") -> "FixedDefects":
        """Add those of the `others` that lie elsewhere, and put all in order."""
        both = FixedDefects(*map(np.append, self, others))
        return both.subset(np.unique(both.rows << 32 | both.cols, return_index=True)[1])

    def on_lines(self, rows: Array, cols: Array) -> "FixedDefects":
        """Return those on some sorted `rows` and `cols`, indexed within that selection."""
        band = self.subset(slice(*np.searchsorted(self.rows, [rows[0], rows[-1] + 1])))
        down, across = np.searchsorted(rows, band.rows), np.searchsorted(cols[:-1], band.cols)
        kept = (rows[down] == band.rows) & (cols[across] == band.cols)
        return band._replace(rows=down, cols=across).subset(kept)

    def in_sample(self, plane_shape: tuple[int, int]) -> "FixedDefects":
        """Return those that lie in the sample of a plane, by their places in that sample."""
        return self.on_lines(*sampled_lines(*plane_shape))

    def at(self, rows: Array, cols: Array) -> "FixedDefects":
        """Return the one at each of some places."""
        ends = rows.min(initial=2**31 - 1), rows.max(initial=0) + 1
        band = self.subset(slice(*np.searchsorted(self.rows, ends)))
        keys = rows.astype(np.int64) << 32 | cols
        return band.subset(np.searchsorted(band.rows << 32 | band.cols, keys))

    def are_among(self, others: "FixedDefects") -> Mask:
        """Tell which lie where one of the `others` does."""
        return np.isin(self.rows << 32 | self.cols, others.rows << 32 | others.cols)

    @property
    def are_single(self) -> Mask:
        """Which have at most one other beside them, so that their contrast shows their offset."""
        keys = self.rows << 32 | self.cols
        beside = (np.isin(keys + step, keys) for step in (1, -1, 1 << 32, -1 << 32))
        return np.sum(list(beside), axis=0) < 2

    def mark(self, kinds: Array) -> None:
        """Give them `Kind.FIXED` in one frame or several, unless they are known as other kinds."""
        before = kinds[..., self.rows, self.cols]
        marks = np.where(~is_repaired(self.kinds), self.kinds, np.uint8(Kind.FIXED))
        kinds[..., self.rows, self.cols] = np.where(is_final(before), before, marks)

    def as_detected(self) -> "FixedDefects":
        """Label them as hot, dark or line pixels, for defects that no user has mapped."""
        kinds = np.where(~is_repaired(self.kinds), self.kinds, np.uint8(Kind.HOT))
        kinds[(kinds == Kind.HOT.value) & self.is_steady & (self.offsets < 0)] = Kind.DARK
        kinds[self.kinds == Kind.SENSOR_LINE.value] = Kind.LINE
        return self._replace(kinds=kinds)

    def scaled(self, factor: float | Floats) -> "FixedDefects":
        """Return them as they would be with `factor` times the dark current."""
        variances = self.variances * np.maximum(factor, 1e-6)
        return self._replace(offsets=self.offsets * factor, variances=variances)

    def warmest(self) -> "FixedDefects":
        """Return the steady, single pixels that have the largest offsets, in that order."""
        is_warm = np.isin(self.kinds, (Kind.WARM, Kind.HOT)) & np.isfinite(self.variances)
        warm = self.subset(is_warm & self.is_steady & self.are_single & (self.offsets > 0))
        return warm.subset(np.argsort(-warm.offsets, kind="stable")[:SCALING_DEFECTS])


def known_pixels(values: Array, marks: Array | None, fixed: FixedDefects | None) -> Pixels:
    """Return some frames with the kinds that are known before any detector has seen them."""
    pixels = Pixels.of(values, marks)
    if fixed is not None:
        fixed.mark(pixels.kinds)
    return pixels
