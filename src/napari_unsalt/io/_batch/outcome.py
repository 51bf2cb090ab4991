"""What became of a file, and of a run."""

import errno
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Literal

from ...core._errors import InputError
from .clean import Channel


@dataclass(frozen=True)
class Outcome:
    """What happened to one input. ``str(outcome)`` is the line that the command prints.

    Attributes
    ----------
    name : str
        The input's path, relative to the folder that was given.
    status : {"done", "skipped", "failed"}
        It is skipped if its output already exists.
    message : str
        What was repaired, or why it was skipped or failed.
    warnings : list of str
        Anything else that the user should know.
    channels : list
        For each channel, its `name`, `findings`, `camera` and estimated `error`.
    """

    name: str
    status: Literal["done", "skipped", "failed"]
    message: str
    warnings: list[str] = field(default_factory=list)
    channels: list[Channel] = field(default_factory=list)

    def __str__(self) -> str:
        return f"{self.name}: {'' if self.status == 'done' else self.status + '. '}{self.message}"


class Outcomes(list[Outcome]):
    """A list of the `Outcome` of each input, as returned by `clean_files`.

    Attributes
    ----------
    passed_over : dict
        How many files among the inputs were not images, by suffix.
    methods : str
        A sentence for the methods section of a paper, if any file was cleaned.
    """

    def __init__(self, outcomes: Iterable[Outcome] = ()) -> None:
        super().__init__(outcomes)
        self.passed_over: Mapping[str, int] = {}  # the other files among the inputs, by kind
        self.methods = ""  # a sentence for a paper, if anything was done

    @property
    def tally(self) -> str:
        """How it went, such as "12 done, 1 failed. Passed over: 3 .txt"."""
        statuses = [outcome.status for outcome in self]
        counts = [f"{n} {s}" for s in ("done", "skipped", "failed") if (n := statuses.count(s))]
        others = ", ".join(f"{n:,} {kind}" for kind, n in self.passed_over.items())
        tally = ", ".join(counts)
        return f"{tally}. Passed over: {others}" if others else tally


def explain(error: Exception) -> str:
    """Say why a file failed, and what to do."""
    cause = error.__cause__ if isinstance(error.__cause__, OSError) else error
    if isinstance(cause, OSError) and cause.errno in (errno.ENOSPC, errno.EFBIG, errno.EDQUOT):
        return "The disk is full, or the file too large for it. Make room, and run again."
    if isinstance(error, MemoryError):
        return "There is not enough memory for its planes. Use fewer threads, or a larger computer."
    if isinstance(error, OSError) and error.strerror:
        place = f": {error.filename}" if error.filename else ""
        return f"{error.strerror}{place}. Check the path and its permissions."
    if isinstance(error, InputError):
        return str(error)
    return (
        f"Unsalt hit a bug on this file ({type(error).__name__}: {error}). Save it as a plain "
        "TIFF and clean that, and please report this."
    )
