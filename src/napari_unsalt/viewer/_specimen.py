"""A simulated z-stack of cells, as a camera with defects would record it."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
from scipy import ndimage

from .._base.types import Array

_SHAPE = 7, 512, 512
_CELLS = 11


def _scatter(places: Array, weights: Any = 1.0) -> Array:
    """Return a plane with `weights` at the (2, N) `places`, shared between the nearest pixels."""
    plane, (corner, part) = np.zeros(_SHAPE[1:]), np.divmod(places, 1)
    for step in np.ndindex(2, 2):
        at = (corner.astype(int) + np.array(step)[:, None]) % _SHAPE[1]
        np.add.at(
            plane, tuple(at), weights * np.abs(1 - np.array(step)[:, None] - part).prod(axis=0)
        )
    return plane


def _specimens(rng: np.random.Generator) -> dict[str, Array]:
    """Return the photons of each dye in focus, by the colour that it is shown in."""
    grid = np.array(list(np.ndindex(4, 3)))[:_CELLS].T
    centres = (grid + 0.5) * [[128], [170]] + rng.normal(0, 14, grid.shape)
    distance = ndimage.distance_transform_edt(_scatter(centres) == 0)
    grain = ndimage.gaussian_filter(rng.normal(0, 1, _SHAPE[1:]), 2.5)
    distance += 60 * ndimage.gaussian_filter(rng.normal(0, 1, _SHAPE[1:]), 14) * 2

    def walks(count: int, start: float, length: int, bend: float) -> Array:
        first = rng.uniform(0, 2 * np.pi, (count, 1))
        direction = np.exp(1j * (first + rng.normal(0, bend, (count, length)).cumsum(axis=1)))
        path = (
            start * np.exp(1j * first) * rng.uniform(1, 1.6, first.shape)
            + direction.cumsum(axis=1) / 2
        )
        origins = centres[:, rng.integers(_CELLS, size=count), None]
        return (origins + np.array([path.imag, path.real])).reshape(2, -1)

    return {
        "blue": 500 * (distance < 24) * (1 + 2 * grain),
        "green": 420 * _scatter(walks(420, 24, 90, 0.04)),
        "red": 700 * _scatter(walks(300, 30, 18, 0.25)),
        "gray": 4500 * _scatter(walks(260, 38, 1, 0)),
    }


def simulated_channels() -> Iterator[tuple[Array, dict[str, Any]]]:
    """Yield the stack and the layer's arguments for each of four channels."""
    rng, side = np.random.default_rng(0), _SHAPE[1:]
    offsets = 100 + (rng.random(side) < 2e-4) * np.exp(rng.uniform(5, 8, side))
    names = "nuclei", "tubulin", "mitochondria", "mRNA spots"
    for name, (colour, light) in zip(names, _specimens(rng).items(), strict=True):
        blurs = np.hypot(0.7, 0.55 * (np.arange(_SHAPE[0]) - _SHAPE[0] // 2))
        photons = np.stack([ndimage.gaussian_filter(light.clip(0), blur) for blur in blurs])
        stack = offsets + rng.poisson(photons + 15) + rng.normal(0, 2, _SHAPE)
        for z, (row, col) in enumerate(rng.integers(20, 490, (_SHAPE[0], 2))):  # a cosmic ray each
            stack[z, row + np.arange(7) // 2, col + np.arange(7)] += rng.uniform(600, 1500, 7)
        meta = {
            "name": name,
            "colormap": colour,
            "contrast_limits": (100, 100 + 0.8 * photons.max()),
        }
        meta |= {"blending": "translucent_no_depth" if name == names[0] else "additive"}
        meta |= {"scale": (0.4, 0.16, 0.16), "units": ("um",) * 3, "axis_labels": ("z", "y", "x")}
        yield stack.astype(np.uint16), meta


def from_a_worn_camera() -> Iterator[tuple[Array, dict[str, Any]]]:
    """Yield a corner of three of those channels, with many more hot pixels and a bad column."""
    rng, side = np.random.default_rng(1), 340
    heights = np.exp(rng.uniform(5.5, 7.5, (side, side)))
    offsets = np.where(rng.random(heights.shape) < 0.008, heights, 0)
    offsets[:, 231] += 260
    for stack, meta in islice(simulated_channels(), 3):
        yield (stack[1:6, :side, :side] + offsets).astype(np.uint16), meta
