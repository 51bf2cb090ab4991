"""Images that the tests share."""

import numpy as np
from scipy import ndimage
from skimage import data


def photo(side=96):
    return data.camera()[100 : 100 + side, 180 : 180 + side].clip(1, 254)


def smooth(shape, sigma=2, seed=0):
    """Return a smooth random field between 20 and 235."""
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), sigma)
    return 20 + 215 * (field - field.min()) / np.ptp(field)


def hot(shape, seed=0, density=0.003):
    """Return camera frames with hot pixels, and where those are."""
    rng = np.random.default_rng(seed)
    truth = rng.random(shape) < density
    image = 100 + rng.poisson(smooth(shape, 4, seed)) + truth * rng.integers(500, 3000, shape)
    return image.astype(np.uint16), truth


def struck(shape, density, seed=0):
    """Return where `add_noise` strikes."""
    return np.random.default_rng(seed).random(shape) < density


def rmse(a, b):
    return np.sqrt(np.mean(np.subtract(a, b, dtype=float) ** 2))


def warm_pixels(side=128, seed=0, share=0.005):
    """Return the dark current of a sensor, in electrons."""
    rng = np.random.default_rng(seed)
    return (rng.random((side, side)) < share) * 10 ** rng.uniform(1.5, 3, (side, side))


def spot_fields(count, sigma=0.7, side=128, seed=1):
    """Return the photons of unrelated fields of spots."""
    rng, shape = np.random.default_rng(seed), (count, side, side)
    points = (rng.random(shape) < 0.004) * 10 ** rng.uniform(2.7, 3.7, shape)
    return ndimage.gaussian_filter(points, (0, sigma, sigma)) + 30


def recorded(light, dark_current=0, seed=2):
    """Return what a camera with an offset of 100 makes of some photons."""
    rng = np.random.default_rng(seed)
    counts = rng.poisson(light + dark_current) + rng.normal(100, 1.6, np.shape(light))
    return np.rint(counts).astype(np.uint16)


def doubtful_specks():
    """Return a frame with dense hot pixels, of which all but the highest could be photons."""
    rng = np.random.default_rng(0)
    specks = (rng.random((200, 200)) < 0.025) * rng.lognormal(5.7, 1, (200, 200))
    return rng.normal(100, 4, specks.shape) + specks
