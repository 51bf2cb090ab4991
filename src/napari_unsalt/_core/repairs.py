"""The sparse result: which pixels were repaired or left as doubtful, and how."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import erf

from .._base.findings import CAMERA_KINDS, Evidence, Findings, Kind, is_repaired
from .._base.layout import Index, Part
from .._base.types import Array, Floats, Mask
from .detect.chain import Noise
from .fill.filler import Filler

# These kinds are not detected pixel by pixel, and have a confidence of 1.
_CERTAIN = Kind.GIVEN, Kind.MAPPED, Kind.NON_FINITE, Kind.LINE, Kind.BAND, *CAMERA_KINDS
_COLUMNS = "sites", "old", "new", "kinds", "posterior", "evidence"  # with an entry for each pixel


@dataclass(frozen=True)
class Repairs:
    """The listed pixels of one block, in some frames of one channel.

    A doubtful pixel is listed too, with its old value as its new one.
    """

    channel: Index
    frames: Array  # their numbers, in order
    rows: range
    cols: range
    sites: Array  # sorted flat indices into an array of `shape`
    old: Array
    new: Array
    kinds: Array
    posterior: Floats  # from the detector that marked the pixel; 0 if it has none
    evidence: Array
    filler: Filler | None = None  # what made the new values
    noise: Noise | None = None
    is_skipped: bool = False  # whether the frames have no good pixel, and are left as they are
    is_drawn: bool = False  # whether they have no sensor noise
    is_too_narrow: bool = False  # whether hot pixels were to be sought, and could not be

    @property
    def shape(self) -> tuple[int, int, int]:
        """The number of its frames, rows and columns."""
        return len(self.frames), len(self.rows), len(self.cols)

    @property
    def findings(self) -> Findings:
        """Its counts."""
        pixels = len(self.frames) * len(self.rows) * len(self.cols)
        return replace(
            Findings.count(self.kinds),
            pixels=pixels,
            stranded=pixels if self.is_skipped else 0,
            drawn=pixels if self.is_drawn else 0,
            too_narrow=pixels if self.is_too_narrow else 0,
        )

    @property
    def confidence(self) -> Floats:
        """The confidence in each detection, from 0 to 1.

        Without a posterior, it is the probability that noise alone would lie closer to the new
        value than the old value does.
        """
        confidence = np.where(np.isin(self.kinds, _CERTAIN), np.float32(1), self.posterior)
        if self.noise is not None:
            rest = np.flatnonzero((confidence == 0) & is_repaired(self.kinds))
            old, new = self.old[rest], self.new[rest]
            with np.errstate(all="ignore"):
                sigmas = np.abs(old.astype(float) - new.astype(float)) / self.noise.sigma(new)
            confidence[rest] = erf(np.nan_to_num(sigmas) / 2**0.5)
        return confidence

    def places(self) -> tuple[Array, Array, Array]:
        """Return the frame, the row and the column of each pixel, in the whole image."""
        lines = self.sites // len(self.cols)
        cols = self.sites - lines * len(self.cols)
        frames = lines // len(self.rows)
        rows = lines - frames * len(self.rows)
        return self.frames[frames], rows + self.rows.start, cols + self.cols.start

    def of_frame(self, frame: int) -> "Repairs":
        """Return those of one of its frames, by its number."""
        if len(self.frames) == 1:
            return self
        k, area = int(self.frames.searchsorted(frame)), len(self.rows) * len(self.cols)
        run = slice(
            *self.sites.searchsorted(np.array([k * area, (k + 1) * area], self.sites.dtype))
        )
        return replace(
            self.subset(run), frames=self.frames[k : k + 1], sites=self.sites[run] - k * area
        )

    def overlaps(self, part: Part) -> bool:
        """Tell whether the block has rows and columns in common with a part."""
        pairs = (self.rows, part.rows), (self.cols, part.cols)
        return all(a.start < b.stop and b.start < a.stop for a, b in pairs)

    def within(self, rows: range, cols: range) -> "Repairs":
        """Return those in some rows and columns."""
        rows = range(max(rows.start, self.rows.start), min(rows.stop, self.rows.stop))
        cols = range(max(cols.start, self.cols.start), min(cols.stop, self.cols.stop))
        if (rows, cols) == (self.rows, self.cols):
            return self
        frames, down, across = np.unravel_index(self.sites, self.shape)
        down, across = down + self.rows.start - rows.start, across + self.cols.start - cols.start
        inside = (down >= 0) & (down < len(rows)) & (across >= 0) & (across < len(cols))
        sites = ((frames * len(rows) + down) * len(cols) + across)[inside].astype(self.sites.dtype)
        return replace(self.subset(inside), rows=rows, cols=cols, sites=sites)

    def subset(self, chosen: slice | Array) -> "Repairs":
        """Return the `chosen` ones."""
        return replace(self, **{name: getattr(self, name)[chosen] for name in _COLUMNS})

    def with_pixels(self, sites: Any, old: Any, new: Any) -> "Repairs":
        """Return these with more that the user has accepted, which replace any at those `sites`."""
        kept = self.subset(~np.isin(self.sites, sites))
        count = len(sites)
        added = sites, old, new, [Kind.GIVEN] * count, [1] * count, [Evidence.GIVEN] * count
        columns: dict[str, Any] = {}
        for name, more in zip(_COLUMNS, added, strict=True):
            column = getattr(kept, name)
            columns[name] = np.append(column, np.array(more, column.dtype))
        return replace(self, **columns).subset(columns["sites"].argsort())

    def places_in(self, part: Part) -> tuple[Array, ...]:
        """Return the `places`, counted from the corner of a part that holds them all."""
        frames, rows, cols = self.places()
        return frames - part.frames.start, rows - part.rows.start, cols - part.cols.start


def in_channel(repairs: Iterable[Repairs], part: Part) -> list[Repairs]:
    """Leave out the repairs of other channels than a part's."""
    return [block for block in repairs if block.channel == part.channel]


def apply_repairs(repairs: Iterable[Repairs], part: Part, values: Array) -> Array:
    """Put the new values into the `values` of a part, in place.

    All the repairs of the part's channel must lie within the part.
    """
    for block in in_channel(repairs, part):
        values[block.places_in(part)] = block.new
    return values


def mark_repairs(repairs: Iterable[Repairs], part: Part, mask: Mask | None = None) -> Mask:
    """Mark the repaired pixels of a part, in a `mask` or in a new one."""
    mask = np.zeros(part.shape, bool) if mask is None else mask
    for block in in_channel(repairs, part):
        mask[block.places_in(part)] = is_repaired(block.kinds)
    return mask
