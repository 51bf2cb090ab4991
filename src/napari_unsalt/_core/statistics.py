"""Small statistical helpers that the detectors share."""

from typing import Any, NamedTuple

import numpy as np

from .._base.types import Array, Floats, Mask

MAD_TO_SIGMA = 1.48  # Gaussian noise: its standard deviation over its median absolute deviation
MAD_TO_MEDIAN_ERROR = 1.86  # the same for the standard error of a median, times sqrt(count)
MEAN_TO_SIGMA = 1.25  # sqrt(pi / 2): the same over its mean absolute deviation
_UNSEEN_HITS = 5  # if this many are expected, the chance of none is under 1 %


class Proportion(NamedTuple):
    """A binomial sample: `hits` among `trials`."""

    hits: int
    trials: int

    @classmethod
    def of(cls, hit: Mask, stratum: Mask) -> "Proportion":
        """Count the hits within a stratum."""
        return cls(int(np.count_nonzero(hit & stratum)), int(np.count_nonzero(stratum)))

    @property
    def rate(self) -> float:
        """The share of hits; 0 without trials."""
        return self.hits / max(self.trials, 1)

    def upper_bound(self, z: float = 3) -> float:
        """Return an upper confidence bound on the rate, `z` standard errors above it.

        `_UNSEEN_HITS` stops a small sample with no hits from proving a rate of zero.
        """
        error = (self.hits * (1 - self.rate)) ** 0.5
        return (self.hits + z * error + _UNSEEN_HITS) / self.trials if self.trials else np.inf

    def exceeds(self, other: "Proportion", z: float = 3) -> bool:
        """Tell whether this rate is above the `other` by `z` standard errors of the two."""
        rate = max(other.hits, 0.5) / max(other.trials, 1)
        expected = rate * self.trials
        variance = expected * (1 - rate) + expected**2 / max(other.hits, 1)
        return bool(self.hits > expected + z * variance**0.5 + 1)


def lowest_quantile(counts: Array, share: float, least: int = 200) -> Mask:
    """Mark the lowest `share` of some small non-negative integers, ties included.

    At least `least` of the `counts`, (N,), are marked.
    """
    reached = np.cumsum(np.bincount(counts))
    mask: Mask = counts <= np.searchsorted(reached, max(share * len(counts), least))
    return mask


def ramp(value: Any, ends: tuple[float, float]) -> Any:
    """Return 0 at the first of the `ends`, rising evenly to 1 at the second."""
    return np.clip((value - ends[0]) / (ends[1] - ends[0]), 0, 1)


def middle_of_four(a: Floats, b: Floats, c: Floats, d: Floats) -> Floats:
    """Return the mean of the middle two of four values, which one outlier does not disturb."""
    lower = np.maximum(np.minimum(a, b), np.minimum(c, d))
    upper = np.minimum(np.maximum(a, b), np.maximum(c, d))
    middle: Floats = (lower + upper) / 2
    return middle


def row_medians(rows: Floats) -> Floats:
    """Return the median of each row. On a few short rows, it is far faster than `np.median`."""
    ordered, length = np.sort(rows, axis=1), rows.shape[1]
    return (ordered[:, (length - 1) // 2] + ordered[:, length // 2]) / 2


def median_and_error(values: Floats) -> tuple[float, float]:
    """Return the median of some finite values, and its standard error."""
    middle = float(np.median(values))
    deviation = float(np.median(np.abs(values - middle)))
    return middle, MAD_TO_MEDIAN_ERROR * deviation / len(values) ** 0.5
