"""Time and memory of the whole call, detection included, beside the peers."""

import os
import subprocess
import sys
import tempfile
import timeit
import tracemalloc
from functools import partial

import numpy as np
import scenes
from common import arguments, biharmonic, fsr, seconds, side_by_side, table, telea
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
        ours, median = side_by_side(runs, 15 if image.ndim == 2 else 3)
        mask = denoise(image).mask
        found, false = 100 * mask[bad].mean(), np.count_nonzero(mask & ~bad)
        rows.append([name, ours, median, median / ours, found, false])
    header = ["uint16", "Unsalt, s", "median 3 x 3, s", "times as fast", "% found", "false pixels"]
    table("Spots and texture, with 0.1 % hot pixels", header, rows)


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
