"""Gatan's DM3 and DM4, from electron microscopes."""

import math
import re
from collections.abc import Mapping
from contextlib import AbstractContextManager
from itertools import count, takewhile
from pathlib import Path
from typing import Any

import numpy as np
from ncempy.io import dm

from ..._base.errors import InputError
from .container import Container
from .image import Calibration, Image, Write, by_page, damaged
from .limits import Limits
from .raw import RawPages, write_raw
from .units import MICROMETRES, SECONDS, symbol

# By their codes. The others are complex, binary or colour, as the thumbnail is.
_TYPES = {1: "i2", 2: "f4", 6: "u1", 7: "i4", 9: "i1", 10: "u2", 11: "u4", 12: "f8"}


def _under(tags: Mapping[str, Any], prefix: str) -> dict[str, Any]:
    return {name.removeprefix(prefix): tag for name, tag in tags.items() if name.startswith(prefix)}


def _stack_letter(unit: str) -> str:
    """Name the third axis by its unit. That of a spectrum image, in eV, has no letter."""
    return "Z" if symbol(unit) in MICROMETRES else "T" if symbol(unit) in SECONDS else "Q"


class Gatan(Container):
    """A DigitalMicrograph file. Every byte but those of the repaired pixels stays."""

    def __init__(self, path: Path, limits: Limits) -> None:
        super().__init__(path)
        self._pages: list[RawPages] = []
        # ncempy counts tags in a byte, which overflows harmlessly in a long list.
        with np.errstate(over="ignore"), path.open("rb") as file, dm.fileDM(file) as reader:
            tags, claimed = reader.allTags, int(reader.fileSize[0])
        if claimed > path.stat().st_size:
            raise damaged(f"its header claims {claimed:,} bytes, more than it holds")
        thumbnails = [k + 1 for name, k in tags.items() if re.match(r"\.Thumb.*ImageIndex", name)]
        listed = (_under(tags, f".ImageList.{number}.") for number in count(1))
        others = []
        for number, image in enumerate(takewhile(bool, listed), start=1):
            if number in thumbnails:
                continue
            if image["ImageData.DataType"] in _TYPES:
                self._add(image, limits)
            else:
                others.append(image.get("Name") or f"image {number}")
        if not self.images:
            raise InputError(
                "Its pixels are complex, binary or in colour, so not raw detector data. Clean the "
                "image that it was made from."
            )
        self.warn_not_cleaned(others, "as they are complex, binary or in colour")

    def _add(self, tags: Mapping[str, Any], limits: Limits) -> None:
        lengths = [int(n) for n in _under(tags, "ImageData.Dimensions.").values()]  # X comes first
        shape = tuple(reversed(lengths if len(lengths) > 1 else [*lengths, 1]))
        dtype = np.dtype("<" + _TYPES[tags["ImageData.DataType"]])
        limits.check(shape, dtype, shape[-1] * shape[-2])
        start = int(tags["ImageData.Data.arrayOffset"])
        if math.prod(shape) * dtype.itemsize > tags["ImageData.Data.arraySize"]:
            raise damaged(f"its header claims shape {shape}, more than it holds")
        pages = RawPages.in_one_piece(self.path, shape, 2, dtype, start)
        scales = _under(tags, "ImageData.Calibrations.Dimension.")
        sizes = [(scales.get(f"{k}.Scale", 0), scales.get(f"{k}.Units") or "") for k in (1, 2, 3)]
        axes = _stack_letter(sizes[2][1]) + "YX" if len(shape) == 3 else "YX".rjust(len(shape), "Q")
        calibration = Calibration(
            name=tags.get("Name") or "",
            steps={axis: size for axis, size in zip(axes[::-1], sizes, strict=False) if size[1]},
            detector=tags.get("ImageTags.Acquisition.Device.Name") or "",
            exposure=float(tags.get("ImageTags.DataBar.Exposure Time (s)", 0)) or None,
        )
        layout = shape, dtype.newbyteorder("="), axes, pages, by_page(shape, 2), 2
        self._pages.append(pages)
        self.images.append(Image(*layout, calibration=calibration))

    def patched(self, path: Path) -> AbstractContextManager[Write]:
        return write_raw(self.path, path, self._pages)
