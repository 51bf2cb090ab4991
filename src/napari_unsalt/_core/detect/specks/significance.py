"""Measuring how far a repair would move a pixel, against the error that a fill makes there."""

from typing import NamedTuple

import numpy as np

from ...._base.types import Array, Floats
from ...raw import RawFrames
from ...windows import known_medians
from ..profile.noise_model import NoiseFloor

_RADIUS = 5  # pixels: errors are measured within three, each from two more on either side
_STEPS = np.arange(-3, 4)
_WEIGHTS = np.exp(-(_STEPS[:, None] ** 2 + _STEPS**2) / (2 * 1.5**2)).astype(np.float32)
_NOISE_WEIGHT = 0.5  # tuned: the plane's noise counts like this weight of nearby errors
_ROUNDS = 3  # in which bad pixels get a first value from their neighbours


class Moves(NamedTuple):
    """What a simple fill would do to some pixels."""

    heights: Floats  # their values less the fill's
    errors: Floats  # the RMS error of that fill, on the good pixels around each
    flatness: Floats  # the share of the good pixels around each that equal the next one


def _first_fill(patches: Floats) -> Floats:
    """Give each unknown pixel the mean of the known ones beside it, working inwards."""
    padded = np.pad(patches, [(0, 0), (1, 1), (1, 1)], constant_values=np.nan)
    is_gap = np.pad(np.isnan(patches), [(0, 0), (1, 1), (1, 1)])
    gaps, side = np.flatnonzero(is_gap), padded.shape[2]
    for _ in range(_ROUNDS):
        beside = padded.take(gaps + np.array([[-1], [1], [-side], [side]]))
        known = np.count_nonzero(beside == beside, axis=0)
        is_reached = known > 0
        totals = np.nan_to_num(beside).sum(axis=0)
        padded.put(gaps[is_reached], totals[is_reached] / known[is_reached])
        gaps = gaps[~is_reached]
    rest = patches[gaps // side**2].reshape(len(gaps), (side - 2) ** 2)
    padded.put(gaps, known_medians(rest))
    return padded[:, 1:-1, 1:-1]


def _cubic(patches: Floats) -> Floats:
    """Predict all but the two outer rings of pixels, each from four in its row and its column."""
    inner = slice(2, -2)
    near = patches[:, 1:-3, inner] + patches[:, 3:-1, inner]
    near += patches[:, inner, 1:-3] + patches[:, inner, 3:-1]
    far = patches[:, :-4, inner] + patches[:, 4:, inner]
    far += patches[:, inner, :-4] + patches[:, inner, 4:]
    return near / 3 - far / 12


def moves_at(frames: RawFrames, sites: Array, noise: NoiseFloor) -> Moves:
    """Measure some `sites`, which are among the unknown pixels of the `frames`."""
    patches = frames.patches(sites, _RADIUS)
    predicted, good = _cubic(_first_fill(patches)), patches[:, 2:-2, 2:-2]
    estimates, is_good = predicted[:, 3, 3], (good == good).astype(np.float32)
    values = (frames.values.take(sites).astype(float) - frames.offset) / frames.unit
    heights = values - estimates
    # A far higher edge nearby must not hide the speck, so no error counts for more than its height.
    limits = np.abs(heights).clip(max=1e15).astype(np.float32)[:, None, None]
    errors = np.minimum(np.abs(np.nan_to_num(good - predicted)), limits)
    squares = np.einsum("nij,ij->n", np.square(errors), _WEIGHTS)
    squares += _NOISE_WEIGHT * np.square(noise.sigma(estimates))
    weights = np.einsum("nij,ij->n", is_good, _WEIGHTS) + _NOISE_WEIGHT
    steps = np.diff(good, axis=2)
    pairs = np.count_nonzero(steps == steps, axis=(1, 2))
    flatness = np.count_nonzero(steps == 0, axis=(1, 2)) / np.maximum(pairs, 1)
    return Moves(heights, np.sqrt(squares / weights), flatness)
