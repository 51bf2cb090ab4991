"""Repairing only the visible part of the current slice, to the same values that Run would give."""

import math
import zlib
from functools import partial

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image

from .._base.errors import InputError
from .._base.findings import Findings
from .._base.tiles import WIDE_TILE
from .._base.types import Array
from . import _layers
from ._cleaning import Cleaning
from ._engine import Follower
from ._job import Job, Report, watched
from ._looks import Limits, looks_of, may_be_refitted, refitted
from ._request import Request

ROLE = "preview"
_MAX_SIDE = 4096  # pixels; of a wider view, only the middle is previewed


def visible_region(viewer: ViewerModel, layer: Image, request: Request) -> list[tuple[int, int]]:
    """Return the first and the last row in view, and the same for the columns."""
    axes = request.layout.plane_axes
    displayed = [axis - viewer.dims.ndim + layer.ndim for axis in viewer.dims.displayed]
    if sorted(displayed) != list(axes):
        raise InputError("The preview needs a 2-D view of the image's planes. Reset the view.")
    corners = layer.corner_pixels[:, axes] * layer.downsample_factors[layer.data_level][[*axes]]
    region = []
    for (first, last), length in zip(corners.T, request.layout.plane_shape, strict=True):
        first, last = (0, length - 1) if last <= first else (first, min(last, length - 1))
        spare = max(last - first - _MAX_SIDE, 0) / 2
        region.append(
            (
                int(first + spare) // WIDE_TILE * WIDE_TILE,
                int(last - spare) // WIDE_TILE * WIDE_TILE,
            )
        )
    return region


def preview_job(
    viewer: ViewerModel,
    layer: Image,
    request: Request,
    cleaning: Cleaning,
    region: list[tuple[int, int]],
) -> Job:
    """Return a job, not yet started, that shows `region` repaired and gives a sentence."""
    layout, original_limits = request.layout, tuple(layer.contrast_limits)
    may_refit = may_be_refitted(layer)
    rows, cols = (
        range(first, min(last + WIDE_TILE, length))
        for (first, last), length in zip(region, layout.plane_shape, strict=True)
    )

    def work(report: Report) -> tuple[Array, Findings, Limits]:
        result = cleaning.result.afresh()
        wholes = map(layout.whole_plane, request.current_planes)
        parts = [whole._replace(rows=rows, cols=cols) for whole in wholes]
        planes = [result.look_at(part, lambda _: report(0))[0] for part in parts]
        data, limits = np.stack(planes, axis=-1) if request.rgb else planes[0], original_limits
        if may_refit and result.has_removed(original_limits):
            limits = refitted(original_limits, (data.min(), data.max()))
        return data, result.seen(request.rgb)[0], limits

    corner = list(request.shown)
    corner[layout.plane_axes[0]], corner[layout.plane_axes[1]] = rows[0], cols[0]
    return watched(viewer, [layer], work, partial(_show, viewer, layer, request, tuple(corner)))


def is_one_frame(layer: Image, request: Request) -> bool:
    """Tell whether a layer is a single plane or picture in memory, as a camera's live image is."""
    planes = math.prod(request.layout.stack_shape)
    is_small = max(request.layout.plane_shape) <= _MAX_SIDE
    return isinstance(layer.data, np.ndarray) and is_small and planes == len(request.current_planes)


def fingerprint(layer: Image) -> object:
    """Return what changes when a layer gets new data, or one frame in memory is written to."""
    data = layer.data
    is_frame = isinstance(data, np.ndarray) and data.size <= _MAX_SIDE**2
    return (id(data), data.shape, zlib.crc32(np.ascontiguousarray(data).data) if is_frame else 0)


def live_job(viewer: ViewerModel, layer: Image, request: Request, follower: Follower) -> Job:
    """Return a job, not yet started, that shows the frame that a layer has now, repaired."""
    frame, limits = np.array(layer.data), tuple(layer.contrast_limits)  # the camera may reuse it
    may_refit = may_be_refitted(layer)

    def work(report: Report) -> tuple[Array, Findings, Limits]:
        top = frame.max()
        found = follower.clean(frame, lambda _: report(0))
        has_removed = may_refit and top == limits[1]
        shown = refitted(limits, (frame.min(), frame.max())) if has_removed else limits
        return frame.reshape(frame.shape[-2 - request.rgb :]), found, shown

    return watched(viewer, [layer], work, partial(_show, viewer, layer, request, (0,) * layer.ndim))


def _show(
    viewer: ViewerModel,
    layer: Image,
    request: Request,
    corner: tuple[int, ...],
    cleaned: tuple[Array, Findings, Limits],
) -> str:
    data, found, limits = cleaned
    like = _layers.output_of(viewer, layer, "denoised") or layer
    looks = looks_of(like, limits if like is layer else None)
    data = np.expand_dims(data, [axis for axis in request.layout.other_axes if axis < layer.ndim])
    notes = {"settings": request.options}
    shown = _layers.show(viewer, layer, ROLE, data, looks, notes, visible=True, corner=corner)
    shown.blending, shown.opacity = "translucent_no_depth", 1  # it must hide the noise
    return f"preview: {found}"


def remove_previews(viewer: ViewerModel, keep: Image | None = None) -> None:
    """Remove every preview layer, except for that of one source."""
    kept = None if keep is None else _layers.output_of(viewer, keep, ROLE)
    for layer in list(viewer.layers):
        if _layers.role_of(layer) == ROLE and layer is not kept:
            viewer.layers.remove(layer)
