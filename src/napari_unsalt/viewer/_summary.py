"""What a run did, in plain words and as the notes that its layers carry."""

import math
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

import numpy as np

from .._base.findings import Findings
from .._base.words import counted, percent, two_digits
from ..io._batch.identity import of_marks
from ._cleaning import Cleaning, Measures
from ._engine import methods_sentence

_MARKS = {"given": "mask", "defects": "defects", "protect": "protect"}


def _rounded(value: float) -> str:
    if not 1e-6 < abs(value) < 1e6:
        return f"{value:.2g}"
    return two_digits(value)


def _error(measures: Sequence[Measures]) -> str:
    measured = [each for each in measures if each.error and each.noise]
    if not measured:
        return ""
    if len(measures) == 1:
        error, noise = _rounded(measured[0].error), _rounded(measured[0].noise)
        return f"Estimated error of a repair: {error}, compared with the image's noise of {noise}"
    ratios = [_rounded(ratio) for ratio in sorted(each.error / each.noise for each in measured)]
    span = " to ".join(dict.fromkeys([ratios[0], ratios[-1]]))
    return f"Estimated error of a repair: {span} times each layer's own noise"


def headline(measures: Sequence[Measures]) -> str:
    """Say in one short sentence what was done to some layers."""
    found = sum((each.findings for each in measures), Findings())
    text = "nothing to repair"
    if found.repaired:
        text = (
            f"{counted(found.repaired, 'pixel')} repaired, {percent(found.repaired / found.pixels)}"
        )
    if found.doubtful:
        text += f"; {found.doubtful:,} left as doubtful"
    elif found.advice:
        text += "; not all could be searched"
    return text if all(each.is_whole for each in measures) else f"this slice: {text}"


def summary(measures: Sequence[Measures]) -> str:
    """Say what was found in some layers, what that cost in light, and how sure the repairs are."""
    found = sum((each.findings for each in measures), Findings())
    if not found.repaired:
        sentences = [str(found)]
    else:
        sentences = [str(found).removesuffix(f". {found.advice}")]
        left, removed = np.sum([each.light for each in measures], axis=0)
        if left + removed > 0 and math.isfinite(share := 100 * removed / (left + removed)):
            verb = "removed" if share >= 0 else "added"
            sentences.append(f"That {verb} {_rounded(abs(share))} % of the light")
        sentences += [_error(measures), found.advice]
    text = ". ".join(filter(None, sentences))
    if all(each.is_whole for each in measures):
        return f"in {len(measures)} layers: {text}" if len(measures) > 1 else text
    return f"this slice: {text}. The rest is repaired as it is shown or saved"


def needs_of(cleaning: Cleaning, names: dict[str, str]) -> dict[str, Any]:
    """Describe what a run needs beside its settings, given the `names` of any Labels layers."""
    needs: dict[str, Any] = {}
    for step, argument in _MARKS.items():
        if (marks := cleaning.request.inputs.get(step)) is None:
            continue
        needs[argument] = {"layer": names.get(argument)}
        if argument == "protect" and "within" in names:
            needs[argument]["outside_of"] = names["within"]
        if isinstance(marks, np.ndarray):
            needs[argument] |= of_marks(None, marks)
    if (given := cleaning.request.camera) is not None:
        needs["camera"] = {"layer": names.get("camera"), "date": given.camera.date}
        needs["camera"] |= {"origin": given.origin, "binning": given.binning}
        needs["camera"] |= of_marks(None, given.camera.defects)
    return needs


def methods_of(cleanings: Sequence[Cleaning]) -> str:
    """Return a sentence for a paper, or one for each set of settings."""
    groups: dict[Any, list[Cleaning]] = {}
    for cleaning in cleanings:
        request = cleaning.request
        key = request.settings, tuple(request.axes.items()), cleaning.result.cleaner.evidence
        groups.setdefault(key, []).append(cleaning)
    sentences = []
    for (settings, axes, marks), group in groups.items():
        measures = [each.measures for each in group]
        counts = [each.findings for each in measures if each.is_whole]
        total = sum(counts, Findings()) if len(counts) == len(group) else None
        sentences.append(methods_sentence(settings, dict(axes), marks, total))
    if count := sum(len(cleaning.result.decisions) for cleaning in cleanings):
        sentences.append(f"The decision on {counted(count, 'pixel')} was made by eye.")
    return " ".join(sentences)


def notes_of(cleaning: Cleaning) -> dict[str, Any]:
    """Return what the layers of a run say of it, and what changes with each decision."""
    notes = {"version": version("napari-unsalt"), "settings": cleaning.request.options}
    notes |= {"review": cleaning.result.decisions.review, "methods": methods_of([cleaning])}
    return notes | {"summary": summary([cleaning.measures])}
