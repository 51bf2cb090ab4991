"""NumPy's own format."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from ..._base.types import Array, Mask
from .image import Document, Image, Region, Write, damaged, guess_axes, stored_dtype
from .limits import Limits
from .raw import RawPages


def _load(path: Path, region: Region) -> Array:
    # Mapped anew each time, or all that was read would stay in this process's memory.
    return np.array(np.load(path, mmap_mode="r")[region])


class Npy(Document):
    """An NPY file; pickled objects are refused."""

    def __init__(self, path: Path, limits: Limits) -> None:
        try:
            array = npy.open_memmap(path, mode="r")
        except (ValueError, OverflowError) as error:
            raise damaged(f"it is not a whole NPY array of numbers ({error})") from error
        shape, axes = array.shape, guess_axes(array.shape)
        unit = tuple(1 if axis == "Q" else n for axis, n in zip(axes, shape, strict=True))
        limits.check(shape, array.dtype, math.prod(unit))
        load: Callable[[Region], Array] = partial(_load, path)
        if array.flags.c_contiguous:  # a mapped file that shrinks would end the process
            page_ndim = len(axes.lstrip("Q"))
            load = RawPages.in_one_piece(path, shape, page_ndim, array.dtype, array.offset)
        super().__init__(path, [Image(shape, array.dtype, axes, load, unit, 2)])

    @contextmanager
    def writer(self, path: Path, step: str) -> Iterator[Write]:
        image = self.images[0]
        descr = npy.dtype_to_descr(stored_dtype(step, image.dtype))
        with path.open("wb") as file:
            header = {"descr": descr, "fortran_order": False, "shape": image.shape}
            npy.write_array_header_1_0(file, header)

            def write(number: int, index: tuple[int, ...], frame: Array, repaired: Mask) -> None:
                file.write(frame.data)

            yield write
