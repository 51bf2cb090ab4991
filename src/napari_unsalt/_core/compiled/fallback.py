"""Falling back to NumPy if `simd` fails. It relies on parts of numba that may change."""

import logging
from collections.abc import Callable
from functools import wraps
from importlib import import_module
from typing import Any, TypeVar, cast

from numba import NumbaError

_Function = TypeVar("_Function", bound=Callable[..., Any])


def vectorised(reference: _Function) -> _Function:
    """Return a function that runs the kernel of `reference`, or `reference` if that ever fails.

    The kernel has the same name, in the file beside it. A change in numba shows when `simd` is
    imported or when the kernel is compiled, so before it has touched any data.
    """
    is_broken = False

    @wraps(reference)
    def call(*arguments: Any) -> Any:
        nonlocal is_broken
        if not is_broken:
            try:
                kernels = import_module(f"{reference.__module__}_kernel")
                return getattr(kernels, reference.__name__)(*arguments)
            except (ImportError, AttributeError, TypeError, NumbaError) as error:
                is_broken = True
                logging.getLogger("napari_unsalt").warning(
                    "Unsalt: the fast version of %r does not work with this numba (%s), so a "
                    "slower one is used. Update napari-unsalt, or install an older numba.",
                    reference.__name__,
                    str(error).strip().partition("\n")[0],
                )
        return reference(*arguments)

    return cast("_Function", call)
