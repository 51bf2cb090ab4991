"""Detected pixels that must not change: protected ones, the wrong polarity, camera stamps."""

import numpy as np

from .._base.findings import Kind, is_one_of
from .._base.types import Array, Mask
from .block import Frames
from .detect.chain import Pixels
from .detect.drawn import stamps
from .detect.naming import is_too_dark
from .fitted import FittedFrames
from .repairs import Repairs

_WITHOUT_SIGN = Kind.GIVEN, Kind.NON_FINITE  # these are neither too bright nor too dark
_TOO_BRIGHT = Kind.HOT, Kind.TRACK, Kind.TRANSIENT
_STAMP_ROWS = 8  # that a stamp is compared with


def may_change(
    frames: Frames, fitted: FittedFrames, polarity: str, defects: Pixels, sites: Array, kinds: Array
) -> Mask:
    """Tell which of the sorted `sites` of the `defects` may be repaired."""
    allowed = ~_in_stamps(frames, fitted, defects, sites, kinds)
    if frames.protected is not None:
        frame, rows, cols = np.unravel_index(sites, defects.kinds.shape)
        allowed &= ~frames.protected[fitted.frames[frame] - frames.part.frames.start, rows, cols]
    if polarity != "both":
        is_wanted = is_too_dark(frames, fitted, defects, sites, kinds) == (polarity == "dark")
        allowed &= is_wanted | is_one_of(kinds, _WITHOUT_SIGN)
    return allowed


def keep_direction(polarity: str, repairs: Repairs) -> None:
    """Keep the old value wherever a repair goes against its kind or the `polarity`, in place."""
    kinds, old, new = repairs.kinds, repairs.old, repairs.new
    if polarity == "both":
        is_wrong = np.where(new > old, is_one_of(kinds, _TOO_BRIGHT), kinds == Kind.DARK.value)
        np.copyto(new, old, where=is_wrong)
    else:
        limit = np.minimum if polarity == "bright" else np.maximum
        limit(old, new, out=new, where=~is_one_of(kinds, _WITHOUT_SIGN))


def _in_stamps(
    frames: Frames, fitted: FittedFrames, defects: Pixels, sites: Array, kinds: Array
) -> Mask:
    """Tell which of the detected pixels lie in metadata at the start of the first row."""
    (count, height, width), step = defects.kinds.shape, fitted.model.chain.step
    in_stamps = np.zeros(len(sites), bool)
    if frames.part.rows.start or height < 3 * step:
        return in_stamps
    corners = np.arange(count) * (height * width)
    firsts, lasts = (sites.searchsorted(corners + k) for k in (0, min(stamps.START, width)))
    for frame in np.flatnonzero(lasts > firsts):
        if (defects.kinds[frame, 0] == Kind.FIXED.value).all():  # the frames have shown a bad row
            continue
        rows = defects.values[frame, : _STAMP_ROWS * step : step]
        in_first_row = sites[firsts[frame] : sites.searchsorted(corners[frame] + width)]
        is_bad = defects.kinds[frame, 0] != 0
        is_bad[in_first_row - corners[frame]] = True  # doubtful pixels are listed, but not labelled
        length = stamps.stamp_length(rows, is_bad)
        in_stamps[firsts[frame] : sites.searchsorted(corners[frame] + length)] = True
    if in_stamps.any():
        # A first row that is bad from end to end may be a stamp too, but it stays listed.
        in_stamps &= ~is_one_of(kinds, (*_WITHOUT_SIGN, Kind.MAPPED, Kind.EXTREME, Kind.UNPROVEN))
    return in_stamps
