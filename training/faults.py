"""Defects as sensors make them. Each function returns what it adds to a frame."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .draw import Array, Rng, chance, log_uniform, one_of
from .optics import gaussians


class Frame(NamedTuple):
    """What the faults may know of the frame that they strike."""

    values: Array
    sigma: Array  # its noise, or its grain
    bias: float  # how far below zero light a dead pixel reads


def _strewn(rng: Rng, shape: tuple[int, ...], density: float) -> Array:
    marks = rng.random(shape) < density
    marks[tuple(rng.integers(0, shape))] = True
    return marks


def _clumped(rng: Rng, marks: Array) -> Array:
    """Let some pixels have neighbours, in runs or in any direction."""
    share, runs = (
        rng.choice([rng.uniform(0, 0.35), rng.uniform(0.5, 1)], p=[0.8, 0.2]),
        chance(rng, 0.3),
    )
    rows, cols = np.nonzero(marks)
    for _ in range(rng.integers(1, 6)):
        kept = rng.random(len(rows)) < share
        dy, dx = (0, 1) if runs else rng.integers(-1, 2, (2, kept.sum()))
        rows, cols = (rows[kept] + dy) % len(marks), (cols[kept] + dx) % len(marks)
        marks[rows, cols] = True
    return marks


def _heights(rng: Rng, frame: Frame, least: float = 3) -> Array:
    """Draw a height for every pixel, from one of the laws that hot pixels follow."""
    shape, usual = frame.values.shape, float(np.median(frame.sigma))
    match one_of(rng, local=4, log_uniform=2, uniform=2, lognormal=2, exponential=1, alike=1.5):
        case "local":
            low = log_uniform(rng, least, 15 + least)
            return frame.sigma * log_uniform(rng, low, low * log_uniform(rng, 1.3, 100), shape)
        case "log_uniform":
            return usual * log_uniform(rng, least, log_uniform(rng, 30, 1e5), shape)
        case "uniform":
            return (
                usual * log_uniform(rng, 4 * least, 2000) * rng.uniform(rng.random() / 2, 1, shape)
            )
        case "lognormal":
            return (
                usual * log_uniform(rng, least, 200) * rng.lognormal(0, rng.uniform(0.7, 2), shape)
            )
        case "exponential":
            return usual * log_uniform(rng, 3 * least, 500) * rng.exponential(1, shape)
    return np.full(shape, usual * log_uniform(rng, 2 * least, 2000))


def hot_pixels(rng: Rng, frame: Frame) -> Array:
    """From one hot pixel to a fifth of the frame, alone or in clusters."""
    dense = chance(rng, 0.17)
    density = log_uniform(rng, 0.02, 0.2) if dense else log_uniform(rng, 3e-5, 0.02)
    marks = _strewn(rng, frame.values.shape, density)
    if chance(rng, 0.45) and density < 0.06:
        marks = _clumped(rng, marks)
    heights = _heights(rng, frame)
    match one_of(rng, added=10, on_top=3, both_ways=1, gain=1, stuck=1):
        case "on_top":
            heights += ndimage.maximum_filter(frame.values, 3) - frame.values
        case "both_ways":
            heights *= rng.choice([-1, 1], heights.shape)
        case "gain":
            heights = (frame.values + frame.bias) * log_uniform(rng, 0.3, 3)
        case "stuck":
            heights = frame.values.max() + heights.flat[0] * chance(rng, 0.7) - frame.values
    return marks * heights


def dead_pixels(rng: Rng, frame: Frame) -> Array:
    """Pixels that give nothing, or a part of their light."""
    marks = _strewn(rng, frame.values.shape, log_uniform(rng, 3e-5, 0.01))
    marks = _clumped(rng, marks) if chance(rng, 0.4) else marks
    loss = (
        rng.choice([1, rng.uniform(0.3, 1)])
        if chance(rng, 0.6)
        else rng.uniform(0.1, 1, marks.shape)
    )
    return -1.0 * marks * loss * (frame.values + frame.bias)


def garbage(rng: Rng, frame: Frame) -> Array:
    """Pixels of any value within the frame's range."""
    marks = _strewn(rng, frame.values.shape, log_uniform(rng, 1e-3, 0.04))
    low, high = frame.values.min(), frame.values.max()
    return marks * (rng.uniform(low, high, marks.shape) - frame.values)


def blocks(rng: Rng, frame: Frame) -> Array:
    """Rectangles of up to 6 x 6 that are hot, stuck or dead."""
    added, heights = np.zeros(frame.values.shape), _heights(rng, frame, 12)
    kind, largest = one_of(rng, hot=3, stuck=1, dead=1.5), rng.integers(2, 7)
    for _ in range(int(log_uniform(rng, 1, 2 + added.size / 800))):
        (top, left), (down, across) = (
            rng.integers(0, len(added), 2),
            rng.integers(1, largest + 1, 2),
        )
        box = np.s_[top : top + max(down, 2), left : left + across]
        here, height = frame.values[box], heights[top, left]
        added[box] = {
            "hot": height * (1 + rng.choice([0, 0.3]) * rng.uniform(-1, 1, here.shape)),
            "stuck": here.max() + height - here,
            "dead": -frame.bias - here,
        }[kind]
    return added


def smeared(rng: Rng, frame: Frame) -> Array:
    """Hot pixels that all have the readout's tail, or all the same lopsided skirt."""
    stamp, kind = np.zeros((3, 7)), one_of(rng, tail=3, skirt=2, crosstalk=0.7, shifted=0.5)
    stamp[1, 1] = 1
    if kind == "tail":
        stamp[1, 2:] = rng.uniform(0.05, 1.3) * rng.uniform(0.05, 0.5) ** np.arange(5)
        stamp[1, 0] = chance(rng, 0.3) * rng.uniform(0, 0.6)
    elif kind == "skirt":
        down, across = (
            np.array([a, 1, a * rng.uniform(1.6, 4)]) for a in rng.uniform(0.03, 0.17, 2)
        )
        stamp[:, :3] = np.outer(down, across) * np.exp(rng.normal(0, 0.15, (3, 3)))
    elif kind == "crosstalk":
        stamp[[0, 1, 1, 2], [1, 0, 2, 1]] = rng.uniform(0.002, 0.025)
    else:
        stamp[1:, 1:3] = np.outer([1, rng.uniform(0.2, 1)], [1, rng.uniform(0.2, 1)])
    density = log_uniform(rng, 3e-5 if kind in ("tail", "crosstalk") else 5e-4, 5e-3)
    marks = _strewn(rng, frame.values.shape, density)
    return ndimage.convolve(marks * _heights(rng, frame, 12), stamp, mode="constant")


def tracks(rng: Rng, frame: Frame) -> Array:
    """Cosmic rays, or the many short and crooked hits of gamma rays."""
    side, shower = len(frame.values), chance(rng, 0.35)
    count = int(log_uniform(rng, 4, 5 + side * side / 250) if shower else log_uniform(rng, 1, 8))
    usual = float(np.median(frame.sigma)) * log_uniform(rng, 12, 600)
    diffusion, straggle = (
        rng.choice([0.02, rng.uniform(0.1, 0.42)], p=[0.3, 0.7]),
        log_uniform(rng, 0.3, 30),
    )
    places, flux, sigmas = [], [], []
    for _ in range(count):
        length = log_uniform(rng, 0.3, 12) if shower else log_uniform(rng, 2.5, 70)
        steps = int(3 * length) + 1
        bend = rng.choice([0, 0.2 if shower else 0.03]) * rng.standard_normal(steps)
        angle = rng.uniform(0, 2 * np.pi) + np.cumsum(bend)
        path = np.cumsum([np.sin(angle), np.cos(angle)], axis=1) / 3
        places.append(rng.uniform(-2, side + 2, (2, 1)) + path - path.mean(axis=1, keepdims=True))
        strength = usual * rng.lognormal(0, 0.9) * (1 / 3 + 1 / steps)
        flux.append(strength * rng.gamma(straggle, 1 / straggle, steps))
        sigmas.append(diffusion * np.linspace(*rng.uniform(0.4, 1.25, 2), steps))
    widths = np.tile(np.hstack(sigmas), (2, 1))
    added = gaussians(side, np.hstack(places), np.hstack(flux), widths, True)
    if diffusion < 0.05 and chance(rng, 0.5):  # whole pixels, each with a charge of its own
        added = (added > 0.4 * usual) * usual * rng.uniform(0.4, 1, added.shape)
    return added
