"""The table of formats: which one a path has, and what its outputs are called."""

from importlib import import_module
from pathlib import Path
from typing import NamedTuple

from ..._base.errors import InputError
from .image import Document, decoding
from .limits import Limits


class Format(NamedTuple):
    """One kind of file."""

    suffixes: tuple[str, ...]
    document: str  # "module:class" of its `Document`, which is imported when it is first needed
    folder_marks: tuple[str, ...] = ()  # if it is a folder: the files by which to know it
    holds: tuple[str, ...] = ("mask", "cartoon", "texture")  # any other output is a TIFF
    saved_as: str = ""  # the suffix of the output, if it cannot be written without loss


TIFF = Format((".tif", ".tiff", ".btf", ".tf8", ".tf2"), ".tiff:Tiff")
FORMATS = {
    "TIFF": TIFF,
    "LSM, STK, SVS, QPTIFF": Format((".lsm", ".stk", ".svs", ".qptiff"), TIFF.document, holds=()),
    "OME-Zarr": Format((".zarr",), ".zarr:Zarr", ("zarr.json", ".zgroup", ".zarray")),
    "ND2": Format((".nd2",), ".nd2:Nd2", saved_as=".ome.tif"),
    "CZI": Format((".czi",), ".czi:Czi", saved_as=".ome.tif"),
    "LIF": Format((".lif",), ".lif:Lif", saved_as=".ome.tif"),
    "MCD": Format((".mcd",), ".mcd:Mcd", saved_as=".ome.tif"),
    "Imaris": Format((".ims",), ".imaris:Imaris", holds=()),
    "DM3, DM4": Format((".dm3", ".dm4"), ".gatan:Gatan", holds=()),
    "MRC": Format((".mrc", ".mrcs", ".st"), ".mrc:Mrc", holds=()),
    "FITS": Format((".fits", ".fit", ".fts"), ".fits:Fits", holds=()),
    "HDF5": Format((".h5", ".hdf5", ".nxs", ".nx", ".nx5"), ".hdf5:Hdf5", holds=()),
    "PNG": Format((".png",), ".png:Png", holds=("mask",)),
    "NPY": Format((".npy",), ".npy:Npy"),
    "JPEG": Format((".jpg", ".jpeg"), ".png:Jpeg", saved_as=".png"),
}


def format_names() -> str:
    """List the formats, for a message."""
    *others, last = FORMATS
    return f"{', '.join(others)} or {last}"


def folder_format(path: Path) -> Format | None:
    """Return the format of a folder that is itself an image, or None."""
    marked = (f for f in FORMATS.values() for mark in f.folder_marks if (path / mark).is_file())
    return next(marked, None)


def format_named(path: Path) -> Format | None:
    """Return the format that the name alone stands for."""
    return next((f for f in FORMATS.values() if path.suffix.lower() in f.suffixes), None)


def format_of(path: Path) -> Format | None:
    """Return the format, or None if it is not one of ours."""
    return folder_format(path) if path.is_dir() else format_named(path)


def output_format(kind: Format, step: str = "denoised") -> Format:
    """Return the format in which an output of a file of this format is written."""
    written = format_named(Path(f"name{kind.saved_as}")) or kind
    return written if step == "denoised" or step in written.holds else TIFF


def open_document(
    path: Path, limits: Limits, kind: Format | None = None, original: Path | None = None
) -> Document:
    """Read and check the header of a file.

    A draft's name has no suffix, so give its `kind`, and the `original` that it is a copy of.
    """
    if not path.exists():
        raise InputError("There is no such file or folder. Check the name.")
    if (kind := kind or format_of(path)) is None:
        raise InputError(f"Unsalt cannot read its format. Give {format_names()}.")
    module, name = kind.document.split(":")
    try:
        opener = getattr(import_module(module, __name__), name)
    except ModuleNotFoundError as error:
        remedy = 'Run: pip install "napari-unsalt[formats]"'
        if error.name == "pylibCZIrw":
            remedy += (
                ". That package exists only for Python 3.13 and earlier, and not for Macs with "
                "an Intel processor or Windows on Arm. There, export the file from ZEN as OME-TIFF."
            )
        raise InputError(f"Reading it needs the package {error.name}. {remedy}") from error
    with decoding():
        document: Document = (
            opener.of_draft(path, limits, original) if original else opener(path, limits)
        )
    document.warnings[:] = dict.fromkeys(document.warnings)
    return document


def output_name(denoised: Path, step: str) -> Path:
    """Return the path of an output, given that of the denoised image."""
    if step == "denoised":
        return denoised
    stem, suffix, kind = denoised.stem, denoised.suffix, format_named(denoised)
    if stem.lower().endswith(".ome"):
        stem, suffix = stem[:-4], stem[-4:] + suffix
    if step == "changes":
        suffix = ".csv"
    elif kind and step not in kind.holds:
        suffix += TIFF.suffixes[0]
    return denoised.with_name(f"{stem}_{step}{suffix}")
