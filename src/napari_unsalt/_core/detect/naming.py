"""Telling hot pixels, dead pixels and tracks apart, by their values and shapes."""

import numpy as np

from ..._base.findings import Kind, is_one_of
from ..._base.types import Array, Mask
from ..block import Frames
from ..fitted import FittedFrames
from ..scale import Scale
from ..windows import known_medians
from .chain import Pixels
from .groups import in_tracks


def refine_kinds(
    frames: Frames, fitted: FittedFrames, defects: Pixels, sites: Array, kinds: Array
) -> Array:
    """Return the `kinds` of sorted `sites`, with dead pixels and tracks told from hot pixels."""
    kinds, hot = kinds.copy(), np.flatnonzero(kinds == Kind.HOT.value)
    if len(hot):
        is_dark = is_too_dark(frames, fitted, defects, sites[hot], kinds[hot])
        kinds[hot[is_dark]], bright = Kind.DARK, hot[~is_dark]
        kinds[bright[in_tracks(sites[bright], defects.kinds.shape)]] = Kind.TRACK
    return kinds


def is_too_dark(
    frames: Frames, fitted: FittedFrames, defects: Pixels, sites: Array, kinds: Array
) -> Mask:
    """Tell which of some bad pixels lie below their surroundings. It needs no fill."""
    frame, rows, cols = np.unravel_index(sites, defects.kinds.shape)
    chain, middles = fitted.model.chain, (fitted.low / 2 + fitted.high / 2)[frame]
    scale = (
        chain.noise.scale if chain.noise else Scale.spanning(fitted.low.min(), fitted.high.max())
    )
    patches = defects.raw(scale).patches(sites, 2 * chain.step)[:, :: chain.step, :: chain.step]
    around = known_medians(patches.reshape(len(sites), 25))
    is_impulse = is_one_of(kinds, (Kind.SALT_PEPPER, Kind.EXTREME))
    around = np.where(is_impulse | np.isnan(around), scale.reduce(middles), around)
    contrasts = scale.reduce(defects.values.take(sites)) - around
    if (fixed := fitted.model.fixed) is not None:  # a faint one may be lost in this frame's noise
        is_fixed, (_, _, down, across) = kinds == Kind.FIXED.value, frames.part
        offsets = fixed.defects.at(
            rows[is_fixed] + down.start, cols[is_fixed] + across.start
        ).offsets
        contrasts[is_fixed] += offsets / scale.unit / 2
    is_dark: Mask = contrasts < 0
    return is_dark
