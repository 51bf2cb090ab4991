"""From a drawn region to the pixels that must not change."""

from typing import Any

import numpy as np
from napari.layers import Image, Labels, Shapes

from .._base.checks import checked_marks
from .._base.errors import InputError
from .._base.layout import Layout
from .._base.types import Mask
from ._masks import mask_data


def _drawn(shapes: Shapes, image: Image, layout: Layout) -> Mask:
    """Mark the pixels of a plane that lie in some shape, on whichever slice that was drawn."""
    if not len(shapes.data):
        raise InputError(f"{shapes.name} has no shape yet. Draw one, or choose no region.")
    corners = []
    for shape in shapes.data:
        world = np.zeros((len(shape), max(image.ndim, shapes.ndim)))
        world[:, -shapes.ndim :] = [shapes.data_to_world(corner) for corner in shape]
        corners.append(np.array([image.world_to_data(at) for at in world])[:, layout.plane_axes])
    in_plane = Shapes(corners, shape_type=shapes.shape_type, edge_width=shapes.edge_width)
    return np.asarray(in_plane.to_labels(layout.plane_shape)) > 0


def _area(region: Any, image: Image, layout: Layout) -> Any:
    if isinstance(region, Shapes):
        region = _drawn(region, image, layout)
    elif isinstance(region, Labels):
        region = mask_data(region, layout.shape)
    return checked_marks(layout, None, None, region)["protect"]


def protected_area(protect: Any, within: Any, image: Image, layout: Layout) -> Any:
    """Return what lies in `protect` or outside of `within`, which are layers, arrays or None."""
    protected = None if protect is None else _area(protect, image, layout)
    if within is None:
        return protected
    outside = _area(within, image, layout) == 0
    return outside if protected is None else outside | (protected != 0)
