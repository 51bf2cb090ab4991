"""A new PNG, for a single picture from the viewer."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import imagecodecs
import png

from ..._base.errors import InputError
from ..._base.layout import Index
from ..._base.types import Array, Mask
from .image import Image, Write


@contextmanager
def write_png(path: Path, image: Image, record: Any) -> Iterator[Write]:
    """Start a PNG. It gets the colour profile, resolution and EXIF of the picture's own file."""
    if max(image.shape[: -image.page_ndim], default=1) > 1 or image.dtype.char not in "BH":
        raise InputError(
            "A PNG holds one picture of 8 or 16 bits. Use OME-TIFF, with a name that ends in "
            ".ome.tif."
        )

    def write(number: int, index: Index, frame: Array, repaired: Mask) -> None:
        header, *pixels = png.Reader(bytes=bytes(imagecodecs.png_encode(frame))).chunks()
        note = b"tEXt", b"unsalt\0" + json.dumps(record).encode()
        with path.open("wb") as file:
            png.write_chunks(file, [header, *image.calibration.png_chunks, note, *pixels])

    yield write
