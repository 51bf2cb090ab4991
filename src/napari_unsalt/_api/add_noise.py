"""Adding salt-and-pepper noise, for tests and comparisons."""

from numbers import Real
from typing import Any

import numpy as np

from .._base.checks import checked_image
from .._base.errors import InputError
from .._base.types import Array


def impulse_values(image: Array) -> tuple[float, float]:
    """Return the ends of the range that `image` seems to be recorded in."""
    finite = image[np.isfinite(image)]
    low, high = (finite.min(), finite.max()) if finite.size else (0, 1)
    if image.dtype.kind == "f":
        return (0.0, 1.0) if low >= 0 and high <= 1 else (float(low), float(high))
    limits, bits = np.iinfo(image.dtype), max(int(high), -int(low) - 1).bit_length()
    top = min(2 ** max(bits + bits % 2, 8) - 1, limits.max)
    return (0 if low >= 0 else -top - 1), top


def add_noise(
    image: Any,
    density: float,
    rng: int | np.random.Generator | None = 0,
    *,
    values: tuple[float, float] | None = None,
) -> Array:
    """Return a copy of an image with salt-and-pepper noise added.

    Parameters
    ----------
    image : array
        Of any real dtype. It is never changed.
    density : float
        The share of the pixels to replace, from 0 to 1. Half become salt, and half pepper.
    rng : int or numpy.random.Generator, optional
        The seed, or the generator to draw from.
    values : (float, float), optional
        The values of pepper and of salt. For integers, the default is the range of the bit depth
        that holds the data (8, 10, 12, ... bits). For floats it is 0 and 1 if the data lie between
        those, and otherwise the lowest and the highest value.

    Returns
    -------
    array
        Of the image's shape and dtype.

    Examples
    --------
    >>> np.unique(add_noise(np.full((8, 8), 3000, np.uint16), 0.5)).tolist()
    [0, 3000, 4095]
    """
    noisy = np.array(checked_image(image))
    if not isinstance(density, Real) or not 0 <= float(density) <= 1:
        raise InputError(f"density is {density!r}. Give a share from 0 to 1, such as 0.2 for 20 %.")
    pepper, salt = impulse_values(noisy) if values is None else values
    draw = np.random.default_rng(rng).random(noisy.shape)
    noisy[draw < density] = salt
    noisy[draw < density / 2] = pepper
    return noisy
