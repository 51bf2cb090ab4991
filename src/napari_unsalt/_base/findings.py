"""What was found in an image, as numbers and as a sentence."""

from dataclasses import dataclass, fields, replace
from enum import IntEnum
from functools import cache

import numpy as np

from .types import Array, Mask
from .words import percent, plural


class Kind(IntEnum):
    """The label of a pixel. Arrays of these are uint8."""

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
    FIXED = 10  # a fixed defect; it gets its real kind from the model before any result
    # The kinds of a camera's defects, which are counted as mapped.
    WARM = 11
    STUCK = 12
    DEAD = 13
    NOISY = 14
    SENSOR_LINE = 15
    # These are counted among the hot pixels, the lines and the transients too.
    DARK = 16
    TRACK = 17
    STREAK = 18
    BAND = 19
    UNKNOWN = 20  # repaired in an output whose record does not say why; counted as mapped
    # From 128 on, the pixel is left as it is.
    MARKER = 128  # in an area without data, which no fill may use
    DOUBTFUL = 129  # probably a defect, but too uncertain to repair by default
    SKIPPED = 130  # in a plane of a stack that has no good pixel to rebuild from
    UNPROVEN = 131  # detected, but not confirmed by the check
    DOUBTFUL_BAND = 132
    DOUBTFUL_STREAK = 133

    def at(self, mask: Mask) -> Array:
        """Return an array of this kind where `mask` is true, and good elsewhere."""
        return mask.view(np.uint8) * np.uint8(self)


class Evidence(IntEnum):
    """Why a pixel was repaired; for a doubtful one, what was lacking. Arrays of these are uint8."""

    UNKNOWN = 0  # in an output whose record does not say
    CAMERA = 1  # it stands out in dark frames, or in independent exposures
    OTHER_FRAMES = 2  # its frame differs from the neighbouring ones
    SHARPNESS = 3  # it is sharper than the optics allow
    IMPULSE_STATISTICS = 4  # such pixels fall independently of the scene
    GIVEN = 5  # the user has marked it or named its kind of noise, or it is not finite


EVIDENCE_NAMES = [each.name.lower().replace("_", " ") for each in Evidence]


def is_repaired(kinds: Array) -> Mask:
    """Mark the pixels whose kind is one to repair."""
    return kinds.view(np.int8) > 0


def is_untrusted(kinds: Array) -> Mask:
    """Mark the pixels that no fill may use: those to repair, and those without data."""
    return kinds - np.uint8(1) < Kind.MARKER.value


def is_doubtful(kinds: Array) -> Mask:
    """Mark the pixels that are left as they are, but listed for the user to look at."""
    return (kinds > Kind.MARKER.value) & (kinds != Kind.SKIPPED.value)


def is_final(kinds: Array) -> Mask:
    """Mark the pixels whose kind is final: all except the good, hot and doubtful ones."""
    is_final_kind: Mask = (kinds != 0) & (kinds != Kind.HOT.value) & (kinds <= Kind.MARKER.value)
    return is_final_kind


@cache
def _table_of(kinds: tuple[Kind, ...]) -> Mask:
    return np.isin(np.arange(256), kinds)


def is_one_of(labels: Array, kinds: tuple[Kind, ...]) -> Mask:
    """Do what `np.isin` does, in a fraction of its time."""
    return _table_of(kinds).take(labels)


def merge_labels(kinds: Array, more: Array) -> Array:
    """Copy labels from `more` into the pixels of `kinds` that are still good, in place."""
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
# Kinds that are counted with one of those, and have a field and a word of their own too.
_SUBKINDS = {
    Kind.DARK: (Kind.HOT, "dead"),
    Kind.TRACK: (Kind.HOT, "track"),
    Kind.STREAK: (Kind.LINE, "streak"),
    Kind.BAND: (Kind.TRANSIENT, "band"),
}
KIND_NAMES: dict[int, str] = {kind: names[2] for kind, names in _REPAIRED.items()}
KIND_NAMES |= {kind: word for kind, (_, word) in _SUBKINDS.items()}
_DOUBTFUL = Kind.DOUBTFUL, Kind.UNPROVEN, Kind.DOUBTFUL_BAND, Kind.DOUBTFUL_STREAK
KIND_NAMES |= dict.fromkeys(_DOUBTFUL, "doubtful")
CAMERA_KINDS = {
    Kind.WARM: "warm",
    Kind.STUCK: "stuck",
    Kind.DEAD: "dead",
    Kind.NOISY: "noisy",
    Kind.SENSOR_LINE: "bad-line",
}
KIND_NAMES.update(CAMERA_KINDS.items())
KIND_NAMES[Kind.UNKNOWN] = "unknown"


@dataclass(frozen=True)
class Findings:
    """How many pixels were examined, and how many of each kind were bad.

    ``str(findings)`` says it in a sentence, and two can be added with ``+``.

    Attributes
    ----------
    pixels : int
        All the pixels that were examined.
    salt_pepper, random_valued, hot, line, transient, mapped, extreme, non_finite, masked : int
        The repaired pixels, by kind. They add up to `repaired`.
    dead, track, streak, band : int
        Parts of `hot` (the first two), of `line` and of `transient`.
    doubtful : int
        Pixels that may be bad, and were left. `unproven` and `doubtful_band` are parts of it.
    stranded, drawn, too_narrow : int
        Pixels in planes that could not be cleaned. `advice` says why.
    """

    pixels: int = 0
    salt_pepper: int = 0
    hot: int = 0  # bright and dark outliers, clusters and tracks
    extreme: int = 0
    non_finite: int = 0
    masked: int = 0  # by the user's mask, or by that of a masked array
    random_valued: int = 0
    line: int = 0  # in bad rows and columns
    doubtful: int = 0  # left, though they may be bad
    transient: int = 0  # in cosmic rays that last one frame, beyond those among the hot
    mapped: int = 0  # in the camera's map of defects
    stranded: int = 0  # left, in planes that have no good pixel to rebuild from
    dead: int = 0  # those of `hot` that were too dark
    track: int = 0  # those of `hot` that lay in the tracks of particles
    streak: int = 0  # those of `line` that lay in streaks and scars along the scan
    band: int = 0  # those of `transient` that lay in bands of whole rows
    unproven: int = 0  # those of `doubtful` that the check could not confirm
    doubtful_band: int = 0  # those of `doubtful` that lie in bands of whole rows
    drawn: int = 0  # in planes that have no sensor noise, and were not searched for hot pixels
    too_narrow: int = 0  # in planes that are too narrow to be searched for them

    @classmethod
    def count(cls, kinds: Array) -> "Findings":
        """Count an array of `Kind`."""
        flat = np.ravel(kinds)
        tally = np.bincount(flat[np.flatnonzero(flat != 0)], minlength=256).tolist()
        repaired = {names[0]: tally[kind] for kind, names in _REPAIRED.items()}
        repaired["mapped"] += sum(tally[kind] for kind in (*CAMERA_KINDS, Kind.UNKNOWN))
        for kind, (counted_with, name) in _SUBKINDS.items():
            repaired[name] = tally[kind]
            repaired[_REPAIRED[counted_with][0]] += tally[kind]
        left = {"unproven": tally[Kind.UNPROVEN], "doubtful_band": tally[Kind.DOUBTFUL_BAND]}
        left["doubtful"] = sum(tally[kind] for kind in _DOUBTFUL)
        return cls(flat.size, stranded=tally[Kind.SKIPPED], **repaired, **left)

    def __add__(self, other: "Findings") -> "Findings":
        return Findings(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))

    def after_review(self, kind: int, is_accepted: bool, count: int = 1) -> "Findings":
        """Return the counts once `count` pixels of a `kind` are rejected, or accepted as masked."""
        one = Findings.count(np.array([kind], np.uint8))
        names = [f.name for f in fields(self) if f.name != "pixels" and getattr(one, f.name)]
        if is_accepted:
            names = names if one.doubtful else []
        elif not one.repaired or any(getattr(self, name) < count for name in names):
            # The kind was inferred from the saved file, and the run had counted it as another.
            names = [max((field for field, _, _ in _REPAIRED.values()), key=vars(self).__getitem__)]
        fewer = {name: max(getattr(self, name) - count, 0) for name in names}
        if is_accepted:
            fewer["masked"] = self.masked + count
        return replace(self, **fewer)

    def _counts(self) -> list[tuple[int, str, str]]:
        counts = [(getattr(self, field), name, word) for field, name, word in _REPAIRED.values()]
        return [count for count in counts if count[0]]

    def _counts_by_word(self) -> dict[str, int]:
        counts = {word: getattr(self, field) for field, _, word in _REPAIRED.values()}
        for counted_with, word in _SUBKINDS.values():
            counts[word] = getattr(self, word)
            counts[KIND_NAMES[counted_with]] -= counts[word]
        return {word: count for word, count in counts.items() if count}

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
        if likely := self.doubtful - self.unproven - self.doubtful_band:
            were, them = _were_left(likely)
            notes.append(
                f"{were}, because in this image photons or fine detail can look the same; "
                f'set noise to "hot-pixels" to repair {them}'
            )
        if self.unproven:
            were, them = _were_left(self.unproven)
            notes.append(
                f"{were}, because nothing tells {them} from photons or sharp detail; give dark "
                "frames or more fields to decide"
            )
        if self.doubtful_band:
            notes.append(
                f"{_were_left(self.doubtful_band)[0]} in bands of rows that differ from the "
                'neighbouring frames; set noise to "transients" to rebuild them'
            )
        if self.drawn:
            notes.append(
                f"{self.drawn:,} pixels were not searched for hot pixels, as they lie in planes "
                "without sensor noise, such as labels, masks or drawings"
            )
        if self.too_narrow:
            notes.append(
                f"{self.too_narrow:,} pixels cannot be judged, as their planes have fewer than "
                "three rows or columns; put several rows or spectra into one image, or give a mask"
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
        *first, last = (f"{count:,} {word}" for word, count in self._counts_by_word().items())
        counts = f"{', '.join(first)} and {last}" if first else last
        share = percent(self.repaired, self.pixels)
        done = f"{counts} {plural('pixel', self.repaired)} {verb}, {share}"
        return f"{done}. {self.advice}" if self.advice else done

    def __str__(self) -> str:
        return self.sentence()


def _were_left(count: int) -> tuple[str, str]:
    """Say that so many doubtful pixels were left, and give the pronoun for them."""
    if count == 1:
        return "1 doubtful pixel was left", "it"
    return f"{count:,} doubtful pixels were left", "them"
