"""Recognising a colour mosaic, and its real spots by their light in other colours."""

import numpy as np

from ...._base.types import Array, Floats, Mask
from ..wings import Wings

# Unless a comment derives them, these values were tuned on the benchmark images.
_ZIGZAG_STEP = 2.07  # each step of a zigzag, over the median difference within one colour
_COMMON_SHARE = 0.1  # with more zigzags than this, their phase need not be constant
_MIN_IN_STEP_RATIO = 10  # of zigzags in step with the next row, to those out of step
_MIN_ZIGZAG_SHARE = 2e-4  # of the tested pixels
_MIN_ZIGZAGS = 12  # in step, in a small plane
_SAME_PHASE_SHARE = 0.9  # of the zigzags, in a true mosaic
_LIT_SIGMAS = 2.1  # by which a lit neighbour stands out
_MIN_LIT_SHARE = 0.03  # and its share of the pixel's own contrast
_FLANK_SHARE = 0.7  # neighbours this bright put the pixel on a spot's flank
_SAMPLING_DIVISOR = 128  # about half this many groups of four rows are tested
_MIN_SIDE = 16  # pixels


def _zigzags(rows: Floats, min_step: float) -> Array:
    """Return the phase, 1 or -1, where six pixels of a row go up and down in turn; else 0."""
    steps = np.diff(rows, axis=-1)
    steps[..., 1::2] *= -1
    phases = []
    for strong in (steps > min_step, steps < -min_step):
        pairs = strong[..., 1:] & strong[..., :-1]
        phases.append((pairs[..., :-3] & pairs[..., 2:-1] & strong[..., 4:]).view(np.int8))
    return phases[0] - phases[1]


def _alternates(plane: Floats) -> bool:
    """Tell whether rows zigzag, each in step with the next row of its own colours."""
    starts = np.arange(0, len(plane) - 3, max(len(plane) // _SAMPLING_DIVISOR, 1) * 2)
    rows = plane[starts + np.arange(4)[:, None]]
    same_colour = np.abs(rows[0, :, 2:] - rows[0, :, :-2]).ravel()[::3]
    if not len(same_colour := same_colour[np.isfinite(same_colour)]):
        return False
    phases = _zigzags(rows, max(_ZIGZAG_STEP * float(np.median(same_colour)), 1e-5))
    agreed = phases[:2] * phases[2:]
    in_step, out_of_step = int(np.count_nonzero(agreed > 0)), int(np.count_nonzero(agreed < 0))
    if in_step < max(
        _MIN_IN_STEP_RATIO * out_of_step, _MIN_ZIGZAG_SHARE * agreed.size, _MIN_ZIGZAGS
    ):
        return False
    # Fine fabric zigzags too, but its phase drifts.
    locked = (
        np.abs((phases[:2] * (agreed > 0)).sum(axis=(1, 2))).sum() > _SAME_PHASE_SHARE * in_step
    )
    return bool(locked or in_step > _COMMON_SHARE * agreed.size)


def is_bayer(plane: Floats) -> bool:
    """Tell whether a plane is a 2 x 2 colour mosaic: it alternates along rows and columns.

    It has about unit range.
    """
    return min(plane.shape) >= _MIN_SIDE and _alternates(plane) and _alternates(plane.T)


def lights_other_colours(mosaic: Array, rows: Array, cols: Array) -> Mask:
    """Tell for each pixel whether three of the four beside it stand out with it.

    Within one colour, a real spot is twice as sharp, and may look like a hot pixel. `mosaic`, (H,
    W), holds all four colours.
    """
    with np.errstate(invalid="ignore", over="ignore"):
        peaks, sides, scatter = Wings.in_mosaic(mosaic, rows, cols).upright()
        lit = sides > np.maximum(_LIT_SIGMAS * scatter, _MIN_LIT_SHARE * peaks)
        above, left, right, below = lit & (sides > _FLANK_SHARE * peaks)
    is_flank = (above | below) & (left | right)  # of a spot at its corner
    result: Mask = is_flank | (lit.sum(axis=0) >= 3)
    return result
