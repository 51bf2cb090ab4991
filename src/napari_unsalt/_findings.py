"""What was found in an image, as numbers and as a sentence."""

from dataclasses import astuple, dataclass

import numpy as np

from .core._types import Array

# Why a pixel is in the mask, in the order of the fields of `Findings`; 0 is a good pixel.
SALT_PEPPER, HOT, EXTREME, NON_FINITE, GIVEN = range(1, 6)
_KINDS = "salt-pepper", "hot-pixels", "extremes", "non-finite", "mask"
_WORDS = "salt-and-pepper", "hot", "extreme", "non-finite", "masked"


@dataclass(frozen=True)
class Findings:
    """How many pixels were looked at, and how many of each kind were bad."""

    pixels: int = 0
    salt_pepper: int = 0
    hot: int = 0  # bright and dark outliers
    extreme: int = 0
    non_finite: int = 0
    masked: int = 0

    @classmethod
    def count(cls, kinds: Array) -> "Findings":
        """Count an array of the codes above."""
        top = int(kinds.max())
        return cls(kinds.size, *(int(np.count_nonzero(kinds == k)) for k in range(1, top + 1)))

    def __add__(self, other: "Findings") -> "Findings":
        return Findings(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))

    @property
    def repaired(self) -> int:
        """The number of bad pixels."""
        return sum(astuple(self)[1:])

    @property
    def kinds(self) -> tuple[str, ...]:
        """The kinds of noise that were there, such as ``("hot-pixels",)``."""
        return tuple(kind for kind, n in zip(_KINDS, astuple(self)[1:], strict=True) if n)

    def sentence(self, verb: str = "repaired") -> str:
        """Say what was found, such as "412 hot pixels repaired, 0.16 %"."""
        if not self.repaired:
            return "nothing to repair"
        counts = [f"{n:,} {word}" for word, n in zip(_WORDS, astuple(self)[1:], strict=True) if n]
        share = np.format_float_positional(
            100 * self.repaired / self.pixels, 2, fractional=False, trim="-"
        )
        return f"{' and '.join(counts)} pixel{'s' * (self.repaired > 1)} {verb}, {share} %"

    def __str__(self) -> str:
        return self.sentence()
