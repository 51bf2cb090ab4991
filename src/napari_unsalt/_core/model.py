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
from .block import NEIGHBOURS, Block, detection_box
from .camera.beside import Beside
from .camera.check import absent
from .camera.correct import correct_fixed_defects
from .camera.fixed import FixedDefects, known_pixels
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
from .survey import SAMPLE_SIDE, Survey, Surveys
from .typical import FrameTest, typical_frames

# Unless a comment derives them, these values were tuned on the benchmark images.
_MIN_POOLED = 8  # frames that each add a strip to the sample, if there are that many
_REFINING_PIXELS = 3_000_000  # that refine the detectors
_MIN_REFINED_STACK = 10 * _REFINING_PIXELS  # pixels; a smaller stack gains no time by that
_MAX_SHARED_DENSITY = 0.1  # with more bad pixels, each frame gets its own fill


def fit(pipeline: Pipeline, fixed: FixedDefects | None, surveys: Surveys, tick: Tick) -> Model:
    """Fit the model of a channel, given its fixed defects and the surveys of `frames_to_fit`."""
    settings = pipeline.settings
    typical = typical_frames(surveys)
    if not len(typical.frames):
        return Model(fixed=fixed)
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
        defects, flanks = propose(block, fitted)
        frames = block.channels[fitted.channel]
        near = Neighbours.of(frames, fitted.frames, pipeline)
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
        if model.fixed is not None:
            correct_fixed_defects(repairs, fitted, model.fixed, defects, sites)
        keep_direction(polarity, repairs)
        tick(len(fitted.frames) * len(block.rows) * len(block.cols))
        return repairs

    return parallel_map(repair, [k for k, fitted in enumerate(fits) if not fitted.is_helper])


def propose(block: Block, fitted: FittedFrames) -> tuple[Pixels, Array]:
    """Label the fixed defects that each frame shows, and what the finders propose in it.

    Also return the sites of the spots whose tops those defects hide.
    """
    frames, model = block.channels[fitted.channel], fitted.model
    pixels = Pixels.of(*frames.pick(fitted.frames))
    rows, cols = frames.part.rows, frames.part.cols
    if fitted.is_skipped:
        pixels.kinds[:] = Kind.SKIPPED
        return pixels, np.zeros(0, np.intp)
    lines = (np.arange(span.start, span.stop) for span in (rows, cols))
    sample = fitted.labelled_sample
    if fixed := model.fixed and model.fixed.on_lines(*lines):
        fixed.mark(pixels.kinds)
        lacking = absent(fixed, pixels, fitted.scales, model.chain.noise, model.chain.step)
        pixels.kinds.put(lacking, Kind.GOOD)
        sample = None if len(lacking) else sample  # in which the finders did not see those
    if sample is None:
        model.chain.apply(replace(pixels, box=detection_box(block.inner)))
    else:
        box = np.s_[rows.start : rows.stop, cols.start : cols.stop]
        pixels.kinds[0], pixels.confidence[0] = sample.kinds[box], sample.confidence[box]
    if not fixed:
        return pixels, np.zeros(0, np.intp)
    beside = Beside.of(fixed, pixels, fitted.scales, model.chain.step)
    pixels.kinds.put(beside.in_gaps, Kind.MARKER)
    return pixels, beside.flanks
