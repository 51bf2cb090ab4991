"""Compiling the fill's kernels in a second process, while the first compiles the detectors'.

numba compiles on one thread only. The two processes meet in its cache on disk. Each of these
kernels has one signature, so no harm is done if both compile it.
"""

import atexit
import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np

from ..._base.threads import thread_count


def start() -> None:
    """Start the second process, if there is a core for it."""
    is_python = Path(sys.executable or "").name.lower().startswith("python")  # and no host program
    if thread_count() < 2 or not is_python:
        return
    with suppress(OSError):
        process = subprocess.Popen(
            [sys.executable, "-P", "-c", f"import {__name__} as helper; helper.compile_fill()"],
            env=os.environ | {"UNSALT_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
        )
        atexit.register(_stop, process, os.getpid())


def _stop(process: subprocess.Popen[bytes], parent: int) -> None:
    if os.getpid() == parent:  # and not a fork of it
        process.kill()
        process.wait()


def compile_fill() -> None:
    """Use each kernel of the fill once, in about the order in which a run needs them."""
    # These import `jit`, which imports this.
    from ..fill import estimates, predictor, spots

    plane = np.random.default_rng(0).random((160, 160), np.float32)
    missing = np.eye(160, dtype=bool)
    estimates.estimate(plane[None], missing[None], np.eye(1), 1, [True] * 4)
    spots.refit_spots(plane, missing, np.flatnonzero(missing))
    predictor.fit_predictor(plane.reshape(-1, 25))(plane.reshape(-1, 5, 5))
