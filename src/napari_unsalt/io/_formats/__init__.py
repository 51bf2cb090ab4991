"""The table of formats: which one a path has, and what its outputs are called."""

from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

from ..._base.errors import InputError
from .image import Document, decoding
from .limits import Limits


class Format(NamedTuple):
    """One kind of file."""

    suffixes: tuple[str, ...]
    document: str  # "module:class" of its `Document`, which is imported when it is first needed
    folder_marks: tuple[str, ...] = ()  # if it is a folder: the files by which to know it
    holds: tuple[str, ...] = ("mask", "cartoon", "texture")  # any other output is a TIFF
    saved_as: str = ""  # the suffix of the output, if it is converted
    is_patched: bool = False  # whether it has such a suffix, and yet comes back as itself
    # Suffixes that other kinds of file have too, and the offset and bytes that tell ours.
    shared_suffixes: tuple[str, ...] = ()
    signature: tuple[int, bytes] = (0, b"")


TIFF = Format((".tif", ".tiff", ".btf", ".tf8", ".tf2"), ".tiff:Tiff")
FORMATS = {
    "TIFF": TIFF,
    "LSM, STK, SVS, QPTIFF": Format((".lsm", ".stk", ".svs", ".qptiff"), TIFF.document, holds=()),
    "OME-Zarr": Format((".zarr",), ".zarr:Zarr", ("zarr.json", ".zgroup", ".zarray")),
    "ND2": Format((".nd2",), ".nd2:Nd2", holds=(), saved_as=".ome.tif", is_patched=True),
    "CZI": Format((".czi",), ".czi:Czi", saved_as=".ome.tif"),
    "LIF": Format((".lif",), ".lif:Lif", holds=(), saved_as=".ome.tif", is_patched=True),
    "MCD": Format((".mcd",), ".mcd:Mcd", holds=(), saved_as=".ome.tif", is_patched=True),
    "Imaris": Format((".ims",), ".imaris:Imaris", holds=()),
    "DM3, DM4": Format((".dm3", ".dm4"), ".gatan:Gatan", holds=()),
    "MRC": Format(
        (".mrc", ".mrcs", ".mrc2", ".st", ".ali", ".preali"),
        ".mrc:Mrc",
        holds=(),
        shared_suffixes=(".map", ".rec", ".ccp4"),
        signature=(208, b"MAP"),
    ),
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
    suffix = path.suffix.lower()
    return next((f for f in FORMATS.values() if suffix in f.suffixes + f.shared_suffixes), None)


def format_of(path: Path) -> Format | None:
    """Return the format, or None if it is not one of ours."""
    if path.is_dir():
        return folder_format(path)
    kind = format_named(path)
    if kind and path.suffix.lower() in kind.shared_suffixes:
        offset, mark = kind.signature
        with suppress(OSError), path.open("rb") as file:  # opening it will name any error
            return kind if file.read(offset + len(mark))[offset:] == mark else None
    return kind


def reader_of(kind: Format) -> Any:
    """Return the class of a format's `Document`, or raise if its library is not installed."""
    module, name = kind.document.split(":")
    try:
        return getattr(import_module(module, __name__), name)
    except ModuleNotFoundError as error:
        raise InputError(
            f'Reading it needs the package {error.name}. Run: pip install "napari-unsalt[formats]"'
        ) from error


def converted_suffix(path: Path, convert: bool) -> str:
    """Return the suffix that a file is converted to, or "" if it comes back as itself."""
    kind = format_of(path)
    if kind is None:
        return ""
    if not kind.is_patched or convert:
        return kind.saved_as
    with suppress(InputError, OSError), decoding():  # cleaning it will name the cause
        return "" if reader_of(kind).can_be_patched(path) else kind.saved_as
    return ""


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
    opener = reader_of(kind)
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
