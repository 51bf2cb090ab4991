"""Limits on the size that a file's header may claim, since a damaged one can claim anything."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil

from ..._base.checks import check_shape_and_dtype
from ..._base.errors import InputError
from ..._base.types import DType

MAX_CHUNKS = 100_000  # in one plane
_MAX_SPARSITY = 100_000  # claimed bytes for each stored byte; empty chunks may be left out
_COPIES = 7  # of a frame that are in memory while it is cleaned and checked
_WORK_BYTES = 16  # of working memory, for each pixel of a plane
_ALWAYS_FREE = 2e8  # bytes; for a smaller need, the free memory is not even looked up
_MIN_SUSPECT_BYTES = 1e9  # a smaller claim is harmless, however little the file holds


class DamagedError(InputError):
    """A file does not hold what it claims."""


def damaged(detail: str) -> DamagedError:
    """Return the error for a file that does not hold what it claims."""
    return DamagedError(f"It is cut short or damaged: {detail}. Copy or export it again.")


def free_memory() -> int:
    """Return the bytes that this process could still take."""
    process, free = psutil.Process(), [psutil.virtual_memory().available]
    with suppress(OSError, ValueError):  # in a container, or a cluster's job
        free.append(int(Path("/sys/fs/cgroup/memory.max").read_text()) - process.memory_info().rss)
    if hasattr(psutil, "RLIMIT_AS") and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        free.append(limit - process.memory_info().vms)
    return int(min(free))


@dataclass(frozen=True)
class Limits:
    """The limits that the user can raise."""

    plane_megapixels: float = 300
    gigabytes: float = 1000
    masks: bool = False  # whether booleans will do

    def check(self, shape: tuple[int, ...], dtype: DType, plane: int, samples: int = 1) -> None:
        """Refuse an image of `shape` of which `samples` times `plane` values are held at once."""
        check_shape_and_dtype(
            shape, np.dtype(np.uint8) if self.masks and dtype.kind == "b" else dtype
        )
        if plane > self.plane_megapixels * 1e6:
            raise InputError(
                f"Its header claims shape {shape}, beyond the limit of {self.plane_megapixels:g} "
                "megapixels a plane. If that is real, raise --max-plane-megapixels."
            )
        if math.prod(shape) * dtype.itemsize > self.gigabytes * 1e9:
            raise InputError(
                f"Its header claims shape {shape}, beyond the limit of {self.gigabytes:g} GB. "
                "If that is real, raise --max-gigabytes."
            )
        needed = plane * (samples * (_COPIES * dtype.itemsize + 2) + _WORK_BYTES)
        if needed > _ALWAYS_FREE and not self.masks and needed > (free := free_memory()):
            raise InputError(
                f"An image of shape {shape} needs about {needed / 1e9:.1f} GB of memory, and "
                f"{free / 1e9:.1f} GB are free. Cut it into parts, or use a larger computer."
            )

    def check_held(self, shape: tuple[int, ...], size: int, held: Callable[[float], int]) -> None:
        """Refuse a claim to `size` bytes if next to none are `held`, counted up to its argument."""
        if (
            size > _MIN_SUSPECT_BYTES
            and not self.masks
            and held(size / _MAX_SPARSITY) < size / _MAX_SPARSITY
        ):
            raise damaged(f"its header claims shape {shape}, and it holds almost no data")


def check_chunks(plane: tuple[int, ...], chunks: tuple[int, ...]) -> None:
    """Refuse a plane that is cut so finely that reading it would take for ever."""
    if (count := math.prod(-(-n // c) for n, c in zip(plane, chunks, strict=True))) > MAX_CHUNKS:
        raise InputError(
            f"Each plane is cut into {count:,} chunks of shape {chunks}, beyond the limit of "
            f"{MAX_CHUNKS:,}. Save it again with larger chunks."
        )


NO_LIMITS = Limits(math.inf, math.inf, masks=True)  # for files that Unsalt has written or passed
