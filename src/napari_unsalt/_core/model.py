"""Fit once, then apply: `fit` makes the model of a channel, and `clean_block` uses it."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._base.findings import Kind, is_repaired
from .._base.layout import Index
from .._base.threads import Tick, in_parallel, parallel_map
from .._base.types import Array
from .block import NEIGHBOURS, Block, Frames, detection_box
from .camera.beside import Beside
from .camera.check import absent
from .camera.correct import correct_fixed_defects
from .camera.fixed import FixedDefects, known_pixels
from .camera.placed import Area, PlacedDefects
from .detect.chain import Chain, Pixels
from .detect.frames.transients import CosmicRayModel
from .detect.judge import Judged, Surroundings, judge
from .detect.naming import refine_kinds
from .fill.filler import Filler, fit_filler
from .fill.inpaint import inpaint
from .fill.temporal import rebuild_bands
from .fill.tuning import CELL
from .fitted import FittedFrames, Model, label_samples
from .frame_choice import PROBES, evenly_spaced
from .neighbours import Neighbours
from .pipeline import Pipeline
from .repairs import Repairs
from .restrict import keep_direction, may_change
from .sample import Sample, cell_shape, fit_sample
from .survey import SAMPLE_SIDE, Survey, Surveys, survey
from .typical import FrameTest, typical_frames

# Unless a comment derives them, these values were tuned on the benchmark images.
_MIN_POOLED = 8  # frames that each add a strip to the sample, if there are that many
_REFINING_PIXELS = 3_000_000  # that refine the detectors
_MIN_REFINED_STACK = 10 * _REFINING_PIXELS  # pixels; a smaller stack gains no time by that
_MAX_SHARED_DENSITY = 0.1  # with more bad pixels, each frame gets its own fill


def fit(pipeline: Pipeline, fixed: PlacedDefects | None, surveys: Surveys, tick: Tick) -> Model:
    """Fit the model of a channel, given its fixed defects and the surveys of `frames_to_fit`."""
    settings = pipeline.settings
    typical = typical_frames(surveys)
    if not len(typical.frames):
        return Model(fixed=fixed)
    sampled = fixed.in_sample if fixed else None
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
        if not pooled.is_sparse:
            return _fit_across_frames(pipeline, model, typical)
        chain = _refined_chain(pipeline, pooled.chain, typical, sampled)
        compared, test = in_parallel(
            lambda: _fit_across_frames(pipeline, replace(model, chain=chain), typical),
            lambda: _fit_test(replace(pooled, chain=chain), typical, sampled),
        )
        return replace(compared, test=test)

    tick(0)
    model, filler = in_parallel(finish_detection, fit_fill)
    return replace(model, filler=filler)


def _fit_pooled(pipeline: Pipeline, typical: Surveys, fixed: FixedDefects | None) -> Sample:
    """Fit the detectors to strips from several frames, each from another height."""
    shape = pipeline.layout.plane_shape
    count, height, width = typical.values.shape
    chosen = evenly_spaced(count, min(max(SAMPLE_SIDE**2 // (height * width), _MIN_POOLED), count))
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
    chosen = typical.subset(np.array(evenly_spaced(len(typical.frames), wanted)))
    frames = known_pixels(chosen.values, chosen.marks, fixed)
    return chain.refined(frames, cell_shape(frames.values.shape[1:], pipeline.layout.plane_shape))


def refined_on(pipeline: Pipeline, model: Model, frames: Frames) -> Model:
    """Refine the detectors on the top of a frame, if that is more than they were fitted to."""
    height, width = pipeline.layout.plane_shape
    rows = range(min(_REFINING_PIXELS // width, height))
    if model.test is None or len(rows) * width <= SAMPLE_SIDE**2:
        return model
    part = frames.part._replace(frames=frames.part.frames[:1], rows=rows)
    _, values, marks, _ = frames.cut(part)
    if not model.test.passes(survey(frames, (height, width)), True)[0]:
        return model
    fixed = model.fixed.area(rows, range(width), model.chain.step).defects if model.fixed else None
    pixels = known_pixels(values, marks, fixed)
    return replace(
        model, chain=model.chain.refined(pixels, cell_shape(part.shape[1:], part.shape[1:]))
    )


def _fit_test(pooled: Sample, typical: Surveys, fixed: FixedDefects | None) -> FrameTest | None:
    good, noise = pooled.values[~pooled.untrusted], pooled.noise()
    if not len(good):
        return None
    low, high = noise.scale.reduce(np.array([good.min(), good.max()])).tolist()
    return FrameTest(pooled.chain, noise, fixed, (low, high)).fitted_to(typical)


def _fit_across_frames(pipeline: Pipeline, model: Model, typical: Surveys) -> Model:
    """Compare a few frames with their two nearest, to learn what lasts for one frame only."""
    if not pipeline.compares_frames or len(typical.frames) < 3:
        return model
    gaps = np.abs(typical.frames[:, None] - typical.frames)
    nearest = np.argsort(gaps, axis=1, kind="stable")[:, 1:3]
    farther = np.take_along_axis(gaps, nearest, axis=1)[:, 1]
    usable = np.flatnonzero(farther <= max(NEIGHBOURS // 2, farther.min()))
    probes = usable[evenly_spaced(len(usable), min(PROBES, len(usable)))]
    near = Neighbours(typical.values, None, probes, nearest[probes], np.zeros(len(probes), bool))
    frames = label_samples(pipeline, model, typical.subset(probes))
    # Only proven specks may show that events are cosmic rays.
    judge(pipeline.search, model, frames, Surroundings(near=near, instrument=pipeline.instrument))
    cosmic_rays = CosmicRayModel.fit(pipeline.settings, pipeline.search, frames, near)
    return replace(model, cosmic_rays=cosmic_rays)


class _Detected(NamedTuple):
    """Some frames of a block, including its halo, with the verdicts on their pixels."""

    defects: Pixels  # in which only the pixels that no fill may use are labelled
    near: Neighbours
    judged: Judged


def clean_block(
    pipeline: Pipeline, block: Block, fits: Sequence[FittedFrames], tick: Tick
) -> list[Repairs]:
    """Return the repairs of one block of the fixed grid, for each of the `fits`."""
    polarity = pipeline.settings.polarity

    def find(fitted: FittedFrames) -> _Detected:
        tick(0)
        frames, area = block.channels[fitted.channel], _area_of(block, fitted)
        near = Neighbours.of(frames, fitted.frames, pipeline)
        defects, flanks = propose(block, fitted, area, pipeline.searches)
        if not pipeline.searches:
            return _Detected(defects, near, Judged.of_camera(defects, area))
        others = (block.channels[other] for other in pipeline.compared_channels(fitted.channel))
        rows, cols = frames.part.rows, frames.part.cols
        height, width = pipeline.layout.plane_shape
        around = Surroundings(
            channels=[other.pick(fitted.frames)[0] for other in others],
            near=near if pipeline.compares_frames and not fitted.is_skipped else None,
            flanks=flanks,
            instrument=pipeline.instrument,
            borders=(rows.start == 0, rows.stop == height, cols.start == 0, cols.stop == width),
        )
        return _Detected(defects, near, judge(pipeline.search, fitted.model, defects, around))

    # Detect in every channel first, since a plane's fill also uses the good pixels of its helpers.
    found = parallel_map(find, fits)

    def defects_of(plane: Index) -> Pixels:
        channel, frame = pipeline.layout.channel_of(plane), pipeline.layout.frame_of(plane)
        (k,) = (k for k, fit in enumerate(fits) if fit.channel == channel and frame in fit.frames)
        return found[k].defects[fits[k].frames == frame]

    def repair(k: int) -> Repairs:
        fitted = fits[k]
        defects, near, (sites, kinds, evidence) = found[k]
        frames, model = block.channels[fitted.channel], fitted.model
        kinds = refine_kinds(frames, fitted, defects, sites, kinds)
        is_allowed = may_change(frames, fitted, polarity, defects, sites, kinds)
        sites, kinds, evidence = sites[is_allowed], kinds[is_allowed], evidence[is_allowed]
        inside, inner_sites = block.without_halo(sites, defects.kinds.shape)
        sites, kinds, evidence = sites[inside], kinds[inside], evidence[inside]
        old, posterior = defects.values.take(sites), np.zeros(len(sites), np.float32)
        if pipeline.searches:
            is_detected = kinds != Kind.FIXED.value
            posterior[is_detected] = defects.confidence.take(sites[is_detected])
        new, bad = old.copy(), is_repaired(kinds)
        if model.filler is not None:
            planes = [defects, *map(defects_of, model.filler.helpers)]
            new[bad] = inpaint(block, fitted, model.filler, planes, near, sites[bad], tick)
            rebuild_bands(new, near, sites, kinds == Kind.BAND.value)
        place = fitted.channel, fitted.frames, block.rows, block.cols, inner_sites.astype(np.int32)
        columns = old, new, kinds, posterior, evidence
        flags = fitted.is_skipped, model.chain.is_drawn, pipeline.is_too_narrow
        repairs = Repairs(*place, *columns, model.filler, model.noise, *flags)
        if area := _area_of(block, fitted):
            correct_fixed_defects(repairs, fitted, area, defects, sites)
        keep_direction(polarity, repairs)
        tick(len(fitted.frames) * len(block.rows) * len(block.cols))
        return repairs

    return parallel_map(repair, [k for k, fitted in enumerate(fits) if not fitted.is_helper])


def _area_of(block: Block, fitted: FittedFrames) -> Area | None:
    """Return the fixed defects in a block and its halo."""
    part, model = block.channels[fitted.channel].part, fitted.model
    return model.fixed.area(part.rows, part.cols, model.chain.step) if model.fixed else None


def propose(
    block: Block, fitted: FittedFrames, area: Area | None, searches: bool
) -> tuple[Pixels, Array]:
    """Label the fixed defects that each frame shows, and what the finders propose in it.

    Also return the sites of the spots whose tops those defects hide. Unless it `searches`, the only
    finder is that of areas without data.
    """
    frames, flanks = block.channels[fitted.channel], np.zeros(0, np.intp)
    pixels = Pixels.of(*frames.pick(fitted.frames), searches)
    if fitted.is_skipped:
        pixels.kinds[:] = Kind.SKIPPED
        return pixels, flanks
    chain, sample = fitted.model.chain, fitted.labelled_sample
    if area:
        area.mark(pixels.kinds)
        lacking = absent(area, pixels, fitted.scales, chain.noise)
        pixels.kinds.put(lacking, Kind.GOOD)
        sample = None if len(lacking) else sample  # in which the finders did not see those
    if not searches:
        chain, sample = chain.only_gaps, None
    if sample is None:
        if any(chain.detectors):
            chain.apply(replace(pixels, box=detection_box(block.inner)))
    else:
        rows, cols = frames.part.rows, frames.part.cols
        box = np.s_[rows.start : rows.stop, cols.start : cols.stop]
        pixels.kinds[0], pixels.confidence[0] = sample.kinds[box], sample.confidence[box]
    if area and any(chain.detectors):
        in_gaps, flanks = Beside.of(area, pixels, fitted.scales)
        pixels.kinds.put(in_gaps, Kind.MARKER)
    return pixels, flanks
