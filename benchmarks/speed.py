"""Time and memory of the whole call, detection included, beside the peers."""

import os
import subprocess
import sys
import tempfile
import timeit
import tracemalloc
from functools import partial

import cv2
import numpy as np
import scenes
import tifffile
from common import arguments, biharmonic, fsr, seconds, side_by_side, table, telea
from scipy import ndimage

from napari_unsalt import Cleaner, add_noise, calibrate, denoise


def dense(args):
    rows = []
    for name in ("camera", "astronaut", "immunohistochemistry"):
        clean = scenes.grey(name)
        noisy, mask = add_noise(clean, 0.5), np.random.default_rng(0).random(clean.shape) < 0.5
        runs = {
            "biharmonic": lambda n=noisy, m=mask: biharmonic(n, m),
            "median 5 x 5": lambda n=noisy: ndimage.median_filter(n, 5),
            "Telea": lambda n=noisy, m=mask: telea(n, m),
            "FSR fast": lambda n=noisy, m=mask: fsr(n, m),
        }
        for method in ("framelet", "nonlocal", "sft-lp"):
            runs[method] = lambda n=noisy, m=method: denoise(n, method=m).denoised
        quick = [run for key, run in runs.items() if "FSR" not in key]
        times = np.insert(side_by_side(quick, 7), 3, timeit.timeit(runs["FSR fast"], number=1))
        rows.append([name, *times, times[0] / times[4], times[5] / times[0], times[6] / times[0]])
    ratios = ["framelet, times faster", "nonlocal, ratio", "sft-lp, ratio"]
    table("512 x 512 at 50 %, seconds", ["image", *runs, *ratios], rows, 3)


def frame(side, rng):
    return next(scenes.recording(1, side, rng, hits=0))[0]


def sparse(args):
    rng = np.random.default_rng(0)
    stack, truth = map(np.array, zip(*scenes.recording(200, 1024, rng), strict=True))
    single, hot = next(scenes.recording(1, 2048, rng, hits=0))
    salt = rng.random(single.shape) < 0.001

    def cut_up(frames):
        return frames[:20].reshape(-1, 32, 32, 32, 32).swapaxes(2, 3).reshape(-1, 32, 32)[:20_000]

    cases = {
        "200 frames of 1024 x 1024": (stack, truth),
        "one frame of 2048 x 2048": (single, hot),
        "the same, with saturated pixels too": (np.where(salt, 65535, single), hot | salt),
        "20,000 frames of 32 x 32": (cut_up(stack), cut_up(truth)),
    }
    rows = []
    for name, (image, bad) in cases.items():
        runs = partial(denoise, image), partial(ndimage.median_filter, image, 3, axes=(-2, -1))
        runs += (lambda x=image: [cv2.medianBlur(p, 3) for p in x.reshape(-1, *x.shape[-2:])],)
        ours, median, opencv = side_by_side(runs, 15 if image.ndim == 2 else 3)
        mask = denoise(image).mask
        found, false = 100 * mask[bad].mean(), np.count_nonzero(mask & ~bad)
        rows.append([name, ours, median, opencv, median / ours, found, false])
    header = ["uint16", "Unsalt, s", "SciPy's median", "OpenCV's", "times as fast as SciPy's"]
    header += ["% found", "false pixels"]
    table("Spots and texture, with 0.1 % hot pixels", header, rows, 3)


def at_the_microscope(side):
    """Return a camera, frames of it in which a tenth of the defects are stuck, and their truth."""
    rng = np.random.default_rng(0)
    photons, is_hot = scenes.specimen(side, rng), rng.random((side, side)) < 1e-3
    current = is_hot * np.exp(rng.uniform(2.1, 5, is_hot.shape)) * 10
    is_stuck = is_hot & (rng.random(is_hot.shape) < 0.1)

    def record(truth):
        return np.where(is_stuck, 4000, truth + 2 * rng.poisson(current)).astype(np.uint16)

    darks = [record(scenes.expose(0 * photons, rng)[0]) for _ in range(16)]
    truth = np.array([scenes.expose(np.roll(photons, 3 * k, 1), rng)[0] for k in range(8)])
    return calibrate(np.array(darks)), np.array(list(map(record, truth))), truth, is_hot


def live(args):
    rows = []
    for side, known_only in ((512, True), (2048, True), (512, False), (2048, False)):
        camera, frames, truth, is_hot = at_the_microscope(side)
        cleaner = Cleaner(camera, known_only).fit(frames[:3])
        frames, truth = frames[3:], truth[3:]
        # One turn takes each frame several times, so that it is long enough to be timed.
        runs = [
            lambda c=cleaner, f=frames: [c(x).shape for _ in range(4) for x in f],
            lambda f=frames: ndimage.median_filter(f[0], 3),
            lambda f=frames: [cv2.medianBlur(x, 3).shape for _ in range(4) for x in f],
        ]
        ours, median, opencv = 1e3 * side_by_side(runs, 9) / [20, 1, 20]
        both = cleaner(frames), np.array([denoise(x, camera=camera).denoised for x in frames])
        errors = [np.sqrt(np.square(each - truth)[:, is_hot].mean()) for each in both]
        false = [np.count_nonzero((each != frames)[:, ~is_hot]) for each in both]
        rows.append([side, known_only, ours, median, opencv, median / ours, *errors, *false])
    header = ["side", "known only", "Cleaner, ms", "SciPy's median", "OpenCV's", "times as fast"]
    header += ["rms error", "of denoise", "good pixels changed", "by denoise"]
    table("A fitted Cleaner, with a camera of 0.1 % defects", header, rows)


def growth(args):
    rows = []
    for name, make in {
        "0.1 % hot": lambda side: frame(side, np.random.default_rng(0)),
        "50 % salt and pepper": lambda side: add_noise(
            np.tile(scenes.grey("camera"), (7, 7))[:side, :side], 0.5
        ),
    }.items():
        small, large = make(1024), make(3238)
        times = [seconds(lambda x=x: denoise(x), 3) for x in (small, large)]
        tracemalloc.start()
        denoise(large).split()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        rows.append([name, *times, times[1] / times[0], peak / large.size])
    header = ["noise", "1 Mpx, s", "10 Mpx, s", "ratio", "bytes a pixel, with the split"]
    table("Ten times the pixels", header, rows)


FIRST_CALL = """
import time
start = time.perf_counter()
from napari_unsalt import add_noise, denoise
import numpy as np
image = add_noise(np.random.default_rng(0).poisson(100, (512, 512)), 0.1)
denoise(image, method={!r})
print(time.perf_counter() - start)
"""


def first(args):
    rows = []
    for method in ("framelet", "nonlocal"):
        with tempfile.TemporaryDirectory() as cache:
            command = [sys.executable, "-c", FIRST_CALL.format(method)]
            env = {**os.environ, "NUMBA_CACHE_DIR": cache}
            rows.append([method, *(float(subprocess.check_output(command, env=env)) for _ in "12")])
    table("Import and first call, seconds", ["method", "ever", "later process"], rows)


def command(args):
    camera, frames, _, _ = at_the_microscope(512)
    with tempfile.TemporaryDirectory() as folder:
        camera.save(f"{folder}/camera.tif")
        tifffile.imwrite(f"{folder}/a.tif", frames[0])
        words = [
            "-m",
            "napari_unsalt",
            "a.tif",
            "-o",
            "b.tif",
            "--camera",
            "camera.tif",
            "--overwrite",
            "-q",
        ]
        env = {**os.environ, "NUMBA_CACHE_DIR": f"{folder}/cache"}

        def times(*words):
            before = os.times()
            subprocess.run([sys.executable, *words], cwd=folder, env=env, check=True)
            spent = np.subtract(os.times(), before)
            return spent[2] + spent[3], spent[4]

        rows = [["the first run ever", *times(*words)]]
        peer = "import tifffile as t, scipy.ndimage as n; t.imwrite('c.tif', n.median_filter(t.imread('a.tif'), 3))"  # noqa: E501
        later = np.median([[times(*words), times("-c", peer)] for _ in range(9)], axis=0)
    rows += [["a later run", *later[0]], ["a script with SciPy's median", *later[1]]]
    table("The command on 512 x 512 with --camera, seconds", ["", "CPU", "in all"], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (dense, sparse, live, growth, first, command)}
    args = arguments(__doc__, parts)
    for part in args.only:
        parts[part](args)
