"""Calibrating a camera from files."""

import os
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from ..._api.camera import Camera, camera_notes
from ..._api.defects import Planes, camera_from
from ..._base.errors import InputError
from ..._base.layout import Index, Layout, Part
from ..._base.settings import Settings
from ..._base.threads import Listener
from ..._base.types import Array
from .._formats import format_names, open_document
from .._formats.image import Calibration, Image
from .._formats.limits import Limits
from .axes import layout_for, letters_for
from .sources import Finder

StrPath = str | os.PathLike[str]


def read_part(image: Image, layout: Layout, part: Part) -> Array:
    """Read some frames of a file's image."""
    frames: Array = layout.as_frames(image.read(layout.region(part)))
    return frames


def read_plane(image: Image, layout: Layout, plane: Index) -> Array:
    """Read one whole plane of a file's image."""
    frame: Array = read_part(image, layout, layout.whole_plane(plane))[0]
    return frame


def files_in(names: Sequence[StrPath]) -> list[Path]:
    """Return the images that some files, folders and globs stand for."""
    paths = []
    for name in names:
        if not (found := Finder(Path(os.devnull)).expand(os.fspath(name))[1]):
            raise InputError(f"There is no image in {name}. Give frames as {format_names()} files.")
        paths += found
    return list(dict.fromkeys(paths))


def _planes_of(path: Path, limits: Limits) -> list[tuple[Planes, Calibration]]:
    def read(image: Image, layout: Layout, plane: Index) -> Array:
        try:
            return read_plane(image, layout, plane)
        except InputError as error:
            raise InputError(f"Cannot use the frames in {path}. {error}") from error

    try:
        if camera_notes(path) is not None:
            raise InputError("It is a camera file. Give it to --camera, or to Camera.load.")
        images = open_document(path, limits).images
        layouts = [layout_for(i, letters_for(i, None, None), True, False, None) for i in images]
    except Exception as error:  # decoders raise all kinds
        raise InputError(f"Cannot use the frames in {path}. {error}") from error
    return [
        (Planes(layout, partial(read, image, layout)), image.calibration)
        for image, layout in zip(images, layouts, strict=True)
    ]


def _is_binary(plane: Array) -> bool:
    return np.unique(plane).tolist() in ([0, 1], [0, 255])


def camera_of_files(
    names: Sequence[StrPath], settings: Settings, limits: Limits, progress: Listener
) -> Camera:
    """Calibrate a camera from all the images in some files, folders and globs."""
    found = [(path, *each) for path in files_in(names) for each in _planes_of(path, limits)]
    first_path, first, _ = found[0]
    for path, planes, _ in found:
        if (planes.layout.plane_shape, len(planes.by_channel())) != (
            first.layout.plane_shape,
            len(first.by_channel()),
        ):
            raise InputError(
                f"{path} has shape {planes.layout.shape}, and {first_path} has "
                f"{first.layout.shape}. Give frames of one size and one camera."
            )
    is_one_plane = len(found) == len(first.by_channel()[0]) == 1
    if is_one_plane and _is_binary(first.read(next(first.layout.indices()))):
        raise InputError(
            f"{first_path} is a defect map, not a dark frame. Give it to --defects, or "
            "give at least 3 frames or a master dark."
        )
    exposures = {noted.exposure for _, _, noted in found}
    exposure = exposures.pop() if len(exposures) == 1 else None
    recorded = max(noted.date for _, _, noted in found)
    return camera_from([planes for _, planes, _ in found], settings, progress, exposure, recorded)
