"""Hot and dead pixels: how far each stands out, and how far is too far for this plane.

Noise and fine structure give scores that thin out steadily. Hot pixels lie beyond that
tail, so the threshold climbs until what is above it far outnumbers what is just below.
"""

from dataclasses import dataclass

import numpy as np

from .._kernels.outliers import MARGIN, score
from .._types import Array, Floats, Mask
from .noise_floor import NoiseFloor, fit_noise_floor

REACH = 2 * MARGIN  # how far a pixel has a say, for the overlap of tiles
_LOWEST, _HIGHEST = 3.8, 30.0  # thresholds, in sigmas
_HIGHEST_IF_EXPECTED, _HIGHEST_IF_CLUMPED = 5.5, 100.0
_STREWN = 0.38  # n places at random fill 63 % of n equal cells
_BAND = 1.25  # "just below" reaches down by this factor
_OUTNUMBER = 3.4
_FEW, _LOWEST_IF_FEW = 1e-4, 16.0  # a few specks in a finely detailed plane are likely detail
_FEWEST, _FEWEST_IF_WARY = 8, 25  # what counts as a few in a small plane
_SIGNS = 1, -1


@dataclass(frozen=True)
class Outliers:
    """What was fitted to a plane: its noise, and the bright and the dark threshold."""

    floor: NoiseFloor
    thresholds: tuple[float, ...]


def _scores(plane: Floats, floor: NoiseFloor, least: tuple[float, ...]) -> list[Floats]:
    shape, middle = np.add(plane.shape, 2 * MARGIN), np.s_[MARGIN:-MARGIN, MARGIN:-MARGIN]
    padded, inside = np.full(shape, np.nan, np.float32), np.zeros(shape, bool)
    padded[middle], inside[middle] = plane, True
    scores = []
    for sign, limit in zip(_SIGNS, least, strict=True):
        out = np.zeros(shape, np.float32)
        side, read, shot, dark, above = np.array([sign, *floor, limit], np.float32)
        score(padded, side, read, shot, dark, above, inside, out)
        scores.append(out[middle])
    return scores


def _is_clumped(rows: Array, cols: Array, shape: tuple[int, ...]) -> bool:
    """Tell whether places keep to a part of the plane, as detail does and hot pixels do not."""

    def cells(side: float) -> int:
        return len(np.unique((rows // side) * shape[1] + cols // side))

    count = cells(4)  # about one for each cluster
    return count >= 12 and cells(round((np.prod(shape) / count) ** 0.5)) < _STREWN * count


def _climb(plane: Floats, expected: bool, wary: bool) -> float:
    """Return the threshold for a plane of scores."""
    rows, cols = np.divmod(np.flatnonzero(plane > _LOWEST / _BAND), plane.shape[1])
    few, scores, threshold = _FEW * plane.size, plane[rows, cols], _LOWEST
    detailed = np.count_nonzero((scores > _LOWEST) & (scores < _LOWEST * _BAND**2)) > few / 4 + 2
    few = max(few, _FEWEST_IF_WARY if wary else _FEWEST)
    highest = _HIGHEST_IF_EXPECTED if expected else _HIGHEST_IF_CLUMPED
    while threshold < highest:
        over = scores > threshold
        above = np.count_nonzero(over)
        below = np.count_nonzero(scores > threshold / _BAND) - above
        doubtful = detailed and (
            (0 < above < few and threshold < _LOWEST_IF_FEW)
            or _is_clumped(rows[over], cols[over], plane.shape)
        )
        if (above >= _OUTNUMBER * below or threshold > _HIGHEST) and not doubtful:
            # With no outlier in a sample, leave room for the longer tail of the whole plane.
            return threshold if above else min(threshold * _BAND, highest)
        threshold *= _BAND**0.5
    return highest


def _is_sparse(plane: Floats) -> bool:
    """Tell whether zeros are common, and strewn among the rest rather than one black area."""
    zero = plane == 0
    zeros, borders = np.count_nonzero(zero), np.count_nonzero(zero[:, 1:] != zero[:, :-1])
    return bool(zeros > 0.25 * zero.size and borders > 0.3 * min(zeros, zero.size - zeros))


def fit_outliers(
    plane: Floats, zero_based: bool, assume: bool, sensitivity: float
) -> tuple[Outliers, Mask]:
    """Fit a plane of about unit range with NaN at pixels to ignore, and mark its outliers.

    `zero_based` says that its lowest value was 0 before scaling, as that of counts is.
    With `assume`, the user has said that there are outliers.
    """
    floor = fit_noise_floor(plane, zero_based)
    # Sparse counts have a long tail, in which a few hot pixels would go unseen.
    sparse = zero_based and _is_sparse(plane)
    wary = np.count_nonzero(np.isnan(plane)) > 0.005 * plane.size  # gaps make detail look sharp
    least = _LOWEST / max(_BAND, sensitivity)
    found, thresholds = np.zeros(plane.shape, bool), []
    for sign, scores in zip(_SIGNS, _scores(plane, floor, (least, least)), strict=True):
        climbed = _climb(scores, expected=sign > 0 and (assume or sparse), wary=bool(wary))
        caution = (climbed / _LOWEST) ** (1 / max(sensitivity, 1) ** 2)
        thresholds.append(_LOWEST * caution / sensitivity)
        found |= scores > thresholds[-1]
    return Outliers(floor, tuple(thresholds)), found


def find_outliers(plane: Floats, outliers: Outliers) -> Mask:
    """Mark the pixels that stand out, singly or in clusters of up to four."""
    bright, dark = _scores(plane, outliers.floor, outliers.thresholds)
    found: Mask = (bright > outliers.thresholds[0]) | (dark > outliers.thresholds[1])
    return found
