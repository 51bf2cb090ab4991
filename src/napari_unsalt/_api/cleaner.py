"""The public class that is fitted once, and then cleans frame after frame."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import product
from typing import Any, Self

import numpy as np

from .._base.checks import checked_image, is_lazy
from .._base.colours import ends_in_colours
from .._base.errors import InputError
from .._base.layout import checked_axis
from .._base.settings import Settings
from .._base.threads import in_parallel
from .._base.types import Array
from .._core.camera.cameras import MIN_PLANES
from .._core.detect.chain import NOISES
from .._core.repairs import Repairs
from .._run.frame_cleaner import FrameCleaner
from .._run.unused_settings import warn
from .camera import Camera
from .denoise import checked_run
from .placing import GivenCamera

_LARGE = 2_000_000  # bytes, from which a second thread makes the copy


class Cleaner:
    """Fit once, and then clean each frame as it comes, from that frame alone.

    Once it is fitted, it can be pickled, and called from several threads at once.

    Parameters
    ----------
    camera : Camera, optional
        From `calibrate`. Without it, the camera is learned if `fit` gets six planes or more.
    known_only : bool
        If true, only the camera's defects are corrected, and nothing is searched for.
    origin, binning, protect : optional
        As in `denoise`. `protect` applies to every frame.
    channel_axis : int, optional
        The axis of a frame's channels, if it has any. RGB frames do not need it.
    **settings
        Those of `denoise`, such as `noise`, `sensitivity` and `polarity`.

    Examples
    --------
    >>> import numpy as np
    >>> frames = np.random.default_rng(0).poisson(100, (4, 64, 64)).astype(np.uint16)
    >>> cleaner = Cleaner().fit(frames[:3])
    >>> frames[3, 20, 30] = 4000
    >>> np.argwhere(cleaner(frames[3]) != frames[3]).tolist()
    [[20, 30]]
    """

    def __init__(
        self,
        camera: Camera | None = None,
        known_only: bool = False,
        *,
        origin: tuple[int, int] | None = None,
        binning: int | None = None,
        protect: Any = None,
        channel_axis: int | None = None,
        **settings: Any,
    ) -> None:
        GivenCamera.of(camera, origin, binning)  # wrong arguments raise now, and not in `fit`
        if not isinstance(known_only, bool | np.bool_):
            raise InputError(f"known_only is {known_only!r}. Give True or False.")
        _check_settings(Settings.of(**settings), bool(known_only))
        if isinstance(axis := checked_axis(channel_axis), str) or axis not in (None, *range(-3, 3)):
            raise InputError(f"channel_axis is {axis!r}. Give the axis of a frame: 0, 1 or 2.")
        self._channel_axis = None if axis is None else axis % 3 + 1  # in a stack of frames
        self._known_only = bool(known_only)
        self._arguments = {"camera": camera, "origin": origin, "binning": binning, **settings}
        self._protect = protect
        self._fitted: FrameCleaner | None = None

    def fit(self, frames: Any) -> Self:
        """Locate or learn the camera, and fit the noise and the fill. Any earlier fit is replaced.

        Parameters
        ----------
        frames : array, or list of arrays
            One frame or several, which are like those to come. They are not changed or kept.

        Returns
        -------
        Cleaner
            This one.

        Warns
        -----
        UnusedSettingWarning
            If a setting has no effect, or if the camera was not applied.
        """
        stack = self._as_stack(frames)
        axes: dict[str, Any] = {"frame_axis": 0, "channel_axis": self._channel_axis}
        pipeline, inputs, notes = checked_run(
            stack, protect=self._protect, **axes, **self._arguments
        )
        if "protect" in inputs and len(inputs["protect"]) > 1:
            raise InputError("protect differs from frame to frame. Give it the shape of one frame.")
        is_learned = self._known_only and not pipeline.is_camera_given
        planes = len(stack) * len(pipeline.layout.channels())
        if is_learned and (planes < MIN_PLANES or not pipeline.learns_defects):
            raise InputError(
                f"known_only needs a camera. Give one from calibrate, or fit to {MIN_PLANES} "
                "frames or more, from which it can be learned."
            )
        fitted = FrameCleaner(replace(pipeline, searches=not self._known_only), inputs)
        if is_learned and not fitted.defect_count:
            notes.append("These frames show no fixed defects, so known_only will change nothing.")
        warn(notes)
        fitted.repairs(np.asarray(stack[0]))  # so that the first frame need not wait for kernels
        self._fitted = fitted
        return self

    def _as_stack(self, frames: Any) -> Any:
        """Return one frame or several as a stack, with the frames along its first axis."""
        if isinstance(frames, Iterable) and not hasattr(frames, "shape"):
            frames = frames if isinstance(frames, str) else list(frames)
        stack = _unmasked(frames)
        has_channels = self._channel_axis is not None or ends_in_colours(stack.shape)
        if stack.ndim == 2 + has_channels:
            return np.asarray(stack)[None]
        if stack.ndim != 3 + has_channels:
            raise InputError(
                f"The frames have shape {stack.shape}. Give one frame, or several along the first "
                "axis, and give channel_axis only if a frame has channels."
            )
        if is_lazy(stack):
            import dask.array as da

            return da.asarray(stack)
        return stack

    def __call__(self, frame: Any, out: Array | None = None) -> Array:
        """Return a frame with its bad pixels repaired.

        Parameters
        ----------
        frame : array
            Of the shape and the dtype of the frames that were fitted. It may have more axes in
            front, as a block of a dask array has; each of its frames is then cleaned by itself.
        out : array, optional
            Where to put the result. Give the frame itself to repair it in place, without a copy.

        Returns
        -------
        array
            Of the same shape and dtype: a new one, or `out`.
        """
        if (fitted := self._fitted) is None:
            raise InputError("The cleaner is not fitted yet. Call fit with a frame or a few first.")
        shape, dtype = fitted.pipeline.layout.shape[1:], fitted.pipeline.dtype
        frames = frame if type(frame) is np.ndarray else np.asarray(_unmasked(frame))
        if frames.size == 1 and frames.dtype == dtype:  # dask asks for the result's dtype so
            return frames.copy()
        if frames.shape[-len(shape) :] != shape or frames.dtype != dtype:
            raise InputError(
                f"The frame has shape {frames.shape} and dtype {frames.dtype}, and the cleaner was "
                f"fitted to {shape} and {dtype}. Give it whole frames like those, or fit it again."
            )
        if out is not None:
            _check_out(out, frames)
        stack = frames.reshape(-1, *shape)

        def find() -> list[list[Repairs]]:
            return list(map(fitted.repairs, stack))

        def copy() -> Array:
            if out is not None and out is not frame:
                np.copyto(out, frames)
            return frames.copy() if out is None else out

        is_large = frames.nbytes > _LARGE and (out is None or not np.may_share_memory(out, frames))
        found, cleaned = in_parallel(find, copy) if is_large else (find(), copy())
        for index, repairs in zip(
            product(*map(range, frames.shape[: -len(shape)])), found, strict=True
        ):
            fitted.apply(repairs, cleaned[index])
        return cleaned


def _check_settings(settings: Settings, known_only: bool) -> None:
    if NOISES[settings.noise].transients:
        raise InputError(
            f'noise "{settings.noise}" compares frames, and a Cleaner sees one at a time. Choose '
            "another kind of noise, or give the whole stack to denoise."
        )
    if known_only and "noise" in settings.changed:
        raise InputError("With known_only, no noise is searched for. Leave one of the two out.")


def _unmasked(frames: Any) -> Any:
    if np.ma.is_masked(frames):
        raise InputError("A Cleaner takes no masked pixels. Give the array's data, or use denoise.")
    return checked_image(frames)


def _check_out(out: Any, frames: Array) -> None:
    if not isinstance(out, np.ndarray) or (out.shape, out.dtype) != (frames.shape, frames.dtype):
        raise InputError(f"out must be an array of shape {frames.shape} and dtype {frames.dtype}.")
    if not out.flags.writeable:
        raise InputError("out is read-only. Give an array that can be written to, or leave it out.")
