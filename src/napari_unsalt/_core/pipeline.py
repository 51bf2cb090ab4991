"""What is to be done to one image."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from .._base.errors import InputError
from .._base.findings import Kind
from .._base.instrument import Instrument
from .._base.layout import Axis, Index, Layout
from .._base.settings import Settings
from .._base.types import DType
from .camera.fixed import FixedDefects
from .detect.chain import NOISES, Search
from .detect.searches import WITH_MASK
from .detect.specks.detector import HotPixels
from .fill.filler import METHODS
from .scale import part_dtype

OUTPUTS = "denoised", "cartoon", "texture", "mask"
# The optional inputs, and the kind that each gives its pixels. The first one wins.
MARKS = {
    "given": Kind.GIVEN,
    "defects": Kind.MAPPED,
    "invalid": Kind.GIVEN,  # the masked pixels of a masked array
    "reserved": Kind.MARKER,
}
PROTECT = "protect"  # one more input, which no detector sees: where nothing may change
_MAX_COMPARED_CHANNELS = 4  # bounds the time on images with many channels
MIN_FRAMES = 3  # for frames to be compared with each other


def output_dtype(output: str, dtype: DType) -> DType:
    """Return the dtype of one of the `OUTPUTS` for an image of `dtype`."""
    return {"denoised": dtype, "mask": np.dtype(bool)}.get(output, part_dtype(dtype))


@dataclass(frozen=True)
class Pipeline:
    """An image's axes and dtype, with the settings. It holds no pixels."""

    layout: Layout
    settings: Settings
    dtype: DType
    marks: tuple[str, ...] = ()  # which of the MARKS there are, and PROTECT
    fills: bool = True  # False if the bad pixels are only to be found
    searches: bool = True  # False if only the camera's defects are to be repaired
    axes: tuple[tuple[str, Axis], ...] = ()  # the arguments that named axes, as they were given
    # The defects of its camera, for each channel that they apply to.
    camera: Mapping[Index, FixedDefects] = field(default_factory=dict, repr=False, compare=False)
    is_camera_given: bool = False  # and not learned from these very data
    pools_channels: bool = True  # False if its channels are not to teach a camera together
    has_related_frames: bool = True  # False if they are different fields, and only share a model
    is_fitted_for_others: bool = False  # whether its model is for frames that are yet to come
    instrument: Instrument = field(default_factory=Instrument)

    @classmethod
    def of(cls, layout: Layout, settings: Settings, inputs: Mapping[str, Any]) -> "Pipeline":
        """Return the pipeline for these inputs."""
        marks = tuple(name for name in (*MARKS, PROTECT) if name in inputs)
        return cls(layout, settings, np.dtype(inputs["source"].dtype), marks)

    def __post_init__(self) -> None:
        if self.search.transients and not self.compares_frames:
            raise InputError(
                f"Finding transients needs at least {MIN_FRAMES} frames, and an image of shape "
                f"{self.layout.shape} has {self.layout.frame_count}. Set frame_axis, or choose "
                "another kind of noise."
            )

    @property
    def arguments(self) -> dict[str, Any]:
        """The keyword arguments of `denoise` that would do the same, except for any arrays."""
        return self.settings.as_dict() | dict(self.axes)

    @property
    def evidence(self) -> tuple[str, ...]:
        """The names of the inputs besides the image: its `marks`, and any camera."""
        return (*self.marks, "camera") if self.camera else self.marks

    @cached_property
    def search(self) -> Search:
        """What is looked for."""
        return WITH_MASK if "given" in self.marks else NOISES[self.settings.noise]

    @cached_property
    def is_stack(self) -> bool:
        """Whether each channel has enough frames for them to share a model."""
        has_frames = self.layout.frame_count >= MIN_FRAMES or self.is_fitted_for_others
        return has_frames and min(self.layout.plane_shape) >= 3

    @property
    def has_sensor(self) -> bool:
        """Whether pixels may have defects of their own. The user's word overrules the file's."""
        return not (self.search.verifies and self.instrument.is_point_scanning)

    @property
    def learns_defects(self) -> bool:
        """Whether fixed defects are sought in the image itself."""
        return self.search.across_frames and self.has_sensor and min(self.layout.plane_shape) >= 3

    @property
    def is_too_narrow(self) -> bool:
        """Whether hot pixels are to be sought in planes where no pixel has eight neighbours."""
        return HotPixels in self.search.detectors and min(self.layout.plane_shape) < 3

    @property
    def compares_frames(self) -> bool:
        """Whether detection takes the frames as evidence for each other."""
        return self.is_stack and self.search.across_frames and self.has_related_frames

    @property
    def uses_neighbours(self) -> bool:
        """Whether a frame's neighbouring frames are of use, to detection or to the fill."""
        return self.compares_frames or (self.fills_jointly and self.has_related_frames)

    @property
    def fills_jointly(self) -> bool:
        """Whether other frames, channels and slices may help to fill a plane."""
        return self.fills and METHODS[self.settings.method].joint

    def helpers(self, plane: Index) -> list[Index]:
        """Return the channels and slices that may be filled together with a plane."""
        if not self.fills_jointly or self.layout.is_alpha(plane):
            return []
        return self.layout.neighbours(plane)

    def compared_channels(self, channel: Index) -> list[Index]:
        """Return the nearest colours or linked channels, in which a real spot would show too."""
        if not self.search.verifies:
            return []
        axes = set(self.layout.colour_axes) - {self.layout.frames, self.layout.depth}
        others = [other for other in self.layout.along(channel, axes) if other != channel]
        others = [other for other in others if not self.layout.is_alpha(other)]
        others.sort(key=lambda other: np.abs(np.subtract(other, channel)).sum())
        return others[:_MAX_COMPARED_CHANNELS]
