"""Which pixels are found, and which are left alone, with default settings."""

import itertools

import numpy as np
import scenes
from common import arguments, best_median, best_threshold, f1, lacosmic, table
from PIL import Image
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
    title = f"Clean images: the worst 5 of {len(rows)} ({untouched} untouched)"
    table(title, ["image", "% changed"], rows[:5], 4)


def ions(args):
    rows = []
    for name in ("E34_imc", "G01_imc", "raw_roi1"):
        image = scenes.ion_counts(args.data, name)
        result = denoise(image, channel_axis=0)
        changed = result.denoised != image
        rows.append([name, changed.sum(), 100 * changed.mean(), (changed & (image == 0)).sum()])
    table("Real ion counts", ["file", "changed", "%", "zeros changed"], rows, 3)
    known = [(12, 55), (33, 21), (34, 18), (35, 27), (58, 91)]
    rows = [[at, image[3][at], result.denoised[3][at]] for at in known]
    table("Known hot pixels of raw_roi1, channel 3", ["pixel", "before", "after"], rows, 1)


def spots(args):
    rng, rows = np.random.default_rng(2), []
    for sigma in (0.45, 0.5, 0.6, 0.8, 1.0, 1.3, 2.0):
        scores = []
        for peak in (30, 100, 300, 3000, 100_000):
            photons, peaks = scenes.spots(sigma, peak, rng)
            clean, noise = scenes.expose(photons + 5, rng)
            image, truth = scenes.add_hot_pixels(clean, noise, rng)
            own = []
            for find in (detect, lacosmic, lambda x, truth=truth: best_threshold(x, truth)):
                found = find(image)
                own += [found[peaks][~truth[peaks]].mean(), found[truth].mean()]
            scores.append([detect(clean)[peaks].mean(), *own])
        rows.append([sigma, *100 * np.mean(scores, axis=0)])
    header = ["sigma", "clean: peaks touched", "among hot pixels: touched", "hot pixels found"]
    header += ["L.A.Cosmic: touched", "found", "best median: touched", "found"]
    table("Spots, 1500 of each width, %", header, rows)


def faint(args):
    rng, rows = np.random.default_rng(4), []
    ground = ndimage.gaussian_filter(rng.normal(size=(512, 512)), 20)
    clean, noise = scenes.expose(300 * np.exp(0.3 * ground / ground.std()), rng)
    for name, density, low, high in (
        ("5 to 7 sigmas, 0.02 %", 2e-4, 5, 7),
        ("5 to 7 sigmas, 0.2 %", 2e-3, 5, 7),
        ("those among 3 to 100 sigmas, 0.4 %", 4e-3, 3, 100),
    ):
        truth, sigmas = (
            rng.random(clean.shape) < density,
            low * (high / low) ** rng.random(clean.shape),
        )
        image, wanted = (
            clean + np.rint(truth * sigmas * noise),
            truth & (sigmas >= 5) & (sigmas <= 7),
        )
        found = detect(image), lacosmic(image), best_threshold(image, truth)
        rows.append(
            [name, *(f"{100 * m[wanted].mean():.0f} %, {(m & ~truth).sum()}" for m in found)]
        )
    for density in (0.02, 0.08, 0.15):
        dark, truth = rng.normal(100, 5, clean.shape).round(), rng.random(clean.shape) < density
        added = truth * rng.lognormal(5, 1.5, clean.shape).round()
        found = (
            detect(dark + added, "hot-pixels"),
            lacosmic(dark + added),
            best_threshold(dark + added, truth),
        )
        scores = (f"{100 * m[added > 100].mean():.1f} %, {(m & ~truth).sum()}" for m in found)
        rows.append([f"a dark frame, {100 * density:g} % hot, over 20 sigmas, hot-pixels", *scores])
    header = ["hot pixels", "Unsalt", "L.A.Cosmic", "median, best threshold"]
    table("On a smooth ground of 512 x 512: the share found, and false pixels", header, rows)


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
                [
                    f1(detect(image), truth),
                    f1(best_threshold(image, truth), truth),
                    f1(fixed, truth),
                ]
            )
        rows.append([name, *np.mean(scores, axis=0)])
    rows.append(["**mean**", *np.mean([row[1:] for row in rows], axis=0)])
    header = ["image", "Unsalt", "median, best threshold", "50 over the brightest neighbour"]
    table("Hot pixels, F1", header, rows, 3)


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
    table("Salt and pepper, seldom extreme: dB behind the true mask", header, rows)


def clipped(args):
    densities, rows = (0.01, 0.05, 0.2, 0.5, 0.8), []
    for name, image in scenes.clipped().items():
        ours, behind = np.array([gap(image, d) for d in densities]).T
        median = [psnr(image, best_median(add_noise(image, d), image)) for d in densities]
        rows.append([name, *behind, ours.mean(), min(ours - median)])
    means = np.mean([row[1:-1] for row in rows], axis=0)
    rows.append([f"**mean** ({means[:-1].mean():.2f})", *means, ""])
    header = ["image", *(f"{100 * d:g} %" for d in densities), "PSNR", "least lead over a median"]
    table("Salt and pepper, black or saturated: dB behind the true mask", header, rows)


def dense(args):
    rng, paths = np.random.default_rng(0), sorted(args.data.glob("paper/*.png"))
    images, rows = [np.asarray(Image.open(path)) for path in paths], []
    for density in (0.05, 0.1, 0.2, 0.4, 0.6):
        leads = []
        for image in images:
            garbage = rng.integers(0, 256, image.shape, np.uint8)
            noisy = np.where(rng.random(image.shape) < density, garbage, image)
            ours, theirs = denoise(noisy).denoised, best_median(noisy, image)
            leads.append(psnr(image, ours) - psnr(image, theirs))
        rows.append([f"{100 * density:g} %", np.mean(leads), min(leads)])
    rows.append(["**all**", np.mean([r[1] for r in rows]), min(r[2] for r in rows)])
    table("Impulses of any value: dB ahead of the best median", ["density", "mean", "least"], rows)
    rows = []
    for name, values, bar in (
        ("nearly extreme", [*range(6), *range(250, 256)], 0),
        ("beside a clean bar", [0, 255], 32),
    ):
        behind = []
        for image, density in itertools.product(images, (0.1, 0.3, 0.5)):
            image, truth = image.copy(), rng.random(image.shape) < density
            image[len(image) - bar :], truth[len(image) - bar :] = 128, False
            noisy = np.where(truth, rng.choice(values, image.shape), image).astype(np.uint8)
            ours, best = (denoise(noisy, mask=mask).denoised for mask in (None, truth))
            behind.append(psnr(image, best) - psnr(image, ours))
        rows.append([name, np.mean(behind), max(behind)])
    table("Salt and pepper at 10 to 50 %: dB behind the true mask", ["", "mean", "most"], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (clean, ions, spots, faint, hot, salt, clipped, dense)}
    args = arguments(__doc__, parts, "imc/ and paper/")
    for part in args.only:
        parts[part](args)
