"""Checking each known defect in the data at hand. It may have healed or grown, or come and go."""

import numpy as np

from ..._base.findings import Kind
from ..._base.types import Array, Floats, Mask
from ..detect.chain import Noise, Pixels
from ..statistics import MEAN_TO_SIGMA
from .average import Average
from .contrasts import offset_scales
from .fixed import LINES, SCALING_DEFECTS, FixedDefects
from .lines import line_numbers, means_along
from .placed import Area

# Unless a comment derives them, these values were tuned on the benchmark images.
_CONTRAST_NOISE = 1.15  # of a pixel less the middle two of its neighbours, over that of a pixel
_SPREAD_BY_CHANCE = 2.3  # sigmas, of the neighbours; more is the scene
_SCENE_WEIGHT = 2  # of that, since the top of a spot is higher than its neighbours are uneven
_EDGE_WEIGHT = 0.15  # of the difference across a pixel
_MAX_OWN_NOISE = 0.15  # of its offset; a defect that varies more is absent at times
_GONE_SHARE = 0.33  # of its offset, below which a defect may be gone
_NOTHING_SIGMAS = 3  # within which a contrast may be none
_CHANGED_SIGMAS = 4  # by which it must differ from the known offset, for that to be wrong
_JUMP_SIGMAS = 3.8  # by which an unsteady pixel must stand out, to be repaired in a frame
_OFFSET_TOLERANCE = 0.1  # the share by which an offset may be off, and still be used
_FOUND_SHARE = 0.5  # of the scene's error, that is allowed for in a defect that is found anew


def _errors(
    area: Area, chosen: Array | slice, frames: Array, contrasts: Floats, noise: Noise | None
) -> tuple[Floats, Floats]:
    """Return what noise and the scene may add to the `contrasts` of the `chosen` defects.

    All three are (frames, chosen). The second error is larger, and also allows for a slope that is
    really an edge.
    """
    flat, is_good = frames.reshape(len(frames), -1), area.is_good_pair[:, chosen]
    with np.errstate(all="ignore"):
        # A slope cancels in the mean of two opposite neighbours. A spot or a ridge does not.
        ring = flat.take(area.rings[:, chosen], axis=1).astype(float) / 2
        pairs, count = ring[:, :4] + ring[:, :3:-1], is_good.sum(axis=0)
        slopes = 2 * (np.abs(ring[:, :4] - ring[:, :3:-1]) * is_good).max(axis=1)
        levels = (pairs * is_good).sum(axis=1) / np.maximum(count, 1)
        sizes = np.abs(pairs - levels[:, None]) * is_good
        spreads = 2**0.5 * sizes.sum(axis=1) / np.sqrt(np.maximum(count * (count - 1), 1))
        levels = flat.take(area.sites[chosen], axis=1) - contrasts
        sigmas = np.zeros_like(levels) if noise is None else np.fmax(noise.sigma(levels), 0)
        scene = _SCENE_WEIGHT * np.maximum(MEAN_TO_SIGMA * spreads - _SPREAD_BY_CHANCE * sigmas, 0)
        errors = np.hypot(_CONTRAST_NOISE * sigmas, scene)
    return errors, np.hypot(errors, _EDGE_WEIGHT * slopes)


def _are_gone(contrasts: Floats, offsets: Floats, errors: Floats) -> Mask:
    """Tell where a contrast may be none, and cannot be the offset."""
    with np.errstate(invalid="ignore", over="ignore"):
        is_none = np.abs(contrasts) < np.minimum(
            _NOTHING_SIGMAS * errors, _GONE_SHARE * np.abs(offsets)
        )
        gone: Mask = is_none & (np.abs(offsets - contrasts) > _CHANGED_SIGMAS * errors)
    return gone


def absent(area: Area, frames: Pixels, scales: Floats, noise: Noise | None) -> Array:
    """Return the sites of the defects that some frames lack. `scales` are those of the offsets."""
    contrasts = area.contrasts.measure(frames.values)
    offsets = scales[:, None] * area.defects.offsets
    is_low = (np.abs(contrasts) < _GONE_SHARE * np.abs(offsets)).any(axis=0)
    # The others show plainly in every frame.
    if not len(chosen := np.flatnonzero(is_low | area.on_line | ~area.defects.is_steady)):
        return chosen
    fixed, contrasts, offsets = (
        area.defects.subset(chosen),
        contrasts[:, chosen],
        offsets[:, chosen],
    )
    errors, at_edges = _errors(area, chosen, frames.values, contrasts, noise)
    is_calm = np.abs(contrasts) <= _JUMP_SIGMAS * errors
    # A warm pixel has the shot noise of its dark current too.
    own = np.minimum(np.sqrt(fixed.variances), _MAX_OWN_NOISE * np.abs(offsets))
    is_gone = _are_gone(contrasts, offsets, np.hypot(at_edges, own))
    is_absent = np.where(fixed.is_steady, is_gone, is_calm)
    if (on_line := area.on_line[chosen]).any():
        measures = (each[:, on_line] for each in (contrasts, offsets, errors))
        is_absent[:, on_line] = _are_lines_gone(fixed.subset(on_line), *measures)
    frame, which = np.nonzero(is_absent)
    sites = frame * frames.kinds[0].size + area.sites[chosen[which]]
    return np.asarray(sites[frames.kinds.take(sites) == Kind.FIXED.value])


def _are_lines_gone(
    lines: FixedDefects, contrasts: Floats, offsets: Floats, errors: Floats
) -> Mask:
    """Do `_are_gone` for each line as a whole. The arrays are (frames, pixels of the lines)."""
    numbers = line_numbers(lines.rows, lines.cols)
    with np.errstate(invalid="ignore", over="ignore"):
        limits = np.abs(offsets) + _NOTHING_SIGMAS * errors
        clipped = np.nan_to_num(contrasts.clip(-limits, limits))
        means = means_along(clipped, numbers)
        deviations = means_along(np.abs(clipped - means[:, numbers]), numbers)
        expected = means_along(offsets, numbers)
    line_errors = MEAN_TO_SIGMA * deviations / np.sqrt(np.bincount(numbers))
    return _are_gone(means, expected, line_errors)[:, numbers]


def remeasured(
    known: FixedDefects, found: FixedDefects, average: Average, noise: Noise, step: int
) -> FixedDefects:
    """Drop the `known` pixels that have healed in an average, and correct changed offsets.

    `found` has the defects that were found in that average, whose `noise` is given.
    """
    both = known.joined(found)
    area = Area.of(both, average.mean.shape, step)
    contrasts = area.contrasts.measure(average.mean[None])
    _, errors = _errors(area, slice(None), average.mean[None], contrasts, noise)
    is_known = both.are_among(known)
    contrasts, errors = contrasts[0, is_known], errors[0, is_known]
    is_pixel = known.is_steady & ~np.isin(known.kinds, LINES) & np.isfinite(contrasts)
    warm = np.flatnonzero(is_pixel & (known.kinds == Kind.WARM.value) & (known.offsets > 0))
    warm = warm[np.argsort(-known.offsets[warm], kind="stable")[:SCALING_DEFECTS]]
    (scale,), _ = offset_scales(contrasts[None, warm], known.offsets[warm])
    known = known.scaled(scale)
    gaps = np.abs(contrasts - known.offsets)
    # Where the average shows a defect by itself, a rough scene hides little of its height.
    is_found = known.are_among(found)
    limits = np.where(is_found, _FOUND_SHARE * errors, _CHANGED_SIGMAS * errors)
    limits = np.maximum(limits, _CHANGED_SIGMAS * noise.sigma(average.mean[known.rows, known.cols]))
    limits += _OFFSET_TOLERANCE * np.abs(known.offsets)
    has_changed = is_pixel & (gaps > limits)
    has_healed = is_pixel & _are_gone(contrasts, known.offsets, errors)
    offsets = np.where(has_changed, contrasts, known.offsets)
    variances = known.variances + np.where(has_changed, errors**2, 0)
    return known._replace(offsets=offsets, variances=variances).subset(~has_healed)
