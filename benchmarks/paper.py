"""The paper's tables, ablations and convergence curves, on the paper's images."""

import csv
import time
from collections import defaultdict, deque
from dataclasses import replace

import numpy as np
from common import arguments, as_bytes, biharmonic, table
from imageio.v3 import imread

from napari_unsalt import add_noise, denoise, gmsd, psnr, ssim
from napari_unsalt._base.settings import Settings
from napari_unsalt._core.fill.averages import first_guess
from napari_unsalt._core.fill.sft_lp import Parameters, iterate

DENSITIES = range(10, 100, 10)
OURS = {
    "our sft-lp": {"method": "sft-lp", "noise": "extremes"},
    "framelet": {},
    "nonlocal": {"method": "nonlocal"},
}
MEASURES = {"psnr": psnr, "ssim": ssim, "gmsd": gmsd}
TOTAL_VARIATION = {"ATV": 31.74, "ITV": 31.82, "ITV_Lp": 35.63, "LOGS_Lp": 38.82, "HOGS_Lp": 39.33}


def image(args, name):
    return imread(next((args.data / "paper").glob(f"{name}.*")))


def tables(args):
    scores = defaultdict(lambda: defaultdict(dict))  # by measure, method and image
    with open(args.data / "paper/published.csv", newline="") as file:
        for measure, name, method, *cells in list(csv.reader(file))[1:]:
            scores[measure][method][name] = [float(cell) for cell in cells]
    names = list(scores["psnr"]["SFT_Lp"])
    for name in names:
        clean = image(args, name)
        for density in DENSITIES:
            noisy = add_noise(clean, density / 100)
            mask = np.random.default_rng(0).random(clean.shape) < density / 100
            for method in ["biharmonic", *OURS]:
                start = time.perf_counter()
                out = denoise(noisy, **OURS[method]).denoised if method in OURS else None
                out = biharmonic(noisy, mask) if out is None else out
                found = {"seconds": time.perf_counter() - start}
                found |= {measure: score(clean, out) for measure, score in MEASURES.items()}
                found["gmsd, not halved"] = gmsd(clean, out, halve=False)
                for measure, value in found.items():
                    scores[measure][method].setdefault(name, []).append(value)
    columns = [f"{d} %" for d in DENSITIES]
    for measure in MEASURES:
        rows = [[n, method, *cells[n]] for n in names for method, cells in scores[measure].items()]
        table(f"{measure.upper()}, every cell", ["image", "method", *columns], rows, 4)
    for measure, methods in scores.items():
        means = {method: np.mean(list(c.values()), axis=0) for method, c in methods.items()}
        rows = [[method, *mean, mean.mean()] for method, mean in means.items()]
        digits = 2 if measure in ("psnr", "seconds") else 4
        table(f"{measure.upper()}, mean of 8 images", ["method", *columns, "all"], rows, digits)
    cells = {method: np.array(list(c.values())) for method, c in scores["psnr"].items()}
    leads = {method: cells[method] - cells["SFT_Lp"] for method in ["biharmonic", *OURS]}
    rows = [[method, lead.mean(), (lead > 0).sum()] for method, lead in leads.items()]
    table("PSNR against the published SFT_Lp", ["method", "mean, dB", "cells won of 72"], rows)


def haar(x):
    """One level of the decimated Haar transform, which is orthonormal and its own inverse."""
    a, b, c, d = x[::2, ::2], x[::2, 1::2], x[1::2, ::2], x[1::2, 1::2]
    out = np.empty_like(x)
    out[::2, ::2], out[::2, 1::2] = (a + b + c + d) / 2, (a - b + c - d) / 2
    out[1::2, ::2], out[1::2, 1::2] = (a + b - c - d) / 2, (a - b - c + d) / 2
    return out


def lena(args):
    clean = image(args, "lena512")
    noisy = add_noise(clean, 0.2).astype(np.float32)
    missing = (noisy == 0) | (noisy == 255)
    return clean, noisy, first_guess(noisy, missing), (~missing).astype(np.float32)


def ablations(args):
    clean, noisy, G, M = lena(args)
    k = Parameters(**Settings().paper)

    def solve(G, M, k, **options):
        return deque(iterate(G, M, k, **options), maxlen=1)[0]

    def score(parts):
        return psnr(clean, as_bytes(sum(parts)))

    full = solve(G, M, k)
    # Without the mask, the fit itself must reject the impulses, which needs other weights.
    unmasked = max(
        score(solve(noisy, np.ones_like(M), replace(k, a1=a, a2=2 * a, l0=l0, l1=l0, l2=l0, p0=p)))
        for a in (0.5, 2)
        for l0 in (0.01, 0.05)
        for p in (0.5, 1)
    )
    rows = [
        ["full method", 42.18, score(full)],
        ["no split", 41.68, score(solve(G, M, k, split=False))],
        ["p = 1", 41.60, score(solve(G, M, replace(k, p0=1, p1=1, p2=1)))],
        ["no mask (best of 8 settings)", 34.90, unmasked],
        ["decimated Haar", 33.14, score(solve(G, M, k, D=haar, Dt=haar))],
        ["cartoon alone", 38.38, score([full.cartoon])],
        ["first guess alone", "", score([G])],
    ]
    table("Ablations, Lena at 20 %, PSNR", ["variant", "published", "ours"], rows)
    print(f"\nStandard deviation of the texture: {full.texture.std():.2f}")
    rows = [[f"{name} (published)", value] for name, value in TOTAL_VARIATION.items()]
    for name, options in OURS.items():
        rows.append([name, psnr(clean, denoise(noisy.astype(np.uint8), **options).denoised)])
    table("Lena at 20 % beside total variation", ["method", "PSNR"], rows)


def convergence(args):
    import matplotlib.pyplot as plt

    clean, _, G, M = lena(args)
    images = [
        as_bytes(G),
        *(as_bytes(sum(p)) for p in iterate(G, M, Parameters(**Settings(tol=0).paper))),
    ]
    figure, axes = plt.subplots(1, 3, figsize=(9, 2.8), layout="constrained")
    for ax, (name, score) in zip(axes, MEASURES.items(), strict=True):
        ax.plot([score(clean, image) for image in images])
        ax.set(title=name.upper(), xlabel="round")
    figure.savefig(args.figures / "convergence.png", dpi=90)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (tables, ablations, convergence)}
    args = arguments(__doc__, parts, "paper/")
    for part in args.only:
        parts[part](args)
