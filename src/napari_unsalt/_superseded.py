"""Functions of earlier releases, written in terms of their successors. See `_released`."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from .core._types import Array, Floats, Mask
from .core.detection import candidates, classifier, frames, impulses, network, noise_model
from .core.detection.clipping import Impulse
from .core.detection.features import bulk_range
from .core.detection.windows import patches_at
from .core.inpainting.cross_validation import holdout_mask
from .core.inpainting.tuning import helpfulness, rank_helpers


def fit_impulses(plane: Floats, zero_based: bool, assume: bool) -> tuple[Impulse, ...]:
    """Superseded by `core.detection.impulses.fit_impulses`, which needs no `zero_based`."""
    return impulses.fit_impulses(plane, assume)


def fit_noise_floor(plane: Floats, zero_based: bool) -> noise_model.NoiseFloor:
    """Superseded by `core.detection.noise_model.fit_noise`, which needs no `zero_based`."""
    return noise_model.fit_noise(plane)


def likeness_to(own: Floats, own_missing: Mask, other: Floats, other_missing: Mask) -> float:
    """Superseded by `core.inpainting.tuning.helpfulness`, which takes any number of planes."""
    return float(helpfulness([own, other], [own_missing, other_missing])[0, 1])


def recurrence(
    frame: Array, others: Sequence[Array], rows: Array, cols: Array
) -> tuple[Mask, Mask]:
    """Superseded by `core.detection.frames.recurs`, which takes patches of many frames."""
    patches, *near = (patches_at(plane, rows, cols, 2) for plane in (frame, *others))
    return frames.recurs(patches, near)[:2]


_SIGMAS = 3.8  # the threshold that stands for a sensitivity of 1


@dataclass(frozen=True)
class Outliers:
    """Superseded by `core.detection.classifier.Model`.

    It holds a plane's noise, and the bright and the dark threshold: 3.8 over the sensitivity.
    """

    floor: noise_model.NoiseFloor
    thresholds: tuple[float, ...]
    # If None, it is fitted anew.
    fitted: tuple[float, float, classifier.Model] | None = field(
        default=None, compare=False, repr=False
    )


def _classifier(plane: Floats, assume: bool) -> tuple[float, float, classifier.Model]:
    low, high = bulk_range(np.append(plane[np.isfinite(plane)], [0] * int(np.isnan(plane).all())))
    unit = high - low or 1.0
    return low, unit, classifier.fit((plane - low) / unit, (assume,))[0]


def fit_outliers(
    plane: Floats, zero_based: bool, assume: bool, sensitivity: float
) -> tuple[Outliers, Mask]:
    """Superseded by `core.detection.classifier.fit`."""
    thresholds = (_SIGMAS / sensitivity,) * 2
    outliers = Outliers(noise_model.fit_noise(plane), thresholds, _classifier(plane, assume))
    return outliers, find_outliers(plane, outliers)


def find_outliers(plane: Floats, outliers: Outliers) -> Mask:
    """Superseded by `core.detection.classifier.posteriors_of`."""
    low, unit, model = outliers.fitted or _classifier(plane, False)
    (posterior,) = classifier.posteriors_of((plane - low) / unit, model)
    found = np.zeros(plane.shape, bool)
    for sign, sigmas in zip((1, -1), outliers.thresholds, strict=True):
        for row, col in zip(*posterior.above(classifier.threshold(_SIGMAS / sigmas)), strict=True):
            around = plane[max(row - 5, 0) : row + 6, max(col - 5, 0) : col + 6]
            found[row, col] |= sign * (plane[row, col] - np.nanmedian(around)) >= 0
    return found


def squash(x: Floats) -> Floats:
    """Superseded by `core.detection.candidates.signed_log2`."""
    return candidates.signed_log2(x)


def describes(model: classifier.Model, plane: Floats) -> bool:
    """Superseded by `core.detection.classifier.has_same_noise`."""
    return classifier.has_same_noise(model, plane)


def judge_plane(plane: Floats, model: classifier.Model) -> list[classifier.Posterior]:
    """Superseded by `core.detection.classifier.posteriors_of`."""
    return classifier.posteriors_of(plane, model)


def judge_codes(codes: Floats, summary: Floats) -> tuple[Floats, Floats]:
    """Superseded by `core.detection.network.classify`."""
    return network.classify(codes, summary)


def stand_ins(missing: Mask, busy: Floats, share: float, seed: int) -> Mask:
    """Superseded by `core.inpainting.cross_validation.holdout_mask`."""
    return holdout_mask(missing, busy, share, seed)


def best_companions(likeness: list[float]) -> list[int]:
    """Superseded by `core.inpainting.tuning.rank_helpers`."""
    return rank_helpers(likeness)
