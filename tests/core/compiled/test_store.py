"""After ``unsalt --compile``, nothing is compiled, and a run imports only what it needs."""

import os
import subprocess
import sys

import numpy as np
import pytest
import tifffile
from images import hot

from napari_unsalt.cli import main

# Permissions do not stop root, and Windows ignores them on folders. So this refuses numba's probe.
READ_ONLY = """
import sys, tempfile
probe = tempfile.TemporaryFile
def refusing(*arguments, dir="", **options):
    if not str(dir).startswith(sys.argv[1]):
        raise PermissionError(13, "read-only")
    return probe(*arguments, dir=dir, **options)
tempfile.TemporaryFile = refusing
"""
WORK = """
import numpy as np
from napari_unsalt import *
rng = np.random.default_rng(1)
stack = rng.poisson(40, (8, 200, 300)) + 60 * (rng.random((200, 300)) < 0.002)
stack[3, 50:54, 70:74] = stack[5, 120] = 125
for dtype in "u1", "i1", "u2", ">u2", "i2", "i4", "f2", "f4", "f8":
    frames = stack.astype(dtype)
    frames.flags.writeable = False
    assert denoise(frames[:, ::-1], noise="transients").mask[5, 79].all()
    Cleaner(calibrate(frames), known_only=True).fit(frames[0])(frames[1])
for method in "framelet", "nonlocal", "sft-lp":
    denoise(add_noise(stack[:3, :64, :64], 0.3), method=method, channel_axis=0).cartoon
"""


@pytest.mark.slow
@pytest.mark.parametrize("has_home", [True, False])
def test_nothing_is_left_to_compile_in_a_read_only_installation(tmp_path, capsys, has_home):
    assert main(["--compile"]) == 0
    assert "Everything is compiled" in capsys.readouterr().out
    folders = dict.fromkeys(["TMPDIR", *["HOME", "XDG_CACHE_HOME"] * has_home], str(tmp_path))
    command = [sys.executable, "-c", READ_ONLY + WORK, str(tmp_path)]
    run = subprocess.run(command, env=os.environ | folders, capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (0, "")


def test_compile_takes_no_other_option(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["--compile", "a.tif", "-o", "out"])
    assert "Give it alone" in capsys.readouterr().err


def test_a_small_job_imports_no_large_library_that_it_does_not_need(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", hot((64, 64))[0].astype(np.uint16))
    code = "import sys, napari_unsalt.cli as c; c.main(sys.argv[1:]); print(*sys.modules)"
    command = [sys.executable, "-c", code, "a.tif", "-o", "out"]
    modules = subprocess.check_output(command, cwd=tmp_path, text=True).split()
    assert (tmp_path / "out/a.tif").exists()
    large = "dask pandas zarr matplotlib napari skimage scipy.optimize scipy.fft scipy.stats"
    assert not {*modules} & {*large.split()}
