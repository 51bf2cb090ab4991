"""Time and memory of the whole call, detection included, beside the peers."""

import os
import subprocess
import sys
import tempfile
import tracemalloc

import numpy as np
import scenes
from common import arguments, biharmonic, fsr, seconds, table, telea
from scipy import ndimage

from napari_unsalt import add_noise, denoise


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
        times = [seconds(run, 1 if "FSR" in key else 5) for key, run in runs.items()]
        rows.append([name, *times, times[0] / times[4], times[5] / times[0], times[6] / times[0]])
    ratios = ["framelet, times faster", "nonlocal, ratio", "sft-lp, ratio"]
    table("512 x 512 at 50 %, seconds", ["image", *runs, *ratios], rows, 3)


def frame(side, rng):
    photons = np.tile(scenes.cells(500, rng) + 5, (side // 512 + 1,) * 2)[:side, :side]
    return scenes.add_hot_pixels(*scenes.expose(photons, rng), rng, 0.001)[0].astype(np.uint16)


def sparse(args):
    rng = np.random.default_rng(0)
    hot = frame(2048, rng)
    images = {"hot pixels": hot, "also saturated ones": hot.copy()}
    images["also saturated ones"][rng.random(hot.shape) < 0.001] = 65535
    rows = [
        [name, seconds(lambda x=x: denoise(x)), seconds(lambda x=x: ndimage.median_filter(x, 3))]
        for name, x in images.items()
    ]
    table("2048 x 2048 uint16, 0.1 %, seconds", ["noise", "Unsalt", "median 3 x 3"], rows, 3)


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


if __name__ == "__main__":
    parts = {part.__name__: part for part in (dense, sparse, growth, first)}
    args = arguments(__doc__, parts)
    for part in args.only:
        parts[part](args)
