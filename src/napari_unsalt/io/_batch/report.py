"""The CSV report: a row for each file and channel."""

import codecs
import csv
import io
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

from ..._base.files import write_whole
from ..._base.findings import Findings
from .clean import Channel
from .record import append, relative_path

REPORT_NAME = "unsalt-report.csv"
COLUMNS = [
    *("file", "image", "channel", "channel_name", "noise", "pixels", "pixels_repaired"),
    *("percent_repaired", "estimated_rmse", "output", "error"),
    *("pixels_doubtful", "note", "camera", "output_folder"),
]
_FIRST_VERSION = 11  # its number of columns; later versions only ever add some at the end
Row = dict[str, str]


def _escaped(value: str) -> str:
    """Keep a spreadsheet from running `value` as a formula."""
    value = value.encode(errors="backslashreplace").decode()
    return "'" + value if value.lstrip().startswith(("=", "+", "-", "@")) else value


def _unescaped(cell: str) -> str:
    """Undo `_escaped`."""
    return cell[1:] if cell == _escaped(cell[1:]) else cell


def _repaired_cells(repaired: int, pixels: int) -> Row:
    return {"pixels_repaired": str(repaired), "percent_repaired": f"{100 * repaired / pixels:.4g}"}


def _counts(findings: Findings) -> Row:
    return {
        "noise": " + ".join(findings.kinds) or "none",
        "pixels": str(findings.pixels),
        **_repaired_cells(findings.repaired, findings.pixels),
        "pixels_doubtful": str(findings.doubtful),
        "note": findings.advice,
    }


def rows_for(name: str, output: str, channels: Sequence[Channel]) -> list[Row]:
    """Return the rows of an input that has been cleaned."""
    return [
        {"file": _escaped(name), "output": _escaped(output), "camera": _escaped(channel.camera)}
        | {"image": str(channel.image), "channel": str(channel.number)}
        | {"channel_name": _escaped(channel.name), "estimated_rmse": f"{channel.error:.4g}"}
        | _counts(channel.findings)
        for channel in channels
    ]


def rows_in_record(entry: Mapping[str, Any]) -> list[Row]:
    """Return the rows of a file's entry in the record. Release 0.2 kept only its totals."""
    if "rows" in entry:
        return list(entry["rows"])
    output = _escaped(entry["outputs"]["denoised"]["name"])
    name = Path(output).with_name(Path(entry["input"]["path"]).name).as_posix()
    return [{"file": _escaped(name), "output": output} | _counts(Findings(**entry["findings"]))]


def recounted(row: Row, more: int) -> Row:
    """Return a row with `more` repaired pixels, which may be fewer."""
    return row | _repaired_cells(int(row["pixels_repaired"]) + more, int(row["pixels"]))


def failure_row(name: str, error: str) -> Row:
    """Return the row of an input that has failed."""
    return {"file": _escaped(name), "error": _escaped(error)}


class _Content(NamedTuple):
    """What a report holds."""

    rows: list[Row]
    open_end: list[str]  # the cells of the last row, if no line break follows it
    width: int  # its number of columns


def _read(path: Path) -> _Content | None:
    """Read a report of ours, even if it is missing or cut short; None for any other file."""
    try:
        content = path.read_bytes() if path.exists() else b""
        # This decoder holds back a last character that is incomplete. A power cut leaves zeros.
        text = codecs.getincrementaldecoder("utf-8-sig")().decode(content).rstrip("\0")
        header, *rows = [*filter(None, csv.reader(io.StringIO(text, newline="")))] or [[]]
    except (ValueError, OSError, csv.Error):
        return None
    if not rows and ",".join(COLUMNS).startswith(",".join(header)):
        return _Content([], [], len(COLUMNS))
    if header != COLUMNS[: max(len(header), _FIRST_VERSION)]:
        return None
    if any(len(row) > len(header) for row in rows):
        return None
    blank = dict.fromkeys(COLUMNS, "")
    named = [blank | dict(zip(COLUMNS, row, strict=False)) for row in rows]
    return _Content(named, [] if text.endswith("\n") else rows[-1], len(header))


def _encoded(rows: Sequence[Row], with_header: bool) -> bytes:
    text = io.StringIO()
    writer = csv.DictWriter(text, COLUMNS, extrasaction="ignore")
    if with_header:
        writer.writeheader()
    writer.writerows(rows)
    return text.getvalue().encode()


def _rewrite(path: Path, rows: Sequence[Row]) -> None:
    content = _encoded(rows, with_header=True)
    # Spreadsheets read accents rightly only after a byte order mark.
    content = content if content.isascii() else codecs.BOM_UTF8 + content
    if content != (path.read_bytes() if path.exists() else None):
        write_whole(path, content)


def _append(path: Path, rows: Sequence[Row]) -> None:
    if not path.exists():
        append(path, _encoded(rows, with_header=True))
        return
    with path.open("rb") as file:
        first_line = file.readline().removeprefix(codecs.BOM_UTF8)
    if first_line.rstrip() != ",".join(COLUMNS).encode():
        if (content := _read(path)) is None:
            raise PermissionError(f"{path} has been replaced by another file. Move that file")
        _rewrite(path, content.rows)
    append(path, _encoded(rows, with_header=False))


def _latest(rows: Sequence[Row]) -> list[Row]:
    """Drop the rows that later ones replace. A failure replaces only an earlier failure."""
    groups: dict[tuple[object, ...], list[Row]] = {}
    for number, row in enumerate(rows):
        if not (row["output"] or row["error"]):
            groups["added by the user", number] = [row]
            continue
        folder = row["output_folder"]  # which is empty in the rows of earlier releases
        subject = ("output", row["output"]) if row["output"] else ("failure", row["file"])
        group = groups.pop((*subject, folder), [])
        for replaced in (subject, ("failure", row["file"])):
            groups.pop((*replaced, folder), None)
            groups.pop((*replaced, ""), None)
        is_next_channel = (
            group
            and group[0]["file"] == row["file"]
            and group[0].get("channel")
            and (group[0]["image"], group[0]["channel"]) != (row["image"], row["channel"])
        )
        groups[*subject, folder] = [*group, row] if is_next_channel else [row]
    return [row for group in groups.values() for row in group]


def failures_in(path: Path, folder: Path) -> dict[str, str]:
    """Return the errors in the report at `path`, for the inputs whose outputs go to `folder`."""
    content, ours = _read(path), (_escaped(relative_path(folder, path.parent)), "")
    rows = [row for row in _latest(content.rows if content else []) if row["error"]]
    return {
        _unescaped(row["file"]): _unescaped(row["error"])
        for row in rows
        if row["output_folder"] in ours
    }


class Report:
    """The report on the outputs in `folder`. It keeps the rows of other runs.

    Rows are added at the end, and those that they replace go when the run is over. If `path` is
    some other file, that is left, and the report gets a numbered name. Hold the lock of `path`
    for every method that writes.
    """

    def __init__(self, path: Path, folder: Path) -> None:
        self.path, self._warnings = path, list[str]()
        numbers = count(2)
        while (content := _read(self.path)) is None:
            self.path = path.with_stem(f"{path.stem}-{next(numbers)}")
            self._warnings = [f"{path.name} has other columns, so the report is {self.path.name}."]
        self._folder = _escaped(relative_path(folder, self.path.parent))
        self._earlier = {(row["file"], row["output"]) for row in content.rows if self._is_ours(row)}
        self._waiting = self.path.with_stem(f"{self.path.stem}-waiting")

    def _is_ours(self, row: Row) -> bool:
        return row["output_folder"] in (self._folder, "")

    def has(self, name: str, output: str) -> bool:
        """Tell whether an earlier run made this output from this input."""
        return (_escaped(name), _escaped(output)) in self._earlier

    def add(self, rows: Sequence[Row]) -> list[str]:
        """Add the rows of one input, and return any warnings."""
        rows = [row | {"output_folder": self._folder} for row in rows]
        warnings, self._warnings = self._warnings, []
        try:
            # Once rows wait, the next ones do too, so that they stay in their order.
            _append(self._waiting if self._waiting.exists() else self.path, rows)
        except PermissionError:
            _append(self._waiting, rows)
            warnings.append(
                f"{self.path.name} is open in another program. New rows wait in "
                f"{self._waiting.name}; close it, and the next run joins them."
            )
        return warnings

    def _is_cut_short(self, content: _Content, names: Collection[str]) -> bool:
        """Tell whether the last row is a truncated row of the report, and not a user's note."""
        if not (cells := content.open_end):
            return False
        if len(cells) == len(COLUMNS):
            return cells[-1] != self._folder and self._folder.startswith(cells[-1])
        return len(cells) < content.width and any(name.startswith(cells[0]) for name in names)

    def restore(self, recorded: Sequence[Sequence[Row]], inputs: Collection[str]) -> int:
        """Put back the `recorded` rows of each output that lacks some; return how many did."""
        content, waiting = _read(self.path), _read(self._waiting)
        if content is None:
            return 0
        rows = content.rows
        if self._is_cut_short(content, [*map(_escaped, inputs), *(r[0]["file"] for r in recorded)]):
            rows = rows[:-1]
            with suppress(PermissionError):
                _rewrite(self.path, rows)
        rows = _latest(rows + (waiting.rows if waiting else []))
        present = Counter(row["output"] for row in rows if self._is_ours(row))
        lacking = [group for group in recorded if present[group[0]["output"]] < len(group)]
        if lacking:
            self._warnings = self.add([row for group in lacking for row in group])
        return len(lacking)

    def tidy(self) -> None:
        """Merge any waiting rows into the report, and drop the rows that later ones replace."""
        content, waiting = _read(self.path), _read(self._waiting)
        if content is None or waiting is None or not content.rows + waiting.rows:
            return
        with suppress(PermissionError):
            _rewrite(self.path, _latest(content.rows + waiting.rows))
            self._waiting.unlink(missing_ok=True)
