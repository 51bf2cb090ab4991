"""The table of formats: which one a path has, and what its outputs are called."""

from importlib import import_module
from pathlib import Path
from typing import NamedTuple

from ...core._errors import InputError
from .image import Document, Limits


class Format(NamedTuple):
    """One kind of file."""

    suffixes: tuple[str, ...]
    document: str  # "module:class" of its `Document`, which is imported when it is first needed
    folder_marks: tuple[str, ...] = ()  # if it is a folder: the files by which to know it
    holds_floats: bool = True  # if not, the cartoon and the texture are TIFFs
    saved_as: "Format | None" = None  # if writing it again would alter good pixels


TIFF = Format((".tif", ".tiff", ".btf", ".tf8", ".tf2"), ".tiff:Tiff")
_PNG = Format((".png",), ".png:Png", holds_floats=False)
FORMATS = {
    "TIFF": TIFF,
    "OME-Zarr": Format((".zarr",), ".zarr:Zarr", ("zarr.json", ".zgroup", ".zarray")),
    "PNG": _PNG,
    "NPY": Format((".npy",), ".npy:Npy"),
    "JPEG": Format((".jpg", ".jpeg"), ".png:Jpeg", saved_as=_PNG),
}


def format_names() -> str:
    """List the formats, for a message."""
    *most, last = FORMATS
    return f"{', '.join(most)} or {last}"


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


def open_document(path: Path, limits: Limits) -> Document:
    """Read and check the header of a file."""
    if not path.exists():
        raise InputError("There is no such file or folder. Check the name.")
    if (kind := format_of(path)) is None:
        raise InputError(f"Its format is not one we read. Give {format_names()}.")
    module, name = kind.document.split(":")
    return getattr(import_module(module, __name__), name)(path, limits)


def output_name(denoised: Path, step: str) -> Path:
    """Return the path of an output, given that of the denoised image."""
    if step == "denoised":
        return denoised
    stem, suffix, kind = denoised.stem, denoised.suffix, format_named(denoised)
    if stem.lower().endswith(".ome"):
        stem, suffix = stem[:-4], stem[-4:] + suffix
    if kind and not kind.holds_floats and step != "mask":
        suffix += TIFF.suffixes[0]
    return denoised.with_name(f"{stem}_{step}{suffix}")
