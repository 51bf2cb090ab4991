"""What became of each file of an output folder, over all its runs, with the unusual ones first."""

from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..._base.findings import Findings
from ..._base.words import percent
from ..._core.statistics import MAD_TO_SIGMA
from .record import OutputEntry, Record
from .sightings import Sightings

_MIN_FILES = 5  # for one of them to stand out
_OUTLIER_RATIO = 3  # by which a file's share of repairs must differ from the median
_OUTLIER_SIGMAS = 4  # the same, in robust standard deviations
_PSEUDOCOUNT = 5  # added to each count, since a few repairs more or less mean nothing
# Files that were not searched come first, then those with a rare warning, then the outliers.
_UNSEARCHED_URGENCY, _WARNING_URGENCY = 200, 100


@dataclass(frozen=True)
class FileSummary:
    """One input."""

    name: str
    recorded: OutputEntry | None = None  # its entry in the record; None if it has no output
    findings: Findings = field(default_factory=Findings)
    warnings: tuple[str, ...] = ()
    unusual: str = ""  # why it needs a look, if it does
    urgency: float = 0  # the highest come first
    has_failed: bool = False  # in the last attempt; any output is from an earlier one

    @property
    def share_repaired(self) -> float:
        """Of its pixels; NaN if it has failed."""
        return self.findings.repaired / self.findings.pixels if self.findings.pixels else np.nan

    @property
    def light_removed(self) -> float:
        """The share of its summed values that the repairs took away; NaN if that is unknown."""
        left, removed = self.recorded.entry.get("light", (0, 0)) if self.recorded else (0, 0)
        return removed / (left + removed) if left + removed > 0 else np.nan

    @property
    def note(self) -> str:
        """Its reason for being unusual, its warnings and its advice, as one text."""
        texts = self.unusual, *self.warnings, self.findings.advice
        return ". ".join(dict.fromkeys(text.rstrip(".") for text in texts if text))


@dataclass(frozen=True)
class Overview:
    """The files of an output folder."""

    folder: Path
    files: list[FileSummary]
    ends: list[dict[str, Any]]  # the last entries of its runs, in order
    sightings: Sightings

    @classmethod
    def of(cls, record: Record) -> "Overview":
        """Sum up a record."""
        files = dict[str, FileSummary]()
        for image, recorded in record.cleaned_images().items():
            with suppress(KeyError, TypeError):  # an entry that has been edited
                if (record.folder / image).exists():
                    name, findings = recorded.entry["name"], Findings(**recorded.entry["findings"])
                    warnings = tuple(recorded.entry["warnings"])
                    files[image] = FileSummary(name, recorded, findings, warnings)
        failures = record.failures()
        cleaned = _flagged([each for each in files.values() if each.name not in failures])
        by_name = {each.name: each for each in files.values()}
        failed = [
            replace(
                by_name.get(name, FileSummary(name)),
                unusual=failure.error,
                urgency=np.inf,
                has_failed=True,
            )
            for name, failure in failures.items()
        ]
        ranked = sorted(failed + cleaned, key=lambda each: (-each.urgency, each.name))
        sightings = Sightings(record, [each.recorded for each in files.values() if each.recorded])
        return cls(record.folder, ranked, record.ends, sightings)

    @property
    def verdict(self) -> str:
        """One sentence on all of it."""
        cleaned = [each for each in self.files if not each.has_failed]
        failed, unusual = len(self.files) - len(cleaned), sum(bool(e.unusual) for e in cleaned)
        if not cleaned:
            return f"No file was cleaned, and {failed:,} failed."
        found = sum((each.findings for each in cleaned), Findings())
        light = np.sum(
            [e.recorded.entry.get("light", (0, 0)) for e in cleaned if e.recorded], axis=0
        )
        text = f"{len(cleaned):,} of {len(self.files):,} files cleaned, with "
        text += f"{percent(found.repaired / found.pixels)} of their pixels repaired"
        if light.sum() > 0:
            verb = "removed" if light[1] >= 0 else "added"
            text += f" and {percent(abs(light[1]) / light.sum())} of their light {verb}"
        trouble = [f"{failed:,} failed"] if failed else []
        if unusual:
            trouble.append(f"{unusual:,} {'needs' if unusual == 1 else 'need'} a look")
        return f"{text}; {' and '.join(trouble) or 'none stands out'}."


def _flagged(files: list[FileSummary]) -> list[FileSummary]:
    """Mark the files that were not searched, have a warning that most lack, or stand out."""
    if not files:
        return []
    logs = np.log([(e.findings.repaired + _PSEUDOCOUNT) / e.findings.pixels for e in files])
    distances = np.abs(logs - np.median(logs))
    limit = max(np.log(_OUTLIER_RATIO), _OUTLIER_SIGMAS * MAD_TO_SIGMA * np.median(distances))
    usual = percent(float(np.median([each.share_repaired for each in files])))
    counts = Counter(warning for each in files for warning in each.warnings)
    flagged = []
    for each, distance in zip(files, distances.tolist(), strict=True):
        found, why = each.findings, ""
        rare = [text for text in each.warnings if counts[text] <= max(len(files) / 2, 1)]
        if found.drawn or found.too_narrow or found.stranded:
            why, distance = found.advice, distance + _UNSEARCHED_URGENCY
        elif rare:
            why, distance = rare[0], distance + _WARNING_URGENCY
        elif len(files) >= _MIN_FILES and distance > limit:
            why = f"{percent(each.share_repaired)} of it was repaired, where {usual} is usual"
        flagged.append(replace(each, unusual=why, urgency=distance if why else 0))
    return flagged
