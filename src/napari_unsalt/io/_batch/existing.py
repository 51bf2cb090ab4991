"""What to make of a file that already exists where an output belongs."""

import math
import os
from contextlib import suppress
from itertools import count
from pathlib import Path

import numpy as np

from ..._base.files import discard
from ...core._errors import InputError
from ...core._types import Array
from .._formats import open_document
from .._formats.limits import Limits
from . import identity
from .plan import Job
from .record import OutputEntry, Record, pixel_recipe


def _entry(record: Record, path: Path) -> OutputEntry | None:
    """Return the entry of an output that is as we wrote it."""
    now = identity.stamp(path)
    alike = [entry for entry in record.about(path) if entry.output.get("bytes") == now["bytes"]]
    if same := [m for m in alike if m.output.get("modified_ns") == now["modified_ns"]]:
        return same[0]
    checksum = alike and identity.crc32(path)  # it may have been copied
    return next((entry for entry in alike if entry.output.get("crc32") == checksum), None)


def _first_page(path: Path, limits: Limits) -> tuple[tuple[int, ...], Array] | None:
    with suppress(Exception):
        image = open_document(path, limits).images[0]
        return image.shape, image.load(tuple(slice(0, n) for n in image.unit))
    return None


def _is_cleaned_copy(source: Path, output: Path, limits: Limits) -> bool:
    """Tell whether an output that has no entry, as those of release 0.1, was made from `source`."""
    old, new = _first_page(source, limits), _first_page(output, limits)
    if not old or not new or old[0] != new[0]:
        return False
    before, after = (
        page[*map(slice, np.minimum(old[1].shape, new[1].shape))] for _, page in (old, new)
    )
    # The commonest value says nothing, and the extremes are what is repaired.
    informative = ~np.isin(before, [before.min(), np.median(before), before.max()]) & (
        before == before
    )
    return bool(np.mean((before == after)[informative if informative.any() else ...]) > 0.5)


def has_changed(path: Path, record: Record) -> bool:
    """Tell whether an output that is in the record is no longer as we wrote it."""
    return bool(record.about(path)) and path.exists() and _entry(record, path) is None


def is_readable(path: Path) -> bool:
    """Tell whether an output still opens. If so, any change to it may be the user's work."""
    if path.suffix == ".csv":
        with path.open("rb") as file:
            file.seek(max(path.stat().st_size - 1, 0))
            return file.read() == b"\n"
    return _first_page(path, Limits(math.inf, math.inf, masks=True)) is not None


def set_aside(path: Path) -> str:
    """Make room for a changed output to be made again, and return what to tell the user."""
    if not is_readable(path):
        discard(path)
        return f"{path.name} was damaged, and has been made again."
    names = (path.with_name(f"{path.name}.changed-{number}") for number in count(1))
    kept = path.rename(next(name for name in names if not os.path.lexists(name)))
    return (
        f"{path.name} had changed since it was written, and has been made again. The changed file "
        f"is kept as {kept.name}."
    )


def problems_with(job: Job, record: Record, limits: Limits) -> list[str]:
    """Return warnings about a job's existing output, and raise if that is not its own."""
    path, remedy = job.outputs["denoised"], "Use --overwrite to make it again."
    if not path.exists():
        raise InputError(f"Its output {path} already exists as a broken link. Remove it.")
    unchanged_entry = _entry(record, path)
    if not (recorded := unchanged_entry or next(iter(record.about(path)), None)):
        if _is_cleaned_copy(job.source, path, limits):
            return [f"Its output has no record, so its settings are unknown. {remedy}"]
        raise InputError(
            f"{path} exists, and was not made from it. Move that file, or choose another output."
        )
    has_same_path = recorded.input.get("path") == str(job.source)
    is_unchanged = has_same_path and identity.stamp(job.source).items() <= recorded.input.items()
    is_unchanged = is_unchanged or identity.sha256(job.source) == recorded.input.get("sha256")
    if not (has_same_path or is_unchanged):
        raise InputError(
            f"{path} exists, and was made from other data: {recorded.input.get('path')}. Choose "
            "another output, or use --overwrite to replace it."
        )
    problems = {
        "Its output has been changed since it was made.": unchanged_entry is None,
        "Its output was made from other data: the input has changed since.": not is_unchanged,
        "Its output was made with other settings, or another mask.": pixel_recipe(recorded.run)
        != record.recipe,
    }
    return [f"{text} {remedy}" for text, holds in problems.items() if holds]


def is_ours(path: Path, record: Record, is_reported: bool, job: Job, limits: Limits) -> bool:
    """Tell whether `path` can be replaced without losing anything but an output of Unsalt."""
    if not os.path.exists(path):
        return False
    if record.about(path):  # unless another image has replaced it
        return bool(_entry(record, path)) or not is_readable(path)
    return is_reported and _is_cleaned_copy(job.source, job.outputs["denoised"], limits)
