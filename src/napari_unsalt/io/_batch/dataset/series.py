"""Finding the numbered files that are frames of one recording."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path

import numpy as np

from ...._base.types import Array
from ...._core.camera.resemblance import same_scene
from ...._core.detect.chain import Pixels
from ...._core.pipeline import MIN_FRAMES
from ...._core.survey import survey_plane

_NUMBER = re.compile(r"(\d+)")
_PAIRS = 5  # of consecutive files that are compared, for each number in the names


def _resemble(first: Array, second: Array) -> bool:
    planes = [Pixels.of(survey_plane(plane).values, None) for plane in (first, second)]
    if not len(planes[0].usable):
        return False
    scale = planes[0].bulk_scale(1.0)
    return same_scene(*(np.nan_to_num(plane.on(scale)) for plane in planes))


def _choices(paths: Iterable[Path]) -> Iterator[list[list[list[Path]]]]:
    """For each pattern of names, yield the ways to cut its files into runs, the likeliest first."""
    by_pattern: dict[tuple[object, ...], dict[Path, list[int]]] = {}
    for path in paths:
        pieces = _NUMBER.split(path.name)
        by_pattern.setdefault((path.parent, *pieces[::2]), {})[path] = list(map(int, pieces[1::2]))
    for numbers in by_pattern.values():
        choices = [_runs(numbers, place) for place in range(len(next(iter(numbers.values()))))]
        # Time points usually outnumber channels and positions, so the longest runs come first.
        yield sorted(filter(None, choices), key=lambda runs: -max(map(len, runs)))


def numbered_runs(paths: Iterable[Path]) -> list[list[Path]]:
    """Return the runs of files whose names differ in one number, by those names alone."""
    return [run for choices in _choices(paths) if choices for run in choices[0]]


def find_series(readers: Mapping[Path, Callable[[], Array]]) -> list[list[Path]]:
    """Return the runs of files whose names differ in one number, and which resemble the next."""
    found: list[list[Path]] = []
    for choices in _choices(readers):
        for runs in choices:
            pairs = [(run[k], run[k + 1]) for run in runs for k in range(len(run) - 1)]
            chosen = np.unique(np.linspace(0, len(pairs) - 1, _PAIRS).astype(int))
            if np.mean([_resemble(*(readers[path]() for path in pairs[k])) for k in chosen]) > 0.5:
                found += runs
                break
    return found


def _runs(numbers: dict[Path, list[int]], place: int) -> list[list[Path]]:
    """Return the files that differ only in the number at one `place`, each run in its order."""
    runs: dict[tuple[int, ...], list[Path]] = {}
    for path in sorted(numbers, key=lambda path: numbers[path][place]):
        runs.setdefault((*numbers[path][:place], *numbers[path][place + 1 :]), []).append(path)
    return [run for run in runs.values() if len(run) >= MIN_FRAMES]
