"""Accuracy beside the peers, which get the true mask. Unsalt finds its own."""

import numpy as np
import scenes
from common import arguments, best_median, biharmonic, fsr, table, telea
from scipy import ndimage
from skimage import data

from napari_unsalt import add_noise, denoise, psnr

METHODS = "framelet", "nonlocal"


def struck(shape, density):
    return np.random.default_rng(0).random(shape) < density


def peers(args):
    names = [*scenes.PHOTOGRAPHS, *scenes.MICROGRAPHS]
    rows = []
    for name in names:
        clean, scores = scenes.grey(name), []
        for density in (0.2, 0.5, 0.8):
            noisy, mask = add_noise(clean, density), struck(clean.shape, density)
            images = [biharmonic(noisy, mask), best_median(noisy, clean), telea(noisy, mask)]
            images += [fsr(noisy, mask)]
            images += [denoise(noisy, method=method).denoised for method in METHODS]
            scores.append([psnr(clean, image) for image in images])
        rows.append([name, *np.mean(scores, axis=0)])
    means = np.mean([row[1:] for row in rows], axis=0)
    rows += [["**mean**", *means], ["against biharmonic", *(means - means[0])]]
    header = ["image", "biharmonic", "median", "Telea", "FSR fast", *METHODS]
    table("PSNR, mean of 20, 50 and 80 %", header, rows)


def slow_peer(args):
    """FSR's best mode takes minutes for a whole image, so it gets small crops."""
    scores = []
    for k, name in enumerate([*scenes.PHOTOGRAPHS, *scenes.MICROGRAPHS]):
        clean, density = scenes.grey(name, 128), (0.2, 0.5, 0.8)[k % 3]
        noisy, mask = add_noise(clean, density), struck(clean.shape, density)
        images = [biharmonic(noisy, mask), fsr(noisy, mask, "BEST")]
        images += [denoise(noisy, method=method).denoised for method in METHODS]
        scores.append([name, f"{density:.0%}", *(psnr(clean, image) for image in images)])
    scores.append(["**mean**", "", *np.mean([row[2:] for row in scores], axis=0)])
    header = ["image", "density", "biharmonic", "FSR best", *METHODS]
    table("PSNR on 128 x 128 crops", header, scores)


def photons(args):
    rng, rows = np.random.default_rng(4), []
    images = {f"cells, {p} photons": scenes.cells(p, rng, 256) + 0.3 for p in (3, 30, 3000)}
    images = {name: rng.poisson(rate) for name, rate in images.items()}
    images["smooth spots"] = scenes.spots(2.0, 1000, rng, 100, 256)[0]
    for name, clean in images.items():
        for density in (0.1, 0.5):
            clean, mask = clean.astype(float), struck(clean.shape, density)
            filled = [biharmonic(clean * ~mask, mask)]
            filled += [denoise(clean * ~mask, mask=mask, method=m).denoised for m in METHODS]
            rows.append([name, f"{density:.0%}", *(psnr(clean, image) for image in filled)])
    table("PSNR on fluorescence, true mask", ["image", "density", "biharmonic", *METHODS], rows)


def joint(args):
    names = "astronaut", "chelsea", "coffee", "rocket", "immunohistochemistry"
    cases = {name: (getattr(data, name)(), -1, {"channel_axis": -1}) for name in names}
    volume = ndimage.gaussian_filter(np.random.default_rng(5).normal(size=(24, 128, 128)), 2)
    volume = (128 + volume * 120 / np.abs(volume).max()).astype(np.float32)
    cases["smooth volume"] = volume, 0, {"volume": True}
    cases["the same in 8 bits"] = volume.round().astype(np.uint8), 0, {"volume": True}
    rows = []
    for name, (clean, axis, options) in cases.items():
        noisy, scores = add_noise(clean, 0.5, values=(0, 255)), []
        for method in METHODS:
            planes = [denoise(p, method=method).denoised for p in np.moveaxis(noisy, axis, 0)]
            alone = psnr(clean, np.stack(planes, axis))
            scores += [
                alone,
                psnr(clean, denoise(noisy, method=method, **options).denoised) - alone,
            ]
        rows.append([name, *scores])
    rows.insert(5, ["**mean of RGB**", *np.mean([row[1:] for row in rows[:5]], axis=0)])
    header = ["image", "framelet, by plane", "gain", "nonlocal, by plane", "gain"]
    table("Colour and volumes at 50 %, PSNR", header, rows)


def texture(args):
    y, x = np.mgrid[:256, :256]
    cartoon = 70 + 0.1 * x + 80 * (np.hypot(y - 100, x - 100) < 60) + 50 * ((y > 170) & (x > 120))
    waves = {
        "stripes, period 4": 15 * np.sin(2 * np.pi * (x + 0.3 * y) / 4),
        "stripes, period 8": 15 * np.sin(2 * np.pi * (x + y) / (8 * 2**0.5)),
        "checks, period 6": 20 * np.sin(2 * np.pi * x / 6) * np.sin(2 * np.pi * y / 6),
        "stripes in one half": 15 * np.sin(2 * np.pi * y / 6) * (x < 128),
    }
    rows = []
    for name, wave in waves.items():
        noisy = add_noise((cartoon + wave).round().astype(np.uint8), 0.2)
        found = [denoise(noisy, method=method).texture for method in METHODS]
        rows.append([name, *(np.corrcoef(t.ravel(), wave.ravel())[0, 1] for t in found)])
    table("Texture correlation at 20 %", ["texture", *METHODS], rows, 3)


def error(args):
    rows = []
    for method in (*METHODS, "sft-lp"):
        ratios = []
        for name in [*scenes.PHOTOGRAPHS, *scenes.MICROGRAPHS]:
            clean = scenes.grey(name, 256)
            for density in (0.1, 0.3, 0.5, 0.7):
                result = denoise(add_noise(clean, density), method=method)
                true = np.sqrt(np.mean((result.denoised - clean.astype(float))[result.mask] ** 2))
                ratios.append(result.estimated_rmse / true)
        near = np.count_nonzero(np.abs(np.subtract(ratios, 1)) <= 0.25)
        rows.append([method, f"{near} of {len(ratios)}", min(ratios), max(ratios)])
    header = ["method", "within 25 %", "lowest ratio", "highest ratio"]
    table("Estimated against true error, 10 to 70 %", header, rows)


def picture(args):
    import matplotlib.pyplot as plt

    crops = [
        data.astronaut()[60:200, 150:290],
        data.immunohistochemistry()[200:340, 200:340],
        data.camera()[100:240, 190:330],
    ]
    figure, axes = plt.subplots(3, 5, figsize=(10, 6.7), layout="constrained")
    for row, clean in zip(axes, crops, strict=True):
        noisy, mask = add_noise(clean, 0.6), struck(clean.shape, 0.6)
        planes = [np.moveaxis(np.atleast_3d(a), -1, 0) for a in (noisy, clean, mask)]
        images = {
            "60 % noise": noisy,
            "median": np.dstack(list(map(best_median, planes[0], planes[1]))),
            "biharmonic": np.dstack(list(map(biharmonic, planes[0], planes[2]))),
        }
        for method in METHODS:
            result = denoise(noisy, method=method, channel_axis=-1 if clean.ndim == 3 else None)
            images[f"Unsalt {method}"] = result.denoised
        for ax, (name, image) in zip(row, images.items(), strict=True):
            ax.imshow(image.squeeze(), cmap="gray", vmin=0, vmax=255, interpolation="nearest")
            ax.set_title(f"{name}, {psnr(clean, image.squeeze()):.1f} dB", fontsize=9)
            ax.set_axis_off()
    figure.savefig(args.figures / "comparison.png", dpi=90)


if __name__ == "__main__":
    parts = {
        part.__name__: part for part in (peers, slow_peer, photons, joint, texture, error, picture)
    }
    args = arguments(__doc__, parts)
    for part in args.only:
        parts[part](args)
