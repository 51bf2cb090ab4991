"""The ``unsalt`` command on large stacks, on many small files, on a cluster, and by tile."""

import hashlib
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import dask.array as da
import numpy as np
import psutil
import scenes
import tifffile
import zarr
from common import arguments, table

from napari_unsalt import add_noise, denoise, psnr
from napari_unsalt.io import clean_files

SIDE, FRAMES = 2048, 480  # 4 GB
SMALL_FILES = 2000


def write(path, count):
    shape = count, SIDE, SIDE
    frames = (frame for frame, _ in scenes.recording(count, SIDE, np.random.default_rng(0)))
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
import re, sys
from napari_unsalt.cli import main
assert main(sys.argv[1:]) == 0
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def run(path):
    """Return the seconds and the peak megabytes of the command (Linux only)."""
    output = path.parent / "out"
    os.sync()
    start = time.perf_counter()
    command = [sys.executable, "-c", COMMAND, path, "-o", output, "-q"]
    peak = int(subprocess.check_output(command)) / 1000
    seconds = time.perf_counter() - start
    shutil.rmtree(output)
    return seconds, peak


def copy_and_check(path):
    """Return the seconds that it takes to hash a file, copy it to the disk and read that back."""
    copy = path.with_name("copy")
    os.sync()
    start = time.perf_counter()
    with path.open("rb") as file:
        hashlib.file_digest(file, "sha256")
    shutil.copyfile(path, copy)
    with copy.open("r+b") as file:
        os.fsync(file.fileno())
        while file.read(4 << 20):
            pass
    seconds = time.perf_counter() - start
    copy.unlink()
    return seconds


def files(args):
    rows, peer = [], None
    for name in ("stack.ome.tif", "stack.ome.zarr"):
        with tempfile.TemporaryDirectory() as folder:
            write(path := Path(folder) / name, FRAMES)
            peer = peer or copy_and_check(path)
            seconds, peak = run(path)
        rows.append([name, seconds, peer, seconds / peer, round(peak)])
    header = ["file", "seconds", "hashing, copying and reading the TIFF", "ratio", "peak MB"]
    table("4 GB, in frames of 2048 x 2048 uint16", header, rows, 1)


def small(args):
    def milliseconds(crops):
        with tempfile.TemporaryDirectory() as name:
            (folder := Path(name, "in")).mkdir()
            for k, crop in enumerate(crops):
                tifffile.imwrite(folder / f"{k}.tif", crop)
            clean_files([folder / f"{k}.tif" for k in range(9)], Path(name, "first"))
            start = time.process_time()
            clean_files(folder, Path(name, "out"))
            return 1e3 * (time.process_time() - start) / SMALL_FILES

    rng, rows = np.random.default_rng(0), []
    frame = next(scenes.recording(1, 1024, rng))[0]
    clean = scenes.expose(scenes.specimen(1024, rng), rng)[0]
    for side in (32, 64, 128):
        corners, hot = rng.integers(0, 1024 - side, (SMALL_FILES, 2)), np.zeros(side**2, np.uint16)
        hot[rng.choice(side**2, 2 + side**2 // 1000, replace=False)] = 900
        boxes = [np.s_[y : y + side, x : x + side] for y, x in corners]
        shared = milliseconds(clean[box] + hot.reshape(side, side) for box in boxes)
        rows.append([f"{side} x {side}", shared, milliseconds(frame[box] for box in boxes)])
    header = ["each", "fields from one camera", "each with other defects"]
    table(f"{SMALL_FILES:,} small TIFFs, ms of CPU for each", header, rows, 1)


def cluster(args):
    from distributed import LocalCluster

    def cpu():
        processes = psutil.Process(), *psutil.Process().children(recursive=True)
        return sum(sum(process.cpu_times()[:2]) for process in processes)

    def cpu_for(name, **options):
        clean_files(folder / "first.ome.tif", folder / f"first {name}", **options)
        start = cpu()
        (outcome,) = clean_files(folder / "stack.ome.tif", folder / name, **options)
        assert outcome.status == "done", outcome
        return cpu() - start

    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        write(folder / "first.ome.tif", 16)  # with which every process loads its kernels
        write(folder / "stack.ome.tif", FRAMES // 4)
        local = cpu_for("local")
        options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
        with LocalCluster(n_workers=2, **options) as workers:
            remote = cpu_for("cluster", scheduler=workers.scheduler_address)
    header = ["on threads", "with two dask workers, and their scheduler", "ratio"]
    table("1 GB, seconds of CPU in all", header, [[local, remote, remote / local]])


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
    parts = {part.__name__: part for part in (files, small, cluster, tiled)}
    args = arguments(__doc__, parts)
    for part in args.only:
        parts[part](args)
