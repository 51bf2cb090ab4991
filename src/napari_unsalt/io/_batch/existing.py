"""What to do about the files that already exist where a job's outputs belong."""

import math
import os
from contextlib import suppress
from dataclasses import dataclass, field
from enum import Enum, auto
from pathlib import Path
from typing import NamedTuple

from ..._base.errors import InputError
from . import identity
from .plan import Job
from .readback import is_divided_alike, is_readable
from .record import OutputEntry, Record, pixel_recipe

_AGAIN = "Use --overwrite to make it again."


class Condition(Enum):
    """How a file compares with what the record says of it."""

    MISSING = auto()
    INTACT = auto()  # it is exactly as some run wrote it
    DAMAGED = auto()  # it is cut short, or cannot be read to its end
    ALTERED = auto()  # it differs and can be read, though its time says that nobody has saved it
    EDITED = auto()  # it differs and can be read
    UNRECORDED = auto()

    @property
    def may_hold_edits(self) -> bool:
        """Whether replacing such a file might lose someone's work."""
        return self in (Condition.ALTERED, Condition.EDITED)


class Found(NamedTuple):
    """The condition of an output, and its entry: the one that it matches, or else the latest."""

    condition: Condition
    recorded: OutputEntry | None = None


def inspect(record: Record, path: Path, image: Path) -> Found:
    """Read a cleaned `image` or another of its outputs, and compare that with the record."""
    if not os.path.lexists(path):
        return Found(Condition.MISSING)
    if not path.exists():
        raise InputError(f"Its output {path} already exists as a broken link. Remove it.")
    name = record.name_of(image)
    history = [each for each in record.about(path) if each.entry["image"] == name]
    if not history:
        return Found(Condition.UNRECORDED)
    outputs = [each.output for each in history]
    if (match := identity.matching(path, outputs)) is not None:
        return Found(Condition.INTACT, history[outputs.index(match)])
    if identity.lacks_only_its_end(path, outputs[0]) or not is_readable(path):
        return Found(Condition.DAMAGED, history[0])
    written, modified = outputs[0].get("modified_ns", 0), identity.stamp(path)["modified_ns"]
    # A folder's time is that of its newest file, which may be among those that it has lost.
    is_untouched = modified <= written if path.is_dir() else modified == written
    return Found(Condition.ALTERED if is_untouched else Condition.EDITED, history[0])


@dataclass
class Task:
    """What a job has to write."""

    outputs: dict[str, Path] = field(default_factory=dict)  # by step
    image: OutputEntry | None = None  # the cleaned image, if that stays as it is
    keep: list[str] = field(default_factory=list)  # steps whose old file is kept beside the new
    unrecorded: list[str] = field(default_factory=list)  # steps whose file must not change
    warnings: list[str] = field(default_factory=list)


def task_for(job: Job, record: Record, overwrite: bool, is_among_inputs: bool) -> Task:
    """Decide which outputs to write, and raise if that would lose anything.

    If the image is made again, so are its earlier mask and the like, asked for or not.
    """
    image, task = job.outputs["denoised"], Task()
    paths = job.outputs | {
        s: p for s, p in record.outputs_of(image).items() if s not in job.outputs
    }
    may_replace = job.outputs.keys() if overwrite and not is_among_inputs else ()
    found = {step: Found(Condition.MISSING) for step in may_replace}
    found["denoised"] = found.get("denoised") or inspect(record, image, image)
    if found["denoised"].recorded and not overwrite:
        if reason := _reason_to_remake(job, record, found["denoised"]):
            task.warnings.append(reason)
        else:
            task.image = found["denoised"].recorded
            paths = {step: path for step, path in job.outputs.items() if step != "denoised"}
    for step, path in paths.items():
        condition, recorded = found.get(step) or inspect(record, path, image)
        if condition is Condition.INTACT and recorded and _describes(recorded, task.image):
            continue
        task.outputs[step] = path
        if condition is Condition.UNRECORDED:
            task.unrecorded.append(step)
        elif condition.may_hold_edits and is_among_inputs:
            raise not_ours(path)
        elif condition.may_hold_edits:
            task.keep.append(step)
        elif condition is Condition.DAMAGED and step != "denoised":
            task.warnings.append(f"{path.name} was damaged, and has been made again.")
    return task


def _describes(extra: OutputEntry, image: OutputEntry | None) -> bool:
    """Tell whether an extra output is one that goes with a cleaned image."""
    with_image = image.entry["outputs"].get(extra.step, {}) if image else {}
    return bool(with_image.get("crc32") == extra.output["crc32"])


def _reason_to_remake(job: Job, record: Record, found: Found) -> str:
    """Say why a recorded image must be made again; nothing if it is right as it is."""
    path, (condition, recorded) = job.outputs["denoised"], found
    assert recorded is not None
    has_same_input = identity.is_same_input(job.source, recorded.input)
    if not has_same_input and not _is_one_of(job.source, recorded.input_paths(record.folder)):
        raise InputError(
            f"{path} exists, and was made from other data: {recorded.input.get('path')}. Choose "
            "another output, or use --overwrite to replace it."
        )
    if condition is Condition.EDITED:
        raise InputError(f"Its output has been changed since it was made, and is left. {_AGAIN}")
    if condition is Condition.INTACT and has_same_input and is_divided_alike(job.source, path):
        if pixel_recipe(recorded.run) != record.recipe:
            raise InputError(
                f"Its output was made with other settings, or another mask or camera. {_AGAIN}"
            )
        was_early = recorded.entry.get("taught_by", math.inf) < (job.taught_by or 0)
        if was_early and "review" not in recorded.entry:
            return "It has been cleaned again, now that more files have shown its camera."
        return ""
    reason = "Its output was damaged" if has_same_input else "It has changed since it was cleaned"
    if condition is Condition.INTACT and has_same_input:
        reason = "Its output from an earlier release did not hold all its images as they are"
    if "review" in recorded.entry:
        raise InputError(f"{reason}, but a new one would lack the decisions of a review. {_AGAIN}")
    return f"{reason}, and has been {'made' if has_same_input else 'cleaned'} again."


def _is_one_of(path: Path, others: list[Path]) -> bool:
    with suppress(OSError):
        return any(other.exists() and path.samefile(other) for other in others)
    return False


def not_ours(path: Path) -> InputError:
    """Return the error for a file in the way that may be anyone's."""
    return InputError(
        f"{path} exists, and is not an unchanged output: it may be raw data. Move that file, or "
        "choose an output folder apart from the inputs."
    )


def check_unrecorded(path: Path, draft: dict[str, object], is_among_inputs: bool) -> None:
    """Raise unless a file that has no entry equals the `draft` that is about to replace it."""
    if identity.matching(path, [draft]):
        return
    if is_among_inputs:
        raise not_ours(path)
    raise InputError(
        f"{path} exists, has no record, and is not what these settings give. Move that file, or "
        "use --overwrite to replace it."
    )
