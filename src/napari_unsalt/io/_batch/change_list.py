"""A file's changes as CSV."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

if TYPE_CHECKING:
    from pandas import DataFrame

WriteRows: TypeAlias = Callable[[int, "DataFrame"], None]  # which image, and its next rows


def axis_names(axes: str) -> list[str]:
    """Name a column for each axis: by its letter, or by its number if that says nothing."""
    return [
        a.lower() if a != "Q" and axes.count(a) == 1 else f"axis_{k}" for k, a in enumerate(axes)
    ]


@contextmanager
def write_changes(path: Path, axes: Sequence[str]) -> Iterator[WriteRows]:
    """Start the list for images with these `axes`."""
    places = dict.fromkeys(name for letters in axes for name in axis_names(letters))
    columns = ["image", *places, "old", "new", "kind", "confidence", "evidence"]
    with path.open("w", newline="", encoding="utf-8") as file:
        file.write(",".join(columns) + "\n")

        def write(number: int, rows: "DataFrame") -> None:
            rows = rows.assign(image=number).reindex(columns=columns, fill_value="")
            rows.to_csv(file, header=False, index=False, lineterminator="\n")

        yield write


def count_rows(path: Path) -> int:
    """Return how many whole rows a list has."""
    with path.open("rb") as file:
        return sum(line.endswith(b"\n") for line in file) - 1
