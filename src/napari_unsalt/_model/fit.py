"""Fitting: once for each channel, and then whatever its frames need of their own."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from .._base.findings import Kind
from .._base.layout import Index
from .._base.scale import Scale
from .._base.threads import Tick, parallel_map
from .._base.tiles import BLOCK, Window
from ..core._errors import InputError
from ..core._types import Array, Floats
from ..core.detection.frames import persists
from ..core.inpainting.holes import harmonic
from . import frames as across
from .block import Slab, nearest_frames
from .detect import WHOLE, Chain, Pixels
from .fill import Filler, best_helpers, fit_filler, rate_helpers
from .pipeline import Pipeline
from .sample import Noise, Sample, cell_shape, fit_sample
from .survey import Survey, Surveys, is_own_sample, survey_plane

_SPARSE = 0.03  # the share of bad pixels below which it has no effect on the best fill


@dataclass(frozen=True)
class Model:
    """What was fitted to a channel, or to a frame that its channel's model does not describe."""

    chain: Chain = field(default_factory=Chain)
    filler: Filler | None = None
    noise: Noise | None = None
    fixed: across.Standing | None = None
    hits: across.Hits | None = None


class FittedFrames(NamedTuple):
    """Frames of one channel that share a model, and what is known of each as a whole."""

    channel: Index
    frames: Array  # their numbers, in order
    model: Model
    low: Floats  # each one's range, which repaired values keep to
    high: Floats
    holes: Floats | None = None  # of a single frame: at an eighth of its size, with holes filled
    judged: Sample | None = None  # a single frame, if the fit has already judged all of it
    is_helper: bool = False  # whether they are only here to help the fill of others
    is_skipped: bool = False  # whether they have no good pixel, and are left as they are


def frames_to_fit(pipeline: Pipeline) -> list[int]:
    """Choose the frames that the model of a channel is fitted to."""
    if not pipeline.compares_frames:
        return []
    count, shape = pipeline.layout.frame_count, pipeline.layout.plane_shape
    three = across.spread(count, 3)
    chosen = {*across.pooled_frames(count, shape), *across.averaged_frames(count, shape), *three}
    return sorted({*chosen, *nearest_frames(np.array(three), count)[:, :2].ravel().tolist()})


def frames_to_average(pipeline: Pipeline) -> list[int]:
    """Choose those of them that are read whole."""
    if not pipeline.compares_frames:
        return []
    return across.averaged_frames(pipeline.layout.frame_count, pipeline.layout.plane_shape)


def _sample(pipeline: Pipeline, survey: Survey, chain: Chain | None) -> Sample:
    cells = cell_shape(survey.values.shape, pipeline.layout.plane_shape)
    return fit_sample(pipeline.settings, pipeline.search, survey, cells, chain)


def _is_typical(sample: Sample) -> bool:
    is_shared = all(any(d.is_shared for d in each) for each in sample.chain.detectors)
    return is_shared and bool(sample.missing.mean() < _SPARSE)


def fit(pipeline: Pipeline, surveys: Surveys, whole: Sequence[Array], tick: Tick) -> Model:
    """Fit the model of a channel to its `frames_to_fit` and its `frames_to_average`."""
    settings, search, layout = pipeline.settings, pipeline.search, pipeline.layout
    count, shape = layout.frame_count, layout.plane_shape
    pooled = [surveys.of_frame(k) for k in across.pooled_frames(count, shape)]
    chain, three = across.pool(settings, search, shape, pooled), across.spread(count, 3)
    samples = [_sample(pipeline, surveys.of_frame(k), chain) for k in three]
    near = nearest_frames(np.array(three), count)[:, :2]
    others = [[surveys.of_frame(k).values for k in pair] for pair in near]
    hits, filler, fixed = across.Hits.fit(settings, search, samples, others), None, None
    if pipeline.fills and _is_typical(samples[1]):
        filler = fit_filler(settings, samples[1], {})._replace(is_shared=True)
    if whole:
        mean = across.average(whole)
        sample = _sample(pipeline, survey_plane(mean), None)
        kinds = sample.kinds
        if not is_own_sample(shape):
            kinds = np.empty(shape, np.uint8)
            for tile in Window(mean, np.s_[0 : shape[0], 0 : shape[1]]).tiles(32, BLOCK):
                sample.chain.apply(pixels := Pixels.of(mean[tile.outer][None], None))
                kinds[tile.target] = pixels.kinds[0][tile.inner]
        rows, cols = np.nonzero((kinds == Kind.HOT.value) | (kinds == Kind.LINE.value))
        kept = persists(whole, rows, cols, settings.sensitivity)
        kept |= kinds[rows, cols] == Kind.LINE.value
        fixed = across.Standing(rows[kept], cols[kept], kinds[rows, cols][kept])
    return Model(chain, filler, None, fixed, hits)


def fit_frames(
    pipeline: Pipeline,
    slab: Slab,
    surveys: Mapping[Index, Surveys],
    models: Mapping[Index, Model],
    tick: Tick,
) -> list[FittedFrames]:
    """Fit the frames of a slab. The `surveys` and `models` are by channel, helpers included."""
    layout, wanted = pipeline.layout, set(slab.planes(pipeline.layout))
    planes = [layout.at_frame(c, int(k)) for c, each in surveys.items() for k in each.frames]

    def sample_of(plane: Index) -> Sample:
        tick(0)
        channel = layout.channel_of(plane)
        survey = surveys[channel].of_frame(layout.frame_of(plane))
        return _sample(pipeline, survey, models[channel].chain)

    samples = dict(zip(planes, parallel_map(sample_of, planes), strict=True))
    ratings: dict[Index, dict[Index, float]] = {}
    for plane in planes:
        if plane in wanted and plane not in ratings and pipeline.helpers(plane) and layout.linked:
            group = layout.along(plane, layout.linked)
            ratings |= {member: {} for member in group}
            ratings |= rate_helpers({p: samples[p] for p in group if p in samples})

    def fitted(plane: Index) -> FittedFrames:
        tick(0)
        sample, channel, frame = samples[plane], layout.channel_of(plane), layout.frame_of(plane)
        model, filler, holes = models[channel], None, None
        is_skipped = sample.has_no_good_pixel and max(layout.stack_shape, default=1) > 1
        is_whole = is_own_sample(layout.plane_shape)
        is_clean = is_whole and not pipeline.compares_frames and not sample.missing.any()
        if plane in wanted and pipeline.fills and not is_skipped and not is_clean:
            if sample.has_no_good_pixel:
                raise InputError(
                    "Every pixel of the image is noisy, masked or not finite, so there is nothing "
                    "to rebuild from. Choose another kind of noise, or a mask that leaves some "
                    "pixels."
                )
            rated = dict(ratings.get(plane, {}))
            if layout.depth is not None and pipeline.fills_jointly:
                group = [plane, *layout.neighbours(plane, [layout.depth])]
                rated |= rate_helpers({p: samples[p] for p in group}).get(plane, {})
            helpers = {p: samples[p] for p in best_helpers(pipeline.helpers(plane), rated)}
            filler = model.filler
            if helpers or not (
                filler and _is_typical(sample) and filler.colours == sample.chain.colours
            ):
                filler = fit_filler(pipeline.settings, sample, helpers)
            coarse = surveys[channel].coarse[frame - surveys[channel].frames[0]]
            if coarse is not None and np.isnan(coarse).any() and filler.colours == WHOLE:
                holes = harmonic(Scale.spanning(sample.low, sample.high).reduce(coarse))
        return FittedFrames(
            channel,
            np.array([frame]),
            replace(model, chain=sample.chain, filler=filler, noise=sample.noise()),
            np.array([sample.low]),
            np.array([sample.high]),
            holes,
            sample if is_whole else None,
            plane not in wanted,
            is_skipped,
        )

    return parallel_map(fitted, planes)
