"""Putting a reviewer's decisions into the outputs of a file, and into the record."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._base import files
from ..._base.findings import KIND_NAMES, Findings, Kind
from ..._base.layout import Index, Layout
from ..._base.settings import Settings
from ..._model.split import texture
from ..._run.cartoon import cartoon_in_memory
from ...core._errors import InputError
from ...core._types import Array, Mask
from .._formats import format_of, open_document, output_format
from .._formats.image import Image, Write
from .._formats.limits import Limits
from . import existing, identity, readback
from .change_list import axis_names
from .options import Options
from .overview import Overview
from .page import write_page
from .record import OutputEntry, Record
from .report import REPORT_NAME, Report, recounted, rows_in_record
from .run_log import RunLog

_NO_LIMITS = Limits(math.inf, math.inf, masks=True)  # the run has passed these files already
_HEADER_FIELDS = "format", "version", "run", "time", "entry", "software"


class Edit(NamedTuple):
    """A decision on one pixel."""

    image: int
    place: Index  # on every axis of that image
    value: Any  # its new value, or None to restore it
    kind: int  # what the run took it for


class _Change(NamedTuple):
    """An edit that has made a difference."""

    edit: Edit
    raw: Any
    light_added: float


def options_of(run: Mapping[str, Any]) -> Options:
    """Return the settings and the axes of a run's entry, without its masks and its camera."""
    settings = dict(run.get("settings", {}))
    names = "channel_axis", "frame_axis", "link_channels", "axes", "each_file_alone"
    arguments = {name: settings.pop(name) for name in names if name in settings}
    for name in ("origin", "binning"):
        settings.pop(name, None)
    return Options(Settings.of(**settings), limits=_NO_LIMITS, **arguments)


def raw_path(recorded: OutputEntry, folder: Path) -> Path:
    """Return the input of an output in `folder`, if that is still as it was cleaned."""
    raw = recorded.input
    for path in (Path(raw["path"]), folder / raw.get("from_output", raw["path"])):
        if not path.exists():
            continue
        if identity.stamp(path).items() <= raw.items() or identity.sha256(path) == raw["sha256"]:
            return path
    raise InputError(
        f"Its input {raw['path']} has been moved or changed since it was cleaned. Put it "
        "back, or clean it again."
    )


def _frames(image: Image, outer: int, shape: tuple[int, ...]) -> Iterator[Array]:
    """Read an image frame by frame, as if it had a `shape` with other axes of length one."""
    area = math.prod(shape[outer:])
    count = next(k for k in range(len(image.shape) + 1) if math.prod(image.shape[k:]) <= area)
    for index in np.ndindex(image.shape[:count]):
        region = *(slice(k, k + 1) for k in index), *(slice(0, n) for n in image.shape[count:])
        yield np.array(image.read(region)).reshape(shape[outer:])


def _rewrite_image(
    number: int,
    images: Mapping[str, Image],
    writers: Mapping[str, Write],
    edits: Sequence[Edit],
    options: Options,
    poll: Callable[[], object],
) -> tuple[list[int], list[_Change]]:
    """Copy the outputs of an image with the edits; return the checksums of its frames too."""
    raw, layout = images["raw"], options.layout(images["raw"])
    outer = min(layout.plane_axes[0], len(raw.shape) - raw.page_ndim)
    rows, cols = (axis - outer for axis in layout.plane_axes)
    in_frame = Layout(raw.shape[outer:], (rows, cols))
    by_frame, sums, changes = defaultdict[Index, list[Edit]](list), [], []
    for edit in edits:
        by_frame[edit.place[:outer]].append(edit)
    readers = {step: _frames(image, outer, raw.shape) for step, image in images.items()}
    for index in np.ndindex(raw.shape[:outer]):
        poll()
        before, after = next(readers["raw"]), next(readers["denoised"])
        mask: Mask = readback.bits(before) != readback.bits(after)
        if "mask" in readers:  # which also has the repairs that came to the old value
            mask |= next(readers["mask"]) != 0
        for edit in by_frame.get(index, ()):
            at, old = edit.place[outer:], after[edit.place[outer:]]
            after[at] = before[at] if edit.value is None else edit.value
            if mask[at] != (edit.value is not None):
                changes.append(_Change(edit, before[at], float(after[at]) - float(old)))
            mask[at] = edit.value is not None
        pages = {"denoised": after, "mask": mask * np.uint8(255)}
        if writers.keys() & {"cartoon", "texture"}:
            pages["cartoon"] = cartoon_in_memory(options.settings, in_frame, after, mask)
            pages["texture"] = texture(after, pages["cartoon"])
        for step, write in writers.items():
            write(number, index, pages[step], mask)
        sums.append(readback.checksum(after))
    return sums, changes


def _rewrite_list(path: Path, draft: Path, changes: Sequence[_Change], axes: Sequence[str]) -> None:
    """Copy a list of changes without the rejected pixels, and with the accepted ones."""
    table = pd.read_csv(path, dtype=str, keep_default_na=False)
    edited = []
    for edit, raw, _ in changes:
        row: dict[str, Any] = {
            "image": edit.image,
            **dict(zip(axis_names(axes[edit.image]), edit.place, strict=True)),
        }
        row |= {"old": raw, "new": edit.value, "kind": KIND_NAMES[Kind.GIVEN], "confidence": 1.0}
        edited.append({name: str(value) for name, value in row.items()})
    both = pd.concat([table, pd.DataFrame(edited, columns=table.columns).fillna("")])
    both = both.drop_duplicates(list(table.columns[:-4]), keep="last")
    both[both["new"] != "None"].to_csv(draft, index=False, lineterminator="\n")


def _channel_number(image: Image, axes: str, place: Index) -> int:
    at, sizes = dict(zip(axes, place, strict=True)), dict(zip(axes, image.shape, strict=True))
    return at.get("C", 0) * (sizes.get("S", 1) - image.alpha) + at.get("S", 0)


def _reviewed_entry(
    recorded: OutputEntry, changes: Sequence[_Change], images: Sequence[Image], axes: Sequence[str]
) -> dict[str, Any]:
    """Return a file's entry with the decisions listed, and its counts brought up to date."""
    entry = {name: value for name, value in recorded.entry.items() if name not in _HEADER_FIELDS}
    findings, more = Findings(**entry["findings"]), defaultdict[tuple[str, str], int](int)
    review = {name: [*entry.get("review", {}).get(name, ())] for name in ("rejected", "accepted")}
    for edit, _, _ in changes:
        is_accepted, pixel = edit.value is not None, [edit.image, *edit.place]
        findings = findings.after_review(edit.kind, is_accepted)
        channel = _channel_number(images[edit.image], axes[edit.image], edit.place)
        for key in ((str(edit.image), str(channel)), ("", "")):  # the latter is a row of totals
            more[key] += 1 if is_accepted else -1
        review["accepted" if is_accepted else "rejected"].append(pixel)
    rows = [
        recounted(row, more[row.get("image", ""), row.get("channel", "")])
        for row in rows_in_record(recorded.entry)
    ]
    if "light" in entry:
        added = np.nansum([change.light_added for change in changes])
        entry["light"] = [entry["light"][0] + added, entry["light"][1] - added]
    restored = {
        tuple(edit.place[axes[edit.image].index(axis)] for axis in "YX")
        for edit, _, _ in changes
        if edit.value is None
    }
    entry["examples"] = {
        ranking: [each for each in listed if (each["y"], each["x"]) not in restored]
        for ranking, listed in entry.get("examples", {}).items()
    }
    return entry | {"findings": asdict(findings), "rows": rows, "review": review}


def _outputs_of(record: Record, name: str) -> dict[str, Path]:
    """Return the outputs of a file that exist, if none has been changed since we wrote it."""
    folder, outputs = record.path.parent, {}
    for step, output in record.outputs_with(name).items():
        if (path := folder / output).exists():
            if existing.has_changed(path, record):
                raise InputError(
                    f"{path} has been changed since it was written, and that would be lost. Move "
                    "it, and clean the file again."
                )
            outputs[step] = path
    return outputs


def write_back(folder: Path, name: str, edits: Sequence[Edit], poll: Callable[[], object]) -> int:
    """Apply `edits` to the cleaned image `name` and its other outputs; return how many took effect.

    Each output is written anew from the input, and checked, before it replaces the old one.
    """
    record = Record(folder, {})
    recorded = record.cleaned_images()[name]
    run = {key: value for key, value in recorded.run.items() if key not in _HEADER_FIELDS}
    record.set_run(run)
    options, source = options_of(run), raw_path(recorded, folder)
    outputs, kind = _outputs_of(record, name), format_of(source)
    drafts = {step: files.draft_for(path) for step, path in outputs.items()}
    raw = open_document(source, _NO_LIMITS)
    read = {"raw": raw, "denoised": open_document(outputs["denoised"], _NO_LIMITS)}
    if "mask" in outputs and not raw.images[0].alpha:  # a PNG's mask lacks its alpha
        read["mask"] = open_document(outputs["mask"], _NO_LIMITS)
    axes, changes, sums = [options.letters(image) for image in raw.images], [], []
    try:
        with ExitStack() as stack:
            pictures = {step: path for step, path in drafts.items() if step != "changes"}
            writers = {s: stack.enter_context(raw.writer(path, s)) for s, path in pictures.items()}
            for number in range(len(raw.images)):
                images = {step: document.images[number] for step, document in read.items()}
                image_edits = [edit for edit in edits if edit.image == number]
                checksums, changed = _rewrite_image(
                    number, images, writers, image_edits, options, poll
                )
                sums.append(checksums)
                changes += changed
        if not changes:
            return 0
        copy = open_document(drafts["denoised"], _NO_LIMITS, kind and output_format(kind), source)
        for written, image, checksums in zip(copy.images, raw.images, sums, strict=True):
            readback.check_written(written, image, checksums, poll)
        if "changes" in drafts:
            _rewrite_list(outputs["changes"], drafts["changes"], changes, axes)
        _publish(
            record, _reviewed_entry(recorded, changes, raw.images, axes), outputs, drafts, poll
        )
    finally:
        for draft in drafts.values():
            files.discard(draft)
    return len(changes)


def _publish(
    record: Record,
    entry: dict[str, Any],
    outputs: Mapping[str, Path],
    drafts: Mapping[str, Path],
    poll: Callable[[], object],
) -> None:
    folder, report_name = record.path.parent, record.run.get("report", REPORT_NAME)
    log = RunLog(record, Report(folder / report_name, folder) if report_name else None, poll)
    entry["outputs"] = {
        step: {"name": record.name_of(outputs[step]), "crc32": identity.crc32(draft)}
        | identity.stamp(draft)
        for step, draft in drafts.items()
    }
    with log.lock_record():
        record.add("file", entry)
        log.add_to_report(entry["rows"])
        for step, draft in drafts.items():
            files.publish(draft, outputs[step], overwrite=True)
    log.close(None)
    write_page(Overview.of(record))
