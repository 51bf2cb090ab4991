"""What a camera adds, whether it is learned from a folder or calibrated from dark frames."""

import runpy
import tempfile
import warnings
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import scenes
import tifffile
from common import arguments, side_by_side, table
from frames import rmse
from real import load
from scipy import ndimage

from napari_unsalt import calibrate, denoise, detect
from napari_unsalt.io import clean_files

SIDE, BACKGROUND, OFFSET, READ_NOISE = 256, 30, 100, 1.6
RING = np.pad([[[False]]], [(0, 0), (1, 1), (1, 1)], constant_values=True)


def dark_current(rng):
    return (rng.random((SIDE, SIDE)) < 0.004) * 10 ** rng.uniform(1, 3, (SIDE, SIDE))


def spot_fields(count, sigma, rng):
    shape = count, SIDE, SIDE
    points = (rng.random(shape) < 0.004) * 10 ** rng.uniform(2.7, 3.7, shape)
    return ndimage.gaussian_filter(points, (0, sigma, sigma)) + BACKGROUND


def record(electrons, rng):
    counts = rng.poisson(electrons) + rng.normal(OFFSET, READ_NOISE, electrons.shape)
    return np.rint(counts).astype(np.uint16)


def as_folder(frames, **options):
    """Clean a file for each frame, and return the images and the masks."""
    with tempfile.TemporaryDirectory() as name:
        (source := Path(name, "in")).mkdir()
        for k, frame in enumerate(frames):
            tifffile.imwrite(source / f"{k}.tif", frame)
        clean_files(source, output := Path(name, "out"), extras=["mask"], **options)
        images, masks = (
            np.array([tifffile.imread(output / f"{k}{step}.tif") for k in range(len(frames))])
            for step in ("", "_mask")
        )
    return images, masks > 0


def plate(args):
    rng, rows = np.random.default_rng(0), []
    warm = dark_current(rng)
    is_plain = warm > 5 * np.hypot(BACKGROUND**0.5, READ_NOISE)
    for sigma in (0.45, 0.7, 1.3):
        light = spot_fields(48, sigma, rng)
        fields, on_spots = record(light + warm, rng), (light > BACKGROUND + 100) & (warm > 0)
        (ours, masks), alone = as_folder(fields), as_folder(fields, each_file_alone=True)[1]
        replaced = denoise(fields, mask=warm > 0, frame_axis="none").denoised
        errors = [each - light - OFFSET for each in (ours, replaced, fields - warm)]
        rows.append(
            [
                *(f"{sigma:g}", 100 * alone[:, is_plain].mean(), 100 * masks[:, is_plain].mean()),
                np.count_nonzero(masks[:, warm == 0]),
                *(100 * each[on_spots].sum() / light[on_spots].sum() for each in errors[:2]),
                *(rmse(each[:, warm > 0], 0) for each in errors),
            ]
        )
    header = ["sigma", "% repaired, each file alone", "as a folder", "other pixels"]
    header += ["% error of the light on spots", "if replaced"]
    header += ["rms error", "if replaced", "if subtracted"]
    table("48 fields of spots, with warm pixels over 5 sigmas", header, rows, 1)


def small_cases(args):
    cases, rows = runpy.run_path(str(args.data.parent / "cases/reports.py")), []
    seams = [cases["chip_seams"](seed) for seed in range(8)]
    for name, (stack, _, bad) in {
        "warm_pixels_in_a_series": cases["warm_pixels_in_a_series"](),
        "counting_movie_bad_lines": cases["counting_movie_bad_lines"](),
        "chip_seams, eight frames": map(np.array, zip(*seams, strict=True)),
    }.items():
        mask, of_folder = detect(stack), as_folder(stack)[1]
        rows.append([name, 100 * mask[bad].mean(), (mask & ~bad).sum(), (mask != of_folder).sum()])
    table("Small cases", ["case", "% found", "other pixels", "that differ as a folder"], rows, 1)


def real(args):
    def truth(name):
        return tifffile.imread(next(args.data.glob(f"real/truth/{name}.*.tif")))

    lift, rows = np.abs(truth("ccd_fitc_single")[300:700, 300:700]), []
    masks = as_folder(load(args, "ccd_fitc_fields"))[1]
    for least in (3, 5):
        found = masks[:, lift > least].mean()
        rows.append([f"ccd_fitc_fields, over {least} counts", (lift > least).sum(), 100 * found])
    for name in ("bayer_light_dim", "bayer_light_bright", "bayer_disks"):
        dark = truth(name) if name == "bayer_disks" else load(args, "bayer_dark_long")
        is_bad = truth(name) >= 5
        found = detect(load(args, name), camera=calibrate(dark))[is_bad].mean()
        rows.append([f"{name}, with a dark", is_bad.sum(), 100 * found])
    for name in ("tirf_scmos_200hz", "storm_scmos"):
        stack = load(args, name).astype(float)
        mask, level = detect(stack), ndimage.median_filter(stack.mean(axis=0), 3)
        lifts = stack - ndimage.median_filter(stack, footprint=RING)
        bins = np.searchsorted(np.quantile(level, [0.5, 0.7, 0.8, 0.9, 0.95, 0.98, 0.995]), level)
        steps = np.diff(stack, axis=0) / 2**0.5
        sigmas = {
            "at that brightness": np.array([steps[:, bins == k].std() for k in range(8)])[bins],
            "of the whole image": steps.std(),
        }
        for (where, sigma), (word, sign) in product(sigmas.items(), (("bright", 1), ("dark", -1))):
            jumps = sign * lifts > 7 * sigma
            rows.append(
                [f"{name}, {word} by 7 sigmas {where}", jumps.sum(), 100 * mask[jumps].mean()]
            )
    table("Real defects", ["image", "defects", "% repaired"], rows, 1)


def locating(args):
    rng, outcomes = np.random.default_rng(1), []
    for _ in range(20):
        warm, (top, left) = dark_current(rng), rng.integers(0, SIDE - 160, 2)
        camera = calibrate(record(np.broadcast_to(warm, (8, SIDE, SIDE)), rng))
        light, crop = spot_fields(1, 0.7, rng)[0], np.s_[top : top + 160, left : left + 160]
        own, other = (record(light + each, rng)[crop] for each in (warm, dark_current(rng)))
        with warnings.catch_warnings(action="ignore"):
            is_located = detect(own, camera=camera)[(camera.defects & (warm > 20))[crop]].all()
            outcomes.append([is_located, denoise(other, camera=camera).findings.mapped > 0])
    header = ["located", "applied to another camera's"]
    table("Of 20 crops of 160 x 160", header, [np.sum(outcomes, axis=0)])


def speed(args):
    def clean(source):
        with tempfile.TemporaryDirectory() as output:
            clean_files(source, output)

    rows = []
    for count, side in ((200, 512), (100, 1024)):
        frames = [frame for frame, _ in scenes.recording(count, side, np.random.default_rng(0))]
        with tempfile.TemporaryDirectory() as name:
            tifffile.imwrite(stack := Path(name, "stack.tif"), np.array(frames))
            for folder, images in (("frames", frames), ("blank", np.zeros((count, 2, 2), "u2"))):
                Path(name, folder).mkdir()
                for k, image in enumerate(images):
                    tifffile.imwrite(Path(name, folder, f"t{k}.tif"), image)
            sources = stack, Path(name, "frames"), Path(name, "blank")
            one, many, opening = side_by_side([partial(clean, each) for each in sources], 5)
        rows.append([f"{count} of {side} x {side}", one, many, opening, (many - opening) / one])
    header = ["frames", "one stack, s", "a folder", "as many blank files", "ratio, without those"]
    table("Time", header, rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (plate, small_cases, real, locating, speed)}
    args = arguments(__doc__, parts, "real/")
    for part in args.only:
        parts[part](args)
