"""Are these counts? Telling single photons or ions from defects, which look the same one by one."""

import numpy as np

from ..._base.types import Floats, Mask
from ..scale import FULL_SCALES, Scale
from ..statistics import ramp
from .profile.noise_model import Steps, steps_of

# Unless a comment derives them, these values were tuned on the benchmark images.
_EMPTY_GROUND = 0.3, 0.1  # the share of the neighbouring pixels that differ
_FEW_COUNTS = 3.5  # up to this, a speck is never more than photons or rounding
_MAX_COUNTS = 8.5  # the same on an empty ground, where it depends on how common two counts are
_MAX_SPECKS_ON_BLANK = 5  # so few on a constant plane do not show the size of a count
_STRAY_PHOTONS = 0.02  # the number of pixels that may be expected to exceed that limit
_SPARSE_COUNTS = 0.7  # the share of the neighbours that differ, at about one count per pixel
_COUNT_STEP_RATIO = 0.3  # the typical step over the typical value, in low counts
_MAX_OVER_TYPICAL = 6.1  # the highest value of sparse counts, over their typical one
_CELL = 8  # pixels
_GROUPS = 6  # of cells, by their brightness
_MIN_CELLS = 20  # in a group
_SIGMAS = 3  # standard errors that are allowed for
_MIN_NOISE_RATIO = 0.85  # of a brighter group to the darkest; below it, values were compressed


def max_photon_height(plane: Floats) -> float:
    """Return an upper bound on the height of a photon; infinity if the plane does not show one.

    Photons of height `h` add `h` to the variance for each unit of brightness. So a plane that gets
    brighter, but hardly noisier, has small photons.
    """
    rows, cols = (length // _CELL for length in plane.shape)
    top, left = (length % _CELL // 2 for length in plane.shape)
    box = plane[top : top + rows * _CELL, left : left + cols * _CELL]
    cells = box.reshape(rows, _CELL, cols, _CELL).swapaxes(1, 2).reshape(-1, _CELL, _CELL)
    cells = cells[np.isfinite(cells.sum(axis=(1, 2)))]
    if len(cells) < _GROUPS * _MIN_CELLS:
        return np.inf
    # Sort by one half of the rows and measure on the other, so that noise does not pick the groups.
    sorting, measured = cells[:, [0, 3, 4, 7]], cells[:, [1, 2, 5, 6]]
    groups = np.array_split(np.argsort(sorting.mean(axis=(1, 2)), kind="stable"), _GROUPS)
    steps = np.diff(measured, axis=2)
    columns = measured.mean(axis=(1, 2)), np.square(steps).mean(axis=(1, 2)) / 2
    levels, variances = (np.array([each[group].mean() for group in groups]) for each in columns)
    level_errors, variance_errors = (
        np.array([each[group].std() / len(group) ** 0.5 for group in groups]) for each in columns
    )
    usual_steps = np.array([np.median(np.abs(steps[group[::4]])) for group in groups])
    if not usual_steps[0] > 0 or usual_steps.min() < _MIN_NOISE_RATIO * usual_steps[0]:
        return np.inf
    gained = levels[1:] - levels[0] - _SIGMAS * np.hypot(level_errors[1:], level_errors[0])
    added = np.maximum(variances[1:] - variances[0], 0)
    added += _SIGMAS * np.hypot(variance_errors[1:], variance_errors[0])
    return float(np.min(added[gained > 0] / gained[gained > 0], initial=np.inf))


def are_few_counts(heights: Floats, scale: Scale) -> Mask:
    """Tell which `heights` on a `scale` are small whole numbers in the image's own units."""
    with np.errstate(over="ignore", invalid="ignore"):
        counts = heights * scale.unit
        is_whole = np.abs(counts - np.rint(counts)) < 1e-3
    return is_whole & (counts > 0.5) & (counts < 2 * _FEW_COUNTS)


def photon_height(plane: Floats, scale: Scale) -> float:
    """Return the height that single counts may reach by chance.

    On an empty ground there is no other noise. Each further count is then rarer by about the ratio
    of the twos to the ones, and point labels are alike in size too.
    """
    steps = steps_of(plane)
    if steps.share * plane.size < 2.5 * _MAX_SPECKS_ON_BLANK and not _is_mask(plane, scale):
        return steps.small * _FEW_COUNTS if are_few_counts(np.array(steps.small), scale) else 0
    counts = _FEW_COUNTS
    if steps.small and (emptiness := ramp(steps.share, _EMPTY_GROUND)):
        sizes = np.rint(np.abs(np.diff(plane)) / steps.small)
        ones, twos = (np.count_nonzero(sizes == k) / 2 + 1 for k in (1, 2))
        rarer = np.log(max(ones / twos, 1.1))
        reach = np.clip(1 + np.log(ones / _STRAY_PHOTONS) / rarer, _FEW_COUNTS, _MAX_COUNTS)
        counts += emptiness * (reach - _FEW_COUNTS)
    return float(counts * steps.small)


def _is_mask(plane: Floats, scale: Scale) -> bool:
    """Tell whether a plane runs from 0 to the largest value of a usual bit depth."""
    low, high = (scale.offset + scale.unit * float(f(plane)) for f in (np.nanmin, np.nanmax))
    return low == 0 and bool(np.isclose(high, FULL_SCALES).any())


def are_sparse(steps: Steps) -> bool:
    """Tell whether a plane has about one count in each pixel, or fewer."""
    return steps.share <= _SPARSE_COUNTS


def are_low(values: Floats, ground: float) -> bool:
    """Tell whether some neighbouring values are a few counts each, so that `ground` is no count."""
    heights = values[values > ground] - ground
    steps = np.abs(np.diff(heights))
    if not steps.any():
        return True
    return bool(np.median(steps[steps > 0]) > _COUNT_STEP_RATIO * np.median(heights))


def is_among_counts(value: float, others: Floats, ground: float) -> bool:
    """Tell whether sparse counts could reach a value, given the `others` above their `ground`."""
    return bool(value - ground < _MAX_OVER_TYPICAL * (np.median(others) - ground))
