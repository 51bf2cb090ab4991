"""Masks and defect maps as files."""

import io
import os
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from .._api.camera import Camera, camera_notes
from .._base.checks import check_map
from .._base.colours import ends_in_colours
from .._base.errors import InputError
from .._base.files import write_whole
from .._base.types import Array, Mask
from ._coordinates import TEXT_SUFFIXES, Coordinates
from ._formats import TIFF, format_named, open_document
from ._formats.limits import Limits


def save_mask(path: str | os.PathLike[str], mask: Any) -> None:
    """Save a mask as an 8-bit TIFF, with 255 at bad pixels and 0 elsewhere.

    Parameters
    ----------
    path : str or path
        A name that ends in .tif. A file that exists is replaced.
    mask : array
        Any value other than 0 marks a bad pixel.
    """
    if format_named(Path(path)) is not TIFF:
        raise InputError(f"A mask is saved as a TIFF. Give a name that ends in .tif, not {path}.")
    file, marks = io.BytesIO(), (np.asarray(mask) != 0) * np.uint8(255)
    photometric = "rgb" if ends_in_colours(marks.shape) and marks.shape[-1] == 3 else "minisblack"
    tifffile.imwrite(file, marks, photometric=photometric, compression="zlib")
    write_whole(Path(path), file.getvalue())


def _read(path: str | os.PathLike[str]) -> Array:
    try:
        return open_document(Path(path), Limits(gigabytes=8, masks=True)).images[0].whole()
    except Exception as error:  # decoders raise all kinds
        raise InputError(f"Cannot read the mask {path}. {error}") from error


def load_mask(path: str | os.PathLike[str]) -> Mask:
    """Read an image file as a mask.

    Parameters
    ----------
    path : str or path
        An image in any format that `clean_files` reads.

    Returns
    -------
    array of bool
        True wherever the file's first image is not 0.
    """
    return np.not_equal(_read(path), 0)


def load_map(path: Path) -> Mask | Coordinates:
    """Read a map of defects from an image, a camera file or a list of coordinates."""
    if path.suffix.lower() in TEXT_SUFFIXES and path.is_file():
        return Coordinates.read(path)
    if camera_notes(path) is not None:
        return Camera.load(path).defects
    return load_map_image(path)


def load_map_image(path: Path) -> Mask:
    """Read an image file as a defect map, unless it is clearly an ordinary image."""
    check_map(values := _read(path), str(path))
    return np.not_equal(values, 0)
