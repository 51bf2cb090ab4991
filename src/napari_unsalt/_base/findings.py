"""What was found in an image, as numbers and as a sentence."""

from dataclasses import dataclass, fields
from enum import IntEnum

import numpy as np

from ..core._types import Array, Mask


class Kind(IntEnum):
    """What a pixel was taken for. Arrays of these are uint8."""

    GOOD = 0
    SALT_PEPPER = 1
    HOT = 2
    EXTREME = 3
    NON_FINITE = 4
    GIVEN = 5
    RANDOM_VALUED = 6
    LINE = 7
    TRANSIENT = 8
    MAPPED = 9
    FIXED = 10  # in a channel's model, which knows its proper kind; never in a result
    # The kinds of a camera's defects, which are counted as mapped.
    WARM = 11
    STUCK = 12
    DEAD = 13
    NOISY = 14
    SENSOR_LINE = 15
    # From 128 on, the pixel is left as it is.
    MARKER = 128  # in an area that holds no data, and that no fill may lean on
    DOUBTFUL = 129
    STRANDED = 130  # in a plane of a stack that has no good pixel to rebuild from

    def at(self, mask: Mask) -> Array:
        """Return an array of this kind where `mask` is true, and good elsewhere."""
        return mask.view(np.uint8) * np.uint8(self)


def is_repaired(kinds: Array) -> Mask:
    """Mark the pixels whose kind is one to repair."""
    return kinds.view(np.int8) > 0


def is_untrusted(kinds: Array) -> Mask:
    """Mark the pixels that no fill may lean on: those to repair, and those that hold no data."""
    return kinds - np.uint8(1) < Kind.MARKER.value


def is_settled(kinds: Array) -> Mask:
    """Mark what other frames cannot change: all but the good, hot and doubtful pixels."""
    settled: Mask = (kinds != 0) & (kinds != Kind.HOT.value) & (kinds != Kind.DOUBTFUL.value)
    return settled


def claim(kinds: Array, more: Array) -> Array:
    """Give the pixels that are still good in `kinds` their kind in `more`, in place."""
    kinds += more * (kinds == 0)
    return kinds


# The field of `Findings` that counts each repaired kind, its name, and its word in a sentence.
_REPAIRED = {
    Kind.SALT_PEPPER: ("salt_pepper", "salt-pepper", "salt-and-pepper"),
    Kind.RANDOM_VALUED: ("random_valued", "random-valued", "random-valued"),
    Kind.HOT: ("hot", "hot-pixels", "hot"),
    Kind.LINE: ("line", "lines", "bad-line"),
    Kind.TRANSIENT: ("transient", "transients", "transient"),
    Kind.MAPPED: ("mapped", "defects", "mapped"),
    Kind.EXTREME: ("extreme", "extremes", "extreme"),
    Kind.NON_FINITE: ("non_finite", "non-finite", "non-finite"),
    Kind.GIVEN: ("masked", "mask", "masked"),
}
KIND_NAMES: dict[int, str] = {kind: names[2] for kind, names in _REPAIRED.items()}
KIND_NAMES[Kind.DOUBTFUL] = "doubtful"
CAMERA_KINDS = {
    Kind.WARM: "warm",
    Kind.STUCK: "stuck",
    Kind.DEAD: "dead",
    Kind.NOISY: "noisy",
    Kind.SENSOR_LINE: "bad-line",
}
KIND_NAMES.update(CAMERA_KINDS.items())


@dataclass(frozen=True)
class Findings:
    """How many pixels were looked at, and how many of each kind were bad."""

    pixels: int = 0
    salt_pepper: int = 0
    hot: int = 0  # bright and dark outliers, clusters and tracks
    extreme: int = 0
    non_finite: int = 0
    masked: int = 0  # by the user's mask, or by that of a masked array
    random_valued: int = 0
    line: int = 0  # in bad rows and columns
    doubtful: int = 0  # left, though noise="hot-pixels" would repair them
    transient: int = 0  # in hits that last one frame, beyond those among the hot
    mapped: int = 0  # in the camera's map of defects
    stranded: int = 0  # left, in planes that have no good pixel to rebuild from

    @classmethod
    def count(cls, kinds: Array) -> "Findings":
        """Count an array of `Kind`."""
        flat = np.ravel(kinds)
        tally = np.bincount(flat[np.flatnonzero(flat != 0)], minlength=256).tolist()
        repaired = {names[0]: tally[kind] for kind, names in _REPAIRED.items()}
        repaired["mapped"] += sum(tally[kind] for kind in CAMERA_KINDS)
        return cls(
            flat.size, doubtful=tally[Kind.DOUBTFUL], stranded=tally[Kind.STRANDED], **repaired
        )

    def __add__(self, other: "Findings") -> "Findings":
        return Findings(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))

    def _counts(self) -> list[tuple[int, str, str]]:
        counts = [(getattr(self, field), name, word) for field, name, word in _REPAIRED.values()]
        return [count for count in counts if count[0]]

    @property
    def repaired(self) -> int:
        """The number of bad pixels."""
        return sum(n for n, _, _ in self._counts())

    @property
    def kinds(self) -> tuple[str, ...]:
        """The kinds of noise that were there, such as ``("hot-pixels",)``."""
        return tuple(name for _, name, _ in self._counts())

    @property
    def advice(self) -> str:
        """What was left though it may be bad, and what to do about it; empty if nothing."""
        notes = []
        if self.doubtful:
            some, them = (" was", "it") if self.doubtful == 1 else ("s were", "them")
            notes.append(
                f"{self.doubtful:,} doubtful pixel{some} left, as the image cannot tell {them} "
                f'from photons or fine detail; set noise to "hot-pixels" to repair {them}'
            )
        if self.stranded:
            notes.append(
                f"{self.stranded:,} pixels were left in planes that have no good pixel to "
                "rebuild from; leave those planes out of any measurement"
            )
        return ". ".join(notes)

    def sentence(self, verb: str = "repaired") -> str:
        """Say what was found, such as "412 hot pixels repaired, 0.16 %"."""
        if not self.repaired:
            return self.advice or "nothing to repair"
        counts = " and ".join(f"{n:,} {word}" for n, _, word in self._counts())
        share = np.format_float_positional(
            100 * self.repaired / self.pixels, 2, fractional=False, trim="-"
        )
        done = f"{counts} pixel{'s' * (self.repaired > 1)} {verb}, {share} %"
        return f"{done}. {self.advice}" if self.advice else done

    def __str__(self) -> str:
        return self.sentence()
