"""FITS, from telescopes and neutron cameras."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from ..._base.errors import InputError
from .container import NOT_MEASURED, Container, measured
from .image import Calibration, Image, Write, by_page, day_of, ignoring_warnings, no_data_value
from .limits import Limits
from .raw import RawPages, write_raw


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    with (
        ignoring_warnings(category=AstropyWarning),  # of cards that we only copy
        path.open("rb") as file,
        fits.open(file, do_not_scale_image_data=True) as units,
    ):
        yield units


class Fits(Container):
    """A FITS file, with an image for each unit that holds the detector's data."""

    def __init__(self, path: Path, limits: Limits) -> None:
        super().__init__(path)
        self._pages: list[RawPages] = []
        with _opened(path) as units:
            found = {
                k: u for k, u in enumerate(units) if u.is_image and len(u.shape) > 1 and u.size
            }
            names = [unit.name for unit in found.values()]
            wanted = measured(names, [name == "SCI" for name in names])
            self._numbers = [k for k, is_data in zip(found, wanted, strict=True) if is_data]
            for number in self._numbers:
                self._add(units[number], limits)
            self.warn_not_cleaned(
                [u.name for k, u in found.items() if k not in self._numbers], NOT_MEASURED
            )
        if not self.images:
            raise InputError("It holds no image, only tables, spectra or masks. Leave it out.")

    def _add(self, unit: Any, limits: Limits) -> None:
        if isinstance(unit, fits.CompImageHDU):
            raise InputError("Its images are tile-compressed. Unpack it with funpack first.")
        header, shape = unit.header, tuple(unit.shape)
        bits, scale, zero = header["BITPIX"], header.get("BSCALE", 1), header.get("BZERO", 0)
        unsigned = bits > 8 and (scale, zero) == (1, 2 ** (bits - 1))
        kind = "f" if bits < 0 else "u" if unsigned or bits == 8 else "i"
        dtype = np.dtype(f">{kind}{abs(bits) // 8}")
        limits.check(shape, dtype, shape[-1] * shape[-2])
        if not unsigned and (scale, zero) != (1, 0):
            self.warnings.append("Its errors and changes are in stored units, before BSCALE.")
        pages = RawPages.in_one_piece(self.path, shape, 2, dtype, unit.fileinfo()["datLoc"])
        self._pages.append(replace(pages, unsigned=unsigned))
        blank: tuple[float, ...] = ()
        if bits > 0 and "BLANK" in header:
            blank = no_data_value(header["BLANK"] + (int(zero) if unsigned else 0), dtype)
        layout = shape, dtype.newbyteorder("="), "YX".rjust(len(shape), "Q")
        seconds = header.get("EXPTIME")
        exposure = float(seconds) if isinstance(seconds, int | float) and seconds > 0 else None
        calibration = Calibration(
            unit.name,
            detector=str(header.get("INSTRUME", "")),
            exposure=exposure,
            date=day_of(header.get("DATE-OBS")),
        )
        known: dict[str, Any] = {"calibration": calibration, "reserved": blank}
        self.images.append(Image(*layout, self._pages[-1], by_page(shape, 2), 2, **known))

    @contextmanager
    def patched(self, path: Path) -> Iterator[Write]:
        with write_raw(self.path, path, self._pages) as write:
            yield write
        with _opened(path) as units, path.open("r+b") as file:
            for unit in (units[number] for number in self._numbers):
                header = unit.header
                if "DATASUM" not in header and "CHECKSUM" not in header:
                    continue
                if "DATASUM" in header:
                    unit.add_datasum(header.comments["DATASUM"])
                if "CHECKSUM" in header:
                    unit.add_checksum(header.comments["CHECKSUM"], override_datasum=True)
                file.seek(unit.fileinfo()["hdrLoc"])
                file.write(header.tostring().encode())
