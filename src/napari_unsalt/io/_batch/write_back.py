"""Putting a reviewer's decisions into the outputs of a file, and into the record."""

import logging
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import asdict
from pathlib import Path

import numpy as np

from ..._base.errors import InputError
from ..._base.findings import Findings
from ..._base.layout import Index
from .._formats.image import Image
from .existing import Condition, inspect
from .outcome import explain
from .output_folder import OutputFolder, Snapshot
from .publish import Drafts, remove_stale_drafts
from .record import Record
from .report import Report, recounted
from .rewrite import Change, rewrite
from .rewrite import Edit as Edit
from .stored import StoredFile, raw_path
from .upgrade import Entry


def _channel_number(image: Image, axes: str, place: Index) -> int:
    at, sizes = dict(zip(axes, place, strict=True)), dict(zip(axes, image.shape, strict=True))
    return at.get("C", 0) * (sizes.get("S", 1) - image.alpha) + at.get("S", 0)


def _decisions(entry: Entry, changes: Sequence[Change]) -> dict[str, list[list[int]]]:
    """Return the pixels that have been rejected and accepted. The last decision on each counts."""
    earlier = entry.get("review", {}).items()
    verdicts = {tuple(pixel): verdict for verdict, pixels in earlier for pixel in pixels}
    for edit, _ in changes:
        pixel = edit.image, *map(int, edit.place)
        verdicts[pixel] = "rejected" if edit.value is None else "accepted"
    return {
        wanted: [list(pixel) for pixel, verdict in sorted(verdicts.items()) if verdict == wanted]
        for wanted in ("rejected", "accepted")
    }


def _after_review(entry: Entry, changes: Sequence[Change], stored: StoredFile) -> Entry:
    """Return a file's entry with the decisions listed, and its counts brought up to date."""
    findings, more, restored = Findings(**entry["findings"]), Counter[tuple[str, str]](), set()
    for edit, _ in changes:
        image, is_accepted = stored.raw.images[edit.image], edit.value is not None
        axes = stored.options.letters(image)
        findings = findings.after_review(edit.kind, is_accepted)
        channel = _channel_number(image, axes, edit.place)
        for key in ((str(edit.image), str(channel)), ("", "")):  # the latter is a row of totals
            more[key] += 1 if is_accepted else -1
        if not is_accepted:
            restored.add(tuple(edit.place[axes.index(axis)] for axis in "YX"))
    rows = [
        recounted(row, more[row.get("image", ""), row.get("channel", "")]) for row in entry["rows"]
    ]
    updated = {"findings": asdict(findings), "rows": rows, "review": _decisions(entry, changes)}
    if "light" in entry:
        added = np.nansum([change.light_added for change in changes])
        updated["light"] = [entry["light"][0] + added, entry["light"][1] - added]
    updated["examples"] = {
        ranking: [each for each in listed if (each["y"], each["x"]) not in restored]
        for ranking, listed in entry.get("examples", {}).items()
    }
    return entry | updated


def write_back(folder: Path, name: str, edits: Sequence[Edit], poll: Callable[[], object]) -> int:
    """Apply `edits` to the cleaned image `name` and its other outputs; return how many took effect.

    All the outputs and the record change, or none. Edits that are there already do nothing.
    """
    record, image = Record(folder), folder / name
    report = record.cleaned_images()[name].run.get("report")
    output = OutputFolder(record, Report(folder / report, folder) if report else None, poll)

    def work(before: Snapshot) -> int:
        outputs = {"denoised": image} | record.outputs_of(image)
        found = {step: inspect(record, path, image) for step, path in outputs.items()}
        for step, (condition, _) in found.items():
            is_lost = step == "denoised" and condition is not Condition.INTACT
            if is_lost or condition.may_hold_edits:
                raise InputError(
                    f"{outputs[step]} has been changed since it was written, and that would be "
                    "lost. Move it, and clean the file again."
                )
        recorded = found["denoised"].recorded
        assert recorded is not None
        stored = StoredFile(record, recorded, raw_path(recorded, folder))
        remove_stale_drafts(image.parent)
        with Drafts(outputs) as drafts:
            changes, pixels = rewrite(stored, drafts, edits, poll)
            if changes:
                entry = _after_review(record.whole_entry(recorded), changes, stored)
                output.publish(before, drafts, entry | pixels | {"outputs": {}})
        return len(changes)

    try:
        return output.update({"denoised": image}, work)
    except OSError as error:
        raise InputError(f"Nothing was written back. {explain(error)}") from error
    finally:
        for failure in output.close(with_page=True):
            logging.getLogger("napari_unsalt").warning("Unsalt: %s", failure)
