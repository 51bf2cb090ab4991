"""Checks on a detection that would change many pixels.

Real impulses lie far outside the image's noise, fall independently of the scene and of each other,
and follow no pattern. That sets them apart from the few grey levels of a dim frame, the background
that a threshold leaves, the specks of a mask, and a colour mosaic.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...._base.types import Array, Floats, Mask
from ...statistics import Proportion
from ...windows import RING, box_sum, shifted
from ..drawn.planes import Flatness
from .clipping import Impulse

# Unless a comment derives them, these values were tuned on the benchmark images.
DENSE = 0.01  # a detection that marks more than this share of a plane is always checked
_MAX_PERIOD = 8  # pixels; an X-Trans mosaic has 6
_MIN_PATTERN_SHARE = 0.04  # no colour of a mosaic is rarer
_MAX_UNEVENNESS = 0.35  # of the density; hot pixels cluster a little where a sensor is warmer
_MAX_SPECK_UNEVENNESS = 0.1  # the same, for impulses on a two-level image
_MIN_CONTRAST_STEPS = 2.5  # an impulse's contrast, in the image's smallest steps
_SPARSE_DENSITY = 0.008  # below this, specks on a flat background do not prove impulses
_MIN_HOLES = 20  # in the objects of a two-level image, to show that impulses hit them too
_MAX_TESTABLE_DENSITY = 0.2  # above this, too few pixels have eight equal neighbours
_MIN_OBJECT_RATIO = 1.15  # of all non-background pixels to the specks alone
_MAX_SCENE_ROUGHNESS = 0.6  # the difference of neighbours, over that of any two pixels
_MIN_PATTERN_REPEATS = 30  # marks that must repeat at the period
_MARKS_PER_CELL = 20  # expected, in the cells whose counts are compared
_UNEVEN_SIGMAS = 3.5  # by which the cells' scatter must exceed chance
_SAMPLED_PIXELS = 20_000  # bounds the time of the check
_MAX_ONE_SIDED_DENSITY = 0.65  # of one impulse value on a two-level image
_MIN_HOLE_RATE = 0.8  # relative to the rate of specks on the background
_END_SHARE = 0.2  # of the range, at either end
_MIN_IMPULSE_CONTRAST = 4.5  # equalised textures have up to 3, and impulses on them 6 or more
_MIN_CELL_SIDE = 16  # pixels


def has_pattern(found: Mask) -> bool:
    """Tell whether the marks repeat with a period, along the rows or the columns.

    `found` is (H, W).
    """
    if np.count_nonzero(found) < _MIN_PATTERN_SHARE * found.size:
        return False
    for marks in (found, found.T):
        lags = range(1, min(_MAX_PERIOD, len(marks) // 2) + 1)
        counts = [np.count_nonzero(marks[lag:] & marks[:-lag]) for lag in lags]
        if counts and max(counts[1:], default=0) > max(
            found.sum() / 2, 2 * min(counts), _MIN_PATTERN_REPEATS
        ):
            return True
    return False


def is_uneven(found: Mask, sites: Mask, spread: float = _MAX_UNEVENNESS) -> bool:
    """Tell whether the marks cluster in some places far more than chance allows.

    `found` has at least one mark, and `sites` has the pixels that could have one; both are (H, W).
    Their density may vary by `spread` times itself.
    """
    rate = np.count_nonzero(found) / np.count_nonzero(sites)
    side = max(int((_MARKS_PER_CELL / found.mean()) ** 0.5), _MIN_CELL_SIDE)
    side = max(min(side, min(found.shape) // 3), 1)  # at least three cells along each axis
    rows, cols = (length // side for length in found.shape)
    counts, trials = (
        marks[: rows * side, : cols * side].reshape(rows, side, cols, side).sum(axis=(1, 3))
        for marks in (found, sites)
    )
    expected = rate * trials
    by_chance = (1 - rate) * expected.sum() * (1 + _UNEVEN_SIGMAS * (2 / counts.size) ** 0.5)
    return bool(np.square(counts - expected).sum() > by_chance + np.square(spread * expected).sum())


def are_random_values(plane: Floats, density: float, found: Mask) -> bool:
    """Tell whether impulses of any value could have made what was `found`.

    The plane has unit range, and `density` is the share of impulses that was fitted to it.
    """
    # Real impulses would hit the objects too, and leave fewer neighbours equal.
    if Flatness.of(plane).equal >= 1 - density or has_pattern(found):
        return False
    return _impulse_contrast(plane, density, found) > _MIN_IMPULSE_CONTRAST


def _impulse_contrast(plane: Floats, density: float, found: Mask) -> float:
    """Return how much worse the `found` pixels are predicted than the rest, if independent.

    Impulses are as often bright on a dark ground as anywhere else. Equalised noise is not, and the
    result falls in proportion.
    """
    stride = max(int((plane.size / _SAMPLED_PIXELS) ** 0.5), 1)
    patches = sliding_window_view(plane, (3, 3))[::stride, ::stride].reshape(-1, 9)
    marks = sliding_window_view(found, (3, 3))[::stride, ::stride].reshape(-1, 9)
    is_trusted = np.delete(~marks & np.isfinite(patches), 4, axis=1)
    usable = is_trusted.any(axis=1) & np.isfinite(patches[:, 4])
    totals = np.where(is_trusted, np.delete(patches, 4, axis=1), 0).sum(axis=1)
    levels = totals[usable] / is_trusted[usable].sum(axis=1)
    values, is_found = patches[usable, 4], marks[usable, 4]
    if is_found.all() or not is_found.any():
        return 0.0
    errors = np.abs(values - levels)
    contrast = np.median(errors[is_found]) / max(np.median(errors[~is_found]), 1e-6)
    dark, bright = np.quantile(levels, [0.3, 0.7])
    salt = Proportion.of(values > 1 - _END_SHARE, levels <= dark)
    pepper = Proportion.of(values < _END_SHARE, levels >= bright)
    rarer = min(salt.upper_bound(1), pepper.upper_bound(1))
    return float(contrast * min(rarer / (_END_SHARE * density), 1))


def are_salt_and_pepper(
    plane: Floats, impulses: tuple[Impulse, ...], found: Mask, is_full_scale: bool
) -> bool:
    """Tell whether the `impulses` could have made what was `found`.

    The plane has unit range. `is_full_scale` says that it runs from 0 to the largest value of a
    usual bit depth.
    """
    rarer, commoner = sorted(impulses, key=lambda impulse: impulse.density)
    sampled = plane.ravel()[:: plane.size // _SAMPLED_PIXELS | 1]
    others = sampled[np.isfinite(sampled) & (sampled != rarer.value) & (sampled != commoner.value)]
    if not len(others):
        if not rarer.density and commoner.density > _MAX_TESTABLE_DENSITY:  # or it is a dim frame
            return is_full_scale and commoner.density < _MAX_ONE_SIDED_DENSITY
        if rarer.patchy:  # in a mask, the areas that have no specks are the objects
            return False
        return _are_on_two_levels(plane == impulses[1].value, rarer.density)
    if _avoids_flat_areas(plane, commoner):
        return False
    step = np.diff(np.unique([*np.unique(others), rarer.value, commoner.value])).min()
    contrast = max(abs(each.value - np.median(others)) for each in impulses if each.density)
    if contrast < _MIN_CONTRAST_STEPS * step and not is_full_scale:
        return False
    if not rarer.density and np.mean(sampled == commoner.value) > 0.5:  # it may be the background
        return _lies_on_a_scene(plane, commoner)
    return not has_pattern(found)


def _avoids_flat_areas(plane: Floats, impulse: Impulse) -> bool:
    """Tell whether a value is missing from flat areas, as the gaps between labels are."""
    if impulse.patchy or min(plane.shape) < 3 or not Flatness.of(plane, impulse.value).is_flat:
        return False
    first, *others = (shifted(plane, 1, *step) for step in RING)
    is_flat = np.logical_and.reduce([first != impulse.value, *(each == first for each in others)])
    inside = Proportion.of(shifted(plane, 1, 0, 0) == impulse.value, is_flat)
    return inside.upper_bound() < impulse.density / 2


def _are_on_two_levels(is_salt: Mask, density: float) -> bool:
    """Tell text with impulses from a mask that was thresholded from a noisy image.

    In text, impulses hit both levels equally often, and evenly. In a mask, specks cluster where the
    image was near the threshold, and are absent from the cores of the objects.
    """
    if density > _MAX_TESTABLE_DENSITY:
        return True
    is_background = is_salt if is_salt.mean() > 0.5 else ~is_salt
    around = box_sum(is_background.view(np.uint8), 1) - is_background
    on_background, on_objects = around == 8, around == 0
    specks = Proportion.of(~is_background, on_background)
    holes = Proportion.of(is_background, on_objects)
    if holes.upper_bound() < _MIN_HOLE_RATE * specks.rate:
        return False
    if specks.rate < _SPARSE_DENSITY and (
        holes.hits < _MIN_HOLES or holes.exceeds(specks) or _cluster_at_edges(is_background, around)
    ):
        return False
    # In denser noise, more pieces of letters look like specks.
    spread = _MAX_SPECK_UNEVENNESS + specks.rate
    has_scene = np.mean(~is_background) > _MIN_OBJECT_RATIO * specks.rate
    return bool(has_scene and not is_uneven(~is_background & on_background, on_background, spread))


def _cluster_at_edges(is_background: Mask, around: Array) -> bool:
    """Tell whether lone specks are commoner within three pixels of an edge than far from any."""
    is_even, is_lone = (around == 0) | (around == 8), is_background == (around == 0)
    wider = box_sum(is_background.view(np.uint8), 3) - is_background
    is_far = (wider == 0) | (wider == 7 * 7 - 1)
    return Proportion.of(is_lone, is_even & ~is_far).exceeds(Proportion.of(is_lone, is_far))


def _lies_on_a_scene(plane: Floats, impulse: Impulse) -> bool:
    """Tell whether the commonest value is an impulse, and not the background of a threshold."""
    if impulse.density < 0.5:
        return impulse.density > _SPARSE_DENSITY
    rest = np.where(plane == impulse.value, np.nan, plane)
    steps, values = np.abs(np.diff(rest)), rest[np.isfinite(rest)]
    if not np.isfinite(steps).any() or Flatness.of(plane, impulse.value).is_flat:
        return False
    return bool(np.nanmean(steps) < _MAX_SCENE_ROUGHNESS * np.abs(values - values[::-1]).mean())
