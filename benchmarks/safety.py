"""What the default settings do to images that have no defects, and to defects of scanners."""

import runpy

import numpy as np
import tifffile
from common import arguments, f1, is_harmed, middle_plane, table
from real import clean_names, load
from scipy import ndimage
from skimage import exposure

from napari_unsalt import denoise, detect
from napari_unsalt._base.colours import ends_in_colours


def _count(title, images):
    results = {name: (image, denoise(image)) for name, image in images}
    harmed = [n for n, (x, r) in results.items() if is_harmed(r.mask & np.isfinite(x))]
    doubtful = [n for n, (_, r) in results.items() if r.findings.doubtful]
    advised = [n for n, (_, r) in results.items() if '"hot-pixels"' in r.findings.advice]
    return [title, len(results), *(f"{len(n)} {n[:9]}" for n in (harmed, doubtful, advised))]


HEADER = ["images", "number", "harmed", "with doubtful pixels", "advised to set hot-pixels"]


def clean(args):
    rows = []
    for title, folders in (("clean and derived", ("clean", "derived")), ("unseen", ("unseen",))):
        if paths := sorted(p for f in folders for p in args.data.glob(f"real/{f}/*.tif")):
            rows.append(_count(title, ((path.stem, tifffile.imread(path)) for path in paths)))
    table("Real images without defects", HEADER, rows)


def altered(args):
    changes = {
        "decimated by 3": lambda x, level: x[::3, ::3],
        "0 up to the 85th percentile": lambda x, level: np.where(x > level, x, 0),
        "that percentile subtracted": lambda x, level: np.maximum(x - level, 0),
        "a mask of what tops it": lambda x, level: (x > level) * np.uint8(255),
        "the labels of that mask": lambda x, level: ndimage.label(x > level)[0],
    }
    planes = {name: middle_plane(load(args, name)) for name in clean_names(args)}
    rows = [
        _count(title, ((n, change(x, np.percentile(x, 85))) for n, x in planes.items()))
        for title, change in changes.items()
    ]
    table("The middle plane of each clean image, altered", HEADER, rows)


def _equalised(plane, equalise):
    unit = exposure.rescale_intensity(plane.astype(float), out_range=(0, 1))
    return np.rint(255 * equalise(unit)).astype(np.uint8)


def _overlaid(plane, *boxes):
    plane, top = plane.copy(), plane.max()
    for box in boxes:
        plane[box] = top
    return plane


def _with_grid(plane):
    step = max(min(plane.shape) // 4, 8)
    return _overlaid(plane, np.s_[step::step], np.s_[:, step::step])


def _with_scale_bar(plane):
    height, width = plane.shape
    return _overlaid(plane, np.s_[height * 9 // 10, width // 10 : width * 4 // 10])


def _few_photons(plane):
    light = plane - plane.min().astype(float)
    return np.random.default_rng(0).poisson(1e-4 * light / light.mean()).astype(np.uint16)


def _maxima(plane):
    smooth = ndimage.gaussian_filter(plane.astype(float), 2)
    is_top = (smooth == ndimage.maximum_filter(smooth, 7)) & (smooth > np.median(smooth))
    return is_top * np.uint8(255)


PROCESSING = {
    "equalised": lambda x: _equalised(x, exposure.equalize_hist),
    "CLAHE": lambda x: _equalised(x, lambda unit: exposure.equalize_adapthist(unit, None, 0.03)),
    "a logarithm": lambda x: np.log1p(x - x.min().astype(float)).astype(np.float32),
    "a grid": _with_grid,
    "a thin scale bar": _with_scale_bar,
    "1 photon in 10,000 pixels": _few_photons,
    "a mask of maxima": _maxima,
}


def processed(args):
    planes = {name: middle_plane(load(args, name)) for name in clean_names(args)}
    rows = [
        _count(title, ((name, change(x)) for name, x in planes.items()))
        for title, change in PROCESSING.items()
    ]
    table("The middle plane of each clean image, processed", HEADER, rows)


def quarters_against_whole(image):
    """Return the masks of an image and of its four quarters, without the quarters' borders."""
    last = (slice(None),) if ends_in_colours(image.shape) else ()
    height, width = image.shape[-2 - len(last) :][:2]
    whole, pairs = detect(image), []
    for rows in (slice(0, height // 4 * 2), slice(height // 4 * 2, None)):
        for cols in (slice(0, width // 4 * 2), slice(width // 4 * 2, None)):
            box, inner = (..., rows, cols, *last), (..., slice(8, -8), slice(8, -8), *last)
            pairs.append([whole[box][inner].ravel(), detect(image[box])[inner].ravel()])
    return np.hstack(pairs)


def crops(args):
    rows = []
    for path in sorted(args.data.glob("real/dirty/*.tif")):
        whole, parts = quarters_against_whole(tifffile.imread(path))
        if whole.sum() >= 50:
            rows.append([path.stem, whole.sum(), parts.sum(), f1(parts, whole)])
    rows.sort(key=lambda row: row[-1])
    table(
        "Each image with 50 repairs, and its quarters", ["image", "whole", "quarters", "F1"], rows
    )


def reports(args):
    path, rows = args.data.parent / "cases/reports.py", []
    if not path.exists():
        print(f"\nThe cases from reports are left out: there is no {path}.")
        return
    for name, case in runpy.run_path(str(path)).items():
        if name.startswith("_") or not callable(case) or name == "gain_reference":
            continue
        image, truth, bad = case()
        options = {"mibi_streaks": {"channel_axis": 0}}.get(name, {})
        for noise in ("auto", "transients") if "bands" in name else ("auto",):
            result = denoise(image, noise=noise, **options)
            false = 100 * np.mean(result.mask & (image == truth) & ~bad)
            rows.append([name, noise, 100 * result.mask[bad].mean(), false, result.findings])
    table("Cases from reports", ["case", "noise", "% found", "% false", "findings"], rows, 3)


def _scarred(image, rng):
    """Add scars of 1 to 3 rows, and 4 to 30 times the usual step between rows; half of them sag."""
    image, bad = image.copy(), np.zeros(image.shape, bool)
    sigma = 1.48 * np.median(np.abs(np.diff(image, axis=0)))
    for top in range(6, len(image) - 6, 11):
        rows, length = rng.integers(1, 4), rng.integers(10, 70)
        left = rng.integers(image.shape[1] - length)
        height = rng.choice([-1, 1]) * sigma * 4 * 7.5 ** rng.random()
        profile = np.sin(np.linspace(0.5, 2.6, length)) if top % 2 else 1
        box = np.s_[top : top + rows, left : left + length]
        image[box] += height * rng.normal(1, 0.15, (rows, 1)) * profile
        bad[box] = True
    return image, bad


def _banded(movie, rng):
    """Garble a band in every third frame: with any values within the range of the movie."""
    movie, bad = movie.copy(), np.zeros(movie.shape, bool)
    for k in range(1, len(movie), 3):
        top = rng.integers(movie.shape[1] - 12)
        band = np.s_[k, top : top + rng.integers(3, 13)]
        movie[band], bad[band] = rng.uniform(0, movie.max(), movie[band].shape), True
    return movie, bad


def scanning(args):
    rng, streak = np.random.default_rng(0), load(args, "mibi_fov8.streak") > 0
    cases = [
        (name, load(args, name), streak, "hot-pixels") for name in ("mibi_cd3", "mibi_background")
    ]
    for name in ("afm_dna", "afm_catenanes") * 2:
        cases.append((f"{name}, scarred", *_scarred(load(args, name), rng), "hot-pixels"))
    for name in ("2p_sima", "miniscope", "mito_spinning", "nb_droso"):
        cases.append((f"{name}, banded", *_banded(load(args, name), rng), "transients"))
    rows = []
    for name, image, bad, noise in cases:
        auto, told = denoise(image), detect(image, noise)
        found = (100 * mask[bad].mean() for mask in (auto.mask, told))
        rows.append([name, bad.sum(), next(found), auto.findings.doubtful, noise, next(found)])
        rows[-1].append(np.count_nonzero(told & ~bad))
    header = ["image", "bad pixels", "% with auto", "doubtful", "noise", "% with that", "others"]
    table("Streaks, scars and bands", header, rows, 1)


def symmetry(args):
    dark, rows = load(args, "neutron_dark"), []
    for noise in ("auto", "hot-pixels"):
        mask = detect(dark, noise)
        turns = np.flipud, np.fliplr, np.transpose
        differ = max(np.count_nonzero(turn(detect(turn(dark), noise)) != mask) for turn in turns)
        rows.append(
            [f"neutron_dark, {noise}: % of the mask that a flip changes", 100 * differ / mask.sum()]
        )
    row = detect(np.pad(load(args, "m51"), 32))[109 + 32].sum()
    rows.append(["m51 in a border of zeros: pixels of its bad row, of 512", row])
    dark = load(args, "scmos_dark").astype(float)
    lift, mask = dark - ndimage.median_filter(dark, 5), detect(dark)
    for sign, word in ((-1, "low"), (1, "high")):
        rows.append(
            [
                f"scmos_dark: % of the {word} outliers of 12 counts",
                100 * mask[sign * lift >= 12].mean(),
            ]
        )
    table("What must make no difference", ["measure", "result"], rows)


if __name__ == "__main__":
    parts = {
        part.__name__: part
        for part in (clean, altered, processed, crops, reports, scanning, symmetry)
    }
    args = arguments(__doc__, parts, "real/")
    for part in args.only:
        parts[part](args)
