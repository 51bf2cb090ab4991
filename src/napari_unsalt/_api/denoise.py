"""The public functions: check the input, then run the pipeline now or lazily."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from .._base.checks import checked_inputs, checked_marks, is_lazy
from .._base.layout import NO_FRAMES, Axis, Layout, checked_axis
from .._base.settings import Settings
from .._core.pipeline import Pipeline
from .._run.in_memory import clean_in_memory, detect_in_memory
from .._run.result import Result
from .._run.source import Source
from .._run.unused_settings import unused_settings, warn
from .camera import Camera
from .labelled import axis_names, labeller, ordered_like
from .placing import GivenCamera


def checked_run(
    image: Any,
    *,
    channel_axis: Axis = None,
    frame_axis: Axis = None,
    mask: Any = None,
    defects: Any = None,
    protect: Any = None,
    camera: Camera | None = None,
    origin: tuple[int, int] | None = None,
    binning: int | None = None,
    **options: Any,
) -> tuple[Pipeline, dict[str, Any], list[str]]:
    """Check the arguments of `denoise`; return what to do, the arrays to read, and any warnings."""
    settings, given_camera = Settings.of(**options), GivenCamera.of(camera, origin, binning)
    inputs, names = checked_inputs(image), axis_names(image)
    shape = tuple(inputs["source"].shape)
    layout = Layout.of(shape, channel_axis, settings.volume, frame_axis, names)
    inputs |= checked_marks(layout, *(ordered_like(m, image) for m in (mask, defects, protect)))
    axes = {"channel_axis": channel_axis, "frame_axis": frame_axis}
    given = tuple((name, checked_axis(axis)) for name, axis in axes.items() if axis is not None)
    pipeline = replace(
        Pipeline.of(layout, settings, inputs),
        axes=given,
        is_camera_given=camera is not None,
        pools_channels=frame_axis != NO_FRAMES,
    )
    placed, warnings = (
        given_camera.place(settings, Source.of(layout, inputs)) if given_camera else ({}, [])
    )
    return replace(pipeline, camera=placed), inputs, warnings + unused_settings(pipeline)


def denoise(
    image: Any,
    *,
    method: str = Settings.method,
    noise: str = Settings.noise,
    mask: Any = None,
    channel_axis: Axis = None,
    volume: bool = Settings.volume,
    sensitivity: float = Settings.sensitivity,
    texture_scale: float = Settings.texture_scale,
    mosaic: str = Settings.mosaic,
    frame_axis: Axis = None,
    defects: Any = None,
    camera: Camera | None = None,
    origin: tuple[int, int] | None = None,
    binning: int | None = None,
    protect: Any = None,
    polarity: str = Settings.polarity,
    progress: Callable[[float], object] | None = None,
    **parameters: float,
) -> Result:
    """Find the bad pixels of an image, and rebuild only those.

    Parameters
    ----------
    image : array, shape (..., rows, columns)
        Of any real dtype. A dask array or a Zarr array or store gives lazy outputs. An xarray
        is read by the names of its dimensions, and gives xarrays.
        NaN, infinity and the masked pixels of a masked array always count as noisy (give
        ``image.data`` to ignore its mask). The image is never changed.
    method : {"framelet", "nonlocal", "sft-lp"}
        How bad pixels are rebuilt. "framelet" is fast, "nonlocal" is more accurate in dense
        noise, and "sft-lp" is the paper's algorithm [1]_.
    noise : {"auto", "salt-pepper", "hot-pixels", "random-valued", "transients", "extremes"}
        What to look for. "auto" checks each detection against the scene, and leaves uncertain
        pixels and images without sensor noise alone. "hot-pixels" skips that check.
        "random-valued" finds dense impulses of any value, and then hot pixels. "transients" adds
        anything bright that lasts one frame. "extremes" is the paper's rule: each plane's lowest
        and highest value, even true black and saturation.
    mask : array of bool, optional
        True where noisy; replaces detection. It is broadcast over planes and channels.
    channel_axis : int or str, optional
        The axis of channels. Similar channels then help to rebuild each other. Without
        it, a last axis of up to four is still taken for colours, each repaired on its own.
    volume : bool
        Whether the last three axes, channels aside, are one volume whose slices may help
        each other. "sft-lp" works plane by plane regardless.
    sensitivity : float
        From 0.1 to 4. Higher values find fainter hot pixels, and lower ones spare more detail.
    texture_scale : float
        In pixels: finer detail goes to the texture. "sft-lp" makes its own split.
    mosaic : {"auto", "bayer", "none"}
        Whether the planes are a raw 2 x 2 colour mosaic, whose colours are cleaned separately.
    frame_axis : int or str, optional
        The axis of time, angle or depth, whose frames are compared with each other. By default
        it is found by its name, or is the last axis before the planes. With "none", each plane is
        cleaned separately.
    defects : array of bool, optional
        A camera's map, as from `find_defects`. Unlike `mask`, it adds to detection.
    camera : Camera, optional
        From `calibrate`. It is located in the image, which may be cropped, binned or flipped,
        and its defects are corrected. If the image does not show them, it is not applied.
    origin : (int, int), optional
        The sensor's row and column at the image's first pixel, before any binning. Give it if
        the image is too bright or too small for the camera to be located.
    binning : {1, 2, 4}, optional
        The image's binning. By default it is found from the defects.
    protect : array of bool, optional
        True where nothing may change, whatever is detected or masked. It is broadcast like `mask`.
    polarity : {"both", "bright", "dark"}
        Which bad pixels are repaired. With "bright" no value rises, and with "dark" none falls,
        except at NaN, infinity and the pixels of a mask.
    progress : callable, optional
        Called often, from any thread, with the share that is done. It may raise to cancel.
        Lazy images do not use it.
    **parameters
        For "sft-lp": a0, a1, a2, l0, l1, l2, p0, p1, p2, gamma, max_iter and tol, for
        values on a 0..255 scale, to which the image is brought.

    Returns
    -------
    Result
        With `denoised`, `mask`, `cartoon`, `texture`, `estimated_rmse`, `findings`, and
        `changes`, a table of the repaired pixels.

    Warns
    -----
    UnusedSettingWarning
        If a setting was changed, and has no effect on this run; or if the camera was not applied.

    References
    ----------
    .. [1] Chen et al., "Salt and pepper noise removal method based on stationary Framelet
       transform with non-convex sparsity regularization".

    Examples
    --------
    >>> import numpy as np
    >>> image = np.random.default_rng(0).poisson(100, (64, 64)).astype(np.uint16)
    >>> image[20, 30] = 4000
    >>> result = denoise(image)
    >>> print(result.findings)
    1 hot pixel repaired, 0.024 %
    >>> bool(80 < result.denoised[20, 30] < 120)
    True
    """
    pipeline, inputs, notes = checked_run(
        image,
        method=method,
        noise=noise,
        volume=volume,
        sensitivity=sensitivity,
        texture_scale=texture_scale,
        mosaic=mosaic,
        polarity=polarity,
        channel_axis=channel_axis,
        frame_axis=frame_axis,
        mask=mask,
        defects=defects,
        protect=protect,
        camera=camera,
        origin=origin,
        binning=binning,
        **parameters,
    )
    warn(notes)
    if is_lazy(inputs["source"]):
        from .._run.lazy import LazyResult  # dask is slow to import

        return LazyResult(pipeline, inputs, labeller(image))
    return clean_in_memory(pipeline, inputs, progress, labeller(image))


def detect(
    image: Any,
    noise: str = Settings.noise,
    channel_axis: Axis = None,
    *,
    sensitivity: float = Settings.sensitivity,
    mosaic: str = Settings.mosaic,
    frame_axis: Axis = None,
    defects: Any = None,
    camera: Camera | None = None,
    origin: tuple[int, int] | None = None,
    binning: int | None = None,
    protect: Any = None,
    polarity: str = Settings.polarity,
) -> Any:
    """Find the bad pixels of an image, without repairing them.

    Parameters
    ----------
    image : array, shape (..., rows, columns)
        Of any real dtype, as for `denoise`. It is never changed.
    noise : {"auto", "salt-pepper", "hot-pixels", "random-valued", "transients", "extremes"}
        What to look for. "auto" marks only pixels that pass a check against the scene.
    channel_axis : int or str, optional
        The axis of channels. A spot that another channel shows too is not marked.
    sensitivity : float
        From 0.1 to 4. Higher values find fainter hot pixels, and lower ones spare more detail.
    mosaic : {"auto", "bayer", "none"}
        Whether the planes are a raw 2 x 2 colour mosaic.
    frame_axis : int or str, optional
        The axis of time, angle or depth, whose frames are compared with each other.
    defects : array of bool, optional
        Known defects, which are marked as well.
    camera, origin, binning : optional
        A `Camera`, whose defects are marked as well, and where the image lies on its sensor.
    protect : array of bool, optional
        True where nothing may be marked.
    polarity : {"both", "bright", "dark"}
        Whether to mark pixels that are too bright, too dark, or both.

    Returns
    -------
    array of bool
        Of the image's shape, and True where `denoise` would repair a pixel. It is a dask array if
        the image is lazy, and an xarray if the image is one.

    Warns
    -----
    UnusedSettingWarning
        If a setting has no effect, or if the camera was not applied.

    See Also
    --------
    denoise : Finds and repairs the pixels, and describes each argument in full.

    Examples
    --------
    >>> import numpy as np
    >>> image = np.full((32, 32), 10.0)
    >>> image[3, 4] = 500
    >>> np.argwhere(detect(image)).tolist()
    [[3, 4]]
    """
    pipeline, inputs, notes = checked_run(
        image,
        noise=noise,
        sensitivity=sensitivity,
        mosaic=mosaic,
        polarity=polarity,
        channel_axis=channel_axis,
        frame_axis=frame_axis,
        defects=defects,
        protect=protect,
        camera=camera,
        origin=origin,
        binning=binning,
    )
    warn(notes)
    if is_lazy(inputs["source"]):
        from .._run.lazy import LazyResult

        return LazyResult(replace(pipeline, fills=False), inputs, labeller(image)).mask
    return labeller(image)(detect_in_memory(pipeline, inputs, None)[0])
