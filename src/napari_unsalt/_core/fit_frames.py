"""Giving each frame a model: its channel's if that describes it, and otherwise its own."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial, reduce
from operator import and_, call
from typing import Any, NamedTuple

import numpy as np

from .._base.errors import InputError
from .._base.layout import Index
from .._base.threads import Tick, mapper_for, parallel_map
from .._base.types import Floats, Mask
from .block import Slab
from .camera.fixed import known_pixels
from .detect.chain import WHOLE
from .fill.filler import Filler, best_helpers, fit_filler, rate_helpers
from .fill.holes import harmonic
from .fitted import FittedFrames, Model, sample_of_frame
from .pipeline import Pipeline
from .sample import Sample, cell_shape, fit_sample
from .scale import Scale
from .survey import Surveys, is_own_sample

_MAX_MASKED_SHARE = 0.1  # tuned: a frame with more masked pixels gets its own fill


def fit_frames(
    pipeline: Pipeline,
    slab: Slab,
    surveys: Mapping[Index, Surveys],
    models: Mapping[Index, Model],
    tick: Tick,
) -> list[FittedFrames]:
    """Return the fits of a slab and of its helpers, given the surveys and models by channel."""
    if not surveys:  # a transparency channel
        return []
    layout = pipeline.layout
    fits: list[FittedFrames] = []
    single: dict[Index, _Frame] = {}
    scaled = {c: _offset_scales(models[c], each) for c, each in surveys.items()}
    described = {
        c: _described(pipeline, models[c], each) & scaled[c][1] for c, each in surveys.items()
    }
    shared = {c: described[c] & _can_share_fill(pipeline, models[c], s) for c, s in surveys.items()}
    # A frame with a fill of its own may draw on the same frame of the linked channels.
    all_share = reduce(and_, shared.values())
    for channel, each in surveys.items():
        model, (scales, has_defects) = models[channel], scaled[channel]
        if (kept := shared[channel]).all():
            fits.append(FittedFrames(channel, each.frames, model, each.low, each.high, scales))
        elif kept.any():
            ranges = each.low[kept], each.high[kept]
            fits.append(FittedFrames(channel, each.frames[kept], model, *ranges, scales[kept]))
        for k in (~all_share).nonzero()[0].tolist():
            # A frame without the others' defects is not compared with them for cosmic rays.
            frame_model = model if has_defects[k] else replace(model, fixed=None, cosmic_rays=None)
            frame = _Frame(
                each, k, frame_model, scales[k], described[channel][k], shared[channel][k]
            )
            single[layout.at_frame(channel, int(each.frames[k]))] = frame
    return fits + _fit_single_frames(pipeline, slab, single, tick) if single else fits


def _offset_scales(model: Model, surveys: Surveys) -> tuple[Floats, Mask]:
    """Return what `PlacedDefects.scales_in` does. A blank frame has no defects."""
    if model.fixed is None:
        return np.ones(len(surveys.frames)), np.ones(len(surveys.frames), bool)
    # Steps of 2 stay within one colour, in case a single plane turns out to be a mosaic.
    step = 2 if model.test is None else model.chain.step
    scales, has_defects = model.fixed.scales_in(surveys.values, step)
    return scales, has_defects & (surveys.low < surveys.high)


def _described(pipeline: Pipeline, model: Model, surveys: Surveys) -> Mask:
    if model.test is None:
        return np.zeros(len(surveys.frames), bool)
    return model.test.passes(surveys, pipeline.searches)


def _has_holes(coarse: Floats | None) -> bool:
    return coarse is not None and bool(np.isnan(coarse).any())


def _can_share_fill(pipeline: Pipeline, model: Model, surveys: Surveys) -> Mask:
    """Tell for which frames the channel's fill is all that is needed."""
    if not pipeline.fills:
        return np.ones(len(surveys.frames), bool)
    if model.filler is None or (pipeline.fills_jointly and pipeline.layout.depth is not None):
        return np.zeros(len(surveys.frames), bool)
    can_share = ~np.array([_has_holes(coarse) for coarse in surveys.coarse])
    if surveys.marks is not None:
        can_share &= (
            np.count_nonzero(surveys.marks, axis=(1, 2)) < _MAX_MASKED_SHARE * surveys.marks[0].size
        )
    return can_share


class _Frame(NamedTuple):
    """One frame that needs a fit of its own, or may help one that does."""

    surveys: Surveys
    place: int  # among those
    model: Model  # of its channel
    scale: float  # of the offsets of the fixed defects
    is_described: bool
    is_shared: bool  # whether that model serves it as it is

    def sample(self, pipeline: Pipeline) -> Sample:
        """Find the bad pixels of its sample, with its own detectors if it needs them."""
        frame = self.surveys.frames[self.place]
        if self.is_described:
            return sample_of_frame(pipeline, self.model, self.surveys, frame)
        survey = self.surveys.of_frame(frame)
        if self.model.fixed is not None:
            fixed = self.model.fixed.in_sample
            survey = survey._replace(marks=known_pixels(survey.values, survey.marks, fixed).kinds)
        cells = cell_shape(survey.values.shape, pipeline.layout.plane_shape)
        return fit_sample(pipeline.settings, pipeline.search, survey, cells, self.model.chain)


def _fit_single_frames(
    pipeline: Pipeline, slab: Slab, frames: Mapping[Index, _Frame], tick: Tick
) -> list[FittedFrames]:
    layout, wanted = pipeline.layout, set(slab.planes(pipeline.layout))

    def sample_of(frame: _Frame) -> Sample:
        tick(0)
        return frame.sample(pipeline)

    samples = dict(zip(frames, parallel_map(sample_of, frames.values()), strict=True))
    linked: dict[Index, dict[Index, float]] = {}
    if pipeline.fills_jointly and layout.linked:
        for group in {tuple(layout.along(plane, layout.linked)) for plane in wanted & {*samples}}:
            linked |= rate_helpers({plane: samples[plane] for plane in group if plane in samples})

    def fit_one(plane: Index) -> FittedFrames:
        tick(0)
        frame, sample = frames[plane], samples[plane]
        surveys, k, is_described = frame.surveys, frame.place, frame.is_described
        is_skipped = sample.has_no_good_pixel and max(layout.stack_shape, default=1) > 1
        is_labelled = not is_described and is_own_sample(layout.plane_shape)
        is_clean = is_labelled and not pipeline.compares_frames and not sample.missing.any()
        model = replace(frame.model, chain=sample.chain, filler=None)
        holes = None
        if sample.low >= sample.high:  # a blank frame shows no cosmic rays
            model = replace(model, cosmic_rays=None)
        if pipeline.fills and plane in wanted and not (is_skipped or is_clean):
            fit_fill = partial(_fit_own_filler, pipeline, plane, samples, linked.get(plane, {}))
            steps: list[Callable[[], Any]] = [fit_fill, sample.noise]
            filler, noise = mapper_for(sample.values.size)(call, steps)
            model = replace(model, filler=filler, noise=noise)
            if (
                (coarse := surveys.coarse[k]) is not None
                and _has_holes(coarse)
                and filler.colours == WHOLE
            ):
                holes = harmonic(Scale.spanning(sample.low, sample.high).reduce(coarse))
        one = slice(k, k + 1)
        return FittedFrames(
            layout.channel_of(plane),
            surveys.frames[one],
            model,
            surveys.low[one],
            surveys.high[one],
            np.array([frame.scale]),
            holes,
            sample if is_labelled else None,
            is_helper=plane not in wanted,
            is_skipped=is_skipped,
        )

    return parallel_map(fit_one, [plane for plane, frame in frames.items() if not frame.is_shared])


def _fit_own_filler(
    pipeline: Pipeline, plane: Index, samples: Mapping[Index, Sample], linked: Mapping[Index, float]
) -> Filler:
    """Fit the fill of a plane, given how far each of the `linked` channels could help it."""
    if samples[plane].has_no_good_pixel:
        raise InputError(
            "Every pixel of the image is noisy, masked or not finite, so there is nothing to "
            "rebuild from. Choose another kind of noise, or a mask that leaves some pixels."
        )
    layout, ratings = pipeline.layout, dict(linked)
    if pipeline.fills_jointly and layout.depth is not None:
        slices = plane, *layout.neighbours(plane, [layout.depth])
        ratings |= rate_helpers({each: samples[each] for each in slices}).get(plane, {})
    helpers = {each: samples[each] for each in best_helpers(pipeline.helpers(plane), ratings)}
    return fit_filler(pipeline.settings, samples[plane], helpers)
