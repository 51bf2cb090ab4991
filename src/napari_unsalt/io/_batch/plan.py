"""From the inputs that a user names to the files to read and to write."""

import os
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from ..._base.errors import InputError
from .._formats import (
    folder_format,
    format_named,
    format_names,
    format_of,
    output_format,
    output_name,
)
from .sources import Finder, count_by_kind, folder_names, real_path


@dataclass(frozen=True)
class Job:
    """One input and its outputs."""

    name: str  # the input, as it is shown to the user
    source: Path
    outputs: dict[str, Path]  # by step
    problem: str = ""  # why it cannot be done
    # Pairs of an output and an earlier job's, whose names differ only in case or in the encoding
    # of accents. On macOS, and on many network drives and memory cards, those are one file.
    near_namesakes: tuple[tuple[Path, Path], ...] = ()


def _identity(path: Path) -> object:
    """Return what is equal for two names of one file, through links and letter case."""
    try:
        status = path.stat()
    except OSError:
        status = None
    if status is None or not status.st_ino:  # some drives give every file the number 0
        return os.path.normcase(real_path(path))
    return status.st_dev, status.st_ino


class Protected:
    """The files that must not be written to."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self._paths = {_identity(path) for path in paths}
        self._above = {_identity(up) for up in {u for p in paths for u in real_path(p).parents}}

    def covers(self, path: Path) -> bool:
        """Tell whether `path` is an input, lies in one or holds one."""
        within = (_identity(place) in self._paths for place in (path, *real_path(path).parents))
        return any(within) or _identity(path) in self._above


def names_one_file(output: Path) -> bool:
    """Tell whether `output` is an image's own name, and not a folder for images."""
    return bool(format_of(output) if output.exists() else format_named(output))


def _folded(path: Path) -> str:
    return unicodedata.normalize("NFD", str(path)).casefold()


def _stem(path: Path) -> Path:
    return path.with_name(path.stem.removesuffix(".ome") or path.name)


@dataclass(frozen=True)
class Plan:
    """What a run is to do."""

    jobs: list[Job]
    protected: Protected
    others: set[Path]  # the files among the inputs that are no images
    output_among_inputs: bool
    unsearched: list[Path]  # the images in the output folder, if the search has met that

    @cached_property
    def has_work(self) -> bool:
        """Whether any job can be attempted."""
        return any(not job.problem for job in self.jobs)


def plan(
    inputs: Sequence[str], output: Path, steps: Sequence[str], also_read: Sequence[Path]
) -> Plan:
    """Return a job for each image; subfolders are mirrored, so that names cannot clash."""
    finder = Finder(output)
    expanded = [finder.expand(given) for given in inputs]
    empty = [given for given, (_, paths) in zip(inputs, expanded, strict=True) if not paths]
    sources = {path: root for root, paths in expanded for path in paths}
    forks = {path for path in sources if path.name.startswith("._") and len(sources) > 1}
    sources = {path: root for path, root in sources.items() if path not in forks}
    if not sources:
        others = ", ".join(f"{n:,} {kind}" for kind, n in count_by_kind([*finder.others]).items())
        raise InputError(
            f"There is no image in {', '.join(inputs)}{f' (only {others})' if others else ''}. "
            f"Give {format_names()} files, "
            "or folders that hold some."
        )
    folders = folder_names([*sources.values()])
    single = names_one_file(output)
    if (single and len(sources) > 1) or (not single and output.is_file()):
        raise InputError(f"{output} names a file, and the outputs need a folder. Give a folder.")
    protected = Protected([*(s for s in sources if format_of(s)), *also_read])
    taken, stems = set[str](), Counter(map(_stem, sources))
    by_folded: dict[str, Path] = {}
    jobs = [Job(given, Path(given), {}, "It holds no image. Check the name.") for given in empty]
    for source, root in sources.items():
        name, kind = folders[root] / source.relative_to(root), format_of(source)
        target = output if single else output / name
        shares_stem = stems[_stem(source)] > 1
        if kind and kind.saved_as and format_named(target) is kind:
            target = target.with_suffix(
                target.suffix + kind.saved_as if shares_stem else kind.saved_as
            )
        outputs = {step: output_name(target, step) for step in steps}
        if shares_stem and "changes" in outputs:
            outputs["changes"] = target.with_name(f"{source.name}_changes.csv")
        problem = ""
        if single and kind and (named := format_of(target)):
            suffix = kind.saved_as or source.suffix
            if named.document != output_format(kind).document:
                problem = f"Its output has another format. Give it a name ending in {suffix}."
        for path in outputs.values() if kind else ():
            if protected.covers(path):
                problem = (
                    f"Its output {path} would overwrite an input. Choose another output folder."
                )
            elif (folded := os.path.normcase(path)) in taken:
                problem = f"Another input has the same output, {path}. Rename one of the two."
            elif path.is_dir() and not (
                kind and kind.folder_marks and (folder_format(path) or not any(path.iterdir()))
            ):
                problem = f"Its output {path} already exists as a folder. Move that folder."
            else:
                taken.add(folded)
        pairs = [(path, by_folded.setdefault(_folded(path), path)) for path in outputs.values()]
        namesakes = tuple((path, first) for path, first in pairs if path != first)
        jobs.append(Job(name.as_posix(), source, outputs, problem, namesakes))
    near = any(real_path(root).is_relative_to(real_path(output)) for root in {*sources.values()})
    unsearched = finder.in_output() if finder.met_output and output.is_dir() else []
    return Plan(jobs, protected, finder.others | forks, finder.met_output or near, unsearched)
