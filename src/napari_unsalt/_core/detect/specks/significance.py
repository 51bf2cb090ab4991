"""Measuring how far a repair would move a pixel, against the error that a fill makes there."""

from typing import NamedTuple

import numpy as np

from ...._base.types import Array, Floats
from ...raw import RawFrames
from ..profile.noise_model import NoiseFloor
from .significance_kernel import SIDE, try_fill

_STEPS = np.arange(-3, 4)
_WEIGHTS = np.exp(-(_STEPS[:, None] ** 2 + _STEPS**2) / (2 * 1.5**2))
_NOISE_WEIGHT = 0.5  # tuned: the plane's noise counts like this weight of nearby errors


class Moves(NamedTuple):
    """What a simple fill would do to some pixels."""

    heights: Floats  # their values less the fill's
    errors: Floats  # the RMS error of that fill, on the good pixels around each
    flatness: Floats  # the share of the good pixels around each that equal the next one


def moves_at(frames: RawFrames, sites: Array, noise: NoiseFloor) -> Moves:
    """Measure some `sites`, which are among the unknown pixels of the `frames`."""
    values = (frames.values.take(sites).astype(float) - frames.offset) / frames.unit
    patches = frames.patches(sites, SIDE // 2)
    estimates, squares, weights, pairs, equal = try_fill(patches, values, _WEIGHTS)
    squares += _NOISE_WEIGHT * np.square(noise.sigma(estimates))
    errors = np.sqrt(squares / (weights + _NOISE_WEIGHT))
    return Moves(values - estimates, errors, equal / np.maximum(pairs, 1))
