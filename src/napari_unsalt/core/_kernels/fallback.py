"""Running without `simd`, which relies on parts of numba that are not promised to stay."""

import logging
from collections.abc import Callable
from functools import wraps
from importlib import import_module
from typing import Any, TypeVar, cast

from numba import NumbaError

_Function = TypeVar("_Function", bound=Callable[..., Any])


def vectorised(module: str, plain: _Function) -> _Function:
    """Return the kernel in `module` that has the name of `plain`, or `plain` if that ever fails.

    A change in numba shows when `simd` is imported or a kernel is compiled, before it has run.
    """
    is_broken = False

    @wraps(plain)
    def call(*arguments: Any) -> Any:
        nonlocal is_broken
        if not is_broken:
            try:
                return getattr(import_module(f".{module}", __package__), plain.__name__)(*arguments)
            except (ImportError, AttributeError, TypeError, NumbaError) as error:
                is_broken = True
                logging.getLogger("napari_unsalt").warning(
                    "Unsalt: the fast form of %r does not work with this numba (%s), so a slower "
                    "one is used. Update napari-unsalt, or install an older numba.",
                    plain.__name__,
                    str(error).strip().partition("\n")[0],
                )
        return plain(*arguments)

    return cast("_Function", call)
