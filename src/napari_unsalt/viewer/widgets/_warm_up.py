"""Compiling the kernels, or loading them, while the user is still looking at the image."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache

import numpy as np

from ..._api.add_noise import add_noise
from ..._api.denoise import denoise
from ..._base.types import DType

_serial_executor = ThreadPoolExecutor(1, "unsalt-warm-up")


def _exercise(dtype: DType) -> None:
    """Clean a tiny stack with every common kind of defect, and then a plane of salt and pepper."""
    rng, (y, x) = np.random.default_rng(0), np.indices((96, 96))
    stack = rng.poisson(30 + 20 * np.cos(y / 3) * np.cos(x / 4), (5, 96, 96))
    stack[:, rng.random(y.shape) < 0.004] += 60
    stack[:, :, 70] += 40
    stack[1, range(20, 29), range(40, 49)] = stack[3, 50:53, 10:13] = stack[2, 80, 5:30] = 120
    for image in (stack, stack[1], add_noise(stack[0], 0.2, values=(0, 127))):
        if threading.main_thread().is_alive():  # or the user has quit, and must not wait
            with suppress(ValueError, TypeError):  # Run will say what is wrong with such a type
                denoise(image.astype(dtype)).estimate_rmse()


@cache
def warm_up(dtype: DType) -> None:
    """Get the kernels for images of one type ready, in the background."""
    _serial_executor.submit(_exercise, dtype)
