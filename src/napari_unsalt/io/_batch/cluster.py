"""Reaching a dask.distributed cluster, and telling the user what is wrong with it."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from ..._base.errors import InputError

if TYPE_CHECKING:
    from distributed import Client

_CHECK_INTERVAL = 2.0  # seconds between two counts of the workers
_TIMEOUT = 10  # seconds for the scheduler to answer


class Cluster:
    """The `client` of the scheduler at `address`."""

    def __init__(self, client: "Client", address: str) -> None:
        self.client, self._address = client, address
        self._next_check, self._has_workers = 0.0, True

    def check(self) -> None:
        """Raise if the scheduler is lost, and say so whenever it runs out of workers."""
        if self.client.status != "running":
            raise InputError(self._lost())
        if time.monotonic() < self._next_check:
            return
        self._next_check = time.monotonic() + _CHECK_INTERVAL
        had_workers, self._has_workers = self._has_workers, bool(self.client.nthreads())
        if had_workers and not self._has_workers:
            logging.getLogger("napari_unsalt").warning(
                "Unsalt: the dask scheduler at %s has no workers, so the run is waiting. Start "
                "some, or stop and run without --scheduler.",
                self._address,
            )

    def explain(self, error: Exception) -> str:
        """Say why a file has failed, if the cluster is the cause."""
        from distributed import KilledWorker
        from distributed.comm.core import CommClosedError

        if self.client.status != "running" or isinstance(error, CommClosedError):
            return self._lost()
        if isinstance(error, KilledWorker):
            return "Several dask workers died while cleaning it. Give them more memory."
        return ""

    def _lost(self) -> str:
        return (
            f"The connection to the dask scheduler at {self._address} was lost. Start it again, "
            "and run the same command to carry on."
        )


@contextmanager
def connect(address: str | None) -> Iterator[Cluster | None]:
    """Connect to the scheduler at `address`, if there is one."""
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
        client = Client(address, timeout=_TIMEOUT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No dask scheduler answers at {address}. Check the address, and that it is running."
        ) from error
    with client:
        yield Cluster(client, address)
