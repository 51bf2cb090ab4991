"""Which pixels are found, and which are left alone, with default settings."""

import numpy as np
import scenes
from common import arguments, best_median, table
from scipy import ndimage

from napari_unsalt import add_noise, denoise, detect, psnr

RING = np.array([[1, 1, 1], [1, 0, 1], [1, 1, 1]], bool)
SELDOM_EXTREME = ["camera", "chelsea", "coffee", "coins", "brick", "cell", "immunohistochemistry"]


def clean(args):
    rng = np.random.default_rng(1)
    names = [*scenes.PHOTOGRAPHS, *scenes.MICROGRAPHS, *scenes.OTHERS]
    images = {name: scenes.grey(name) for name in names} | scenes.clipped()
    for sigma in (1.0, 1.5, 3.0):
        for peak in (30, 1000, 30000):
            photons = scenes.spots(sigma, peak, rng)[0] + 2
            images[f"spots, sigma {sigma}, peak {peak}"] = scenes.expose(photons, rng)[0]
    images["sparse counts"] = rng.poisson(scenes.cells(3, rng) + 0.02)
    rows = [[n, 100 * np.mean(denoise(x).denoised != x)] for n, x in images.items()]
    rows.sort(key=lambda row: -row[1])
    untouched = sum(share == 0 for _, share in rows)
    title = f"Clean images: the worst 5 of {len(rows)} ({untouched} untouched); target 0.02 %"
    table(title, ["image", "% changed"], rows[:5], 4)


def ions(args):
    rows = []
    for name in ("E34_imc", "G01_imc", "raw_roi1"):
        image = scenes.ion_counts(args.data, name)
        result = denoise(image, channel_axis=0)
        changed = result.denoised != image
        rows.append([name, changed.sum(), 100 * changed.mean(), (changed & (image == 0)).sum()])
    table("Real ion counts; target 0.1 %", ["file", "changed", "%", "zeros changed"], rows, 3)
    known = [(12, 55), (33, 21), (34, 18), (35, 27), (58, 91)]
    rows = [[at, image[3][at], result.denoised[3][at]] for at in known]
    table("Known hot pixels of raw_roi1, channel 3", ["pixel", "before", "after"], rows, 1)


def spots(args):
    rng, rows = np.random.default_rng(2), []
    for sigma in (1.0, 1.3, 2.0):
        kept = []
        for peak in (30, 300, 3000, 100_000):
            photons, peaks = scenes.spots(sigma, peak, rng)
            image, truth = scenes.add_hot_pixels(*scenes.expose(photons + 5, rng), rng)
            kept.extend(~detect(image)[peaks][~truth[peaks]])
        rows.append([sigma, len(kept), 100 * np.mean(kept)])
    table("Spots among hot pixels; target 99.5 %", ["sigma", "peaks", "% untouched"], rows)


def f1(found, truth):
    return 2 * np.count_nonzero(found & truth) / (np.count_nonzero(found) + np.count_nonzero(truth))


def best_threshold_f1(image, truth):
    """ImageJ's Remove Outliers, with the radius and the threshold that suit this image best."""
    best = 0.0
    for footprint in (np.ones((3, 3)), np.hypot(*np.mgrid[-2:3, -2:3]) <= 5**0.5):
        height = (image - ndimage.median_filter(image, footprint=footprint)).ravel()
        order = np.argsort(-height)
        cuts = np.flatnonzero(np.diff(height[order]))
        best = max(best, np.max(2 * truth.ravel()[order].cumsum()[cuts] / (cuts + 1 + truth.sum())))
    return best


def hot(args):
    rng, images = np.random.default_rng(3), {}
    for name in ("cell", "immunohistochemistry", "retina", "camera", "astronaut", "coins"):
        for peak in (200, 4000):
            images[f"{name}, {peak} photons"] = scenes.expose(scenes.grey(name) / 255 * peak, rng)
    for peak in (20, 500, 50_000):
        images[f"cells, {peak} photons"] = scenes.expose(scenes.cells(peak, rng) + 1, rng)
        photons = scenes.spots(1.3, peak, rng)[0] + 5
        images[f"spots, {peak} photons"] = scenes.expose(photons, rng)
    rate = scenes.cells(5, rng) + 0.05
    images["sparse counts"] = rng.poisson(rate).astype(float), np.sqrt(rate + 1)
    for name in ("E34_imc", "G01_imc"):
        for channel in (0, 2, 4):
            counts = scenes.ion_counts(args.data, name)[channel]
            sigma = np.sqrt(ndimage.uniform_filter(counts, 3).clip(0) + 1)
            images[f"{name}, channel {channel}"] = counts, sigma
    rows = []
    for name, (clean, sigma) in images.items():
        scores = []
        for _ in range(max(200_000 // clean.size, 1)):  # small images hold few hot pixels
            image, truth = scenes.add_hot_pixels(clean, sigma, rng)
            fixed = image - ndimage.maximum_filter(image, footprint=RING, mode="mirror") > 50
            scores.append(
                [f1(detect(image), truth), best_threshold_f1(image, truth), f1(fixed, truth)]
            )
        rows.append([name, *np.mean(scores, axis=0)])
    rows.append(["**mean**", *np.mean([row[1:] for row in rows], axis=0)])
    header = ["image", "Unsalt", "median, best threshold", "50 over the brightest neighbour"]
    table("Hot pixels, F1; target 0.97", header, rows, 3)


def gap(image, density):
    """Return the PSNR with detection, and how far it is behind that with the true mask."""
    noisy = add_noise(image, density)
    ours = min(psnr(image, denoise(noisy).denoised), 80)
    truth = np.random.default_rng(0).random(image.shape) < density
    return ours, min(psnr(image, denoise(noisy, mask=truth).denoised), 80) - ours


def salt(args):
    densities = (0.001, 0.01, 0.1, 0.3, 0.5, 0.8, 0.95)
    rows = [[name, *(gap(scenes.grey(name), d)[1] for d in densities)] for name in SELDOM_EXTREME]
    header = ["image", *(f"{100 * d:g} %" for d in densities)]
    table("Salt and pepper, seldom extreme: dB behind the true mask; target 0.3", header, rows)


def clipped(args):
    densities, rows = (0.01, 0.05, 0.2, 0.5, 0.8), []
    for name, image in scenes.clipped().items():
        ours, behind = np.array([gap(image, d) for d in densities]).T
        median = [psnr(image, best_median(add_noise(image, d), image)) for d in densities]
        rows.append([name, *behind, min(ours - median)])
    means = np.mean([row[1:-1] for row in rows], axis=0)
    rows.append([f"**mean** ({means.mean():.2f})", *means, ""])
    header = ["image", *(f"{100 * d:g} %" for d in densities), "least lead over a median"]
    table("Salt and pepper, black or saturated: dB behind the true mask; target 4", header, rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (clean, ions, spots, hot, salt, clipped)}
    args = arguments(__doc__, parts, "imc/")
    for part in args.only:
        parts[part](args)
