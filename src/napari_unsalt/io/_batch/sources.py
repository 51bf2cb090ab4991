"""Finding the images among the user's inputs, and choosing their names in the output folder."""

import glob
import os
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from fnmatch import fnmatch
from functools import cache
from itertools import takewhile
from pathlib import Path, PurePath
from typing import NamedTuple

from .._formats import folder_format, format_named, format_of

# Indexes of a plate, which may also lie above the folders of its images: Harmony's, Columbus's and
# MetaXpress's.
_INDEXES = "index.xml", "index.*.xml", "imageindex.*.xml", "*.htd"
# Companions: files that say how the images beside them belong together, or were taken.
_FOLDER_COMPANIONS = (
    *("metadata.txt", "comments.txt", "display_and_comments.txt", "displaysettings.json"),
    *("display_settings.txt", "ndtiff.index", "experiment.xml", "*.companion.ome", "*.xdce"),
    *_INDEXES,
)
_COMPANION_SUFFIXES = (
    *(".nd", ".mdoc", ".tlt", ".rawtlt", ".xml"),
    *(".env", ".json", ".txt", ".yaml", ".hdr"),
)
_MAX_SHARED_DEPTH = 2  # levels below a common folder, within which inputs are one experiment


def real_path(path: Path) -> Path:
    """Resolve symbolic links, without failing on a loop."""
    return Path(os.path.realpath(path))


def _is_hidden(path: Path) -> bool:
    return path.name.startswith(".") or path.name == "__MACOSX"


class Finder:
    """Looks for images, and notes every other file that it meets."""

    def __init__(self, output: Path) -> None:
        self._output = real_path(output)
        self.others: set[Path] = set()
        self.met_output = False  # whether the output folder lies among the inputs

    def _is_new_folder(self, folder: Path, seen: set[Path]) -> bool:
        """Tell whether a subfolder is new: no link back to where we are, or have been."""
        target = real_path(folder)
        if target in seen or real_path(folder.parent).is_relative_to(target):
            return False
        seen.add(target)
        return True

    def _images_at(self, path: Path, seen: set[Path]) -> Iterator[Path]:
        if real_path(path) == self._output:
            self.met_output = True
        elif format_of(path):
            yield path
        elif not path.is_dir():
            self.others.add(path)
        elif self._is_new_folder(path, seen):
            yield from self._walk(path, seen)

    def _walk(self, folder: Path, seen: set[Path]) -> Iterator[Path]:
        try:
            with os.scandir(folder) as listing:
                entries = [
                    (e.is_symlink(), e.name, e.is_file(follow_symlinks=False)) for e in listing
                ]
        except OSError:
            yield folder  # to be named as a failure
            return
        holds_output = real_path(folder) == self._output.parent
        for _, name, is_file in sorted(entries):
            path = folder / name
            if _is_hidden(path):
                self.others.add(path)
            elif not is_file or holds_output:
                yield from self._images_at(path, seen)
            elif format_named(path):  # a watch comes here often, so the drive is not asked again
                yield path
            else:
                self.others.add(path)

    def _match(self, path: Path, parts: Sequence[str], seen: set[Path]) -> Iterator[Path]:
        """Follow a pattern, as `glob` does, but not round a loop of links."""
        if not parts:
            yield from self._images_at(path, set())
        if not parts or not path.is_dir() or folder_format(path):
            return
        if parts[0] == "**":
            yield from self._match(path, parts[1:], seen)
        for name in sorted(glob.glob(parts[0].replace("**", "*"), root_dir=path)):
            if real_path(child := path / name) == self._output:
                self.met_output = True
            elif parts[0] != "**":
                yield from self._match(child, parts[1:], seen)
            elif parts[1:] and child.is_dir() and self._is_new_folder(child, seen):
                yield from self._match(child, parts, seen)

    def in_output(self) -> list[Path]:
        """Return the images in the output folder, from there."""
        found = Finder(self._output / ".none")._walk(self._output, {self._output})
        return [path.relative_to(self._output) for path in found]

    def expand(self, given: str) -> tuple[Path, list[Path]]:
        """Return the folder that names are kept from, and the images that `given` stands for."""
        path = Path(os.path.abspath(os.path.expanduser(given)))
        if path.is_dir() and not folder_format(path):
            root, found = path, self._walk(path, {real_path(path)})
        elif path.exists() or not glob.has_magic(given):
            return path.parent, [path]
        else:
            root = next(p for p in path.parents if p.exists() or not glob.has_magic(str(p)))
            found = self._match(root, path.relative_to(root).parts, {real_path(root)})
        self.met_output |= real_path(root) == self._output
        return root, sorted({*found})


def folder_names(roots: Sequence[PurePath]) -> dict[PurePath, PurePath]:
    """Return the subfolder of the output that stands for each of the inputs' `roots`."""
    known = {*roots}
    tops = {root: next((up for up in root.parents[::-1] if up in known), root) for root in known}
    outer = {*tops.values()}
    parts = {top: (top.drive.strip("\\:").replace("\\", "-"), *top.parts[1:]) for top in outer}
    shared = len([*takewhile(lambda level: len({*level}) == 1, zip(*parts.values(), strict=False))])
    if len(outer) == 1 or (
        shared > 1 and all(len(p) <= shared + _MAX_SHARED_DEPTH for p in parts.values())
    ):
        names = {top: top_parts[shared:] for top, top_parts in parts.items()}
    else:  # as few last names as tell them apart
        depth = 1
        while len({top_parts[-depth:] for top_parts in parts.values()}) < len(outer):
            depth += 1
        names = {top: top_parts[-depth:] for top, top_parts in parts.items()}
    return {root: PurePath(*names[top], root.relative_to(top)) for root, top in tops.items()}


class _Listing(NamedTuple):
    """The files in one folder that may be companions."""

    shared: list[str]  # of all its images
    indexes: list[str]  # of the images in its subfolders too
    by_stem: dict[str, list[str]]


def _matching(names: Sequence[str], patterns: Sequence[str]) -> list[str]:
    return [name for name in names if any(fnmatch(name.lower(), p) for p in patterns)]


def _list(folder: Path) -> _Listing:
    try:
        with os.scandir(folder) as entries:
            names = [e.name for e in entries if e.name[0] != "." and os.path.isfile(e)]
    except PermissionError:  # the folder above an input need not be ours
        names = []
    by_stem: dict[str, list[str]] = {}
    for name in names:
        if name.lower().endswith(_COMPANION_SUFFIXES):
            by_stem.setdefault(Path(name).stem.removesuffix("_metadata"), []).append(name)
    return _Listing(_matching(names, _FOLDER_COMPANIONS), _matching(names, _INDEXES), by_stem)


class Companions:
    """Finds the files that travel with an image."""

    def __init__(self) -> None:
        self._list = cache(_list)

    def of(self, image: Path, levels: int) -> list[Path]:
        """Return their paths from the image's folder: for "run_w1_t3.tif", such as "run.nd".

        A plate's index is also looked for in that many `levels` of folders above.
        """
        beside, name = self._list(image.parent), image.name
        stems = [name, *(name[:k] for k, letter in enumerate(name) if letter in "._-")]
        namesakes = [found for stem in stems for found in beside.by_stem.get(stem, ())]
        indexes = [
            Path(*[".."] * level, index)
            for level, folder in enumerate(image.parents[1 : levels + 1], start=1)
            for index in self._list(folder).indexes
        ]
        return [*map(Path, beside.shared + namesakes), *indexes]

    @staticmethod
    def may_be(path: Path) -> bool:
        """Tell whether a file has the name of some image's companion."""
        is_named = path.name.lower().endswith(_COMPANION_SUFFIXES)
        return not _is_hidden(path) and (
            is_named or bool(_matching([path.name], _FOLDER_COMPANIONS))
        )

    def owners(self, companions: Iterable[Path], images: Iterable[Path]) -> list[Path]:
        """Return enough of the `images` for each of the `companions` to travel with one."""
        left, owners = set(map(os.fspath, companions)), []
        for image in images:
            if not left:
                break
            own = self.of(image, _MAX_SHARED_DEPTH)
            if found := left & {os.path.normpath(image.parent / path) for path in own}:
                left -= found
                owners.append(image)
        return owners


def count_by_kind(paths: Sequence[Path]) -> Counter[str]:
    """Count files by their suffix."""
    kinds = ("hidden" if _is_hidden(p) else p.suffix.lower() or "without a suffix" for p in paths)
    return Counter(kinds)
