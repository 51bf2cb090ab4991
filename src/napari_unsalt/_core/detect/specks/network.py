"""The small neural network that classifies candidates. `training/` makes its weights.

The trunk turns each candidate's features into a code. The codes of a plane are pooled into a
summary, which tells the head what spots, photons and defects look like in that plane. The head
gives a likelihood for each class, and the odds that each nearby pixel is part of the same defect.
"""

from enum import IntEnum
from functools import cache
from importlib.resources import files

import numpy as np

from ...._base.types import Floats
from ...compiled.fallback import vectorised

EXTENT = 7  # the side of the square of pixels that may share a defect
POOL_GAIN, POOL_FLOOR = 1000.0, 0.02  # scale the pooled densities to about unit size
EM_ROUNDS = 6  # of the fit of the class shares; the weights were trained with this number


class Class(IntEnum):
    """What a candidate may be. Those from `WARM` on are defects."""

    NOISE = 0
    PHOTON = 1
    DETAIL = 2
    GRAIN = 3  # of a diffraction ring
    POINT = 4  # a spot with a sigma under 0.5 pixels
    SHARP_SPOT = 5  # under 0.65
    SPOT = 6  # under 0.9
    WIDE_SPOT = 7
    WARM = 8  # under 10 sigmas
    HOT = 9
    CLUSTER = 10  # a block, or a hot pixel with a tail or a dim fringe
    TRACK = 11
    DEAD = 12


@cache
def weights() -> dict[str, Floats]:
    """Return the trained arrays by name."""
    with files(__package__).joinpath("weights.npz").open("rb") as file, np.load(file) as arrays:
        return {name: arrays[name].astype(np.float32) for name in arrays}


def dense(x: Floats, weights: Floats, bias: Floats) -> Floats:
    """Return ``x @ weights + bias``; the fallback for the kernel.

    The shapes are (N, inputs), (inputs, outputs) and (outputs,).
    """
    return np.einsum("nk,kj->nj", x, weights) + bias


dense_compiled = vectorised(dense)


def _layer(name: str, x: Floats) -> Floats:
    return dense_compiled(x, weights()[f"{name}.weight"], weights()[f"{name}.bias"])


def _relu(x: Floats) -> Floats:
    return np.maximum(x, 0, out=x)


def encode(features: Floats) -> Floats:
    """Return a code for each row of `features`, shape ``(candidates, features.COLUMNS)``."""
    return _relu(_layer("trunk2", _relu(_layer("trunk1", features))))


def pool(codes: Floats) -> Floats:
    """Return the pooled features of some candidates' `codes`, shape ``(units,)``."""
    return _relu(_layer("pool", codes)).sum(axis=0, dtype=np.float64)


def summarise(pooled: Floats, pixels: int, traits: Floats, expected: bool) -> Floats:
    """Return the gains and offsets by which a plane adapts the head, shape ``(2, units)``.

    `pooled` is from `pool`, and covers that many `pixels`. `traits` are those of the plane's
    profile.
    """
    densities = np.log(pooled * POOL_GAIN / pixels + POOL_FLOOR) / 2
    summary = np.array([[*densities, *traits, np.log10(pixels) - 4, expected]], np.float32)
    hidden = _relu(_layer("plane2", _relu(_layer("plane1", summary))))
    return _layer("plane3", hidden).reshape(2, -1)


def classify(codes: Floats, summary: Floats) -> tuple[Floats, Floats]:
    """Return the log likelihoods of the classes, and the log odds of the extent.

    The shapes are ``(candidates, len(Class))`` and ``(candidates, EXTENT**2)``.
    """
    hidden = _relu(_layer("head1", codes) * (1 + summary[0]) + summary[1])
    out = _layer("head3", _relu(_layer("head2", hidden)))
    return out[:, : len(Class)], out[:, -(EXTENT**2) :]
