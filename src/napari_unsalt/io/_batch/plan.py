"""From the inputs that a user names to the files to read and to write."""

import os
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path, PurePath
from typing import NamedTuple

from ..._base.errors import InputError
from .._formats import (
    converted_suffix,
    folder_format,
    format_named,
    format_names,
    format_of,
    output_name,
)
from .sources import Finder, count_by_kind, folder_names, real_path

_NOT_CONVERTED = "It keeps its format: --convert is for ND2, LIF and MCD files."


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
    warnings: tuple[str, ...] = ()
    taught_by: int | None = None  # in a watch: from how many planes its camera has been learned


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
        folders = {real_path(p).parent if p.is_symlink() else p.parent for p in paths}
        above = {up for folder in map(real_path, folders) for up in (folder, *folder.parents)}
        self._above = set(map(_identity, above))

    def covers(self, path: Path) -> bool:
        """Tell whether `path` is an input, lies in one or holds one."""
        within = (_identity(place) in self._paths for place in (path, *real_path(path).parents))
        return any(within) or _identity(path) in self._above


def names_one_file(output: Path) -> bool:
    """Tell whether `output` is an image's own name, and not a folder for images."""
    return bool(format_of(output) if output.exists() else format_named(output))


def _folded(path: Path) -> str:
    return unicodedata.normalize("NFD", str(path)).casefold()


def _stem(path: Path) -> str:
    return os.path.normcase(os.path.splitext(path)[0]).removesuffix(".ome")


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

    @property
    def outputs(self) -> list[Path]:
        """All that the jobs would write."""
        return [path for job in self.jobs for path in job.outputs.values()]


class Found(NamedTuple):
    """What lies among the inputs at one moment."""

    sources: dict[Path, Path]  # each image, and the folder that its name is kept from
    roots: list[Path]  # that folder, for each input
    empty: list[str]  # the inputs that hold no image
    missing: list[Path]  # those that do not exist
    others: set[Path]  # the files that are no images
    met_output: bool  # whether the output folder lies among them


@dataclass(frozen=True)
class Inputs:
    """The files, folders and patterns that a user has named, and where their outputs go."""

    names: Sequence[str]
    output: Path
    steps: Sequence[str]
    also_read: Sequence[Path]  # such as a mask, which no output may replace either
    convert: bool = False  # whether the makers' formats become OME-TIFF

    def search(self) -> Found:
        """Look for the images."""
        finder = Finder(self.output)
        expanded = [finder.expand(given) for given in self.names]
        empty = [name for name, (_, paths) in zip(self.names, expanded, strict=True) if not paths]
        missing = [paths[0] for _, paths in expanded if paths and not os.path.lexists(paths[0])]
        sources = {path: root for root, paths in expanded for path in paths}
        forks = {path for path in sources if path.name.startswith("._") and len(sources) > 1}
        for path in forks:
            del sources[path]
        roots = [root for root, _ in expanded]
        return Found(sources, roots, empty, missing, finder.others | forks, finder.met_output)

    def plan_all(self) -> Plan:
        """Return a job for each image, and a failing one for each input that has none."""
        found = self.search()
        if not found.sources:
            others = ", ".join(
                f"{n:,} {kind}" for kind, n in count_by_kind([*found.others]).items()
            )
            raise InputError(
                f"There is no image in {', '.join(self.names)}"
                f"{f' (only {others})' if others else ''}. Give {format_names()} files, "
                "or folders that hold some."
            )
        plan = self.plan(found, [*found.sources], folder_names([*found.sources.values()]))
        jobs = [Job(n, Path(n), {}, "It holds no image. Check the name.") for n in found.empty]
        is_unsearched = found.met_output and self.output.is_dir()
        unsearched = Finder(self.output).in_output() if is_unsearched else []
        return replace(plan, jobs=jobs + plan.jobs, unsearched=unsearched)

    def plan(
        self, found: Found, chosen: Sequence[Path], folders: Mapping[PurePath, PurePath]
    ) -> Plan:
        """Return a job for each `chosen` image. `folders` is from `folder_names`."""
        output, single = self.output, names_one_file(self.output)
        if (single and len(found.sources) > 1) or (not single and output.is_file()):
            raise InputError(
                f"{output} names a file, and the outputs need a folder. Give a folder."
            )
        protected = Protected([*filter(format_of, found.sources), *self.also_read])
        taken, stems = set[str](), Counter(map(_stem, found.sources))
        by_folded: dict[str, Path] = {}
        jobs = []
        for source in chosen:
            name = folders[found.sources[source]] / source.relative_to(found.sources[source])
            target = output if single else output / name
            suffix = converted_suffix(source, self.convert)
            if suffix and format_named(target) is format_of(source):
                # Of namesakes in two formats, each keeps its own suffix.
                own = target.suffix if stems[_stem(source)] > 1 else ""
                target = target.with_suffix(own + suffix)
            outputs = self._outputs(source, target, shares_stem=stems[_stem(source)] > 1)
            problem = _problem(source, outputs, protected, taken)
            if single:
                problem = problem or _wrong_format(source, output, suffix)
            pairs = [(path, by_folded.setdefault(_folded(path), path)) for path in outputs.values()]
            namesakes = tuple((path, first) for path, first in pairs if path != first)
            warnings = (_NOT_CONVERTED,) if self.convert and not suffix else ()
            jobs.append(Job(name.as_posix(), source, outputs, problem, namesakes, warnings))
        roots = map(real_path, {*found.sources.values()})
        is_near = any(root.is_relative_to(real_path(output)) for root in roots)
        return Plan(jobs, protected, found.others, found.met_output or is_near, [])

    def _outputs(self, source: Path, target: Path, shares_stem: bool) -> dict[str, Path]:
        """Name the outputs by step."""
        outputs = {step: output_name(target, step) for step in self.steps}
        if shares_stem and "changes" in outputs:
            outputs["changes"] = target.with_name(f"{source.name}_changes.csv")
        return outputs


def _wrong_format(source: Path, output: Path, converted_to: str) -> str:
    """Say why a file cannot be written under the name that was given for it, if so."""
    kind, named = format_of(source), format_of(output)
    if kind is None or named is None:
        return ""
    suffixes = [converted_to] if converted_to else [source.suffix, kind.saved_as]
    allowed = [] if converted_to else [kind]
    allowed += filter(None, [format_named(Path(f"name{kind.saved_as}"))])
    if any(each.document == named.document for each in allowed):
        return ""
    endings = " or ".join(filter(None, suffixes))
    return f"Its output has another format. Give it a name ending in {endings}."


def _problem(source: Path, outputs: dict[str, Path], protected: Protected, taken: set[str]) -> str:
    """Say why a file's outputs cannot be written, if so. Those that can are added to `taken`."""
    if (kind := format_of(source)) is None:
        return ""
    problem = ""
    for path in outputs.values():
        if protected.covers(path):
            problem = f"Its output {path} would overwrite an input. Choose another output folder."
        elif (folded := os.path.normcase(path)) in taken:
            problem = f"Another input has the same output, {path}. Rename one of the two."
        elif path.is_dir() and not (
            kind.folder_marks and (folder_format(path) or not any(path.iterdir()))
        ):
            problem = f"Its output {path} already exists as a folder. Move that folder."
        else:
            taken.add(folded)
    return problem
