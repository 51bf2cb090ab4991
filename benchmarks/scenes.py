"""Images and generators of noise that the benchmarks share."""

from pathlib import Path

import numpy as np
import tifffile
from scipy import ndimage, special
from skimage import color, data

PHOTOGRAPHS = ["astronaut", "camera", "chelsea", "coffee", "coins", "rocket", "brick", "grass"]
MICROGRAPHS = ["cell", "immunohistochemistry", "microaneurysms", "retina"]
OTHERS = ["moon", "gravel", "hubble_deep_field", "clock", "text", "page", "logo", "checkerboard"]


def grey(name, side=512):
    """Return the middle of one of scikit-image's bundled images, as 8-bit grey."""
    image = getattr(data, name)()
    if image.ndim == 3:
        image = color.rgb2gray(image[..., :3])
    if image.dtype != np.uint8:
        image = np.round(image * 255.0).astype(np.uint8)
    top, left = (max(n - side, 0) // 2 for n in image.shape)
    return image[top : top + side, left : left + side]


def overexposed(name, gain):
    return np.clip(grey(name) * float(gain), 0, 255).round().astype(np.uint8)


def clipped():
    """Return images with large black or saturated areas, by name."""
    return {
        "phantom": grey("shepp_logan_phantom"),
        "horse": grey("horse"),
        "astronaut": grey("astronaut"),
        "overexposed cell": overexposed("cell", 3),
        "overexposed camera": overexposed("camera", 1.5),
        "overexposed page": overexposed("page", 1.4),
        "coins on black": np.clip(grey("coins") * 1.5 - 110, 0, 255).round().astype(np.uint8),
    }


def spots(sigma, peak, rng, count=300, side=512):
    """Return Gaussian spots at random places between pixels, and their nearest pixels."""
    centres = rng.uniform(0, side - 1, (count, 2))
    heights = peak * rng.uniform(0.2, 1, count)
    rows, cols = (
        np.exp(-((np.arange(side) - c[:, None]) ** 2) / (2 * sigma**2)) for c in centres.T
    )
    return (rows.T * heights) @ cols, tuple(centres.round().astype(int).T)


def airy_spots(sigma, peak, rng, count=300, side=512):
    """Return the same with Airy patterns, whose cores are as wide as a Gaussian of that sigma."""
    centres, photons = rng.uniform(12, side - 13, (count, 2)), np.zeros((side, side))
    for centre, height in zip(centres, peak * rng.uniform(0.2, 1, count), strict=True):
        rows, cols = np.mgrid[-12:13, -12:13] + centre.round().astype(int)[:, None, None]
        v = 1.4 * np.hypot(rows - centre[0], cols - centre[1]) / sigma + 1e-9
        photons[rows, cols] += height * (2 * special.j1(v) / v) ** 2
    return photons, tuple(centres.round().astype(int).T)


def cells(peak, rng, side=512):
    """Return grainy nuclei and thin filaments on a dark ground."""
    bodies = ndimage.gaussian_filter(rng.normal(size=(side, side)), 12)
    grain = ndimage.gaussian_filter(rng.normal(size=(side, side)), 2)
    threads = ndimage.gaussian_filter(rng.normal(size=(side, side)), 20)
    scene = (bodies > bodies.std()) * np.maximum(1 + 0.3 * grain / grain.std(), 0)
    scene = ndimage.gaussian_filter(scene + (np.abs(threads) < 0.02 * threads.std()), 1.2)
    return peak * scene / scene.max()


def expose(photons, rng, gain=2.0, offset=100.0, read=3.0):
    """Return what a camera records of `photons`, and the noise sigma of each pixel."""
    image = offset + gain * rng.poisson(photons) + rng.normal(0, read, photons.shape)
    return image.round(), np.sqrt(gain**2 * photons + read**2)


def add_hot_pixels(image, sigma, rng, density=0.002):
    """Raise pixels 8 to 150 sigmas (log-uniform) over their brightest neighbour; 30 % pair up."""
    count = int(density * image.size)
    pairs = int(0.15 * count)
    first = rng.integers(0, image.shape, (count - pairs, 2))
    steps = np.array([(0, 1), (1, 0), (1, 1), (1, -1)])[rng.integers(0, 4, pairs)]
    second = np.clip(first[:pairs] + steps, 0, np.array(image.shape) - 1)
    truth = np.zeros(image.shape, bool)
    truth[tuple(np.vstack([first, second]).T)] = True
    top, sigma = ndimage.maximum_filter(image, 3), ndimage.maximum_filter(sigma, 3)
    height = np.exp(rng.uniform(np.log(8), np.log(150), image.shape))
    return np.where(truth, top + height * sigma, image), truth


def ion_counts(folder, name):
    return tifffile.imread(Path(folder) / "imc" / f"{name}.tiff")


def specimen(side, rng, sigma=1.3):
    """Return the photons of cells and filaments, with 1,500 spots to a million pixels."""
    shape = side, side
    points = (rng.random(shape) < 1.5e-3) * rng.uniform(1e3, 2e4, shape)
    bodies = np.tile(cells(300, rng), (side // 512 + 1,) * 2)[:side, :side]
    return bodies + ndimage.gaussian_filter(points, sigma) + 20


def recording(count, side, rng, hits=3):
    """Yield the frames of a drifting `specimen`, and where each has a defect.

    The camera has 0.1 % fixed hot pixels of 8 to 150 sigmas, and each frame has about `hits`
    cosmic-ray tracks of up to eight pixels.
    """
    photons = specimen(side, rng)
    fixed = (rng.random((side, side)) < 1e-3) * np.exp(rng.uniform(2.1, 5, (side, side))) * 20
    exposures = [
        expose(photons, rng)[0] for _ in range(min(count, 7))
    ]  # shot noise is slow to make
    for t in range(count):
        added = fixed.copy()
        for _ in range(rng.poisson(hits)):
            steps, angle = np.arange(rng.integers(1, 9)), rng.uniform(0, np.pi)
            path = rng.uniform(0, side, (2, 1)) + np.outer([np.sin(angle), np.cos(angle)], steps)
            added[*path.astype(int) % side] += rng.uniform(600, 3000, len(steps))
        yield (np.roll(exposures[t % 7], t, axis=1) + added).astype(np.uint16), added > 0
