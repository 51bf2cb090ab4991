"""Checking that an output holds the input's pixels outside the mask, and the repairs inside."""

import zlib
from collections.abc import Callable, Sequence

import numpy as np

from ..._base.threads import parallel_map
from ...core._errors import InputError
from ...core._types import Array
from .._formats.image import Image


def verification_error(what: str) -> InputError:
    """Return the error for an output that fails its check."""
    return InputError(
        f"Its output would {what}, and was discarded. Save it as a plain TIFF and clean that, and "
        "please report this fault."
    )


def bits(values: Array) -> Array:
    """Return the values as plain bits, in which NaN equals itself."""
    native = np.ascontiguousarray(values, values.dtype.newbyteorder("="))
    return native.view(f"u{native.itemsize}" if native.itemsize <= 8 else f"V{native.itemsize}")


def checksum(frame: Array) -> int:
    """Return what a frame must read back as."""
    return zlib.crc32(bits(frame).data)


def check_written(
    written: Image, original: Image, sums: Sequence[int], poll: Callable[[], object]
) -> None:
    """Raise unless the frames of an image read back with their checksums."""
    if [n for n in written.shape if n > 1] != [n for n in original.shape if n > 1]:
        raise verification_error(f"have the shape {written.shape} and not {original.shape}")
    # The frames are counted by the first axes, and read in the slabs that they are stored in.
    counts = np.cumprod([1, *written.shape])
    outer = int(np.flatnonzero(counts == len(sums))[0])
    expected, unit = np.reshape(sums, written.shape[:outer]), written.unit[:outer]

    def check(cell: tuple[int, ...]) -> None:
        poll()
        sides = zip(cell, unit, written.shape, strict=False)
        box = tuple(slice(k * side, min((k + 1) * side, n)) for k, side, n in sides)
        slab = written.read((*box, *(slice(0, n) for n in written.shape[outer:])))
        frames = slab.reshape(np.size(expected[box]), -1)
        if list(map(checksum, frames)) != np.ravel(expected[box]).tolist():
            raise verification_error("not read back as it was written")

    grid = [-(-n // side) for n, side in zip(written.shape, unit, strict=False)]
    parallel_map(check, np.ndindex(*grid))
