"""MRC, from electron microscopes."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import mrcfile
import numpy as np

from ..._base.errors import InputError
from ..._base.layout import Index
from ..._base.types import Array, DType, Mask
from .container import Container
from .image import Calibration, Image, Write, by_page, ignoring_warnings
from .limits import Limits
from .raw import RawPages, write_raw

# IMOD's mark in the header, and its offset. Flags follow it: the lowest bit means signed bytes.
_IMOD_STAMP, _IMOD_STAMP_AT = 1146047817, 152


def _is_unsigned(header: Any, dtype: DType) -> bool:
    """Tell whether integers that the standard calls signed are not, as in most older files."""
    if dtype.kind != "i":
        return False
    stamp, flags = np.frombuffer(header.tobytes(), header.mode.dtype, 2, _IMOD_STAMP_AT)
    if stamp == _IMOD_STAMP and dtype.itemsize == 1:
        return not flags & 1
    highest = np.iinfo(dtype).max
    return bool(header.dmin >= 0 and highest < header.dmax <= 2 * highest + 1)


class Mrc(Container):
    """An MRC file. Of its header, only the statistics of the pixels are brought up to date."""

    def __init__(self, path: Path, limits: Limits) -> None:
        super().__init__(path)
        # Instruments often leave out the marks that the standard asks for.
        with ignoring_warnings(module="mrcfile"), mrcfile.open(path, "r", True, True) as file:
            self._header, size = file.header.copy(), file.voxel_size
        try:
            dtype = mrcfile.utils.data_dtype_from_header(self._header)
        except ValueError as error:
            raise InputError(
                f"Its pixels are of MRC mode {self._header.mode}, which is not supported. Check "
                "that it is an MRC file, and save it as 8, 16 or 32 bits."
            ) from error
        if _is_unsigned(self._header, dtype):
            dtype = np.dtype(dtype.str.replace("i", "u"))
        shape = tuple(map(int, mrcfile.utils.data_shape_from_header(self._header)))
        limits.check(shape, dtype, shape[-1] * shape[-2])
        start = self._header.nbytes + int(self._header.nsymbt)
        self._pages = RawPages.in_one_piece(path, shape, 2, dtype, start)
        steps = {a: (float(size[a.lower()]), "Å") for a in "XYZ"}
        axes, native = "QZYX"[-len(shape) :], dtype.newbyteorder("=")
        calibration = Calibration(steps=steps)
        self.images = [
            Image(shape, native, axes, self._pages, by_page(shape, 2), 2, calibration=calibration)
        ]

    @contextmanager
    def patched(self, path: Path) -> Iterator[Write]:
        frames: list[tuple[Any, ...]] = []
        with write_raw(self.path, path, [self._pages]) as write_pixels:

            def write(number: int, index: Index, frame: Array, repaired: Mask) -> None:
                write_pixels(number, index, frame, repaired)
                moments = frame.mean(dtype=float), frame.var(dtype=float)
                frames.append((repaired.any(), frame.min(), frame.max(), *moments))

            yield write
        header = self._header.copy()
        repaired, lows, highs, means, variances = np.transpose(frames)
        if repaired.any() and header.dmax > header.dmin:  # or else they are marked as unknown
            header.dmin, header.dmax, header.dmean = lows.min(), highs.max(), means.mean()
            if header.rms > 0:
                header.rms = np.sqrt(variances.mean() + means.var())
            with path.open("r+b") as file:
                file.write(header.tobytes())
