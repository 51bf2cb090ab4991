"""Correcting the fixed defects that still respond to light, after the fill has estimated them."""

import numpy as np

from ..._base.findings import Kind
from ..._base.types import Array
from ..detect.chain import Pixels
from ..fitted import FittedFrames
from ..repairs import Repairs
from ..scale import FULL_SCALES
from .correct_kernel import combine
from .placed import Area


def correct_fixed_defects(
    repairs: Repairs, fitted: FittedFrames, area: Area, pixels: Pixels, sites: Array
) -> None:
    """Set the kind of fixed defects, and subtract their offsets, in place.

    `sites` are the flat indices of the `repairs` within `pixels`.
    """
    (chosen,), model, size = np.nonzero(repairs.kinds == Kind.FIXED.value), fitted.model, area.size
    frames = sites[chosen] // size
    which = area.sites.searchsorted(sites[chosen] - frames * size)
    repairs.kinds[chosen], repairs.posterior[chosen] = area.defects.kinds[which], 1
    if model.filler is None or model.noise is None:
        return
    (scale, floor), old = model.noise, repairs.old[chosen]
    around = area.rings.take(which, axis=1) + frames * size
    values = np.concatenate([old[None], repairs.new[chosen][None], pixels.values.take(around)])
    combined = np.empty(len(chosen), np.float32)
    defects = area.defects.offsets, area.defects.variances, which, fitted.scales[frames]
    noise = np.array([*floor, scale.unit], float)
    combine(scale.reduce(values), pixels.kinds.take(around), *defects, noise, combined)
    is_saturated = (fitted.high[:, None] == FULL_SCALES).any(axis=1)
    low, high = fitted.low[frames], fitted.high[frames]
    (usable,) = np.nonzero(np.isfinite(combined) & ~((old == high) & is_saturated[frames]))
    new = scale.restore(combined[usable], low[usable], high[usable], old.dtype)
    repairs.new[chosen[usable]] = new
    if not (is_steady := area.defects.is_steady[which]).all():
        is_hot = ~is_steady & (repairs.kinds[chosen] == Kind.HOT.value)
        repairs.kinds[chosen[is_hot & (repairs.new[chosen] > old)]] = Kind.DARK
