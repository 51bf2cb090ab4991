"""Simulated planes as the network sees them."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import NamedTuple

import numpy as np

from napari_unsalt._core.detect.specks.features import bulk_range, features, profile_of
from napari_unsalt._core.detect.specks.network import EXTENT, Class
from napari_unsalt._core.detect.specks.orientation import EXTENT_ORDERS, turn_maps

from . import simulate
from .draw import Array, Rng, chance, log_uniform

ABSENT = -100
_MOST = 96  # candidates from one plane
_BATCH = 32  # planes
UNSURE = 2  # in an extent: too faint to call


class Batch(NamedTuple):
    """The candidates of a few planes, padded to the same number for each."""

    features: Array
    labels: Array  # ABSENT in the padding
    extents: Array
    counts: Array  # how many of its plane's candidates each stands for, in the fit
    pixels: Array  # of each plane
    traits: Array
    expected: Array


def _thinned(rng: Rng, sigmas: Array) -> tuple[Array, Array]:
    """Choose candidates, the rare heights more readily; return how many each stands for."""
    octave = np.log2(sigmas).clip(0, 9).astype(int)
    weights = np.bincount(octave)[octave] ** -0.7
    odds = np.ones(len(sigmas))
    if len(sigmas) > _MOST:
        odds = weights * _MOST / weights.sum()
        for _ in range(3):
            odds = np.minimum(odds * _MOST / np.minimum(odds, 1).sum(), 1)
    order = np.argsort(octave + rng.random(len(odds)))  # systematic sampling, to keep the number
    steps = np.diff(np.floor(np.cumsum([rng.random(), *odds[order]])))
    chosen = order[steps > 0][:_MOST]
    return chosen, 1 / odds[chosen]


def _example(rng: Rng) -> Batch | None:
    plane = simulate.plane(rng)
    low, high = bulk_range(plane.values[np.isfinite(plane.values)])
    if low == high:
        return None
    profile, found = profile_of(((plane.values - low) / (high - low)).clip(-1e7, 1e7).astype("f4"))
    chosen, counts = _thinned(rng, found.sigmas)
    found = found.subset(chosen)
    rows, cols = found.places
    labels, error = plane.labels[rows, cols], plane.error[rows, cols]
    # A faint skirt beside a defect may be a pit, and is then no more than noise.
    labels[(labels >= Class.WARM) & ((error < 0) != found.is_dark) & (np.abs(error) < 4)] = 0
    steps = np.arange(EXTENT)
    around = np.pad(np.abs(plane.error), EXTENT // 2)[
        rows[:, None, None] + steps[:, None], cols[:, None, None] + steps
    ].reshape(len(rows), EXTENT**2)
    turns = turn_maps(inputs := features(found, profile))
    around = np.take_along_axis(around, EXTENT_ORDERS[turns], axis=1)
    extents = np.where(around > 2.5, 1, UNSURE * (around > 1)).astype(np.uint8)
    pixels = float(profile.pixels)
    if chance(rng, 0.2):  # the sample of a large plane misses most of its candidates
        counts, pixels = counts * (rows < len(plane.values) / 2), pixels / 2
    if chance(rng, 0.5):  # a larger plane, in which any one class may be rare
        times = log_uniform(rng, 1, max(300_000 / pixels, 1))
        rare = (rng.random(len(Class)) < 0.3) & (np.bincount(labels, counts, len(Class)) < 40)
        rare[Class.NOISE] = False
        unseen = (np.arange(len(Class)) >= Class.WARM) & (rng.random(len(Class)) < 0.4)
        factors = np.where(rare, 1.0 * ~(unseen & (times > 4)), times)
        counts, pixels = counts * factors[labels], pixels * times
    if not len(labels):
        return None

    def padded(array: Array, dtype: str, value: int = 0) -> Array:
        out = np.full((_MOST, *array.shape[1:]), value, dtype)
        out[: len(array)] = array
        return out

    return Batch(
        *(padded(inputs, "f2"), padded(labels, "i1", ABSENT)),
        *(padded(extents, "u1"), padded(counts, "f4")),
        *(np.array(fact, "f4") for fact in (pixels, profile.traits, plane.expected)),
    )


def batch(seed: tuple[int, int]) -> Batch:
    """Simulate one batch."""
    rng, parts = np.random.default_rng(seed), list[Batch]()
    while len(parts) < _BATCH:
        if example := _example(rng):
            parts.append(example)
    return Batch(*map(np.stack, zip(*parts, strict=True)))


def batches(planes: int, seed: int, workers: int) -> list[Batch]:
    """Simulate that many planes. The number of workers does not change them."""
    with ProcessPoolExecutor(workers, get_context("spawn")) as pool:
        return list(pool.map(batch, [(seed, k) for k in range(planes // _BATCH)], chunksize=8))
