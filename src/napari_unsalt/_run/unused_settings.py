"""Which of the user's settings have no effect on a run."""

import warnings
from collections.abc import Iterable

from .._core.detect.chain import NOISES
from .._core.fill.filler import METHODS
from .._core.pipeline import Pipeline


class UnusedSettingWarning(UserWarning):
    """A setting was changed from its default, and has no effect on this run."""


def fill_settings(method: str) -> set[str]:
    """Return the method-specific settings that affect a method."""
    fill = METHODS[method]
    names = {*fill.reads, *fill.splitter.reads}
    return names | {"volume"} if fill.joint else names


def unused_settings(pipeline: Pipeline) -> list[str]:
    """Return a warning for each setting that was changed but has no effect."""
    settings, layout = pipeline.settings, pipeline.layout
    searches = {name for s in NOISES.values() for d in s.detectors for name in d.reads}
    searched = {name for detector in pipeline.search.detectors for name in detector.reads}
    reasons = dict.fromkeys(searches - searched, f'with noise "{settings.noise}"')
    if "given" in pipeline.marks:
        reasons = dict.fromkeys([*reasons, "noise"], "with a mask, which replaces detection")
        if pipeline.evidence in (("given",), ("given", "protect")):
            reasons["polarity"] = reasons["noise"]
    if layout.depth is None or layout.shape[layout.depth] == 1:
        reasons["volume"] = "on an image without slices"
    for name in set().union(*map(fill_settings, METHODS)) - fill_settings(settings.method):
        reasons[name] = f'with method "{settings.method}"'
    return [
        f"{name} has no effect {reasons[name]}. Leave it at its default."
        for name in settings.changed
        if name in reasons
    ]


def warn(sentences: Iterable[str]) -> None:
    """Warn the caller of the public function that calls this."""
    for sentence in sentences:
        warnings.warn(sentence, UnusedSettingWarning, stacklevel=3)
