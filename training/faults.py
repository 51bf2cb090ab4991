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
    sparse: bool  # whether single photons show; fainter or denser defects could not be told


def _strewn(rng: Rng, shape: tuple[int, ...], density: float) -> Array:
    marks = rng.random(shape) < density
    marks[tuple(rng.integers(0, shape))] = True
    return marks


def _clumped(rng: Rng, marks: Array) -> Array:
    """Let some pixels have neighbours, in runs or in any direction."""
    share, runs = (
        rng.choice([rng.uniform(0, 0.3), rng.uniform(0.5, 1)], p=[0.85, 0.15]),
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
    least = max(least, 7) if frame.sparse else least
    laws = {"local": 6, "log_uniform": 2, "uniform": 2, "lognormal": 2, "exponential": 0.7}
    match one_of(rng, **laws, alike=1.5, power=1, faint=2.2 * (least < 4)):
        case "faint":
            return frame.sigma * rng.uniform(rng.uniform(4, 6), rng.uniform(6.5, 11), shape)
        case "power":
            return usual * log_uniform(rng, least, 25) * rng.random(shape) ** -rng.uniform(0.6, 1.4)
        case "local":
            low = least if chance(rng, 0.25) else log_uniform(rng, least, 15 + least)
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
    if np.ptp(frame.values) < 1e-6 and chance(rng, 0.5):  # a blank frame, as in a first trial
        return _strewn(rng, frame.values.shape, 1 / frame.values.size) * _heights(rng, frame, 20)
    dense = chance(rng, 0.01 if frame.sparse else 0.18)
    density = log_uniform(rng, 0.02, 0.2) if dense else log_uniform(rng, 1e-4, 0.015)
    marks = _strewn(rng, frame.values.shape, density)
    if chance(rng, 0.45) and density < 0.08:
        marks = _clumped(rng, marks)
    heights = _heights(rng, frame)
    match one_of(rng, added=10, on_top=4, both_ways=1, gain=1, stuck=1):
        case "on_top":
            heights += ndimage.maximum_filter(frame.values, 3) - frame.values
        case "both_ways":
            heights *= rng.choice([-1, 1], heights.shape)
        case "gain":
            heights = (frame.values + frame.bias) * log_uniform(rng, 0.3, 3)
        case "stuck":
            heights = frame.values.max() + heights.flat[0] * chance(rng, 0.7) - frame.values
    if chance(rng, 0.05):  # divided by a flat field with a hole: a few dwarf all the rest
        heights[rng.random(marks.shape) < rng.uniform(0.02, 0.6)] *= log_uniform(rng, 1e2, 1e7)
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


def noisy_pixels(rng: Rng, frame: Frame) -> Array:
    """An sCMOS's pixels with telegraph noise, as one frame catches them: too high or too low."""
    marks = _strewn(rng, frame.values.shape, log_uniform(rng, 3e-4, 0.02))
    sizes = 3 + rng.exponential(rng.uniform(0.7, 4), marks.shape)
    return marks * rng.choice([-1, 1], marks.shape) * sizes * np.quantile(frame.sigma, 0.3)


def garbage(rng: Rng, frame: Frame) -> Array:
    """Pixels of any value within the frame's range."""
    marks = _strewn(rng, frame.values.shape, log_uniform(rng, 1e-3, 0.04))
    low, high = frame.values.min(), frame.values.max()
    return marks * (rng.uniform(low, high, marks.shape) - frame.values)


def blocks(rng: Rng, frame: Frame) -> Array:
    """Rectangles of up to 8 x 8 that are hot, stuck or dead."""
    added, heights = np.zeros(frame.values.shape), _heights(rng, frame, 12)
    kind, largest = one_of(rng, hot=3, stuck=1, dead=1.5), rng.choice([2, 2, 3, 3, 4, 5, 6, 7, 8])
    for _ in range(int(log_uniform(rng, 1, 2 + added.size / 800))):
        (top, left), (down, across) = (
            rng.integers(0, len(added), 2),
            rng.integers(largest // 2, largest + 1, 2),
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
    stamp, kind = np.zeros((3, 7)), one_of(rng, tail=4, skirt=1.6, crosstalk=0.7, shifted=0.5)
    stamp[1, 1] = 1
    if kind == "tail":
        stamp[1, 2:] = rng.uniform(0.05, 1.4) * rng.uniform(0.05, 0.5) ** np.arange(5)
        stamp[1, 0] = chance(rng, 0.3) * rng.uniform(0, 0.6)
    elif kind == "skirt":
        down, across = (
            np.array([a, 1, a * rng.uniform(1.8, 4)]) for a in rng.uniform(0.03, 0.17, 2)
        )
        stamp[:, :3] = np.outer(down, across) * np.exp(rng.normal(0, 0.15, (3, 3)))
    elif kind == "crosstalk":
        stamp[[0, 1, 1, 2], [1, 0, 2, 1]] = rng.uniform(0.002, 0.025)
    else:
        stamp[1:, 1:3] = np.outer([1, rng.uniform(0.2, 0.8)], [1, rng.uniform(0.2, 0.8)])
    density = log_uniform(rng, 3e-5 if kind in ("tail", "crosstalk") else 7e-4, 5e-3)
    marks = _strewn(rng, frame.values.shape, density)
    return ndimage.convolve(marks * _heights(rng, frame, 12), stamp, mode="constant")


def _deposits(
    rng: Rng, side: int, lengths: Array, charges: Array, widths: Array, bend: float
) -> Array:
    """Draw particles' paths, with `charges` for each pixel of length that diffuse by `widths`."""
    straggle, places, flux, sigmas = log_uniform(rng, 0.3, 30), [], [], []
    for length, charge, width in zip(lengths, charges, widths, strict=True):
        steps = int(3 * length) + 1
        turns = rng.choice([0, bend]) * rng.standard_normal(steps)
        angle = rng.uniform(0, 2 * np.pi) + np.cumsum(turns)
        path = np.cumsum([np.sin(angle), np.cos(angle)], axis=1) / 3
        places.append(rng.uniform(-1, side, (2, 1)) + path - path.mean(axis=1, keepdims=True))
        unevenness = rng.gamma(straggle, 1 / straggle, steps) if steps > 1 else np.ones(1)
        flux.append(charge * (1 / 3 + 1 / steps) * unevenness)
        sigmas.append(width * np.linspace(*rng.uniform(0.6, 1.25, 2), steps))
    both = np.tile(np.hstack(sigmas), (2, 1))
    return gaussians(side, np.hstack(places), np.hstack(flux), both, True)


def tracks(rng: Rng, frame: Frame) -> Array:
    """A few cosmic rays."""
    count = int(log_uniform(rng, 1, 8))
    usual = float(np.median(frame.sigma)) * log_uniform(rng, 12, 600)
    diffusion = 0.02 if chance(rng, 0.3) else rng.uniform(0.1, 0.45)
    lengths, charges = log_uniform(rng, 2.5, 70, count), usual * rng.lognormal(0, 0.6, count)
    added = _deposits(rng, len(frame.values), lengths, charges, np.full(count, diffusion), 0.03)
    if diffusion < 0.05 and chance(rng, 0.6):  # whole pixels, each with a charge of its own
        added = (added > 0.4 * usual) * usual * rng.uniform(rng.uniform(0.3, 1), 1, added.shape)
    return added


def shower(rng: Rng, frame: Frame) -> Array:
    """Gamma rays: many faint hits and a few strong ones, each at its own depth in the silicon."""
    count = int(log_uniform(rng, 1e-3, 1e-2) * frame.values.size) + 4
    is_track = rng.random(count) < rng.uniform(0.1, 0.5)
    lengths = log_uniform(rng, 1, 14, count) * is_track
    charges = np.median(frame.sigma) * log_uniform(rng, 5, 60) * rng.lognormal(0, 1, count)
    widths = rng.uniform(0.1, rng.uniform(0.3, 0.62), count)
    added = _deposits(rng, len(frame.values), lengths, charges, widths, 0.2)
    return added + chance(rng, 0.5) * rng.uniform(0, 0.4) * ndimage.gaussian_filter(added, 0.9)


def trailing_hits(rng: Rng, frame: Frame) -> Array:
    """Hits that overfill an EMCCD's gain register, and trail far along their row."""
    added, side = np.zeros(frame.values.shape), len(frame.values)
    height, decay = np.median(frame.sigma) * log_uniform(rng, 40, 3000), log_uniform(rng, 2, 20)
    for row, col in rng.integers(0, side, (rng.integers(1, 6), 2)):
        after = np.arange(side - col) - rng.integers(1, 5)
        tail = rng.uniform(0.1, 0.8) * np.exp(-after.clip(0) / decay)
        added[row, col:] += height * rng.uniform(0.5, 1) * np.where(after < 0, 1, tail)
    return added


def segments(rng: Rng, frame: Frame) -> Array:
    """Pieces of a row or a column that are too short for the detector of lines."""
    added, heights = np.zeros(frame.values.shape), _heights(rng, frame, 10)
    for row, col in rng.integers(0, len(added), (rng.integers(1, 5), 2)):
        part = np.s_[row, col : col + int(log_uniform(rng, 4, 45))]
        added[part] = heights[row, col] if chance(rng, 0.7) else -frame.bias - frame.values[part]
    return added
