"""The ``unsalt`` command on stacks larger than its memory, and tiled against whole."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import dask.array as da
import numpy as np
import scenes
import tifffile
import zarr
from common import arguments, table
from speed import frame

from napari_unsalt import add_noise, denoise, psnr

SIDE, FRAMES = 2048, 480  # 4 GB


def write(path, count):
    rng = np.random.default_rng(0)
    some, shape = [frame(SIDE, rng) for _ in range(3)], (count, SIDE, SIDE)
    frames = (np.roll(some[t % 3], 7 * t, axis=1) for t in range(count))
    if path.suffix == ".tif":
        options = {"shape": shape, "dtype": np.uint16, "metadata": {"axes": "TYX"}}
        tifffile.imwrite(path, frames, bigtiff=True, **options)
        return
    axes = [{"name": "t", "type": "time"}, *({"name": name, "type": "space"} for name in "yx")]
    level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": [1, 1, 1]}]}
    ome = {"version": "0.5", "multiscales": [{"axes": axes, "datasets": [level]}]}
    array = zarr.create_group(path, attributes={"ome": ome}).create_array(
        "0", shape=shape, dtype=np.uint16, chunks=(1, 1024, 1024), dimension_names="tyx"
    )
    for t, pixels in enumerate(frames):
        array[t] = pixels


# A child starts with its parent's peak in ru_maxrss; VmHWM is its own.
COMMAND = """
import os, re, sys
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(sys.argv[1])])
from napari_unsalt.cli import main
assert main(sys.argv[2:]) == 0
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def run(path, cores):
    """Return the seconds and the peak megabytes of the command (Linux only)."""
    output = path.parent / "out"
    os.sync()
    start = time.perf_counter()
    command = [sys.executable, "-c", COMMAND, str(cores), path, "-o", output, "-q"]
    peak = int(subprocess.check_output(command)) / 1000
    seconds = time.perf_counter() - start
    shutil.rmtree(output)
    return seconds, peak


def files(args):
    rows = []
    for name in ("stack.ome.tif", "stack.ome.zarr"):
        found = []
        for count, cores in ((FRAMES // 4, [2, 1]), (FRAMES, [2])):
            with tempfile.TemporaryDirectory() as folder:
                write(Path(folder) / name, count)
                found += [run(Path(folder) / name, n) for n in cores]
        (short, short_peak), (single, _), (full, peak) = found
        rows.append(
            [name, short, full, full / short, round(short_peak), round(peak), single / short]
        )
    header = [
        "file",
        "1 GB, s",
        "4 GB, s",
        "ratio",
        "1 GB, peak MB",
        "4 GB, peak MB",
    ]
    table("Stacks of 2048 x 2048 uint16", [*header, "two cores against one, 1 GB"], rows)


def tiled(args):
    clean, rows = np.tile(scenes.grey("camera"), (5, 5)), []
    for density in (0.01, 0.5):
        noisy = add_noise(clean, density)
        whole, lazy = denoise(noisy), denoise(da.from_array(noisy, (300, 700)))
        denoised, mask = da.compute(lazy.denoised, lazy.mask)
        gap = psnr(clean, whole.denoised) - psnr(clean, denoised)
        rows.append(
            [f"{density:.0%}", (mask != whole.mask).sum(), (denoised != whole.denoised).sum(), gap]
        )
    header = ["noise", "mask pixels that differ", "values that differ", "PSNR gap"]
    table("Tiled through dask against whole, 2560 x 2560", header, rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (files, tiled)}
    args = arguments(__doc__, parts)
    for part in args.only:
        parts[part](args)
