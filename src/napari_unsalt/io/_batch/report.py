"""The CSV report: a row for each file and channel."""

import csv
import io
from itertools import count
from pathlib import Path

from ..._base.files import write_whole
from .clean import Channel

COLUMNS = [
    *("file", "image", "channel", "channel_name", "noise", "pixels", "pixels_repaired"),
    *("percent_repaired", "estimated_rmse", "output", "error"),
    *("pixels_doubtful", "note"),
]
_VERSION_1 = COLUMNS[:11]  # a later version only ever adds columns at the end
_OUTPUT = COLUMNS.index("output")


def _text(value: str) -> str:
    """Keep a spreadsheet from running `value` as a formula."""
    value = value.encode(errors="backslashreplace").decode()
    return "'" + value if value.lstrip().startswith(("=", "+", "-", "@")) else value


def _earlier_rows(path: Path) -> list[list[str]] | None:
    """Return the rows of a report of ours, or None for any other file."""
    if not path.exists():
        return []
    try:
        with path.open(newline="", encoding="utf-8-sig") as file:
            header, *rows = filter(None, csv.reader(file))
    except (ValueError, OSError, csv.Error):
        return None
    if header not in (COLUMNS, _VERSION_1) or any(len(row) != len(header) for row in rows):
        return None
    return [row + [""] * (len(COLUMNS) - len(header)) for row in rows]


class Report:
    """Keeps the rows of earlier runs. A file that is not our report is left, and we step aside."""

    def __init__(self, path: Path) -> None:
        self.path = path
        for number in count(2):
            if _earlier_rows(self.path) is not None:
                break
            self.path = path.with_stem(f"{path.stem}-{number}")

    def record(self, name: str, output: str, channels: list[Channel], error: str = "") -> None:
        """Set the rows of one input, and save the report."""
        name, output = _text(name), _text(output)
        rows = [
            [
                *(name, c.image, c.number, _text(c.name), " + ".join(c.findings.kinds) or "none"),
                *(c.findings.pixels, c.findings.repaired),
                *(
                    f"{100 * c.findings.repaired / c.findings.pixels:.4g}",
                    f"{c.error:.4g}",
                    output,
                    "",
                ),
                *(c.findings.doubtful, c.findings.advice),
            ]
            for c in channels
        ]
        if error:
            cells = {"file": name, "error": _text(error)}
            rows = [[cells.get(column, "") for column in COLUMNS]]
        # A failure replaces only the like: what an earlier run wrote is still there.
        kept = [
            row
            for row in _earlier_rows(self.path) or []
            if (row[_OUTPUT] != output or error if row[_OUTPUT] else row[0] != name)
        ]
        text = io.StringIO()
        csv.writer(text).writerows([COLUMNS, *kept, *rows])
        # Spreadsheets read accents rightly only after a byte order mark.
        encoding = "utf-8" if text.getvalue().isascii() else "utf-8-sig"
        self.path.parent.mkdir(parents=True, exist_ok=True)
        write_whole(self.path, text.getvalue().encode(encoding))
