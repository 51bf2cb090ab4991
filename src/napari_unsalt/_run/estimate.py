"""The expected error of an image's repairs, from a few of its planes."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._base.findings import Kind, is_repaired
from .._base.layout import Index
from .._base.threads import Tick, parallel_map
from .._core.block import nearest_frames
from .._core.fill.error import expected_error
from .._core.fill.filler import Filler
from .._core.pipeline import Pipeline
from .._core.repairs import Repairs
from .._core.sample import masked_sample
from .._core.survey import Survey, sampled_lines
from .source import Source

_MAX_PLANES = 16  # that the error is estimated on; bounds the time
# One more plane is tried for this many frames, since a long stack may drift.
_FRAMES_PER_TRIAL = 100
RepairsOf: TypeAlias = Callable[[Index], Sequence[Repairs]]  # gives those of one plane


class Trial(NamedTuple):
    """All that the error of one plane is estimated from. It shares no memory with the image."""

    weight: int  # how many repaired pixels it stands for
    filler: Filler
    planes: list[tuple[Survey, Sequence[Repairs]]]  # the plane, then its helpers
    neighbours: list[Survey]  # its neighbouring frames


def prepare_trials(
    pipeline: Pipeline, source: Source, repaired: Mapping[Index, int], repairs_of: RepairsOf
) -> list[Trial]:
    """Choose planes, given how many pixels of each were `repaired`, and copy their samples."""
    layout, surveys = pipeline.layout, dict[Index, Survey]()

    def survey_of(plane: Index) -> Survey:
        if plane not in surveys:
            whole = source.survey(layout.whole_plane(plane), find_holes=False)
            surveys[plane] = whole.of_frame(layout.frame_of(plane))
        return surveys[plane]

    def trial_of(plane: Index, weight: int) -> Trial:
        filler, neighbours = filler_of(plane), []
        if pipeline.uses_neighbours and pipeline.fills_jointly:
            (near,) = nearest_frames(np.array([layout.frame_of(plane)]), layout.frame_count)
            neighbours = [survey_of(layout.at_frame(plane, frame)) for frame in near.tolist()]
        used = [(survey_of(each), repairs_of(each)) for each in (plane, *filler.helpers)]
        return Trial(weight, filler, used, neighbours)

    def filler_of(plane: Index) -> Filler:
        filler = repairs_of(plane)[0].filler
        assert filler is not None  # the plane has repairs
        return filler

    # Choose at random, since a fixed stride could miss a channel. Frames that share a fill are
    # similar, so a few of them represent the rest.
    planes, groups = [plane for plane, count in repaired.items() if count], dict[Any, list[Index]]()
    for k in np.random.default_rng(0).permutation(len(planes))[:_MAX_PLANES]:
        if repairs_of(planes[k])[0].filler is None:
            continue  # its pixels have only followed another colour's repairs, in a palette
        is_shared = filler_of(planes[k]).is_shared
        key = layout.channel_of(planes[k]) if is_shared else planes[k], is_shared
        groups.setdefault(key, []).append(planes[k])
    trials_per_group = 2 + layout.frame_count // _FRAMES_PER_TRIAL
    return [
        trial_of(group[k], sum(repaired[plane] for plane in group[k::trials_per_group]))
        for group in groups.values()
        for k in range(min(trials_per_group, len(group)))
    ]


def _marked(survey: Survey, repairs: Sequence[Repairs], shape: tuple[int, int]) -> Survey:
    """Return a survey whose marks are the repaired pixels."""
    marks = np.zeros(survey.values.shape, np.uint8)
    row_in_sample, col_in_sample = (np.full(length, -1) for length in shape)
    for lookup, lines in zip((row_in_sample, col_in_sample), sampled_lines(*shape), strict=True):
        lookup[lines] = np.arange(len(lines))
    for block in repairs:
        _, rows, cols = block.places()
        rows, cols = row_in_sample[rows], col_in_sample[cols]
        sampled = is_repaired(block.kinds) & (rows >= 0) & (cols >= 0)
        marks[rows[sampled], cols[sampled]] = Kind.GIVEN
    return survey._replace(marks=marks)


def estimate_rmse(pipeline: Pipeline, trials: Sequence[Trial], tick: Tick) -> float:
    """Return the root mean square of the trials' errors, by their weights; 0 if there are none."""
    settings, shape = pipeline.settings, pipeline.layout.plane_shape

    def error_of(trial: Trial) -> float:
        samples = [masked_sample(settings, _marked(*p, shape), shape) for p in trial.planes]
        return expected_error(trial.filler, samples, trial.neighbours, tick)

    errors = np.array(parallel_map(error_of, trials))
    if not (largest := float(errors.max(initial=0))):
        return 0.0
    weights = [trial.weight for trial in trials]
    return largest * float(np.average((errors / largest) ** 2, weights=weights)) ** 0.5
