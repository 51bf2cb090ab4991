"""What has been fitted: the model of a channel, and the frames that it describes."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._base.layout import Index
from .._base.types import Array, Floats
from .camera.fixed import known_pixels
from .camera.placed import PlacedDefects
from .detect.chain import Chain, Noise, Pixels
from .detect.frames.transients import CosmicRayModel
from .fill.filler import Filler
from .pipeline import Pipeline
from .sample import Sample, cell_shape
from .survey import Surveys
from .typical import FrameTest


@dataclass(frozen=True)
class Model:
    """What was fitted to a channel, or to a frame that its channel's model does not describe."""

    chain: Chain = field(default_factory=Chain)  # the detectors, with their priors and their gate
    noise: Noise | None = None
    filler: Filler | None = None
    fixed: PlacedDefects | None = None
    cosmic_rays: CosmicRayModel | None = None
    test: FrameTest | None = None  # tells which frames it describes; if None, it describes none


class FittedFrames(NamedTuple):
    """Frames of one channel that share a model, and what is known of each as a whole."""

    channel: Index
    frames: Array  # their numbers, in order
    model: Model
    low: Floats  # the range of each, to which repaired values are clipped
    high: Floats
    scales: Floats  # how much larger the offsets of the fixed defects are in each
    holes: Floats | None = None  # of a single frame: at an eighth of its size, with holes filled
    # The sample of a single frame, if its fit has already labelled every pixel.
    labelled_sample: Sample | None = None
    is_helper: bool = False  # whether they are only here to help the fill of others
    is_skipped: bool = False  # whether they have no good pixel, and are left as they are


def label_samples(pipeline: Pipeline, model: Model, surveys: Surveys) -> Pixels:
    """Find the bad pixels in the samples of frames that a model describes."""
    fixed = model.fixed.in_sample if model.fixed else None
    pixels = known_pixels(surveys.values, surveys.marks, fixed)
    model.chain.apply(pixels)
    return pixels


def sample_of_frame(pipeline: Pipeline, model: Model, surveys: Surveys, frame: int) -> Sample:
    """Return the sample of one frame, labelled by a model's detectors."""
    one = surveys.subset(np.flatnonzero(surveys.frames == frame))
    pixels = label_samples(pipeline, model, one)[0]
    _, _, low, high = one.of_frame(frame)
    cells = cell_shape(pixels.values.shape, pipeline.layout.plane_shape)
    return Sample(pixels.values, pixels.kinds, low, high, model.chain, pixels.confidence, cells)
