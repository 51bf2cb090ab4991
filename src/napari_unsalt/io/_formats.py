"""Which format a path has, and what its outputs are called."""

from pathlib import Path

from ._image import Document, Limits

_BY_SUFFIX = {
    **dict.fromkeys([".tif", ".tiff", ".btf", ".tf8", ".tf2"], "TIFF"),
    **dict.fromkeys([".jpg", ".jpeg"], "JPEG"),
    ".png": "PNG",
    ".npy": "NPY",
    ".zarr": "Zarr",
}
_ZARR_MARKS = "zarr.json", ".zgroup", ".zarray"


def is_zarr(path: Path) -> bool:
    """Tell whether `path` is the folder of a Zarr group or array."""
    return any((path / mark).is_file() for mark in _ZARR_MARKS)


def format_of(path: Path) -> str | None:
    """Return the name of the format, or None if it is not one of ours."""
    if path.is_dir():
        return "Zarr" if is_zarr(path) else None
    return format_named(path)


def format_named(path: Path) -> str | None:
    """Return the format that the name alone stands for."""
    return _BY_SUFFIX.get(path.suffix.lower())


def open_document(path: Path, limits: Limits) -> Document:
    """Read and check the header of a file."""
    if not path.exists():
        raise FileNotFoundError("There is no such file or folder. Check the name.")
    match format_of(path):
        case "TIFF":
            from ._tiff import Tiff

            return Tiff(path, limits)
        case "Zarr":
            from ._zarr import Zarr

            return Zarr(path, limits)
        case "NPY":
            from ._npy import Npy

            return Npy(path, limits)
        case "PNG" | "JPEG" as name:
            from ._png import Jpeg, Png

            return (Png if name == "PNG" else Jpeg)(path, limits)
    raise ValueError("Its format is not one we read. Give TIFF, OME-Zarr, PNG, NPY or JPEG.")


def output_name(denoised: Path, step: str) -> Path:
    """Return the path of an output, given that of the denoised image."""
    if step == "denoised":
        return denoised
    stem, suffix = denoised.stem, denoised.suffix
    if stem.lower().endswith(".ome"):
        stem, suffix = stem[:-4], stem[-4:] + suffix
    if format_named(denoised) == "PNG" and step != "mask":
        suffix += ".tif"
    return denoised.with_name(f"{stem}_{step}{suffix}")
