"""The camera of a batch: taking the one that is given, and saving it and its map."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..._api.camera import Camera, camera_notes
from ..._api.defects import Planes, camera_from
from ..._api.placing import GivenCamera
from ..._base.checks import names_in
from ..._base.errors import InputError
from ..._base.threads import Listener
from ..._base.types import Mask
from .._coordinates import Coordinates
from .._masks import load_mask, save_mask
from .darks import StrPath, camera_of_files
from .dataset.dataset import Dataset
from .options import Options


def with_camera(
    options: Options, camera: Any, darks: Any, origin: Any, binning: Any, progress: Listener
) -> Options:
    """Add the camera that was given, or that dark frames give."""
    name = "given" if darks is None else "darks"
    if names_in(camera):
        name, camera = Path(camera).name, Camera.load(camera)
    elif names := names_in(darks):
        camera = camera_of_files(names, options.settings, options.limits, progress)
    elif darks is not None:
        camera = camera_from([Planes.of_array(darks, None)], options.settings, progress)
    given = GivenCamera.of(camera, origin, binning)
    given = given and replace(given, trusts_shape=darks is not None)
    return replace(options, camera=given, camera_name=name)


def save_calibration(
    options: Options,
    dataset: Dataset,
    map_path: StrPath | None,
    camera_path: StrPath | None,
    overwrite: bool,
) -> dict[str, Camera]:
    """Save what was asked for, and return `Outcomes.cameras`. Several get a number each."""
    if map_path is not None and options.camera is not None:
        _write_map(options.camera.camera, options.defects, Path(map_path), overwrite)
    if camera_path is None:
        return {options.camera_name: options.camera.camera} if options.camera else {}
    if not (
        cameras := [options.camera.camera] if options.camera else [*dataset.cameras().values()]
    ):
        raise InputError(
            "There is no camera to save: the inputs are not searched for one, or share no defects. "
            "Give dark frames (--darks), or leave --save-camera out."
        )
    path, saved = Path(camera_path), {}
    for number, camera in enumerate(cameras, 1):
        numbered = path.with_stem(f"{path.stem}-{number}") if len(cameras) > 1 else path
        write_camera(camera, numbered, overwrite)
        saved[str(numbered)] = camera
    return saved


def _write_map(camera: Camera, more: Any, path: Path, overwrite: bool) -> None:
    """Save the map of a camera, joined with any map of `more` defects."""
    found: Mask = camera.defects
    found = found.squeeze(tuple(k for k in range(found.ndim - 2) if found.shape[k] == 1))
    if isinstance(more, Coordinates):
        more = more.mask(camera.shape, lambda: found.reshape(-1, *camera.shape)[0])
    if more is not None:
        if np.shape(more)[-2:] != found.shape[-2:]:
            raise InputError(
                f"The map of defects has shape {np.shape(more)}, and that of the dark "
                f"frames {found.shape}. Give both from the same camera."
            )
        found = found | (np.asarray(more) != 0)
    if not path.exists() or overwrite:
        save_mask(path, found)
    elif not np.array_equal(load_mask(path), found):  # a rerun finds its own map there
        raise InputError(f"{path} already holds a different map. Use --overwrite to replace it.")


def write_camera(camera: Camera, path: Path, overwrite: bool) -> None:
    """Save a camera. Only another camera file is ever replaced."""
    if os.path.lexists(path) and camera_notes(path) is None:
        raise InputError(
            f"{path} exists, and is not a camera file. Save the camera under another name."
        )
    if not path.exists() or overwrite:
        camera.save(path)
    elif Camera.load(path) != camera:  # a rerun finds its own camera there
        raise InputError(f"{path} already holds a different camera. Use --overwrite to replace it.")
