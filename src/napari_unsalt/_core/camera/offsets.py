"""Measuring the offsets of fixed defects, and how far they can be relied on in a single frame."""

import numpy as np

from ..._base.findings import Kind
from ..._base.types import Array, Floats, Mask
from ..detect.chain import Noise, Pixels
from ..windows import mirrored
from .average import Average
from .contrasts import contrasts_at, offset_scales
from .correct_kernel import NOISE_ALLOWANCE
from .fixed import SCALING_DEFECTS, FixedDefects

_HIDDEN_PEAK = 3.0  # tuned: a static scene may add this many times its unevenness to an offset
_NEARBY = 4  # pixels from a defect, along both axes, to the good one that it is compared with
_TRIMMING_CORRECTION = 1.7  # makes up for the dropped frames, in Gaussian noise


def measure(
    average: Average, kinds: Array, is_noisy: Mask, noise: Noise, step: int
) -> FixedDefects:
    """List the pixels that have a kind, given the average's `noise` and the mosaic's `step`."""
    mean, frames, is_bad = average.mean, average.frames, kinds != 0
    sites = np.flatnonzero(is_bad)
    places = rows, cols = np.divmod(sites, is_bad.shape[1])
    offsets = contrasts_at([mean], rows, cols, step, is_bad)[0]
    is_inner = np.isnan(offsets)  # of a blot, which is compared with the whole plane instead
    with np.errstate(invalid="ignore", over="ignore"):
        offsets[is_inner] = mean.take(sites[is_inner]) - np.median(mean[::8, ::8])
    offsets = np.nan_to_num(offsets, posinf=0, neginf=0)
    with np.errstate(all="ignore"):
        # The average is noisy too, and the peak of a static spot looks like an offset.
        good_variance = np.square(noise.floor.sigma(noise.scale.reduce(mean[places])))
        squares = Pixels.of(mean, kinds).raw(noise.scale).patches(sites, step)[:, ::step, ::step]
        rings = np.delete(squares.reshape(-1, 9), 4, axis=1)
        variances = good_variance + np.square(_HIDDEN_PEAK * _unevenness(rings, good_variance))
        variances = variances * np.square(noise.scale.unit)
        if len(frames) > 2:
            variances += _excess_variances(frames, places, offsets, is_bad, step)
    labels = kinds[places]
    # A pixel that blinks has an offset too, but not in every frame.
    labels[is_noisy[places] & (labels == Kind.WARM) & (offsets**2 < 2 * variances)] = Kind.NOISY
    is_constant = (average.repeats[places] == len(frames) - 1) & (len(frames) > 2)
    labels[(labels == Kind.WARM) & is_constant] = Kind.STUCK
    labels[np.isin(labels, (Kind.WARM, Kind.STUCK)) & (offsets < 0)] = Kind.DEAD
    is_unresponsive = is_constant | is_inner | np.isin(labels, (Kind.DEAD, Kind.STUCK))
    variances[is_unresponsive | np.isnan(variances)] = np.inf
    return FixedDefects(rows, cols, labels, labels != Kind.NOISY, offsets, variances)


def _unevenness(rings: Floats, variances: Floats) -> Floats:
    """Return how far the pixels around some places differ, beyond their noise.

    `rings` is (N, 8), with NaN where unknown. `variances`, (N,), are those of their noise.
    """
    known = np.maximum(np.count_nonzero(rings == rings, axis=1), 1)
    deviations = np.nan_to_num(rings - (np.nan_to_num(rings).sum(axis=1) / known)[:, None])
    spread = np.einsum("nk,nk->n", deviations, deviations) / known
    result: Floats = np.sqrt(np.maximum(spread - NOISE_ALLOWANCE * variances, 0))
    return result


def _excess_variances(
    frames: list[Array], places: tuple[Array, Array], offsets: Floats, is_bad: Mask, step: int
) -> Floats:
    """Return by how much each defect varies more than a pixel nearby."""
    rows, cols = (
        np.append(at, mirrored(at + _NEARBY * step, length))
        for at, length in zip(places, is_bad.shape, strict=True)
    )
    contrasts = contrasts_at(frames, rows, cols, step, is_bad).reshape(len(frames), 2, len(offsets))
    largest = np.argsort(-offsets)[: min(np.count_nonzero(offsets > 0), SCALING_DEFECTS)]
    scales, _ = offset_scales(contrasts[:, 0, largest], offsets[largest])
    contrasts[:, 0] -= scales[:, None] * offsets
    # Spots sometimes cross a pixel, so drop the highest eighth of the frames.
    squares = np.sort(np.square(contrasts), axis=0)[: len(frames) - max(len(frames) // 8, 1)]
    of_defects, nearby = _TRIMMING_CORRECTION * squares.mean(axis=0)
    excess: Floats = np.maximum(of_defects - nearby, 0)
    return excess
