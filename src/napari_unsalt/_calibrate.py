"""Making a `Camera` from arrays or from files."""

import math
from collections.abc import Callable
from numbers import Real
from typing import Any

from ._api.camera import Camera
from ._api.defects import Planes, camera_from
from ._base.checks import names_in
from ._base.errors import InputError
from ._base.layout import Axis
from ._base.settings import Settings


def calibrate(
    frames: Any,
    *,
    channel_axis: Axis = None,
    sensitivity: float = Settings.sensitivity,
    exposure: float | None = None,
    progress: Callable[[float], object] | None = None,
) -> Camera:
    """Find a camera's warm, stuck, dead and noisy pixels and its bad lines, and measure them.

    Parameters
    ----------
    frames : array, or the name of a file, a folder or a glob, or a list of such names
        Dark frames, one master dark, or ordinary frames and fields from one camera. Up to 256
        planes are read, a few at a time. A sharp detail that is in the same place in all of them
        cannot be told from a defect. Noisy pixels need six frames or more.
    channel_axis : int or str, optional
        For an array whose channels come from different sensors. A file names its own axes.
    sensitivity : float
        From 0.1 to 4. Higher values find fainter defects.
    exposure : float, optional
        The frames' exposure in seconds, for your records. By default it is read from the files.
    progress : callable, optional
        Called often with the share that is done. It may raise to cancel.

    Returns
    -------
    Camera
        For the `camera` of `denoise`, `detect`, `denoise_layer` and `clean_files`.

    Examples
    --------
    >>> import numpy as np
    >>> darks = np.random.default_rng(0).normal(100, 5, (40, 32, 32))
    >>> darks[:, 8, 9] += 30
    >>> print(calibrate(darks))
    1 defective pixel (1 warm)
    """
    settings = Settings(sensitivity=sensitivity)
    if exposure is not None and not (isinstance(exposure, Real) and 0 < exposure < math.inf):
        raise InputError(
            f"exposure is {exposure!r}. Give the seconds as a number, or leave it out."
        )
    if not (names := names_in(frames)):
        camera = camera_from([Planes.of_array(frames, channel_axis)], settings, progress)
    elif channel_axis is not None:
        raise InputError("Files name their own axes. Leave channel_axis out, or give an array.")
    else:  # the formats are slow to import
        from .io._batch.darks import camera_of_files
        from .io._formats.limits import Limits

        camera = camera_of_files(names, settings, Limits(), progress)
    if exposure is not None:
        camera.exposure = float(exposure)
    return camera
