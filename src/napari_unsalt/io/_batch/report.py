"""The CSV report: a row for each file and channel."""

import csv
import io
from codecs import BOM_UTF8
from collections.abc import Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path

from ..._base.files import write_whole
from .clean import Channel
from .record import append

COLUMNS = [
    *("file", "image", "channel", "channel_name", "noise", "pixels", "pixels_repaired"),
    *("percent_repaired", "estimated_rmse", "output", "error"),
    *("pixels_doubtful", "note", "camera"),
]
_LAYOUTS = COLUMNS[:11], COLUMNS[:13], COLUMNS  # a later version only ever adds columns at the end
_OUTPUT, _ERROR = COLUMNS.index("output"), COLUMNS.index("error")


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
    if header not in _LAYOUTS or any(len(row) > len(header) for row in rows):
        return None
    return [row + [""] * (len(COLUMNS) - len(row)) for row in rows]


def _encoded(rows: Sequence[Sequence[object]]) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerows(rows)
    return text.getvalue().encode()


def _latest(rows: list[list[str]]) -> list[list[str]]:
    """Drop the rows that later ones replace. A failure replaces only the like."""
    outputs: dict[tuple[str, str], list[list[str]]] = {}
    for number, row in enumerate(rows):
        if not (row[_OUTPUT] or row[_ERROR]):  # the user has added it
            outputs["", f"\0{number}"] = [row]
            continue
        outputs.pop(("", row[0]), None)
        key = (row[_OUTPUT], "") if row[_OUTPUT] else ("", row[0])
        own = outputs.pop(key, [])
        is_again = not own or row[1:3] == own[0][1:3] or row[0] != own[0][0]
        outputs[key] = [] if is_again else own
        outputs[key].append(row)
    return [row for own in outputs.values() for row in own]


class Report:
    """Keeps the rows of earlier runs. A file that is not our report is left, and we step aside.

    Rows are added at the end, and those that they replace go when the run is over.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        for number in count(2):
            if (rows := _earlier_rows(self.path)) is not None:
                break
            self.path = path.with_stem(f"{path.stem}-{number}")
        self._notes = [f"{path.name} is not in our layout, so the report is {self.path.name}."]
        self._notes *= self.path != path
        self._earlier = {(row[0], row[_OUTPUT]) for row in rows or ()}
        self._waiting = self.path.with_stem(f"{self.path.stem}-waiting")

    def has(self, name: str, output: str) -> bool:
        """Tell whether an earlier run made this output from this input."""
        return (_text(name), _text(output)) in self._earlier

    @staticmethod
    def _append(path: Path, rows: Sequence[Sequence[object]]) -> None:
        header, content = _encoded([COLUMNS]), _encoded(rows)
        if not path.exists():
            content = header + content
        else:
            with path.open("rb") as file:
                start = file.readline()
            if start.removeprefix(BOM_UTF8).rstrip() != header.rstrip():
                _rewrite(path, _earlier_rows(path))
        append(path, content)

    def add(self, name: str, output: str, channels: list[Channel], error: str = "") -> list[str]:
        """Add the rows of one input, and return any warning. It must be our `turn`."""
        rows = _rows(_text(name), _text(output), channels, error)
        self.path.parent.mkdir(parents=True, exist_ok=True)
        notes, self._notes = self._notes, []
        try:
            # Once rows wait, the next ones do too, so that they stay in their order.
            self._append(self._waiting if self._waiting.exists() else self.path, rows)
        except PermissionError:
            self._append(self._waiting, rows)
            notes.append(
                f"{self.path.name} is open in another program. New rows wait in "
                f"{self._waiting.name}; close it, and the next run joins them."
            )
        return notes

    def tidy(self) -> None:
        """Join any rows that wait, and drop those that are replaced. It must be our `turn`."""
        rows, waiting = _earlier_rows(self.path), _earlier_rows(self._waiting)
        if rows is None or waiting is None or not rows + waiting:
            return
        with suppress(PermissionError):
            _rewrite(self.path, _latest(rows + waiting))
            self._waiting.unlink(missing_ok=True)


def _rewrite(path: Path, rows: list[list[str]] | None) -> None:
    if rows is None:
        raise PermissionError(f"{path} is no longer our report")
    content = _encoded([COLUMNS, *rows])
    # Spreadsheets read accents rightly only after a byte order mark.
    content = content if content.isascii() else BOM_UTF8 + content
    if content != (path.read_bytes() if path.exists() else None):
        write_whole(path, content)


def _rows(name: str, output: str, channels: list[Channel], error: str) -> list[list[object]]:
    if error:
        cells = {"file": name, "error": _text(error)}
        return [[cells.get(column, "") for column in COLUMNS]]
    return [
        [
            *(name, c.image, c.number, _text(c.name), " + ".join(c.findings.kinds) or "none"),
            *(c.findings.pixels, c.findings.repaired),
            *(f"{100 * c.findings.repaired / c.findings.pixels:.4g}", f"{c.error:.4g}", output, ""),
            *(c.findings.doubtful, c.findings.advice, _text(c.camera)),
        ]
        for c in channels
    ]
