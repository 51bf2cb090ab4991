"""What the other frames of a stack, and a camera's dark frames, add."""

import time
from itertools import product

import numpy as np
import scenes
from common import arguments, table
from real import load, sigma_of
from scipy import ndimage

from napari_unsalt import denoise, detect, find_defects


def rmse(a, b):
    return np.sqrt(np.mean(np.subtract(a, b, dtype=float) ** 2))


def gamma(args):
    rows = []
    for name in ("neutron_tomo_ob", "neutron_tomo_proj"):
        stack = load(args, name).astype(float)
        still = np.median(stack, axis=0)
        sigma = sigma_of(stack - still)
        # Where the sample turns, a spot must stand out of its own frame too.
        lone = stack - ndimage.median_filter(stack, (1, 9, 9)) > 8 * sigma
        spots, quiet = (stack - still > 10 * sigma) & lone, stack - still < 2 * sigma
        outputs = {
            "each plane alone": denoise(stack, frame_axis="none").denoised,
            "auto": denoise(stack).denoised,
            "transients": denoise(stack, noise="transients").denoised,
            "median of three frames": ndimage.median_filter(stack, (3, 1, 1), mode="mirror"),
        }
        for method, out in outputs.items():
            removed = np.mean((out - still)[spots] < 10 * sigma)
            rows.append([name, method, 100 * removed, 100 * np.mean((out != stack)[quiet])])
    table(
        "Gamma spots over 10 sigmas", ["stack", "", "% removed", "% of good pixels changed"], rows
    )


def photons(args):
    rows = []
    for name in ("nb_nuc3d", "nb_spots", "nb_confwf", "lsm_spectral"):
        stack = load(args, name)
        channels = 1 if stack.ndim == 4 else None
        masks = [detect(stack, "auto", channels, frame_axis=axis) for axis in ("none", None)]
        rows.append([name, *(100 * mask.mean() for mask in masks), masks[1].sum()])
    table("Real photon stacks, % changed", ["stack", "planes alone", "auto", "pixels"], rows, 4)


def movie(rng, sigma, count=60, side=192, peak=600, lasting=0.5):
    """Return the photons of molecules that blink."""
    lit, frames = [], []
    for _ in range(count):
        lit = [spots for spots in lit if rng.random() < lasting]
        lit += [scenes.spots(sigma, peak, rng, 4, side)[0] for _ in range(4)]
        frames.append(sum(lit))
    return np.array(frames)


def blinking(args):
    rng, rows = np.random.default_rng(0), []
    for sigma in (0.7, 0.85, 1.0, 1.3):
        stacks = [scenes.expose(movie(rng, sigma, lasting=p) + 10, rng)[0] for p in (0, 0.5)]
        rows.append([sigma, *(100 * detect(stack).mean() for stack in stacks)])
    table("Blinking molecules, % changed", ["sigma", "lit for one frame", "for two"], rows, 4)


def camera(args):
    rng, side, count = np.random.default_rng(1), 192, 100
    warm = (rng.random((side, side)) < 0.002) * np.exp(
        rng.uniform(np.log(8), np.log(300), (side, side))
    )
    warm[110:, 70] += 25
    blinks = (rng.random((side, side)) < 0.002) * rng.uniform(15, 80, (side, side))
    duty = rng.uniform(0.05, 0.5, (side, side))

    def faults():
        return warm + blinks * (rng.random((count, side, side)) < duty)

    darks = scenes.expose(np.zeros((count, side, side)), rng)[0] + faults()
    light, added = movie(rng, 0.7, count, side), faults()
    for t in range(0, count, 4):
        steps, angle = np.arange(rng.integers(5, 20)), rng.uniform(0, np.pi)
        path = rng.uniform(20, side - 20, (2, 1)) + np.outer([np.sin(angle), np.cos(angle)], steps)
        added[t][tuple(path.astype(int))] += rng.uniform(300, 1500, len(steps))
    clean = scenes.expose(light + 10, rng)[0]
    spots, count = ndimage.label(light > 5, np.pad(np.ones((1, 3, 3)), [(1, 1), (0, 0), (0, 0)]))
    touched = np.unique(spots[ndimage.maximum_filter((added > 0) | (blinks > 0), (1, 3, 3))])
    untouched, rows = (spots > 0) & ~np.isin(spots, touched), []
    for name, options in (
        ("alone", {}),
        ("with its darks", {"defects": find_defects(darks)}),
        ("the map as a mask", {"mask": find_defects(darks)}),
    ):
        result = denoise(clean + added, **options)
        lost = (clean - result.denoised)[untouched].sum() / (2 * light[untouched].sum())
        rows.append([name, 100 * np.mean(~result.mask[added > 0]), 100 * lost])
    table("A simulated sCMOS movie, %", ["", "defects left", "light lost by other spots"], rows, 3)
    stack = load(args, "scmos_eb3").astype(float)
    variance = stack.var(axis=0)
    ratio, found = variance / ndimage.median_filter(variance, 9), find_defects(stack)
    rows = [[f"over {k}", (ratio > k).sum(), 100 * found[ratio > k].mean()] for k in (4, 6, 9)]
    rows.append(["under 2", (ratio < 2).sum(), 100 * found[ratio < 2].mean()])
    table("scmos_eb3, ten frames", ["variance over that around", "pixels", "% mapped"], rows)


def spots(args):
    rng, rows = np.random.default_rng(2), []
    for sigma in (0.7, 1.0):
        y, x = np.mgrid[:400, :400]
        shift = rng.uniform(-0.5, 0.5, (2, 20, 20)).repeat(20, 1).repeat(20, 2)
        light = np.exp(
            -((y % 20 - 10 - shift[0]) ** 2 + (x % 20 - 10 - shift[1]) ** 2) / (2 * sigma**2)
        )
        for peak in (100, 2000):
            image = scenes.expose(10 + peak * light, rng)[0]
            lost = (image - denoise(image, mask=x % 20 == 10).denoised).sum() / (
                2 * peak * light.sum()
            )
            rows.append([sigma, peak, 100 * lost])
    table("Spots under a bad column", ["sigma", "peak, photons", "% of the light lost"], rows, 1)


def error(args):
    rng, rows = np.random.default_rng(3), []
    cases = []
    for shape, make in (("Gaussian", scenes.spots), ("Airy", scenes.airy_spots)):
        photons, (down, across) = make(1.0, 2000, rng)
        stars = scenes.expose(photons + 10, rng)[0]
        cases.append((f"all centres of {shape} spots", stars, (down, across)))
        cases.append(("a third of them", stars, (down[::3], across[::3])))
    for name in ("camera", "immunohistochemistry", "cell"):
        cases.append((f"a 100 px hole in {name}", scenes.grey(name), np.s_[200:300, 210:310]))
        columns = np.s_[:, np.arange(512) % 100 // 3 == 10]
        cases.append((f"columns 3 px wide in {name}", scenes.grey(name), columns))
    for name, image, place in cases:
        mask = np.zeros(image.shape, bool)
        mask[place] = True
        result = denoise(image, mask=mask)
        rows.append([name, result.estimated_rmse / rmse(result.denoised[mask], image[mask])])
    table("estimated_rmse over the true error", ["bad pixels", "ratio"], rows)


def odd_frame(args):
    rng, rows = np.random.default_rng(4), []
    for name in ("neutron_tomo_ob", "neutron_tomo_proj", "storm_scmos", "tirf_scmos_200hz"):
        stack = load(args, name).astype(np.float32)
        result = denoise(stack)
        removed = stack - result.denoised
        strong = removed > 10 * sigma_of(np.diff(stack, axis=2)) / 2**0.5
        odd = {
            "three times as bright": lambda k, x=stack: np.delete(x, k, axis=0)[:3].sum(axis=0),
            "closed shutter": lambda k, x=stack: rng.poisson(x.min() / 2 + 1, x.shape[1:]),
            "blank": lambda k: 0,
        }
        lost = dict.fromkeys(odd, 0.0)
        for (kind, make), k in product(odd.items(), range(len(stack))):
            changed, others = stack.copy(), np.arange(len(stack)) != k
            changed[k] = make(k)
            lost[kind] = max(lost[kind], 100 * np.mean(~detect(changed)[others][strong[others]]))
        rows.append([name, strong.sum(), *lost.values()])
    title = "One frame replaced: the most repairs of over 10 sigmas that the others lose, %"
    table(title, ["stack", "such repairs", *odd], rows)


def graph(args):
    import dask.array as da

    start = time.perf_counter()
    lazy = denoise(da.zeros((100_000, 256, 256), dtype=np.uint16, chunks=(1, -1, -1))).denoised
    built = time.perf_counter()
    lazy[50_000].compute()
    row = [built - start, time.perf_counter() - built]
    table("Dask, seconds", ["the graph of 100,000 planes of 256 x 256", "then one plane"], [row])


if __name__ == "__main__":
    parts = {
        p.__name__: p for p in (gamma, photons, blinking, camera, spots, error, odd_frame, graph)
    }
    args = arguments(__doc__, parts, "real/")
    for part in args.only:
        parts[part](args)
