"""A fixed suite of scenes, to run after each training: ``python -m training.suite``.

One change to the simulator can mend one kind of image and lose another. These scenes are made
by other code than the simulator's, and the tests run them too. A new failure becomes a new
scene here, and a new part of the simulator.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special
from skimage import data

from napari_unsalt import detect

from .draw import Array, Rng

SIDE = 256
SHAPE = SIDE, SIDE


class Scene(NamedTuple):
    """An image, and what detection should make of it."""

    clean: Array
    image: Array
    least_found: float = 0.95  # of the pixels that differ by more than `faint`
    faint: float = 0
    most_false: float = 1e-4  # of all the pixels
    noise: str = "auto"


class Score(NamedTuple):
    """The share of the bad pixels that were found, and of all that were wrongly changed."""

    found: float
    false: float
    passed: bool


SCENES: dict[str, Callable[[Rng], Scene]] = {}


def _scene(make: Callable[[Rng], Scene]) -> Callable[[Rng], Scene]:
    SCENES[make.__name__.lstrip("_")] = make
    return make


def _clean(image: Array) -> Scene:
    return Scene(image, image)


def _ground(rng: Rng, level: float = 300) -> Array:
    waves = ndimage.gaussian_filter(rng.normal(size=SHAPE), 8)
    return level * np.exp(0.3 * waves / waves.std())


def _camera(rng: Rng, light: Array) -> Array:
    return np.rint(100 + rng.poisson(light) + rng.normal(0, 2.5, light.shape))


def _spots(rng: Rng, sigma: float, peak: float = 1500, count: int = 120) -> Array:
    """Draw spots of that sigma, the pixel's own width included."""
    edges = np.arange(SIDE + 1) - 0.5 - rng.uniform(4, SIDE - 5, (2, count, 1))
    rows, cols = np.diff(special.ndtr(edges / (sigma**2 - 1 / 12) ** 0.5))
    return (rows.T * rng.uniform(0.1, 1, count) * peak * 2 * np.pi * sigma**2) @ cols


def _strewn(rng: Rng, density: float, low: float, high: float) -> Array:
    return (rng.random(SHAPE) < density) * np.rint(low * (high / low) ** rng.random(SHAPE))


def _stamped(rng: Rng, stamp: list[list[float]], density: float = 6e-4) -> Scene:
    clean = _camera(rng, _ground(rng))
    added = ndimage.convolve(_strewn(rng, density, 1000, 4000), np.array(stamp), mode="constant")
    return Scene(clean, clean + np.rint(added), 0.9, faint=100)


def _among_hot_pixels(sigma: float) -> Callable[[Rng], Scene]:
    def make(rng: Rng) -> Scene:
        clean = _camera(rng, 20 + _spots(rng, sigma))
        # Among spots of the sharpest kind, some hot pixels stay in doubt.
        return Scene(clean, clean + _strewn(rng, 0.002, 150, 2000), 0.95 if sigma > 0.5 else 0.85)

    return make


for _sigma in (0.45, 0.6, 0.8):
    SCENES[f"spots_of_{_sigma}"] = lambda rng, s=_sigma: _clean(_camera(rng, 20 + _spots(rng, s)))  # type: ignore[misc]
    SCENES[f"spots_of_{_sigma}_among_hot_pixels"] = _among_hot_pixels(_sigma)


@_scene
def _dim_sharp_spots_among_hot_pixels(rng: Rng) -> Scene:
    """Such spots must not be taken for a shower of gamma rays."""
    clean = _camera(rng, 5 + _spots(rng, 0.42, 200, 80))
    hot = _strewn(rng, 0.0017, 25, 500)
    partners = _strewn(rng, 1, 25, 500) * (hot > 0) * (rng.random(SHAPE) < 0.2)
    return Scene(clean, clean + hot + np.roll(partners, 1, axis=1), 0.5)


@_scene
def _saturated_stars(rng: Rng) -> Scene:
    return _clean(_camera(rng, 50 + _spots(rng, 0.7, 9000)).clip(0, 4095))


@_scene
def _spots_at_the_middle_of_pixels(rng: Rng) -> Scene:
    points = ndimage.gaussian_filter(_strewn(rng, 0.002, 2000, 20_000), 0.6)
    return _clean(_camera(rng, np.full(SHAPE, 50)) + np.rint(points))


@_scene
def _powder_rings(rng: Rng) -> Scene:
    radius = np.hypot(*(np.indices(SHAPE) + np.array([40.2, -90.7])[:, None, None]))
    rings = np.exp(-(((radius % 43 - 20) / 0.6) ** 2) / 2) * rng.lognormal(0, 1, SHAPE)
    return _clean(rng.poisson(40 + 2000 * rings))


@_scene
def _photomultiplier(rng: Rng) -> Scene:
    photons = rng.gamma(3 * rng.poisson(_ground(rng, 0.05)), 100)
    return _clean(np.rint(photons + rng.normal(500, 20, SHAPE)))


@_scene
def _sparse_counts_on_an_offset(rng: Rng) -> Scene:
    return _clean(rng.poisson(0.01, SHAPE) + 1000)


@_scene
def _smoothed_counts(rng: Rng) -> Scene:
    return _clean(np.rint(ndimage.gaussian_filter(1.0 * rng.poisson(_ground(rng, 3)), 1.5)))


@_scene
def _enlarged_counts(rng: Rng) -> Scene:
    return _clean(np.kron(rng.poisson(0.8, (90, 90)), np.ones((3, 3)))[2:-2, 2:-2])


@_scene
def _unseen_photographs(rng: Rng) -> Scene:
    return _clean(np.hstack([data.moon()[:190, :190], data.page()[:190], data.cell()[300:490]]))


@_scene
def _decimated_specimen(rng: Rng) -> Scene:
    cells = ndimage.gaussian_filter(rng.normal(size=(3 * SIDE,) * 2), 4) > 0.12
    return _clean(_camera(rng, 20 + 2000 * ndimage.gaussian_filter(1.0 * cells, 1.3))[::3, ::3])


@_scene
def _discs_with_hard_edges(rng: Rng) -> Scene:
    distances = ndimage.distance_transform_edt(rng.random(SHAPE) > 3e-4)
    return _clean(_camera(rng, 50 + 3000 * (4.2 - distances).clip(0, 1)))


@_scene
def _filopodia(rng: Rng) -> Scene:
    y, x = np.indices(SHAPE) - SIDE / 2
    radius, angle = np.hypot(y, x), np.arctan2(y, x)
    away = radius * (angle * 40 / np.pi % 2 - 1) * np.pi / 40  # from the nearest of forty spokes
    spokes = np.exp(-(away**2) / 0.4) * (np.abs(radius - 68) < 8) * rng.gamma(8, 1 / 8, SHAPE)
    return _clean(_camera(rng, 20 + 900 * spokes + 2000 * np.exp(-((radius - 60) ** 2) / 0.6)))


@_scene
def _colour_mosaic_of_six(rng: Rng) -> Scene:
    gains = np.tile(rng.choice([0.1, 0.25, 1], (6, 6), p=[0.25, 0.55, 0.2]), (43, 43))
    return _clean(_camera(rng, _ground(rng, 3000) * gains[:SIDE, :SIDE]))


@_scene
def _one_hot_pixel(rng: Rng) -> Scene:
    image = (clean := _camera(rng, _ground(rng))).copy()
    image[70, 90] += 300
    return Scene(clean, image)


@_scene
def _faint_hot_pixels(rng: Rng) -> Scene:
    clean = _camera(rng, np.full(SHAPE, 400))
    return Scene(clean, clean + _strewn(rng, 0.002, 5 * 20, 7 * 20), 0.6)


@_scene
def _dead_pixels(rng: Rng) -> Scene:
    clean = _camera(rng, _ground(rng, 2000))
    return Scene(clean, clean * (1 - (rng.random(SHAPE) < 0.002) * rng.uniform(0.4, 1, SHAPE)))


@_scene
def _hot_pixels_among_photons(rng: Rng) -> Scene:
    clean = _photomultiplier(rng).image
    return Scene(clean, clean + _strewn(rng, 0.002, 3000, 30_000))


@_scene
def _warm_dark_frame(rng: Rng) -> Scene:
    clean = np.rint(rng.normal(100, 4, SHAPE))
    added = np.rint((rng.random(SHAPE) < 0.15) * rng.lognormal(5, 1.3, SHAPE))
    return Scene(clean, clean + added, faint=80, most_false=1e-3, noise="hot-pixels")


@_scene
def _blocks(rng: Rng) -> Scene:
    return _stamped(rng, [[1] * 4] * 3, 2e-4)


@_scene
def _readout_tails(rng: Rng) -> Scene:
    return _stamped(rng, [[1, 0.9, 0.3, 0.1, 0.02]])


@_scene
def _skirts(rng: Rng) -> Scene:
    return _stamped(rng, [[0.01, 0.08, 0.03], [0.1, 1, 0.35], [0.03, 0.25, 0.08]])


@_scene
def _tracks(rng: Rng) -> Scene:
    clean, fine = _camera(rng, _ground(rng)), np.zeros((4 * SIDE,) * 2)
    for _ in range(6):
        angle, steps = rng.uniform(0, np.pi), np.arange(rng.integers(30, 120))
        path = rng.uniform(130, 890, (2, 1)) + np.outer([np.sin(angle), np.cos(angle)], steps)
        fine[tuple(path.astype(int))] = rng.gamma(4, 200, len(steps))
    added = ndimage.gaussian_filter(fine, 1).reshape(SIDE, 4, SIDE, 4).sum(axis=(1, 3))
    return Scene(clean, clean + np.rint(added), 0.9, faint=100)


def score(name: str) -> Score:
    """Run detection on one of the `SCENES`."""
    scene = SCENES[name](np.random.default_rng(0))
    mask, error = detect(scene.image, scene.noise), np.abs(scene.image - scene.clean)
    found = float(mask[error > scene.faint].mean()) if error.any() else 1.0
    false = float(np.mean(mask & (error == 0)))
    return Score(found, false, found >= scene.least_found and false <= scene.most_false)


if __name__ == "__main__":
    scores = {name: score(name) for name in SCENES}
    for name, (found, false, passed) in scores.items():
        print(f"{name:36} {found:7.1%} found, {false:8.4%} false", "" if passed else "FAILED")
    raise SystemExit(not all(each.passed for each in scores.values()))
