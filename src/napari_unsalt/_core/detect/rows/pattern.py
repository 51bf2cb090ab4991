"""How much the ordinary rows of a plane differ from each other, and whether its first one fits."""

import numpy as np

from ...._base.types import Array, Floats, Mask
from ...statistics import MAD_TO_SIGMA

# Unless a comment derives them, these values were tuned on the benchmark images.
_MIN_PATTERN = 0.5  # of the rows' offsets, over the noise of a pixel
_REACH = 24  # rows on either side of a line, that it is compared with
_MIN_BORDER_LENGTH = 48  # pixels
_BORDER_SIGMAS = 6  # standard errors, of the step at the border in each quarter of its length
_BORDER_RATIO = 5  # of that step to the ones further in


def height_over_pattern(plane: Floats, row: int, cols: Array) -> float:
    """Return a line's step, over the offsets by which the rows around it differ from each other.

    It is infinite if those are lost in the noise. If they are not, each row may be a measurement of
    its own.
    """
    top = max(row - _REACH, 0)
    with np.errstate(all="ignore"):
        box = np.nan_to_num(plane[top : row + _REACH + 1, cols].astype(float), posinf=0, neginf=0)
        bends = np.diff(box, 2, axis=0)
        if not bends.size:
            return np.inf
        offsets = np.median(bends, axis=1)
        pattern = np.median(np.abs(offsets))
        noise = np.median(np.abs(bends - offsets[:, None]))
        step = np.abs(offsets[max(row - top - 2, 0) : row - top + 1]).max(initial=0) / 2
        if not pattern > _MIN_PATTERN * noise:
            return np.inf
        return float(step / (MAD_TO_SIGMA * pattern / 6**0.5))


def is_bad_border(frames: Array) -> Mask:
    """Tell in which frames the first row steps away from the rest, all along its length.

    `frames` is (frames, at least 4, W), of any real dtype.
    """
    count, height, width = frames.shape
    if width < _MIN_BORDER_LENGTH or height < 4:
        return np.zeros(count, bool)
    with np.errstate(all="ignore"):
        quarters = frames[:, :4, : width // 4 * 4].astype(np.float32).reshape(count, 4, 4, -1)
        steps = np.diff(quarters, axis=1)
        means = steps.mean(axis=3)
        signed = means[:, 0] * np.sign(means[:, :1, 0])
        limits = _BORDER_RATIO * np.abs(means[:, 1:]).max(axis=1)
        if np.count_nonzero(signed > limits) < 3:  # as it nearly always is
            return np.zeros(count, bool)
        errors = steps[:, 1:].std(axis=(1, 3)) / (width // 4) ** 0.5
        limits = np.maximum(limits, _BORDER_SIGMAS * errors)
        has_noise = (errors > 0).all(axis=1) & (np.ptp(quarters[:, 0], axis=(1, 2)) > 0)
        is_bad: Mask = ((signed > limits).sum(axis=1) >= 3) & (signed > 0).all(axis=1) & has_noise
    return is_bad
