"""After a real SIGKILL at a random moment, the same action again leaves everything in agreement."""

import multiprocessing
import os
import shutil
import time
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from images import hot
from outputs import assert_all_agree

from napari_unsalt.io import clean_files
from napari_unsalt.io._batch.write_back import Edit, write_back

STACK, TRUTH = hot((3, 40, 44))
KILLS = 30


def put_inputs(image):
    tifffile.imwrite("in/a.tif", image, photometric="minisblack")
    zarr.create_array("in/b.zarr", data=image, overwrite=True)
    np.save("in/c.npy", image)


def run():
    outcomes = clean_files("in", "out", extras=["mask", "changes"], each_file_alone=True)
    assert "failed" not in outcomes.tally


def review():
    edit = Edit(0, tuple(np.argwhere(TRUTH)[0].tolist()), None, 2)
    for name in ("a.tif", "b.zarr"):
        write_back(Path("out"), name, [edit], lambda: None)


@pytest.mark.slow
@pytest.mark.skipif(os.name == "nt", reason="Windows cannot fork")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("case", ["first run", "grown inputs", "write back"])
def test_the_same_action_again_mends_a_kill(case, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    os.mkdir("in")
    put_inputs(STACK[:2] if case == "grown inputs" else STACK)
    run()
    if case == "grown inputs":
        put_inputs(STACK)
    shutil.copytree("out", "start", ignore=shutil.ignore_patterns("*" * (case == "first run")))
    action, rejected = (review, 2) if case == "write back" else (run, 0)

    def attempt(seconds):
        shutil.rmtree("out")
        shutil.copytree("start", "out")
        process = multiprocessing.get_context("fork").Process(target=action)
        start = time.perf_counter()
        process.start()
        process.join(seconds)
        process.kill()
        process.join()
        return process.exitcode, time.perf_counter() - start

    status, duration = attempt(120)
    assert status == 0
    rng, kills = np.random.default_rng(0), 0
    while kills < KILLS:
        kills += attempt(rng.uniform(0, duration))[0] != 0
        action()
        assert assert_all_agree() == 3 * TRUTH.sum() - rejected
