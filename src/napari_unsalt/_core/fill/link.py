"""Deciding, once for a stack, which of its linked channels are filled together."""

from collections.abc import Mapping
from dataclasses import replace

from ..._base.layout import Index
from ..._base.threads import parallel_map
from ..fitted import Model, sample_of_frame
from ..pipeline import Pipeline
from ..survey import Surveys
from .filler import best_helpers, fit_filler, rate_helpers


def link_channels(
    pipeline: Pipeline, models: Mapping[Index, Model], one_frame: Mapping[Index, Surveys]
) -> dict[Index, Model]:
    """Drop the shared fill of each channel that the others help, judging by `one_frame`.

    The frames of such a channel are then filled jointly with the others, each with its own fit.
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
