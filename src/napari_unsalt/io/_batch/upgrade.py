"""Reading what earlier releases left in an output folder, as version 2 of the record.

This is the only code that knows how version 1 differs. It kept failures only in the report, and at
first a file's rows too.
"""

from collections.abc import Iterable
from functools import cache
from pathlib import Path, PureWindowsPath
from typing import Any

from ..._base.findings import Findings
from ..._base.settings import Settings
from .report import REPORT_NAME, Row, reported, row_of_totals

Entry = dict[str, Any]


class Upgrade:
    """Takes the entries of version 1 in the record of a `folder`, in order."""

    def __init__(self, folder: Path) -> None:
        self._reported = cache(lambda report: reported(folder / report, folder))
        self._image_of_input: dict[str, str] = {}

    def entry(self, entry: Entry) -> Entry:
        """Return an entry with the fields of version 2."""
        if entry["entry"] == "run":
            settings = {"polarity": Settings.polarity} | entry["settings"]
            return {"report": REPORT_NAME} | entry | {"settings": settings}
        if entry["entry"] != "file":
            return entry
        source = entry["input"]["path"]
        if "denoised" not in entry["outputs"]:
            # These extra outputs came from a second cleaning, and may not describe the image.
            return entry | {"image": self._image_of_input.get(source, "")}
        image = self._image_of_input[source] = entry["outputs"]["denoised"]["name"]
        name = Path(image).with_name(PureWindowsPath(source).name).as_posix()  # for either slash
        rows = entry.get("rows") or self._rows(name, image, Findings(**entry["findings"]))
        return {"name": name} | entry | {"image": image, "rows": rows}

    def _rows(self, name: str, image: str, findings: Findings) -> list[Row]:
        """Return an image's rows in the report if they are all there, or else one of totals."""
        rows = self._reported(REPORT_NAME).rows.get(image, [])
        counts = [row["pixels_repaired"] for row in rows]
        if rows and all(map(str.isdecimal, counts)) and sum(map(int, counts)) == findings.repaired:
            return rows
        return [row_of_totals(name, image, findings)]

    def failures(self, reports: Iterable[str]) -> list[tuple[str, str, str]]:
        """Return the input, the error and the report of each failure that these `reports` have."""
        return [
            (name, error, report)
            for report in dict.fromkeys([REPORT_NAME, *reports])
            for name, error in self._reported(report).errors.items()
        ]
