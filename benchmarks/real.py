"""Detection on real detector images, beside L.A.Cosmic and a median threshold."""

import runpy
import warnings

import numpy as np
import tifffile
from common import arguments, best_threshold, f1, lacosmic, middle_plane, table
from scipy import ndimage

from napari_unsalt import denoise, detect

PEERS = ["Unsalt", "L.A.Cosmic", "median, best threshold"]


def load(args, name):
    return tifffile.imread(next(args.data.glob(f"real/*/{name}.tif")))


def clean_names(args):
    return sorted(path.stem for path in args.data.glob("real/clean/*.tif"))


def masks(image, truth, noise="auto"):
    return detect(image, noise), lacosmic(image), best_threshold(image, truth)


def sigma_of(residual):
    return 1.4826 * np.median(np.abs(residual))


def clean(args):
    rows = []
    for name in clean_names(args):
        image = load(args, name)
        result, known = denoise(image), np.isfinite(image)
        changed = [100 * np.mean(m & known) for m in (result.mask, lacosmic(image))]
        light = image[known].astype(float) - np.quantile(image[known], 0.01)
        lost = (image[known].astype(float) - result.denoised[known]).sum() / light.sum()
        rows.append([name, *changed, 100 * lost, result.findings.doubtful])
    over = [sum(row[k] > 0.01 for row in rows) for k in (1, 2)]
    rows = [*sorted(rows, key=lambda row: -row[1]), ["**images over 0.01 %**", *over, "", ""]]
    header = ["image", "Unsalt, % changed", "L.A.Cosmic", "% of the light lost", "doubtful"]
    table("Real clean images", header, rows, 4)


def with_hot_pixels(plane, rng, density, least_sigmas):
    """Return copies of a plane with hot pixels of up to 100 local sigmas, and where those are."""
    plane = plane.astype(np.float32)
    least = max(np.abs(np.diff(plane)).mean() / 2, 1)
    detail = ndimage.uniform_filter((plane - ndimage.median_filter(plane, 3)) ** 2, 9)
    shape = max(50_000 // plane.size, 1), *plane.shape  # a small plane holds few hot pixels
    truth = rng.random(shape) < density
    sigmas = 10 ** rng.uniform(np.log10(least_sigmas), 2, shape)
    return plane + truth * np.rint(np.sqrt(detail.clip(0) + least**2) * sigmas), truth


def false_repairs(args):
    rng, counts = np.random.default_rng(0), np.zeros(3)
    for name in clean_names(args):
        image, truth = with_hot_pixels(middle_plane(load(args, name)), rng, 0.005, 5)
        mask = denoise(image).mask
        counts += [truth.sum(), (mask & truth).sum(), (mask & ~truth).sum()]
    planted, true, false = counts
    header = ["share found", "false repairs to 100 true"]
    table(
        "Hot pixels of 5 to 100 sigmas on 0.5 %", header, [[true / planted, 100 * false / true]], 3
    )


def planted(args):
    rng, rows = np.random.default_rng(0), []
    for name in clean_names(args):
        image, truth = with_hot_pixels(middle_plane(load(args, name)), rng, 0.002, 10)
        rows.append([name, *(f1(m, truth) for m in masks(image, truth))])
    scores = np.array([row[1:] for row in rows])
    rows = sorted(rows, key=lambda row: row[1])[:6]
    rows += [["**mean of all**", *scores.mean(axis=0)], ["**least**", *scores.min(axis=0)]]
    table("Hot pixels of 10 to 100 local sigmas, planted in those: F1", ["image", *PEERS], rows, 3)


def _row(name, image, bad, good, noise="auto"):
    found = masks(image, bad, noise)
    return [name, bad.sum(), *(f"{100 * m[bad].mean():.1f} %, {(m & good).sum()}" for m in found)]


def dirty(args):
    dark = load(args, "neutron_dark")
    lift = dark - ndimage.median_filter(dark.astype(float), 9)
    hot, level = lift > 20 * sigma_of(lift), np.abs(lift) < 2 * sigma_of(lift)
    rows = [_row(f"neutron_dark, {n}", dark, hot, level, n) for n in ("hot-pixels", "auto")]
    balls = load(args, "neutron_balls")
    detail = balls - ndimage.median_filter(balls.astype(float), 5)
    quiet = np.abs(detail) < 2 * sigma_of(detail)
    rows.append(_row("neutron_balls", balls, lift > 10 * sigma_of(detail), quiet))
    tracks = load(args, "gmos_truth") > 0
    rows.append(_row("gmos", load(args, "gmos"), tracks, ~ndimage.binary_dilation(tracks)))
    beam = load(args, "neutron_tomo_ob")
    hits = beam - np.median(beam, axis=0)
    truth = hits > 10 * sigma_of(hits), hits < 2 * sigma_of(hits)
    rows.append(_row("neutron_tomo_ob", beam, *truth))
    counts = load(args, "pilatus_fe3o4")
    rows.append(_row("pilatus_fe3o4", counts, counts == -2, counts == -1))
    for name, lines in (("m51", np.s_[109]), ("neutron_sino", np.s_[:, [314, 346]])):
        image = load(args, name)
        bad, near = np.zeros((2, *image.shape), bool)
        bad[lines] = True
        near = ndimage.binary_dilation(bad, iterations=3) & ~bad
        rows.append(_row(name, image, bad, near))
    header = ["image", "bad pixels", *PEERS]
    table("Real defects: the share found, and good pixels changed", header, rows)


def cases(args):
    path = args.data.parent / "cases/images.py"
    if not path.exists():
        print(f"\nThe small cases are left out: there is no {path}.")
        return
    rows = []
    for case in runpy.run_path(str(path))["CASES"]:
        image, bad, truth = case()
        noise = "hot-pixels" if "long_tailed" in case.__name__ else "auto"
        with warnings.catch_warnings(action="ignore"):
            found = masks(image, bad, noise)
        shares = [f"{100 * m[bad].mean():.1f} %, " if bad.any() else "" for m in found]
        false = [(m & (image == truth)).sum() for m in found]
        rows.append([case.__name__, *(f"{s}{n}" for s, n in zip(shares, false, strict=True))])
    table("Small cases: the share found, and good pixels changed", ["case", *PEERS], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (clean, planted, false_repairs, dirty, cases)}
    args = arguments(__doc__, parts, "real/")
    for part in args.only:
        parts[part](args)
