"""The pixels that were repaired or left as doubtful, each with how sure we are that it is bad."""

from typing import NamedTuple

import numpy as np
from scipy.special import erf

from .._base.findings import Kind, is_repaired
from .._base.threads import Tick, parallel_map
from .._base.tiles import WIDE_TILE, Box, Tile, Window
from ..core._types import Array, Floats, Mask
from ..core.detection.noise_model import fit_noise
from .detect import Pixels
from .sample import Sample

# These are not judged pixel by pixel.
_CERTAIN = Kind.GIVEN, Kind.MAPPED, Kind.NON_FINITE, Kind.LINE


def is_listed(kinds: Array) -> Mask:
    """Mark the pixels that are repaired, or left as doubtful."""
    return is_repaired(kinds) | (kinds == Kind.DOUBTFUL.value)


class Undo(NamedTuple):
    """What gives a block's input and kinds back from its output, in little room."""

    places: Array  # packed bits
    old: Array
    kinds: Array

    @classmethod
    def of(cls, source: Array, kinds: Array) -> "Undo":
        """Note the listed pixels of a block."""
        listed = is_listed(kinds)
        sites = np.divmod(np.flatnonzero(listed), listed.shape[1])
        return cls(
            np.packbits(listed if len(sites[0]) else listed[:0]), source[sites], kinds[sites]
        )

    def put(self, values: Array, block: Array) -> Array:
        """Give the listed pixels of `block` these values, in place."""
        if len(values):
            listed = np.unpackbits(self.places, count=block.size).view(bool)
            block[listed.reshape(block.shape)] = values
        return block


class Listed(NamedTuple):
    """The listed pixels of a block, by their place in the plane. A doubtful one is unchanged."""

    rows: Array
    cols: Array
    old: Array
    new: Array
    kinds: Array
    confidence: Floats


def sigma_at(sample: Sample, levels: Array) -> Floats:
    """Return the standard deviation of a plane's own noise at some `levels`, in its units."""
    sample = sample.of_colour(sample.chain.colours[0])
    pixels = Pixels(sample.values, sample.untrusted)
    if min(sample.values.shape) < 3 or not len(pixels.usable):
        return np.zeros(levels.shape)
    scale = pixels.bulk_scale(sample.high - sample.low)
    noise = fit_noise(pixels.on(scale))
    with np.errstate(over="ignore"):
        return np.float64(scale.unit) * noise.sigma(scale.reduce(levels))


def listing(
    box: Box,
    tick: Tick,
    sample: Sample,
    source: Window,
    marks: Window | None,
    kinds: Array,
    denoised: Array,
) -> Listed:
    """List a block that lies at `box`.

    The confidence is the posterior of the detector that took a pixel. Where there is none, it is
    the chance that noise alone would lie nearer to the new value than the old one does.
    """
    listed, chances = is_listed(kinds), np.zeros(kinds.shape, np.float32)
    judged = listed & ~np.isin(kinds, _CERTAIN)

    def weigh(tile: Tile) -> None:
        tick(0)
        if judged[tile.target].any():
            own = None if marks is None else marks.array[tile.outer]
            found, posterior = sample.chain.weigh(source.array[tile.outer], own)
            # Where other frames have overruled the plane, its posterior says nothing.
            chances[tile.target] = posterior[tile.inner] * (found[tile.inner] == kinds[tile.target])

    parallel_map(weigh, source.tiles(sample.chain.reach, WIDE_TILE))
    sites = np.nonzero(listed)
    old, new, confidence = source.block[sites], denoised[sites], chances[sites]
    confidence[~judged[sites]] = 1
    if (rest := (confidence == 0) & is_repaired(kinds[sites])).any():
        with np.errstate(all="ignore"):
            sigmas = np.abs(old[rest] - new[rest].astype(float)) / sigma_at(sample, new[rest])
        confidence[rest] = erf(np.nan_to_num(sigmas) / 2**0.5)
    rows, cols = sites[0] + box[0].start, sites[1] + box[1].start
    return Listed(rows, cols, old, new, kinds[sites], confidence)
