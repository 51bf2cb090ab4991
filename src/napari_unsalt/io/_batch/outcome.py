"""What became of a file, and of a run."""

import errno
import os
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Literal

from ..._api.camera import Camera
from ..._base.errors import InputError
from ..._base.findings import Findings

_MAX_WINDOWS_PATH = 259  # characters, unless long paths are switched on


@dataclass(frozen=True)
class Channel:
    """What was done to one channel of one image of a file."""

    image: int
    number: int
    name: str
    findings: Findings
    error: float  # the estimated RMSE of its repaired pixels
    camera: str = ""  # which one was applied to it


@dataclass(frozen=True)
class Outcome:
    """What happened to one input. ``str(outcome)`` is the line that the command prints.

    Attributes
    ----------
    name : str
        The input's path, relative to the folder that was given.
    status : {"done", "skipped", "failed"}
        It is skipped if its outputs already exist, whole and made as asked.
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
    errors : list of str
        What went wrong with the run as a whole, such as a camera that fits no file.
    cameras : dict
        Each `Camera` that was saved, by its file's name; or else the one that was given.
    """

    def __init__(self, outcomes: Iterable[Outcome] = ()) -> None:
        super().__init__(outcomes)
        self.passed_over: Mapping[str, int] = {}  # the other files among the inputs, by kind
        self.methods = ""  # a sentence for a paper, if anything was done
        self.errors: list[str] = []
        self.cameras: Mapping[str, Camera] = {}

    @property
    def tally(self) -> str:
        """How it went, such as "12 done, 1 failed. Passed over: 3 .txt"."""
        return with_passed_over(tally_of(Counter(each.status for each in self)), self.passed_over)


def tally_of(counts: Counter[str]) -> str:
    """Say how many files have each status, such as "12 done, 1 failed"."""
    return ", ".join(f"{counts[s]} {s}" for s in ("done", "skipped", "failed") if counts[s])


def with_passed_over(tally: str, others: Mapping[str, int]) -> str:
    """Add the numbers of the files that are no images, by kind."""
    counts = ", ".join(f"{count:,} {kind}" for kind, count in others.items())
    return f"{tally}. Passed over: {counts}" if counts else tally


def explain(error: Exception) -> str:
    """Say why a file failed, and what to do."""
    cause = error.__cause__ if isinstance(error.__cause__, OSError) else error
    if isinstance(cause, OSError) and cause.errno in (errno.ENOSPC, errno.EFBIG, errno.EDQUOT):
        return "The disk is full, or the file too large for it. Make room, and run again."
    if isinstance(error, MemoryError):
        return "There is not enough memory for its planes. Use fewer threads, or a larger computer."
    if isinstance(error, OSError) and error.strerror:
        return _explain_os_error(error)
    if isinstance(error, InputError | OSError):
        return str(error)
    return (
        f"Unsalt hit a bug on this file ({type(error).__name__}: {error}). Save it as a plain "
        "TIFF and clean that, and please report this."
    )


def _explain_os_error(error: OSError) -> str:
    names = [str(name) for name in (error.filename, error.filename2) if name]
    # Of a draft and its output, the user knows only the output.
    name = next((name for name in names if ".unsalt-" not in name), names[0] if names else "")
    is_long = os.name == "nt" and any(len(os.path.abspath(n)) > _MAX_WINDOWS_PATH for n in names)
    if error.errno == errno.ENAMETOOLONG or (is_long and isinstance(error, FileNotFoundError)):
        return f"A path is too long for this system: {name}. Choose a shorter output folder."
    remedy = "Check the path and its permissions."
    if isinstance(error, PermissionError):
        remedy = "Close any program that has it open, and check its permissions."
    return f"{error.strerror}{f': {name}' if name else ''}. {remedy}"
