"""Measuring the offsets of fixed defects, and how far they can be relied on in a single frame."""

import numpy as np

from .._base.findings import Kind
from ..core._types import Array, Floats, Mask
from ..core.detection import sensor
from ..core.detection.windows import mirrored
from ..core.inpainting.correction import unevenness
from .average import Average
from .detect import Noise, Pixels
from .fixed import SCALED_BY, FixedDefects, rings_around

_HIDDEN_PEAK = 3.0  # a still scene may put this many times its unevenness into an offset
_NEARBY = 4  # pixels from a defect, along both axes, to the good one that it is compared with


def measure(
    average: Average, kinds: Array, confidence: Floats, noise: Noise, step: int
) -> FixedDefects:
    """List the pixels that have a kind, given the average's `noise` and the mosaic's `step`."""
    mean, frames, is_bad = average.mean, average.kept, kinds != 0
    sites = np.flatnonzero(is_bad)
    places = rows, cols = np.divmod(sites, is_bad.shape[1])
    offsets = sensor.lifts_at([mean], rows, cols, step, is_bad)[0]
    offsets = np.nan_to_num(offsets, posinf=0, neginf=0)
    with np.errstate(all="ignore"):
        # The average has noise of its own, and the peak of a still spot passes for an offset.
        ordinary = np.square(noise.floor.sigma(noise.scale.reduce(mean[places])))
        rings = rings_around(Pixels(mean, kinds, confidence), sites, noise, step)
        variances = ordinary + np.square(_HIDDEN_PEAK * unevenness(rings, ordinary))
        variances = variances * np.square(noise.scale.unit)
        if len(frames) > 2:
            variances += _excess_variances(frames, places, offsets, is_bad, step)
    named = kinds[places]
    is_constant = (average.repeats[places] == len(frames) - 1) & (len(frames) > 2)
    named[(named == Kind.WARM) & is_constant] = Kind.STUCK
    named[np.isin(named, (Kind.WARM, Kind.STUCK)) & (offsets < 0)] = Kind.DEAD
    variances[is_constant | np.isin(named, (Kind.DEAD, Kind.STUCK)) | np.isnan(variances)] = np.inf
    return FixedDefects(rows, cols, named, confidence[places], offsets, variances)


def _excess_variances(
    frames: list[Array], places: tuple[Array, Array], offsets: Floats, is_bad: Mask, step: int
) -> Floats:
    """Return by how much each defect varies more than a pixel nearby."""
    rows, cols = (
        np.append(at, mirrored(at + _NEARBY * step, length))
        for at, length in zip(places, is_bad.shape, strict=True)
    )
    lifts = sensor.lifts_at(frames, rows, cols, step, is_bad).reshape(len(frames), 2, len(offsets))
    largest = np.argsort(-offsets)[: min(np.count_nonzero(offsets > 0), SCALED_BY)]
    scales, _ = sensor.offset_scales(lifts[:, 0, largest], offsets[largest])
    lifts[:, 0] -= scales[:, None] * offsets
    # Spots pass over a pixel now and then; an eighth of the frames is left out for those.
    squares = np.sort(np.square(lifts), axis=0)[: len(frames) - max(len(frames) // 8, 1)]
    of_defects, nearby = 1.7 * squares.mean(axis=0)  # which makes up for that, in Gaussian noise
    excess: Floats = np.maximum(of_defects - nearby, 0)
    return excess
