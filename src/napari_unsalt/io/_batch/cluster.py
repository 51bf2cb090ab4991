"""Reaching a dask.distributed cluster."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ...core._errors import InputError


@contextmanager
def connect(address: str | None) -> Iterator[Any]:
    """Give a client of the scheduler at `address`, or None without one."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError(
            "A scheduler needs dask.distributed. Install Unsalt with its 'distributed' extra."
        ) from error
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No dask scheduler answers at {address}. Check the address, and that it is running."
        ) from error
    with client:
        yield client
