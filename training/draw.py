"""Random numbers and random fields that every part of the simulator draws."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

Array: TypeAlias = NDArray[Any]
Rng: TypeAlias = np.random.Generator


def log_uniform(rng: Rng, low: float, high: float, size: Any = None) -> Any:
    """Draw numbers whose logarithm is uniform."""
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def chance(rng: Rng, probability: float) -> bool:
    """Return True with that probability."""
    return bool(rng.random() < probability)


def one_of(rng: Rng, **odds: float) -> str:
    """Draw one of the names, by its odds."""
    weights = np.cumsum(list(odds.values()))
    return list(odds)[int(np.searchsorted(weights, rng.random() * weights[-1]))]


def field(rng: Rng, side: int, sigma: float) -> Array:
    """Draw a smooth square field of unit variance."""
    step = max(int(sigma / 2), 1)
    coarse = rng.standard_normal((side // step + 2 * (step > 1),) * 2, np.float32)
    smooth = ndimage.gaussian_filter(coarse, sigma / step, mode="wrap", truncate=3)
    if step > 1:
        at = np.arange(side)[:, None] / step - np.arange(len(smooth))
        blend = np.exp(-at * at / 1.5)
        blend /= blend.sum(axis=1, keepdims=True)
        smooth = blend @ smooth @ blend.T
    return (smooth - smooth.mean()) / smooth.std()
