"""Released names that have moved or been superseded. They go on working from here."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

import numpy as np

from . import core
from ._base import findings
from .core._types import Array, Floats, Mask
from .core.detection import classifier, frames, impulses, noise_model
from .core.detection.features import bulk_range
from .core.detection.windows import patches_at
from .core.inpainting.tuning import helpfulness


def fit_impulses(plane: Floats, zero_based: bool, assume: bool) -> tuple[Any, ...]:
    """See `detection.impulses.fit_impulses`, which no longer depends on an offset."""
    return impulses.fit_impulses(plane, assume)


def fit_noise_floor(plane: Floats, zero_based: bool) -> noise_model.NoiseFloor:
    """See `detection.noise_model.fit_noise`, which no longer depends on an offset."""
    return noise_model.fit_noise(plane)


def likeness_to(own: Floats, own_missing: Mask, other: Floats, other_missing: Mask) -> float:
    """See `inpainting.tuning.helpfulness`, which takes any number of planes."""
    return float(helpfulness([own, other], [own_missing, other_missing])[0, 1])


def recurrence(
    frame: Array, others: Sequence[Array], rows: Array, cols: Array
) -> tuple[Mask, Mask]:
    """See `detection.frames.recurs`, which takes patches, and so serves many frames at once."""
    patches, *near = (patches_at(plane, rows, cols, 2) for plane in (frame, *others))
    return frames.recurs(patches, near)[:2]


_SIGMAS = 3.8  # the threshold that stands for a sensitivity of 1


@dataclass(frozen=True)
class Outliers:
    """A plane's noise, and the bright and the dark threshold: 3.8 over the sensitivity."""

    floor: noise_model.NoiseFloor
    thresholds: tuple[float, ...]
    fitted: Any = field(default=None, compare=False, repr=False)  # if None, it is fitted anew


def _classifier(plane: Floats, assume: bool) -> tuple[float, float, classifier.Model]:
    low, high = bulk_range(np.append(plane[np.isfinite(plane)], [0] * int(np.isnan(plane).all())))
    unit = high - low or 1.0
    return low, unit, classifier.fit((plane - low) / unit, (assume,))[0]


def fit_outliers(
    plane: Floats, zero_based: bool, assume: bool, sensitivity: float
) -> tuple[Outliers, Mask]:
    """See `detection.classifier.fit`."""
    thresholds = (_SIGMAS / sensitivity,) * 2
    outliers = Outliers(noise_model.fit_noise(plane), thresholds, _classifier(plane, assume))
    return outliers, find_outliers(plane, outliers)


def find_outliers(plane: Floats, outliers: Outliers) -> Mask:
    """See `detection.classifier.judge`."""
    low, unit, model = outliers.fitted or _classifier(plane, False)
    (posterior,), found = classifier.judge((plane - low) / unit, model), np.zeros(plane.shape, bool)
    for sign, sigmas in zip((1, -1), outliers.thresholds, strict=True):
        for row, col in zip(*posterior.above(classifier.threshold(_SIGMAS / sigmas)), strict=True):
            around = plane[max(row - 5, 0) : row + 6, max(col - 5, 0) : col + 6]
            found[row, col] |= sign * (plane[row, col] - np.nanmedian(around)) >= 0
    return found


def _offer(name: str, home: str, *superseded: Any) -> None:
    """Make ``core.<name>`` a module with the names of its `home`, and those wrappers."""
    module = import_module(f"{core.__name__}.{home}")
    if superseded:
        names = {k: v for k, v in vars(module).items() if not k.startswith("_")}
        module = ModuleType(f"{core.__name__}.{name}", module.__doc__)
        vars(module).update(names, **{item.__name__: item for item in superseded})
        module.__spec__ = ModuleSpec(module.__name__, None)
    sys.modules[f"{core.__name__}.{name}"] = module
    setattr(core, name, module)


for _name in ("averages", "blend", "fill", "likeness", "patches", "steered"):
    _offer(_name, f"inpainting.{_name}")
for _name in ("clipping", "defects", "windows"):
    _offer(_name, f"detection.{_name}")
_offer("tuning", "inpainting.tuning", likeness_to)
_offer("impulses", "detection.impulses", fit_impulses)
_offer("noise_floor", "detection.noise_model", fit_noise_floor)
_offer("outliers", "detection.classifier", Outliers, fit_outliers, find_outliers)
vars(frames)["recurrence"] = recurrence
sys.modules[f"{__package__}._findings"] = findings  # where the pickles of 0.1 look for `Findings`
