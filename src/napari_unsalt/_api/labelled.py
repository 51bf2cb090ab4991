"""Giving the outputs the dimensions and coordinates of an xarray input."""

from functools import partial
from typing import Any

from .._base.checks import is_xarray
from .._run.result import Label, bare


def is_labelled(image: Any) -> bool:
    """Tell whether `image` is an xarray with coordinates."""
    return is_xarray(image) and hasattr(image, "coords")


def axis_names(image: Any) -> tuple[str, ...]:
    """Return the names of its axes, if it has any."""
    return tuple(map(str, image.dims)) if is_labelled(image) else ()


def labeller(image: Any) -> Label:
    """Return what labels an array like `image`. It holds no reference to the pixels."""
    if not is_labelled(image):
        return bare
    from xarray import DataArray

    coords = image.coords.to_dataset().coords
    return partial(DataArray, coords=coords, dims=image.dims, name=image.name, attrs=image.attrs)


def ordered_like(marks: Any, image: Any) -> Any:
    """Return a mask with its axes in the image's order, if both have names for the same axes."""
    if is_labelled(marks) and is_labelled(image) and {*marks.dims} <= {*image.dims}:
        return marks.expand_dims([d for d in image.dims if d not in marks.dims]).transpose(
            *image.dims
        )
    return marks
