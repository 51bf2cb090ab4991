"""Reading outputs back: a draft must hold what was written, and an old output must be whole."""

import os
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from ..._base.errors import InputError
from ..._base.threads import parallel_map
from ..._base.types import Array
from .._formats import Format, format_of, open_document
from .._formats.chunks import all_boxes
from .._formats.image import Image
from .._formats.limits import NO_LIMITS, DamagedError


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


def check_file(
    draft: Path,
    kind: Format,
    shapes: Sequence[tuple[int, ...]],
    sums: Sequence[Sequence[int]],
    poll: Callable[[], object],
    original: Path | None = None,
) -> None:
    """Raise unless the images of a draft have these `shapes`, and their frames these checksums."""
    try:
        images = open_document(draft, NO_LIMITS, kind, original).images
    except InputError as error:
        raise verification_error(f"not open ({error})") from error
    if len(images) != len(shapes):
        raise verification_error(f"have {len(images)} images and not {len(shapes)}")
    for image, shape, sums_of_image in zip(images, shapes, sums, strict=True):
        _check_image(image, shape, sums_of_image, poll)


def _check_image(
    written: Image, shape: tuple[int, ...], sums: Sequence[int], poll: Callable[[], object]
) -> None:
    if [n for n in written.shape if n > 1] != [n for n in shape if n > 1]:
        raise verification_error(f"have the shape {written.shape} and not {shape}")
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


def is_divided_alike(raw: Path, cleaned: Path) -> bool:
    """Tell whether a converted file has its input's images. Release 0.3 joined or dropped some."""
    kind = format_of(raw)
    if kind is None or not kind.saved_as or format_of(cleaned) is kind:
        return True
    before, after = (
        [[n for n in image.shape if n > 1] for image in open_document(path, NO_LIMITS).images]
        for path in (raw, cleaned)
    )
    return before == after


def is_readable(path: Path) -> bool:
    """Tell whether an output can be read to its end."""
    if path.suffix == ".csv":
        with path.open("rb") as file:
            file.seek(max(file.seek(0, os.SEEK_END) - 1, 0))
            return file.read() == b"\n"
    try:
        for image in open_document(path, NO_LIMITS).images:
            for box in all_boxes(image.shape, image.unit):
                image.read(box)
    except DamagedError:
        return False
    except InputError:  # someone has saved it in a way that Unsalt does not read
        return True
    return True
