"""Compiling the kernels, or loading them, while the user is still looking at the image."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache

from ..._api.warm_up import usual_steps
from ..._base.types import DType

_serial_executor = ThreadPoolExecutor(1, "unsalt-warm-up")


def _exercise(dtype: DType) -> None:
    for step in usual_steps(dtype):
        if threading.main_thread().is_alive():  # or the user has quit, and must not wait
            with suppress(ValueError, TypeError):  # Run will say what is wrong with such a type
                step()


@cache
def warm_up(dtype: DType) -> None:
    """Get the kernels for images of one type ready, in the background."""
    _serial_executor.submit(_exercise, dtype)
