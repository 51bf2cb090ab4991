"""Deciding, once for a stack, which of its linked channels are filled together."""

from collections.abc import Mapping
from dataclasses import replace

from .._base.layout import Index
from .._base.threads import parallel_map
from .fill import best_helpers, fit_filler, rate_helpers
from .fit import Model, sample_of_frame
from .pipeline import Pipeline
from .survey import Surveys


def link_channels(
    pipeline: Pipeline, models: Mapping[Index, Model], one_frame: Mapping[Index, Surveys]
) -> dict[Index, Model]:
    """Drop the shared fill of channels that the others help, as `one_frame` of each shows.

    Its frames are then filled together with theirs, and each such fill is fitted by itself.
    """
    samples = {
        channel: sample_of_frame(pipeline, models[channel], surveys, surveys.frames[0])
        for channel, surveys in one_frame.items()
    }
    ratings = rate_helpers(samples)

    def linked(channel: Index) -> Model:
        others = [other for other in samples if other != channel]
        helpers = {
            other: samples[other] for other in best_helpers(others, ratings.get(channel, {}))
        }
        model = models[channel]
        if model.filler is None or not helpers:
            return model
        if fit_filler(pipeline.settings, samples[channel], helpers).helpers:
            return replace(model, filler=None)
        return model

    return dict(zip(models, parallel_map(linked, models), strict=True))
