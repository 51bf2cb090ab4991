"""Fitting the model of a channel, once, to a bounded sample of its frames."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from .._base.layout import Index, Layout
from .._base.threads import Tick, in_parallel
from ..core._types import Array
from ..core.inpainting.tuning import CELL
from .average import AVERAGED_PIXELS, MIN_AVERAGED
from .block import NEIGHBOURS
from .detect import Chain, Noise, Pixels
from .fill import Filler, fit_filler
from .find_fixed import find_fixed_defects
from .fixed import FixedDefects, known_pixels
from .jumps import Jumps
from .neighbours import Neighbours
from .pipeline import Pipeline
from .sample import Sample, cell_shape, fit_sample
from .survey import SAMPLE_SIDE, Survey, Surveys
from .transients import CosmicRayModel
from .typical import FrameTest, typical_frames

# Unless a comment derives them, these values were tuned on the benchmark images.
_POSITIONS = 16, 32  # the fewest and the most positions in a stack at which frames are read
_POSITION_PIXELS = 1_200_000  # the wanted total size of the frames at those positions
_MAX_RUN = 8  # consecutive frames that are read at one position, if they are tiny
_PROBES = 3  # frames that are compared with their neighbours, to learn how common cosmic rays are
_MIN_POOLED = 8  # frames that each add a strip to the sample, if there are that many
_REFINING_PIXELS = 3_000_000  # that refine the detectors
_MIN_REFINED_STACK = 10 * _REFINING_PIXELS  # pixels; a smaller stack gains no time by that
_MAX_SHARED_DENSITY = 0.1  # with more bad pixels, each frame gets its own fill


@dataclass(frozen=True)
class Model:
    """What was fitted to a channel, or to a frame that its channel's model does not describe."""

    chain: Chain = field(default_factory=Chain)  # the detectors, with their priors and their gate
    noise: Noise | None = None
    filler: Filler | None = None
    fixed: FixedDefects | None = None
    cosmic_rays: CosmicRayModel | None = None
    jumps: Jumps | None = None
    test: FrameTest | None = None  # tells which frames it describes; if None, it describes none


def _evenly_spaced(count: int, wanted: int) -> list[int]:
    """Choose up to `wanted` of `count` places, evenly."""
    return sorted({(2 * k + 1) * count // (2 * wanted) for k in range(wanted)})


def _positions(layout: Layout) -> list[int]:
    wanted = np.clip(_POSITION_PIXELS // math.prod(layout.plane_shape), *_POSITIONS)
    return _evenly_spaced(layout.frame_count, int(wanted))


def frames_to_fit(pipeline: Pipeline) -> list[range]:
    """Choose the runs of frames whose samples a model is fitted to. A lone plane has none."""
    if not (pipeline.is_stack and pipeline.search.fit_once):
        return []
    count, positions = pipeline.layout.frame_count, _positions(pipeline.layout)
    length = SAMPLE_SIDE**2 // (len(positions) * math.prod(pipeline.layout.plane_shape))
    length = min(max(length, 1), _MAX_RUN)
    chosen = {place + k for place in positions for k in range(length)}
    # Read the neighbours of one extra probe, in case one of them is a flash.
    chosen |= {
        positions[k] + step for k in _evenly_spaced(len(positions), _PROBES + 1) for step in (-1, 1)
    }
    frames = np.array(sorted(frame for frame in chosen if 0 <= frame < count))
    runs = np.split(frames, np.flatnonzero(np.diff(frames) > 1) + 1)
    return [range(run[0], run[-1] + 1) for run in runs]


def frames_to_average(pipeline: Pipeline) -> list[int]:
    """Choose those of them that are read whole, to find the fixed defects."""
    positions = _positions(pipeline.layout)
    max_frames = AVERAGED_PIXELS // math.prod(pipeline.layout.plane_shape)
    is_wanted = pipeline.compares_frames and pipeline.finds_fixed
    if not is_wanted or min(len(positions), max_frames) < MIN_AVERAGED:
        return []
    return [positions[k] for k in _evenly_spaced(len(positions), min(max_frames, len(positions)))]


def fit(
    pipeline: Pipeline, channel: Index, surveys: Surveys, whole: Mapping[int, Array], tick: Tick
) -> Model:
    """Fit the model of a channel.

    `surveys` are of the `frames_to_fit`, and `whole` holds the complete `frames_to_average`.
    """
    settings, fixed = pipeline.settings, pipeline.camera.get(channel)
    typical = typical_frames(surveys)
    if not len(typical.frames):
        return Model(fixed=fixed)
    if len(averaged := _worth_averaging(whole, surveys, typical)) >= MIN_AVERAGED - 1:
        found = find_fixed_defects(settings, pipeline.search, averaged, tick).as_detected()
        fixed = found if fixed is None else fixed.joined(found)
    sampled = fixed and fixed.in_sample(pipeline.layout.plane_shape)
    tick(0)
    pooled = _fit_pooled(pipeline, typical, sampled)
    model = Model(pooled.chain, pooled.noise(), fixed=fixed)

    def fit_fill() -> Filler | None:
        if (
            not pipeline.fills
            or pooled.missing.mean() > _MAX_SHARED_DENSITY
            or not pooled.is_sparse
        ):
            return None
        return fit_filler(settings, pooled, {})._replace(is_shared=True)

    def finish_detection() -> Model:
        compared = _fit_across_frames(pipeline, model, typical)
        if not pooled.is_sparse:
            return compared
        chain = _refined_chain(pipeline, pooled.chain, typical, sampled)
        test = _fit_test(replace(pooled, chain=chain), typical, sampled)
        return replace(compared, chain=chain, test=test)

    tick(0)
    model, filler = in_parallel(finish_detection, fit_fill)
    return replace(model, filler=filler)


def _worth_averaging(whole: Mapping[int, Array], surveys: Surveys, typical: Surveys) -> list[Array]:
    """Return the typical frames; if those are few, all that are not blank."""
    numbers = [number for number in whole if number in typical.frames]
    if len(numbers) < _MIN_POOLED:
        numbers = [n for n in whole if n in surveys.frames[surveys.low < surveys.high]]
    return [whole[number] for number in numbers]


def _fit_pooled(pipeline: Pipeline, typical: Surveys, fixed: FixedDefects | None) -> Sample:
    """Fit the detectors to strips from several frames, each from another height."""
    shape, (count, height, width) = pipeline.layout.plane_shape, typical.values.shape
    chosen = _evenly_spaced(count, min(max(SAMPLE_SIDE**2 // (height * width), _MIN_POOLED), count))
    cell = CELL if height < shape[0] else 2  # strips start where a cell does, on an even row
    rows = min(max(SAMPLE_SIDE**2 // width // len(chosen), CELL), height) // cell * cell
    tops = np.linspace(0, height - rows, len(chosen)).astype(int) // cell * cell
    frames, lines = np.repeat(chosen, rows), (tops[:, None] + np.arange(rows)).ravel()
    marks = known_pixels(typical.values, typical.marks, fixed).kinds
    values, marks = typical.values[frames, lines], marks[frames, lines]
    survey = Survey(values, marks, typical.low.min(), typical.high.max())
    cells = CELL if height < shape[0] else rows, CELL if width < shape[1] else 2 * width
    return fit_sample(pipeline.settings, pipeline.search, survey, cells)


def _refined_chain(
    pipeline: Pipeline, chain: Chain, typical: Surveys, fixed: FixedDefects | None
) -> Chain:
    """Refine the detectors on more samples, if the stack is long enough to gain time by it."""
    wanted = _REFINING_PIXELS // typical.values[0].size
    if math.prod(pipeline.layout.plane_shape) * pipeline.layout.frame_count < _MIN_REFINED_STACK:
        return chain
    chosen = typical.subset(np.array(_evenly_spaced(len(typical.frames), wanted)))
    frames = known_pixels(chosen.values, chosen.marks, fixed)
    return chain.refined(frames, cell_shape(frames.values.shape[1:], pipeline.layout.plane_shape))


def _fit_test(pooled: Sample, typical: Surveys, fixed: FixedDefects | None) -> FrameTest | None:
    good, noise = pooled.values[~pooled.untrusted], pooled.noise()
    if not len(good):
        return None
    low, high = noise.scale.reduce(np.array([good.min(), good.max()])).tolist()
    return FrameTest(pooled.chain, noise, fixed, (low, high)).fitted_to(typical)


def label_samples(pipeline: Pipeline, model: Model, surveys: Surveys) -> Pixels:
    """Find the bad pixels in the samples of frames that a model describes."""
    fixed = model.fixed and model.fixed.in_sample(pipeline.layout.plane_shape)
    pixels = known_pixels(surveys.values, surveys.marks, fixed)
    model.chain.apply(pixels)
    return pixels


def _fit_across_frames(pipeline: Pipeline, model: Model, typical: Surveys) -> Model:
    """Compare a few frames with their two nearest, to learn what lasts for one frame only."""
    if not pipeline.compares_frames or len(typical.frames) < 3:
        return model
    gaps = np.abs(typical.frames[:, None] - typical.frames)
    nearest = np.argsort(gaps, axis=1, kind="stable")[:, 1:3]
    farther = np.take_along_axis(gaps, nearest, axis=1)[:, 1]
    usable = np.flatnonzero(farther <= max(NEIGHBOURS // 2, farther.min()))
    probes = usable[_evenly_spaced(len(usable), min(_PROBES, len(usable)))]
    near = Neighbours(typical.values, None, probes, nearest[probes], np.zeros(len(probes), bool))
    frames = label_samples(pipeline, model, typical.subset(probes))
    jumps = None
    if model.chain.noise is not None and model.chain.step == 1:
        jumps = Jumps.fit(pipeline.settings.sensitivity, model.chain.noise, frames, near)
    cosmic_rays = CosmicRayModel.fit(pipeline.settings, pipeline.search, frames, near)
    return replace(model, cosmic_rays=cosmic_rays, jumps=jumps)


def sample_of_frame(pipeline: Pipeline, model: Model, surveys: Surveys, frame: int) -> Sample:
    """Return the sample of one frame, labelled by a model's detectors."""
    one = surveys.subset(np.flatnonzero(surveys.frames == frame))
    pixels, (_, _, low, high) = label_samples(pipeline, model, one)[0], one.of_frame(frame)
    cells = cell_shape(pixels.values.shape, pipeline.layout.plane_shape)
    return Sample(pixels.values, pixels.kinds, low, high, model.chain, pixels.confidence, cells)
