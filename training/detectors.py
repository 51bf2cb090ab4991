"""How photons become numbers: cameras, photomultipliers and counters, and what software does."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .draw import Array, Rng, chance, log_uniform


class Exposure(NamedTuple):
    """A frame without defects, in counts that are not yet rounded."""

    frame: Array
    mean: Array  # what many such frames would average to
    photons: Array  # where single photons stand above the read noise
    gain: float  # counts for each photon


def _poisson(rng: Rng, light: Array) -> Array:
    return rng.poisson(light.clip(0, 1e9)).astype(float)


def _exposure(frame: Array, light: Array, gain: float, photons: Array | None = None) -> Exposure:
    marks = np.zeros(frame.shape, bool) if photons is None else photons
    return Exposure(frame * gain, light * gain, marks, gain)


def behind_colour_filters(rng: Rng, light: Array) -> Array:
    """Weigh the light by a colour mosaic that was not recognised: of period 2, 3, 4 or 6."""
    period, block = [(2, 1), (2, 2), (3, 1), (6, 1), (6, 1), (4, 1)][rng.integers(6)]
    colours = rng.choice(3, (period, period), p=[0.25, 0.5, 0.25])
    lines = (np.arange(len(light)) + rng.integers(6)) // block % period
    return light * log_uniform(rng, 0.05, 1, 3)[colours[lines][:, lines]]


def ccd(rng: Rng, light: Array) -> Exposure:
    """Shot noise and Gaussian read noise."""
    read = log_uniform(rng, 0.8, 15) * rng.standard_normal(light.shape)
    return _exposure(_poisson(rng, light) + read, light, log_uniform(rng, 0.1, 20))


def pasted(rng: Rng, light: Array) -> Exposure:
    """Noise of one size all over, as in spots that were added to a noisy ground."""
    noise = np.sqrt(np.median(light) + 4) * rng.standard_normal(light.shape)
    return _exposure(light + noise, light, log_uniform(rng, 0.3, 10))


def scmos(rng: Rng, light: Array) -> Exposure:
    """Each pixel has its own read noise and gain, and each column its own offset."""
    read = log_uniform(rng, 0.8, 4)
    own = np.exp(rng.uniform(0.03, 0.28) * rng.standard_normal(light.shape))
    gains = 1 + log_uniform(rng, 1e-3, 0.02) * rng.standard_normal(light.shape)
    columns = rng.normal(0, rng.uniform(0, 0.6), len(light))
    frame = _poisson(rng, light) * gains + read * (own * rng.standard_normal(light.shape) + columns)
    return _exposure(frame, light, log_uniform(rng, 0.3, 10))


def _dimmed(rng: Rng, light: Array, least: float) -> Array:
    """Leave the darker parts a photon in a share of their pixels from `least` to a half."""
    ground = max(float(np.quantile(light[::2, ::2], rng.uniform(0.02, 0.6))), 1e-3)
    contrast = (light / ground).clip(0, 1e4) ** rng.choice([1, 1, 0.3])
    return contrast * log_uniform(rng, least, 0.03 if chance(rng, 0.3) else 0.5)


def multiplier(rng: Rng, light: Array) -> Exposure:
    """An EMCCD or a photomultiplier: each photon has its own height, far above the read noise."""
    height = log_uniform(rng, 2.5, 80)  # of a photon, in read sigmas
    silent = chance(rng, 0.27)  # the read noise is below the first count
    light = _dimmed(rng, light, 1e-4 if silent else 0.01) if chance(rng, 0.75) else light + 0.01
    counts = _poisson(rng, light)
    shape = 1.0 if chance(rng, 0.3) else log_uniform(rng, 0.5, 30)
    frame = rng.gamma(counts * shape + 1e-9, 1 / shape)
    if chance(rng, 0.4):  # a pulse may straddle two pixels of the scan
        late = frame * (rng.random(frame.shape) * log_uniform(rng, 1, 4) - rng.uniform(0, 3))
        late = late.clip(0, frame)
        frame += np.roll(late, 1, axis=1) - late
    read = rng.standard_normal(light.shape) / height * (not silent)
    if chance(rng, 0.3):
        read = (read + np.roll(read, 1, axis=1)) / 2**0.5
    gain = log_uniform(rng, 1.5, 15) if silent else height * log_uniform(rng, 0.1, 60)
    return _exposure(frame + read, light, max(gain, 1.5), (counts > 0) & (light < 1))


def counter(rng: Rng, light: Array) -> Exposure:
    """Whole counts without read noise; ions come in bursts, and may be calibrated."""
    light = rate = light
    if chance(rng, 0.3):
        light = rate = _dimmed(rng, light, 1e-3)
    elif chance(rng, 0.5):
        light = rate = light * (log_uniform(rng, 0.3, 40) / light.mean())
    if chance(rng, 0.35):
        shape = log_uniform(rng, 2, 40)
        rate = light * rng.gamma(shape, 1 / shape, light.shape)
    frame = _poisson(rng, rate)
    if chance(rng, 0.15):
        frame *= 1 + (rng.random(frame.shape) < 0.4) * rng.exponential(0.5, frame.shape) / (
            np.sqrt(frame) + 1e-9
        )
        return _exposure(frame, light, 50, (frame > 0) & (light < 1))
    return _exposure(frame, light, 1, (frame > 0) & (light < 1))


def ideal(rng: Rng, light: Array) -> Exposure:
    """No noise at all: a rendering, or a photograph that brings its own."""
    return _exposure(light, light, log_uniform(rng, 200, 60_000) / max(light.max(), 1e-9))


def processed(rng: Rng, exposure: Exposure) -> Exposure:
    """Perhaps smear the rows, smooth, or enlarge."""
    frame, mean = exposure[:2]
    if chance(rng, 0.12):  # a slow amplifier
        share = rng.uniform(0.05, 0.5)
        frame, mean = ((1 - share) * x + share * np.roll(x, 1, axis=1) for x in (frame, mean))
    if chance(rng, 0.12):  # a filter, an intensifier or a scintillator
        sigma, noise = log_uniform(rng, 0.35, 2), frame - mean
        frame, mean = (ndimage.gaussian_filter(x, sigma) for x in (frame, mean))
        frame += chance(rng, 0.4) * rng.uniform(0, 0.3) * noise.std() * rng.normal(size=frame.shape)
    return exposure._replace(frame=frame, mean=mean)


def enlarged(rng: Rng, *planes: Array) -> list[Array]:
    """Repeat the pixels of a corner of the planes, and cut them anywhere."""
    side, times = len(planes[0]), rng.choice([2, 2, 3, 4, 5, rng.uniform(1.5, 4)])
    rows, cols = (((np.arange(side) + rng.integers(5)) / times).astype(int) for _ in range(2))
    return [plane[rows][:, cols] for plane in planes]
