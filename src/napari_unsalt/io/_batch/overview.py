"""What became of each file of an output folder, over all its runs, with the unusual ones first."""

from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..._base.findings import Findings
from ..._base.words import percent
from ...core._errors import InputError
from ...core.detection.statistics import MAD_TO_SIGMA
from .outcome import Outcome
from .record import NAME, OutputEntry, Record
from .report import REPORT_NAME, failures_in, rows_in_record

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
    recorded: OutputEntry | None = None  # its entry in the record; None if it has failed
    findings: Findings = field(default_factory=Findings)
    warnings: tuple[str, ...] = ()
    unusual: str = ""  # why it needs a look, if it does
    urgency: float = 0  # the highest come first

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

    @classmethod
    def of(cls, record: Record, outcomes: Iterable[Outcome] = ()) -> "Overview":
        """Read the record and the report. The `outcomes` of a run add what neither has."""
        folder, files = record.path.parent, dict[str, FileSummary]()
        for name, recorded in record.cleaned_images().items():
            with suppress(KeyError, TypeError):  # an entry that has been edited
                if (folder / name).exists():
                    shown = recorded.entry.get("name") or rows_in_record(recorded.entry)[0]["file"]
                    findings = Findings(**recorded.entry["findings"])
                    warnings = recorded.entry["warnings"]
                    files[shown] = FileSummary(shown, recorded, findings, tuple(warnings))
        failures: dict[str, str] = {}
        for report in record.reports() or [REPORT_NAME]:
            failures |= failures_in(folder / report, folder)
        failures |= {each.name: each.message for each in outcomes if each.status == "failed"}
        for each in outcomes:
            if each.status == "skipped" and each.name in files:
                warnings = *files[each.name].warnings, *each.warnings
                files[each.name] = replace(files[each.name], warnings=warnings)
        cleaned = _flagged([each for name, each in files.items() if name not in failures])
        failed = [FileSummary(name, unusual=why, urgency=np.inf) for name, why in failures.items()]
        ranked = sorted(failed + cleaned, key=lambda each: (-each.urgency, each.name))
        return cls(folder, ranked, record.ends)

    @classmethod
    def load(cls, folder: Path) -> "Overview":
        """Read what earlier runs have left in an output folder."""
        if not ((folder / NAME).is_file() or failures_in(folder / REPORT_NAME, folder)):
            raise InputError(f"{folder} has no {NAME}. Choose the output folder of a batch.")
        return cls.of(Record(folder, {}))

    @property
    def verdict(self) -> str:
        """One sentence on all of it."""
        cleaned = [each for each in self.files if each.recorded]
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
