"""Checks on a verdict that would change many pixels.

Real impulses lie far beyond the image's noise, fall independently of the scene and of each
other, and follow no pattern. The levels of a dim frame do not, nor do the ground that a threshold
leaves, the specks of a mask, or a colour mosaic.
"""

import numpy as np

from .._types import Array, Floats, Mask
from .clipping import Impulse
from .drawings import Flatness
from .statistics import Proportion
from .windows import box_sum

DENSE = 0.01  # the share of a plane from which any verdict is checked
_LONGEST_PERIOD = 8  # pixels; an X-Trans mosaic has 6
_SPARSEST_PATTERN = 0.04  # no colour of a mosaic is rarer
_UNEVEN, _UNEVEN_SPECKS = 0.35, 0.1  # hot pixels crowd a little where a sensor is warmer
_FAR = 2.5  # of the image's least steps
_MOST_ABOVE_SALT = 0.05  # brighter pixels for each grain of salt, which is where values saturate
_SPARSE = 0.008  # below this density, specks on a flat ground alone do not prove impulses
_FEWEST_HOLES = 20  # in the objects of a two-level image, to show that they are struck as often
_HIDES_SCENE = 0.2  # from this density of each value, too few pixels have eight alike around them
_LEAST_SCENE = 1.15  # times as many pixels as the specks alone account for
_COHERENT = 0.6  # how far neighbours differ in a scene, as a share of how far any two pixels do


def has_pattern(found: Mask) -> bool:
    """Tell whether the marks repeat with a period, along the rows or the columns.

    Parameters
    ----------
    found : bool array, shape (H, W)
    """
    if np.count_nonzero(found) < _SPARSEST_PATTERN * found.size:
        return False
    for marks in (found, found.T):
        lags = range(1, min(_LONGEST_PERIOD, len(marks) // 2) + 1)
        counts = [np.count_nonzero(marks[lag:] & marks[:-lag]) for lag in lags]
        if counts and max(counts[1:], default=0) > max(found.sum() / 2, 2 * min(counts), 30):
            return True
    return False


def is_uneven(found: Mask, sites: Mask, spread: float = _UNEVEN) -> bool:
    """Tell whether the marks crowd in some places, beyond all chance.

    Parameters
    ----------
    found, sites : bool arrays, shape (H, W)
        The marks, of which there is at least one; and the pixels that could have been marked.
    spread : float
        By how much of itself their density may vary.
    """
    rate = np.count_nonzero(found) / np.count_nonzero(sites)
    side = max(min(max(int((20 / found.mean()) ** 0.5), 16), min(found.shape) // 3), 1)
    rows, cols = (length // side for length in found.shape)
    counts, trials = (
        marks[: rows * side, : cols * side].reshape(rows, side, cols, side).sum(axis=(1, 3))
        for marks in (found, sites)
    )
    expected = rate * trials
    by_chance = (1 - rate) * expected.sum() * (1 + 3.5 * (2 / counts.size) ** 0.5)
    return bool(np.square(counts - expected).sum() > by_chance + np.square(spread * expected).sum())


def are_random_values(plane: Floats, density: float, found: Mask) -> bool:
    """Tell whether impulses of any value could have made what was `found`.

    Parameters
    ----------
    plane : float32 array, shape (H, W)
        With NaN at pixels to ignore.
    density : float
        The share of impulses that was fitted.
    found : bool array, shape (H, W)
    """
    # They would have struck the objects too, and left fewer neighbours equal.
    return Flatness.of(plane).equal < 1 - density and not has_pattern(found)


def are_salt_and_pepper(
    plane: Floats, impulses: tuple[Impulse, ...], found: Mask, is_full_scale: bool
) -> bool:
    """Tell whether the `impulses` could have made what was `found`.

    Parameters
    ----------
    plane : float32 array, shape (H, W)
        Of unit range, with NaN at pixels to ignore.
    impulses : tuple of Impulse
        Pepper and salt, from `impulses.fit_impulses`.
    found : bool array, shape (H, W)
    is_full_scale : bool
        Whether the plane runs from 0 to the largest value of a usual bit depth.
    """
    rarer, commoner = sorted(impulses, key=lambda impulse: impulse.density)
    few = plane.ravel()[:: plane.size // 20_000 | 1]
    others = few[np.isfinite(few) & (few != rarer.value) & (few != commoner.value)]
    if not len(others):
        if not rarer.density and commoner.density > _HIDES_SCENE:  # or it is a dim frame
            return is_full_scale and commoner.density < 0.65
        if rarer.patchy:  # in a mask, the areas that have no specks are the objects
            return False
        return _are_on_two_levels(plane == impulses[1].value, rarer.density)
    if _is_single_count(few, *impulses):
        return False
    step = np.diff(np.unique([*np.unique(others), rarer.value, commoner.value])).min()
    contrast = max(abs(each.value - np.median(others)) for each in impulses if each.density)
    if contrast < _FAR * step and not is_full_scale:
        return False
    if not rarer.density and np.mean(few == commoner.value) > 0.5:  # it may be a ground
        return _stands_on_a_scene(plane, commoner)
    return not has_pattern(found)


def _is_single_count(values: Floats, pepper: Impulse, salt: Impulse) -> bool:
    """Tell whether the salt is one ion or photon on an empty ground, with higher counts above."""
    is_mostly_empty = np.mean(values == pepper.value) > 0.5
    above, at = np.count_nonzero(values > salt.value), np.count_nonzero(values == salt.value)
    return bool(is_mostly_empty and salt.density and above > _MOST_ABOVE_SALT * at)


def _are_on_two_levels(is_salt: Mask, density: float) -> bool:
    """Tell text with impulses from a mask that was cut from a noisy image.

    In text, each level is struck by the other as often, and everywhere alike. In a mask, specks
    crowd where the image nears the cut, and spare the cores of the objects.
    """
    if density > _HIDES_SCENE:
        return True
    is_ground = is_salt if is_salt.mean() > 0.5 else ~is_salt
    around = box_sum(is_ground.view(np.uint8), 1) - is_ground
    on_ground, on_objects = around == 8, around == 0
    specks, holes = Proportion.of(~is_ground, on_ground), Proportion.of(is_ground, on_objects)
    if holes.upper_bound() < 0.8 * specks.rate:
        return False
    if specks.rate < _SPARSE and (
        holes.hits < _FEWEST_HOLES or holes.exceeds(specks) or _crowd_at_edges(is_ground, around)
    ):
        return False
    spread = _UNEVEN_SPECKS + specks.rate  # the denser, the more bits of strokes pass for specks
    has_scene = np.mean(~is_ground) > _LEAST_SCENE * specks.rate
    return bool(has_scene and not is_uneven(~is_ground & on_ground, on_ground, spread))


def _crowd_at_edges(is_ground: Mask, around: Array) -> bool:
    """Tell whether lone specks are commoner within three pixels of an edge than far from any."""
    is_even, is_lone = (around == 0) | (around == 8), is_ground == (around == 0)
    wider = box_sum(is_ground.view(np.uint8), 3) - is_ground
    is_far = (wider == 0) | (wider == 7 * 7 - 1)
    return Proportion.of(is_lone, is_even & ~is_far).exceeds(Proportion.of(is_lone, is_far))


def _stands_on_a_scene(plane: Floats, impulse: Impulse) -> bool:
    """Tell whether the commonest value is an impulse, and not what a threshold left."""
    if impulse.density < 0.5:
        return impulse.density > _SPARSE
    rest = np.where(plane == impulse.value, np.nan, plane)
    steps, values = np.abs(np.diff(rest)), rest[np.isfinite(rest)]
    if not np.isfinite(steps).any() or Flatness.of(plane, impulse.value).is_flat:
        return False
    return bool(np.nanmean(steps) < _COHERENT * np.abs(values - values[::-1]).mean())
