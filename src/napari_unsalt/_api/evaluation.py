"""Comparing the methods on a clean image, to which noise is added."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy

from .._base.errors import InputError
from .._base.findings import Kind
from .._base.settings import Settings
from .._base.types import Array, Floats
from .._core import metrics
from .._core.fill.filler import METHODS
from .._core.sample import masked_sample
from .._core.survey import survey_plane
from .add_noise import add_noise, impulse_values
from .denoise import denoise

_CURVE_SIDE = 256  # pixels; convergence is measured on a central crop, to save time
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
    restored: Array
    error: Floats  # result less clean, averaged over any colours


@dataclass(frozen=True)
class Evaluation:
    """The noisy image, each method's result, and each solver's scores round by round."""

    noisy: Array
    trials: dict[str, Trial]
    curves: dict[str, list[Scores]]


def _scores(clean: Array, image: Array, peak: float) -> Scores:
    measures = metrics.psnr, metrics.ssim, metrics.gmsd
    axis = -1 if clean.ndim > 2 else None
    return Scores(*(f(clean, image, data_range=peak, channel_axis=axis) for f in measures))


def evaluate(clean: Array, density: float, progress: Callable[[float], object]) -> Evaluation:
    """Run every method and a median filter on a plane, grey or with its colours last."""
    if min(clean.shape[:2]) < _SMALLEST or not np.isfinite(clean).all():
        raise InputError(
            f"A trial needs a clean plane of at least {_SMALLEST} x {_SMALLEST} pixels, without "
            "NaN or infinity. Choose another layer."
        )
    low, high = impulse_values(clean)
    noisy = add_noise(clean, density, values=(low, high))
    peak, axis = float(high) - float(low) or 1.0, -1 if clean.ndim > 2 else None
    # Denser noise needs a wider median filter.
    side = 3 if density <= 0.2 else 5 if density <= 0.5 else 7
    trials: dict[str, Trial] = {}

    def median(image: Array) -> Array:
        return np.asarray(
            scipy.ndimage.median_filter(image.astype(float), side, axes=(0, 1)), image.dtype
        )

    def repaired(method: str, image: Array) -> Array:
        def report(_: float) -> object:
            return progress(len(trials) / (len(runs) + 1))

        return np.asarray(
            denoise(image, method=method, channel_axis=axis, progress=report).denoised
        )

    runs: dict[str, Callable[[Array], Array]] = {f"median {side} x {side}": median}
    runs |= {method: partial(repaired, method) for method in METHODS}
    for name, run in runs.items():
        run(noisy[:64, :64])  # so that compiling is not timed
        start = time.perf_counter()
        image = run(noisy)
        seconds = time.perf_counter() - start
        error = np.atleast_3d(image - clean.astype(float)).mean(axis=-1)
        trials[name] = Trial(_scores(clean, image, peak), seconds, image, error)

    top, left = (max(n - _CURVE_SIDE, 0) // 2 for n in clean.shape[:2])
    crop = slice(top, top + _CURVE_SIDE), slice(left, left + _CURVE_SIDE), 0
    truth = np.atleast_3d(clean)[crop]
    missing = np.atleast_3d(noisy)[crop] != truth
    curves: dict[str, list[Scores]] = {}
    surveyed = survey_plane(truth, Kind.GIVEN.at(missing))
    sample = masked_sample(Settings(mosaic="none"), surveyed, truth.shape)
    for method, fill in METHODS.items():
        for scale, x in fill.rounds(Settings(), sample):
            progress(0.9)
            image = np.where(missing, scale.restore(x, low, high, truth.dtype), truth)
            curves.setdefault(method, []).append(_scores(truth, image, peak))
    return Evaluation(noisy, trials, curves)
