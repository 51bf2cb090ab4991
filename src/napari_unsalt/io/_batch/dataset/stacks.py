"""A file or a folder of frames, as the few stacks in which a user would want to look at it."""

import math
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...._base.errors import InputError
from ...._base.types import Array
from ...._base.words import counted
from ..._formats import format_names, format_of, open_document
from ..._formats.image import Image, Region
from ..._formats.limits import Limits
from ..record import NAME as RECORD_NAME
from ..sources import Finder
from .series import numbered_runs

POSITION = "P"  # the letter of an axis whose images are separate fields, not frames
Letters = Callable[[Image], str]
_MAX_CHANNEL_RUNS = 12  # up to this many runs of numbered files are channels; more are fields
_ANY_SIZE = Limits(gigabytes=math.inf)  # as nothing is read until it is shown


@dataclass(frozen=True)
class Stack:
    """One image, or several similar ones along a new first axis."""

    name: str
    image: Image
    members: tuple[tuple[Path, int], ...]  # the file of each, and its number in that
    dataset: tuple[Path, ...]  # all the files that the command would take for what was opened

    @property
    def is_joined(self) -> bool:
        """Whether its first axis runs over the `members`."""
        return len(self.members) > 1

    @property
    def are_files(self) -> bool:
        """Whether each member is a file of its own."""
        return self.is_joined and self.members[0][0] != self.members[1][0]


@dataclass(frozen=True)
class _Joined:
    images: Sequence[Image]

    def __call__(self, region: Region) -> Array:
        return np.stack([image.read(region[1:]) for image in self.images[region[0]]])


def _joined(images: Sequence[Image], letter: str) -> Image:
    first = images[0]
    if len(images) == 1:
        return first
    return replace(
        first,
        shape=(len(images), *first.shape),
        unit=(1, *first.unit),
        axes=letter + first.axes.replace(letter, "Q"),
        load=_Joined(images),
        calibration=replace(first.calibration, origin={}),
        no_data=None,
        make_storable=None,
    )


def _grouping_key(image: Image) -> object:
    steps = [(axis, f"{size:.4g}", unit) for axis, (size, unit) in image.calibration.steps.items()]
    return image.shape, image.dtype.name, image.axes, *(step for step in steps if step[0] != "T")


def stem_of(path: Path) -> str:
    """Return a file's name without its suffix, which may be a double one."""
    return path.stem.removesuffix(".ome")


def _stacks_of_file(path: Path, letters: Letters | None) -> tuple[list[Stack], list[str]]:
    document = open_document(path, _ANY_SIZE)
    if letters is not None:
        document.images = [replace(image, axes=letters(image)) for image in document.images]
    alike: dict[object, list[int]] = {}
    for number, image in enumerate(document.images):
        own_gaps = None if image.no_data is None else number
        alike.setdefault((_grouping_key(image), image.channel_names, own_gaps), []).append(number)
    stacks = []
    for numbers in alike.values():
        image = _joined([document.images[number] for number in numbers], POSITION)
        name = stem_of(path)
        if len(alike) > 1:
            name += f" {image.calibration.name or numbers[0]}"
        stacks.append(Stack(name, image, tuple((path, number) for number in numbers), (path,)))
    return stacks, document.warnings


def _natural_sort_key(path: Path) -> list[object]:
    pieces = re.split(r"(\d+)", path.name)
    return [int(piece) if k % 2 else piece for k, piece in enumerate(pieces)]


def _inputs_in(folder: Path) -> list[Path]:
    """Return the images that the command finds in a folder, without any outputs of its own."""
    paths = Finder(Path(os.devnull)).expand(os.fspath(folder))[1]
    subfolders = {up for path in paths for up in path.parents if folder in up.parents}
    outputs = {subfolder for subfolder in subfolders if (subfolder / RECORD_NAME).exists()}
    return [path for path in paths if outputs.isdisjoint(path.parents)]


def _stacks_of_folder(folder: Path) -> tuple[list[Stack], list[str]]:
    paths = _inputs_in(folder)
    shown = [path for path in paths if path.parent == folder]
    images, warnings = dict[Path, Image](), []
    if hidden := len(paths) - len(shown):
        warnings.append(f"Subfolders are not shown. Open them to see {counted(hidden, 'image')}.")
    for path in sorted(shown, key=_natural_sort_key):
        try:
            images[path], *others = open_document(path, _ANY_SIZE).images
        except (ValueError, OSError) as error:
            warnings.append(f"{path.name} is left out. {error}")
        else:
            if others:
                warnings.append(f"Only the first image of {path.name} is shown. Open it by itself.")
    if not images:
        remedy = (
            "Open one of its subfolders" if hidden else f"Give a folder of {format_names()} files"
        )
        raise InputError(f"It holds no image that opens. {remedy}.")
    alike: dict[object, list[Path]] = {}
    for path, image in images.items():
        alike.setdefault(_grouping_key(image), []).append(path)
    groups = []
    for members in alike.values():
        runs = numbered_runs(members)
        are_channels = len(runs) <= _MAX_CHANNEL_RUNS and sum(map(len, runs)) == len(members)
        groups += runs if are_channels else [members]
    stacks = []
    for group in groups:
        first = images[group[0]]
        has_frames = any(a in "TZQ" and n > 1 for a, n in zip(first.axes, first.shape, strict=True))
        image = _joined([images[path] for path in group], POSITION if has_frames else "T")
        name = folder.name if len(groups) == 1 else stem_of(group[0])
        stacks.append(Stack(name, image, tuple((path, 0) for path in group), tuple(paths)))
    return stacks, warnings


def open_stacks(path: Path, letters: Letters | None = None) -> tuple[list[Stack], list[str]]:
    """Read the headers of a file, or of those in a folder; return any warnings too.

    The alike series of a file become one stack. So do the files of a folder whose names differ in
    one number. `letters` may name the axes of a file's images anew.
    """
    try:
        if path.is_dir() and not format_of(path):
            return _stacks_of_folder(Path(os.path.abspath(path)))
        return _stacks_of_file(path, letters)
    except InputError as error:
        raise InputError(f"Cannot open {path}. {error}") from error
