"""From the inputs that a user names to the files to read and to write."""

import glob
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path

from ...core._errors import InputError
from .._formats import folder_format, format_named, format_names, format_of, output_name


@dataclass(frozen=True)
class Job:
    """One input and its outputs."""

    name: str  # the input, as it is shown to the user
    source: Path
    outputs: dict[str, Path]  # by step
    problem: str = ""  # why it cannot be done


def _is_stray(path: Path) -> bool:
    return path.name.startswith(".") or path.name == "__MACOSX"


def _walk(folder: Path, output: Path, seen: set[Path]) -> Iterator[Path]:
    seen.add(folder.resolve())
    try:
        paths = sorted(folder.iterdir())
    except OSError:
        yield folder  # to be named as a failure
        return
    for path in paths:
        if _is_stray(path) or path.resolve() == output:
            continue
        if format_of(path):
            yield path
        elif path.is_dir() and path.resolve() not in seen:
            yield from _walk(path, output, seen)


def _expand(given: str, output: Path) -> tuple[Path, list[Path]]:
    """Return the folder that names are kept from, and the images that `given` stands for."""
    path = Path(os.path.abspath(os.path.expanduser(given)))
    if path.is_dir() and not folder_format(path):
        return path, list(_walk(path, output, set()))
    if path.exists() or not glob.has_magic(given):
        return path.parent, [path]
    fixed = takewhile(lambda p: p.exists() or not glob.has_magic(p.name), path.parents[::-1])
    root, found = list(fixed)[-1], []
    for name in sorted(glob.glob(str(path.relative_to(root)), root_dir=root, recursive=True)):
        match = root / name
        earlier = output != root.resolve() and output in (match.resolve(), *match.resolve().parents)
        if earlier or any(map(folder_format, match.parents)):
            continue
        if format_of(match):
            found.append(match)
        elif match.is_dir():
            found += _walk(match, output, set())
    return root, found


def _identity(path: Path) -> object:
    """Return what is equal for two names of one file, through links and letter case."""
    try:
        status = path.stat()
    except OSError:
        return path.resolve()
    return status.st_dev, status.st_ino


class Protected:
    """The files that must not be written to."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self._own = {_identity(path) for path in paths}
        self._above = {_identity(up) for up in {u for p in paths for u in p.resolve().parents}}

    def covers(self, path: Path) -> bool:
        """Tell whether `path` is an input, lies in one or holds one."""
        within = (_identity(place) in self._own for place in (path, *path.resolve().parents))
        return any(within) or _identity(path) in self._above


def names_one_file(output: Path) -> bool:
    """Tell whether `output` is an image's own name, and not a folder for images."""
    return bool(format_of(output) if output.exists() else format_named(output))


def plan(
    inputs: Sequence[str], output: Path, steps: Sequence[str], also_read: Sequence[Path]
) -> tuple[list[Job], Protected]:
    """Return a job for each image; subfolders are mirrored, so that names cannot clash."""
    expanded = [_expand(given, output.resolve()) for given in inputs]
    empty = [given for given, (_, paths) in zip(inputs, expanded, strict=True) if not paths]
    sources = list(dict.fromkeys(path for _, paths in expanded for path in paths))
    sources = [s for s in sources if not s.name.startswith("._") or len(sources) == 1]
    if not sources:
        raise InputError(
            f"There is no image in {', '.join(inputs)}. Give {format_names()} files, "
            "or folders that hold some."
        )
    root = Path(os.path.commonpath([root for root, paths in expanded if paths]))
    single = names_one_file(output)
    if (single and len(sources) > 1) or (not single and output.is_file()):
        raise InputError(f"{output} names a file, and the outputs need a folder. Give a folder.")
    protected = Protected([*(s for s in sources if format_of(s)), *also_read])
    taken: set[str] = set()
    jobs = [Job(given, Path(given), {}, "It holds no image. Check the name.") for given in empty]
    for source in sources:
        name, kind = source.relative_to(root), format_of(source)
        target = output if single else output / name
        if kind and kind.saved_as and format_named(target) is kind:
            suffix = kind.saved_as.suffixes[0]
            twin = not single and source.with_suffix(suffix) in sources
            target = target.with_suffix(target.suffix * twin + suffix)
        outputs = {step: output_name(target, step) for step in steps}
        problem = ""
        if single and kind and format_of(target) not in (None, kind.saved_as or kind):
            problem = (
                f"The output keeps the input's format. Give it a name ending in {source.suffix}."
            )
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
                problem = f"A folder stands where its output {path} belongs. Move that folder."
            else:
                taken.add(folded)
        jobs.append(Job(name.as_posix(), source, outputs, problem))
    return jobs, protected
