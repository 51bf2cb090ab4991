"""The CSV report: a row for each file and channel."""

import codecs
import csv
import io
import os
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import NamedTuple

from ..._base.files import discard, write_whole
from ..._base.findings import Findings
from .outcome import Channel
from .paths import anonymous, folder_label, relative_path, without_folders

REPORT_NAME = "unsalt-report.csv"
COLUMNS = [
    *("file", "image", "channel", "channel_name", "noise", "pixels", "pixels_repaired"),
    *("percent_repaired", "estimated_rmse", "output", "error"),
    *("pixels_doubtful", "note", "camera", "output_folder"),
]
_FIRST_VERSION = 11  # its number of columns; later versions only ever add some at the end
_PATIENCE = 1.0  # seconds; that outlasts a virus scanner, and no wait outlasts a spreadsheet
_BLANK = dict.fromkeys(COLUMNS, "")
Row = dict[str, str]
_Subject = tuple[str, str, str]


def _escaped(value: str) -> str:
    """Keep a spreadsheet from running `value` as a formula."""
    value = value.encode(errors="backslashreplace").decode()
    return "'" + value if value.lstrip().startswith(("=", "+", "-", "@")) else value


def _unescaped(cell: str) -> str:
    """Undo `_escaped`."""
    return cell[1:] if cell == _escaped(cell[1:]) else cell


def _repaired_cells(repaired: int, pixels: int) -> Row:
    return {"pixels_repaired": str(repaired), "percent_repaired": f"{100 * repaired / pixels:.4g}"}


def row_of_totals(name: str, output: str, findings: Findings) -> Row:
    """Return a row with the counts of an input, or of one of its channels."""
    return {
        "file": _escaped(name),
        "output": _escaped(output),
        "noise": " + ".join(findings.kinds) or "none",
        "pixels": str(findings.pixels),
        **_repaired_cells(findings.repaired, findings.pixels),
        "pixels_doubtful": str(findings.doubtful),
        "note": findings.advice,
    }


def rows_for(name: str, output: str, channels: Sequence[Channel]) -> list[Row]:
    """Return the rows of an input that has been cleaned."""
    return [
        {
            **row_of_totals(name, output, channel.findings),
            "image": str(channel.image),
            "channel": str(channel.number),
            "channel_name": _escaped(channel.name),
            "estimated_rmse": f"{channel.error:.4g}",
            "camera": _escaped(channel.camera),
        }
        for channel in channels
    ]


def recounted(row: Row, more: int) -> Row:
    """Return a row with `more` repaired pixels, which may be fewer."""
    return row | _repaired_cells(int(row["pixels_repaired"]) + more, int(row["pixels"]))


def _failure_row(name: str, error: str) -> Row:
    return {"file": _escaped(without_folders(name)), "error": _escaped(without_folders(error))}


class _Content(NamedTuple):
    """What a report holds."""

    rows: list[Row]
    is_open_ended: bool = False  # whether no line break follows the last row


def _read(path: Path) -> _Content | None:
    """Read a report of any version, even if it is missing or cut short; None for any other file."""
    try:
        content = path.read_bytes() if path.exists() else b""
        # This decoder holds back a last character that is incomplete. A power cut leaves zeros.
        text = codecs.getincrementaldecoder("utf-8-sig")().decode(content).rstrip("\0")
        header, *rows = [*filter(None, csv.reader(io.StringIO(text, newline="")))] or [[]]
    except (ValueError, OSError, csv.Error):
        return None
    if not rows and ",".join(COLUMNS).startswith(",".join(header)):
        return _Content([])
    if header != COLUMNS[: max(len(header), _FIRST_VERSION)]:
        return None
    if any(len(row) > len(header) for row in rows):
        return None
    named = [_BLANK | dict(zip(COLUMNS, row, strict=False)) for row in rows]
    return _Content(named, bool(rows) and not text.endswith("\n"))


def _waiting_path(path: Path) -> Path:
    """Return where the report goes while a spreadsheet holds the one at `path`."""
    return path.with_stem(f"{path.stem}-waiting")


def _subject(row: Row) -> _Subject:
    """Return what is equal for the rows that are made and replaced together."""
    return row["output_folder"], row["output"], "" if row["output"] else row["file"]


def _with_waiting_rows(path: Path, rows: list[Row]) -> list[Row]:
    """Add any rows that wait beside a report, in place of those that they replace."""
    waiting = (_read(_waiting_path(path)) or _Content([])).rows
    replaced = set(map(_subject, waiting))
    return [row for row in rows if _subject(row) not in replaced] + waiting


def _labels(folder: Path, report: Path) -> list[str]:
    """Return the `output_folder` of a folder's rows, and then what it was in earlier versions."""
    label, relative = folder_label(folder, report.parent), relative_path(folder, report.parent)
    return [_escaped(label), _escaped(relative), ""]


class Results(NamedTuple):
    """What became of the inputs of one output folder."""

    rows: dict[str, list[Row]]  # by the name of the output
    errors: dict[str, str]  # by the name of the input


def reported(path: Path, folder: Path) -> Results:
    """Return what the report at `path` says of the inputs whose outputs go to `folder`."""
    content, labels, results = _read(path), _labels(folder, path), Results({}, {})
    for row in _with_waiting_rows(path, content.rows) if content else ():
        if row["output_folder"] not in labels:
            continue
        if row["error"]:
            results.errors[_unescaped(row["file"])] = _unescaped(row["error"])
        elif row["output"]:
            results.rows.setdefault(_unescaped(row["output"]), []).append(row)
            results.errors.pop(_unescaped(row["file"]), None)
    return results


def _encoded(rows: Sequence[Row]) -> bytes:
    text = io.StringIO()
    writer = csv.DictWriter(text, COLUMNS, extrasaction="ignore")
    writer.writeheader()
    writer.writerows(rows)
    # Spreadsheets read accents rightly only after a byte order mark.
    return text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig")


class Report:
    """The report on the outputs in `folder`.

    If `path` is some other file, that is left, and the report gets a numbered name.
    """

    def __init__(self, path: Path, folder: Path) -> None:
        self.path, self._folder, self._asked_for = path, folder, path
        self._written: tuple[int, int] | None = None  # its size and time, as we left it
        numbers = count(2)
        while _read(self.path) is None:
            self.path = path.with_stem(f"{path.stem}-{next(numbers)}")

    def write(self, results: Results, wanted: Collection[str]) -> str:
        """Bring it up to date, and return any warning. Hold the lock of `path` for this.

        It gains the `wanted` outputs and inputs. Rows that the `results` say nothing of stay: a
        user's notes, and those of other folders.
        """
        self._written = None
        if (content := _read(self.path)) is None:
            return f"{self.path.name} has been replaced by another file. Move that, and run again."
        labels, ours = _labels(self._folder, self.path), dict[_Subject, list[Row]]()
        failures = [[_failure_row(name, error)] for name, error in results.errors.items()]
        names = {}
        for name, group in zip(
            (*results.rows, *results.errors), (*results.rows.values(), *failures), strict=True
        ):
            whole_rows = [_BLANK | row | {"output_folder": labels[0]} for row in group]
            ours[_subject(whole_rows[0])], names[_subject(whole_rows[0])] = whole_rows, name
        present = content.rows
        if content.is_open_ended and _is_cut_short(present[-1], ours.values()):
            present = present[:-1]
        rows = []
        for row in _with_waiting_rows(self.path, present):
            subject = _subject(row | {"output_folder": labels[0]})
            if row["output_folder"] in labels and (row["error"] or subject in names):
                rows += ours.pop(subject, [])
            else:
                rows.append(_private_parts_removed(row))
        rows += [row for key, group in ours.items() if names[key] in wanted for row in group]
        if not (rows or content.rows):
            return ""
        warning = self._replace(_encoded(rows))
        if self.path != self._asked_for and not warning:
            return f"{self._asked_for.name} has other columns, so the report is {self.path.name}."
        return warning

    def append(self, rows: Sequence[Row]) -> bool:
        """Add the rows of new outputs to it as it was last written, and tell whether that worked.

        Hold the lock of `path` for this.
        """
        label = _labels(self._folder, self.path)[0]
        lines = _encoded([_BLANK | row | {"output_folder": label} for row in rows])
        with suppress(OSError):
            if self._written != _stamp(self.path):
                return False
            with self.path.open("r+b") as file:
                if not lines.isascii() and file.read(3) != codecs.BOM_UTF8:
                    return False
                file.seek(0, os.SEEK_END)
                file.write(lines.partition(b"\n")[2])
            self._written = _stamp(self.path)
            return True
        return False

    def _replace(self, content: bytes) -> str:
        waiting = _waiting_path(self.path)
        is_waiting_ours = _read(waiting) is not None
        try:
            if not self.path.exists() or self.path.read_bytes() != content:
                write_whole(self.path, content, _PATIENCE)
        except PermissionError:
            if not is_waiting_ours:
                raise
            write_whole(waiting, content, _PATIENCE)
            return (
                f"{self.path.name} is open in another program, so the report is {waiting.name} "
                "for now. Close it, and run again."
            )
        if is_waiting_ours:
            discard(waiting)
        self._written = _stamp(self.path)
        return ""


def _stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def _private_parts_removed(row: Row) -> Row:
    """Take the absolute paths out of a row that an earlier release may have written."""
    cells = {"output_folder": anonymous(row["output_folder"])}
    if row["error"]:
        cells |= _failure_row(_unescaped(row["file"]), _unescaped(row["error"]))
    return row | cells


def _is_cut_short(last: Row, groups: Iterable[list[Row]]) -> bool:
    """Tell whether a row without a line break is the start of one of ours, and not a note."""
    start = ",".join(last.values()).rstrip(",")
    return any(",".join(row.values()).startswith(start) for group in groups for row in group)
