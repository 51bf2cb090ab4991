"""Checks of the arrays that users give us."""

import os
import sys
from typing import Any

import numpy as np

from .errors import InputError
from .layout import Layout
from .types import Array, DType

_MAX_MAPPED_SHARE = 0.5  # a defect map that marks more of the pixels is an image, or inverted
_SPARSE_SHARE = 0.05  # a map that marks more than this may not have many different values
_MAX_LABELS = 16  # that number of values
_CLEAN_A_FILE = (
    "To clean a file, call napari_unsalt.io.clean_files(file, output_folder), or read its pixels "
    "first, with tifffile.imread for example."
)


def is_lazy(array: Any) -> bool:
    """Tell whether `array` is read piece by piece, as dask and Zarr arrays are."""
    return hasattr(array, "chunks") and not isinstance(array, np.ndarray)


def is_xarray(value: Any) -> bool:
    """Tell whether `value` is one of xarray's arrays, without importing that."""
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(value, xarray.DataArray | xarray.Variable)


def names_in(given: Any) -> list[str | os.PathLike[str]]:
    """Return what was `given` as a list of the names of files; an empty one if it is an array."""
    names = list(given) if isinstance(given, list | tuple) else [given]
    return names if all(isinstance(name, str | os.PathLike) for name in names) else []


def _as_array(value: Any, what: str) -> Any:
    if isinstance(value, str | os.PathLike):
        remedy = _CLEAN_A_FILE if what == "image" else "Read it with napari_unsalt.io.load_mask."
        raise InputError(
            f"The {what} must be an array, not the name {os.fspath(value)!r}. {remedy}"
        )
    if type(value).__module__.startswith("zarr.") and not hasattr(value, "shape"):
        value = _open_zarr(value)
    elif is_xarray(value):
        value = value.data
    if is_lazy(value):
        if not all(isinstance(n, int | np.integer) for n in value.shape):
            raise InputError(f"The {what} has an unknown shape. Call compute_chunk_sizes() first.")
        return value
    try:
        return np.asarray(value)
    except ValueError as error:
        raise InputError(
            f"The {what} is not a regular array ({error}). Give all its rows one length."
        ) from error


def ome_attributes(group: Any) -> Any:
    """Return a Zarr group's OME metadata, which version 0.5 moved under a key of its own."""
    return group.attrs.get("ome", group.attrs)


def _open_zarr(store: Any) -> Any:
    import zarr

    node: Any = store if isinstance(store, zarr.Group) else zarr.open(store, mode="r")
    if isinstance(node, zarr.Array):
        return node
    try:
        return node[ome_attributes(node)["multiscales"][0]["datasets"][0]["path"]]
    except (KeyError, IndexError, TypeError):
        raise InputError("The Zarr group is not an image. Give one of its arrays.") from None


def check_shape_and_dtype(shape: tuple[int, ...], dtype: DType) -> None:
    """Refuse a shape or a dtype that no image can have."""
    if dtype.kind == "b":
        raise InputError(
            "The image is boolean, so it has no noise to find. Give an intensity image."
        )
    if dtype.kind == "c":
        raise InputError("The image is complex. Give its magnitude, or its real or imaginary part.")
    if dtype.kind not in "iuf":
        raise InputError(
            f"The image holds {dtype}, not numbers. Give an array of integers or floats."
        )
    if len(shape) < 2:
        raise InputError(f"The image has shape {shape}. It needs at least two axes (2-D).")
    if 0 in shape:
        raise InputError(f"The image is empty: its shape is {shape}. Give one with pixels in it.")


def checked_image(image: Any) -> Any:
    """Return `image` as a NumPy array, or as it is if it is lazy."""
    image = _as_array(image, "image")
    check_shape_and_dtype(tuple(image.shape), np.dtype(image.dtype))
    return image


def checked_inputs(image: Any) -> dict[str, Any]:
    """Return a pipeline's inputs: the image as "source", and a masked array's "invalid" pixels."""
    inputs = {"source": checked_image(image)}
    if isinstance(image, np.ma.MaskedArray) and np.ma.is_masked(image):
        inputs["invalid"] = np.ma.getmaskarray(image)
    elif isinstance(getattr(inputs["source"], "_meta", None), np.ma.MaskedArray):
        import dask.array as da

        inputs = {"source": da.ma.getdata(image), "invalid": da.ma.getmaskarray(image)}
    return inputs


def checked_marks(
    layout: Layout, mask: Any, defects: Any, protect: Any, protect_name: str = "protected area"
) -> dict[str, Any]:
    """Return the given masks as pipeline inputs, without copying them.

    Each gets the axes of the image, with length 1 on those along which it is the same.
    """
    if isinstance(defects, np.ndarray):
        check_map(defects, "The map of defects")
    marks = {"given": (mask, "mask"), "defects": (defects, "map of defects")}
    marks["protect"] = protect, protect_name
    return {
        name: _broadcastable(m, layout, what) for name, (m, what) in marks.items() if m is not None
    }


def check_map(values: Array, name: str) -> None:
    """Refuse an image that is clearly not a defect map, such as a dark frame."""
    if values.dtype.kind not in "biuf" or not values.size:
        return
    share = np.count_nonzero(values) / values.size
    if share > _MAX_MAPPED_SHARE or (
        share > _SPARSE_SHARE and len(np.unique(values)) > _MAX_LABELS
    ):
        raise InputError(
            f"{name} is not 0 in {share:.0%} of its pixels, so it is an ordinary image, or it "
            "is inverted. A defect map is 0 at good pixels. Give dark frames to "
            "calibrate or to --darks."
        )


def _broadcastable(mask: Any, layout: Layout, what: str) -> Any:
    mask = _as_array(mask, what)
    if np.dtype(mask.dtype).kind not in "biuf":
        raise InputError(
            f"The {what} holds {mask.dtype}. Give booleans, with True at the marked pixels."
        )
    if is_lazy(mask):
        import dask.array as da

        mask = da.asarray(mask)
    all_axes = list(range(len(layout.shape)))
    grey = [axis for axis in all_axes if axis not in layout.colour_axes]
    # The mask's axes are the image's last ones, without the channels or with them.
    for axes in (grey[-mask.ndim :], all_axes[-mask.ndim :], layout.plane_axes):
        sizes = dict(zip(axes, mask.shape, strict=False))
        if (
            len(axes) == mask.ndim
            and all(sizes.get(axis) == layout.shape[axis] for axis in layout.plane_axes)
            and all(size in (1, layout.shape[axis]) for axis, size in sizes.items())
        ):
            return mask.reshape([sizes.get(axis, 1) for axis in all_axes])
    raise InputError(
        f"The {what} has shape {mask.shape}, and the image {layout.shape}. Give one of the "
        f"image's shape, or of one plane's: {layout.plane_shape}."
    )
