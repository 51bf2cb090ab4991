"""Compiling the kernels ahead of their use, by cleaning small images that need them."""

import os
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

from .._base.types import Array, DType
from .._core.compiled.store import FOLDERS
from .add_noise import add_noise
from .denoise import denoise

_DTYPES = "u1", "u2", "i2", "f4", "f8"  # any other is converted, as the last is


def _stack() -> Array:
    """Return a few frames with every common kind of defect. Their values are below 128."""
    rng, (y, x) = np.random.default_rng(0), np.indices((160, 160))
    light = 20 + 8 * np.cos(y / 5) * np.cos(x / 7)
    light += 60 * np.exp(-((y % 40 - 20) ** 2 + (x % 40 - 20) ** 2) / 2)
    stack = rng.poisson(light, (7, *light.shape))
    stack[:, (rng.random(y.shape) < 0.004) | ((y % 40 == 20) & (x % 40 == 21))] += 60
    stack[:, :, 70] += 40
    stack[1, range(20, 29), range(40, 49)] = stack[3, 50:53, 10:13] = stack[2, 90, 5:30] = 120
    return stack.clip(0, 127)


def _clean(image: Array, method: str = "framelet") -> None:
    denoise(image, method=method).estimate_rmse()


def usual_steps(dtype: DType) -> Iterator[Callable[[], None]]:
    """Yield the calls that get the default settings ready for images of one type."""
    stack = _stack()
    for image in (stack, stack[1], add_noise(stack[0], 0.2, values=(0, 127))):
        yield partial(_clean, image.astype(dtype))


def compile_all() -> Path:
    """Compile every kernel for every type of image, and return the folder that holds them."""
    for dtype in _DTYPES:
        for step in usual_steps(np.dtype(dtype)):
            step()
    for method in ("nonlocal", "sft-lp"):
        _clean(add_noise(_stack()[0], 0.2), method)
    folder = Path(os.path.commonpath(FOLDERS))
    wanted = Path(os.environ.get("NUMBA_CACHE_DIR") or Path(__file__).parents[1])
    if not folder.resolve().is_relative_to(wanted.resolve()):
        raise OSError(
            f"{wanted} cannot be written to, so no other user would find the compiled code. Run "
            "this as the owner of that folder, or set NUMBA_CACHE_DIR to a shared one."
        )
    return folder
