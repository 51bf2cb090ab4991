"""Clusters and blots that stay in one place, such as a damaged spot on a scintillator."""

from typing import NamedTuple

import numpy as np
import scipy

from ..._base.types import Array, Floats, Mask
from ..detect.profile.noise_model import NoiseFloor
from ..detect.specks.screen_kernel import screen
from ..detect.wings import around_groups
from ..raw import RawFrames
from ..windows import known_medians, mirrored, patches_at

# Unless a comment derives them, these values were tuned on the benchmark images.
_REACH = 14  # pixels from a seed on its rim; a blot may be about 12 wide
_MAX_SEEDS = 400  # bounds the time
_SIGMAS = 10  # by which a blot must stand out of the noise, and of the scene around it
_MEMBER = 0.3  # the share of a blot's height that its pixels have
_MAX_WINGS = 0.05  # of its height in any pixel beside it, for it to be too sharp for light
_MAX_WINGED = 2  # blots with wings for each without, for the latter to be defects
_MAX_SKIRT = 0.1  # the same three pixels away, for it to be no hill of the scene
_MIN_SOFT_PIXELS = 12  # in a blot that has wings, to tell its shape
_MIN_FLAT_TOP = 0.35  # of its pixels are above three quarters of its height; a Gaussian has 0.24
_MIN_CHANGE = 2.5  # of the scene around it from frame to frame, over what noise would give
_MIN_SHOWING_FRAMES = 0.9  # the share of the frames that must show a blot
_TOUCHING = np.pad(np.ones((1, 3, 3), bool), [(1, 1), (0, 0), (0, 0)])


class Blots(NamedTuple):
    """The sites of their pixels."""

    sharp: Array  # these have no wings
    soft: Array  # these could be objects, but stay while the scene around them changes


def find_blots(mean: Floats, floor: NoiseFloor, frames: list[Array]) -> Blots:
    """Search the average of some `frames`, which has the noise `floor`."""
    rows, cols = _seeds(mean, floor)
    patches = patches_at(mean, rows, cols, _REACH)
    grounds = known_medians(patches[:, ::2, ::2].reshape(len(rows), (_REACH + 1) ** 2))
    patches = np.nan_to_num(patches - grounds[:, None, None])
    patches *= np.sign(patches[:, _REACH, _REACH])[:, None, None]
    heights = patches[:, _REACH - 1 : _REACH + 2, _REACH - 1 : _REACH + 2].max(axis=(1, 2))
    members = scipy.ndimage.label(patches > _MEMBER * heights[:, None, None], _TOUCHING)[0]
    members = (members == members[:, _REACH, _REACH, None, None]) & (members > 0)
    beside = _grown(members) & ~members
    wider = _grown(_grown(members, corners=True), corners=True)
    beyond = _grown(wider) & ~wider
    level, highest, scatter = around_groups(patches, beside, beyond)
    sizes, tops = members.sum(axis=(1, 2)), (patches * members).max(axis=(1, 2))
    is_blot = (
        (sizes == members[:, 1:-1, 1:-1].sum(axis=(1, 2))) & (sizes > 1) & beyond.any(axis=(1, 2))
    )
    is_blot &= (heights > tops / 2) & (heights > _SIGMAS * scatter)
    is_blot &= np.abs(level) < _MAX_SKIRT * heights
    is_sharp = is_blot & (highest + 2 * scatter < _MAX_WINGS * heights)
    # A sharp spot between four pixels looks like a block, but others like it would have wings.
    are_spots = is_blot & ~is_sharp & (sizes < _MIN_SOFT_PIXELS)
    is_sharp &= are_spots.sum() <= _MAX_WINGED * is_sharp.sum()
    flat_tops = (members & (patches > 0.75 * tops[:, None, None])).sum(axis=(1, 2))
    is_soft = is_blot & ~is_sharp & (sizes >= _MIN_SOFT_PIXELS)
    is_soft &= flat_tops > _MIN_FLAT_TOP * sizes
    tested = is_sharp | is_soft
    lasts, has_moving_scene = _over_time(
        frames, *(x[tested] for x in (rows, cols, members, beyond))
    )
    is_sharp[tested] &= lasts
    is_soft[tested] &= lasts & has_moving_scene

    def sites_of(chosen: Mask) -> Array:
        which, down, across = np.nonzero(members & chosen[:, None, None])
        down = mirrored(rows[which] + down - _REACH, len(mean))
        across = mirrored(cols[which] + across - _REACH, mean.shape[1])
        return np.unique(down * mean.shape[1] + across)

    return Blots(sites_of(is_sharp), sites_of(is_soft))


def _grown(marks: Mask, corners: bool = False) -> Mask:
    """Dilate each plane by one pixel. This is many times as fast as `ndimage.binary_dilation`."""
    grown = marks.copy()
    grown[:, 1:] |= marks[:, :-1]
    grown[:, :-1] |= marks[:, 1:]
    source = grown.copy() if corners else marks
    grown[..., 1:] |= source[..., :-1]
    grown[..., :-1] |= source[..., 1:]
    return grown


def _seeds(mean: Floats, floor: NoiseFloor) -> tuple[Array, Array]:
    """Return the rows and columns of the corners that stand out most from their wider ground."""
    seeds, _ = screen(RawFrames.of_plane(mean), floor, _SIGMAS / 2)
    rows, cols = np.divmod(seeds, mean.shape[1])
    steps = np.arange(-_REACH, _REACH + 1, _REACH // 2)
    down = mirrored(rows[:, None] + steps, len(mean))[:, :, None]
    across = mirrored(cols[:, None] + steps, mean.shape[1])[:, None, :]
    grounds = known_medians(mean[down, across].reshape(len(seeds), len(steps) ** 2))
    sigmas = np.nan_to_num(np.abs(mean.take(seeds) - grounds) / floor.sigma(grounds))
    chosen = np.argsort(-sigmas, kind="stable")[:_MAX_SEEDS]
    chosen = chosen[sigmas[chosen] > _SIGMAS]
    return rows[chosen], cols[chosen]


def _over_time(
    frames: list[Array], rows: Array, cols: Array, members: Mask, around: Mask
) -> tuple[Mask, Mask]:
    """Tell which blots keep their height, and where the pixels `around` change beyond noise."""
    changes, noise = np.zeros((2, len(rows)))
    heights, before = [], patches_at(frames[-1], rows, cols, _REACH).astype(float)
    with np.errstate(all="ignore"):
        for frame in frames:
            patches = patches_at(frame, rows, cols, _REACH).astype(float)
            inner, outer = (patches.mean(axis=(1, 2), where=each) for each in (members, around))
            heights.append(inner - outer)
            steps, before = patches - before, patches
            steps -= steps.mean(axis=(1, 2), keepdims=True, where=around)  # as by bleaching
            changes += np.abs(steps).sum(axis=(1, 2), where=around)
            bends = np.abs(np.diff(steps, 2)) / 6**0.5
            noise += bends.sum(axis=(1, 2), where=around[..., 1:-1])
        is_shown = heights / np.median(heights, axis=0) > _MEMBER
    return is_shown.mean(axis=0) >= _MIN_SHOWING_FRAMES, changes > _MIN_CHANGE * noise
