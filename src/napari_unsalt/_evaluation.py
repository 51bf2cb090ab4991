"""Trying the methods on a clean image, to which noise is added."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ._add_noise import add_noise, impulse_values
from ._denoise import denoise
from ._repair import paper_scale
from ._sample import gather, survey
from ._scale import Scale
from ._settings import METHODS, Settings
from .core import fill, metrics, patches, sft_lp
from .core._types import Array, Floats, Mask
from .core.averages import first_guess

_CURVE_SIDE = 256
_SMALLEST = 11  # the window of SSIM


class Scores(NamedTuple):
    """How near an image is to the clean one."""

    psnr: float
    ssim: float
    gmsd: float


@dataclass(frozen=True)
class Trial:
    """One method's result."""

    scores: Scores
    seconds: float
    error: Floats  # result less clean, averaged over any colours


@dataclass(frozen=True)
class Evaluation:
    """The noisy image, each method's result, and each solver's scores round by round."""

    noisy: Array
    trials: dict[str, Trial]
    curves: dict[str, list[Scores]]


def _scores(clean: Array, image: Array, peak: float) -> Scores:
    a, b = (np.moveaxis(np.atleast_3d(x), -1, 0) for x in (clean, image))
    return Scores(*(f(a, b, data_range=peak) for f in (metrics.psnr, metrics.ssim, metrics.gmsd)))


def evaluate(clean: Array, density: float, progress: Callable[[float], object]) -> Evaluation:
    """Run every method and a median filter on a plane, grey or with its colours last."""
    if min(clean.shape[:2]) < _SMALLEST or not np.isfinite(clean).all():
        raise ValueError(
            f"A trial needs a clean plane of at least {_SMALLEST} x {_SMALLEST} pixels, without "
            "NaN or infinity. Choose another layer."
        )
    low, high = impulse_values(clean)
    noisy = add_noise(clean, density, values=(low, high))
    peak, axis = float(high) - float(low) or 1.0, -1 if clean.ndim > 2 else None
    side = 3 if density <= 0.2 else 5 if density <= 0.5 else 7
    trials: dict[str, Trial] = {}
    for name in (f"median {side} x {side}", *METHODS):

        def run(image: Array, method: str = name) -> Array:
            if method not in METHODS:
                return np.asarray(ndimage.median_filter(image.astype(float), side, axes=(0, 1)))
            result = denoise(
                image,
                method=method,
                channel_axis=axis,
                progress=lambda _: progress(len(trials) / 5),
            )
            return np.asarray(result.denoised)

        run(noisy[:64, :64])  # so that compiling is not timed
        start = time.perf_counter()
        image = run(noisy)
        seconds = time.perf_counter() - start
        error = np.atleast_3d(image - clean.astype(float)).mean(axis=-1)
        trials[name] = Trial(_scores(clean, image, peak), seconds, error)

    top, left = (max(n - _CURVE_SIDE, 0) // 2 for n in clean.shape[:2])
    crop = slice(top, top + _CURVE_SIDE), slice(left, left + _CURVE_SIDE), 0
    truth = np.atleast_3d(clean)[crop]
    missing = np.atleast_3d(noisy)[crop] != truth
    curves: dict[str, list[Scores]] = {}
    for method, scale, x in _rounds(truth, missing):
        progress(0.9)
        image = np.where(missing, scale.restore(x, low, high, truth.dtype), truth)
        curves.setdefault(method, []).append(_scores(truth, image, peak))
    return Evaluation(noisy, trials, curves)


def _rounds(plane: Array, missing: Mask) -> Iterator[tuple[str, Scale, Floats]]:
    """Yield each solver's estimate after each round, given the true mask."""
    whole = slice(0, plane.shape[0]), slice(0, plane.shape[1])
    sample = gather(Settings(), False, [[survey(plane.shape, whole, plane, missing)]])
    x, scale = sample.normalised()
    wanted, alone = [True, False, False, False], np.eye(1)
    for rounds in range(fill.rounds_for(float(missing.mean())) + 1):
        filled = fill.estimate(x[None], missing[None], alone, rounds, wanted).planes
        yield "framelet", scale, filled[0]
    yield "nonlocal", scale, filled[0]
    for planes in patches.refine(filled, missing[None], alone):
        yield "nonlocal", scale, planes[0]
    scale = paper_scale(sample)
    guess = first_guess(scale.reduce(plane, missing), missing)
    yield "sft-lp", scale, guess
    for parts in sft_lp.iterate(guess, (~missing).astype(np.float32), Settings().parameters):
        yield "sft-lp", scale, parts.cartoon + parts.texture
