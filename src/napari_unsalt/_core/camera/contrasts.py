"""Measuring how far known defects stand out in some frames."""

import numpy as np

from ..._base.types import Array, Floats, Mask
from ..statistics import MAD_TO_MEDIAN_ERROR, middle_of_four
from ..windows import mirrored

# Unless a comment derives them, these values were tuned on the benchmark images.
# Offsets to the pixels within a radius of three: nearest first, each followed by its opposite.
_HALF = sorted(
    ((dy, dx) for dy in range(4) for dx in range(-3, 4) if (dy, dx) > (0, 0)),
    key=lambda step: np.hypot(*step),
)
_STEPS = np.array([(sign * dy, sign * dx) for dy, dx in _HALF for sign in (1, -1)])
_MIN_RATIOS = 4  # defects, to measure how their offsets have scaled
_SCALE_SIGMAS = 3  # standard errors by which a frame's factor must differ from 1


def contrasts_at(
    frames: Array | list[Array], rows: Array, cols: Array, step: int = 1, is_bad: Mask | None = None
) -> Floats:
    """Return the contrast of some pixels to the middle two of their four nearest neighbours.

    `frames` is (frames, H, W) or a list of frames, of any real dtype, and the result is (frames,
    N). Pixels that are marked in `is_bad`, (H, W), do not serve as neighbours, and the result is
    NaN for a pixel that has too few others within three steps.
    """
    steps, (height, width) = step * _STEPS[: 4 if is_bad is None else None], frames[0].shape
    down = mirrored(rows[:, None] + steps[:, 0], height)
    across = mirrored(cols[:, None] + steps[:, 1], width)
    is_enclosed = np.zeros(len(rows), bool)
    if is_bad is not None:
        nearest = np.argsort(is_bad[down, across], axis=1, kind="stable")[:, :4]
        down, across = (np.take_along_axis(at, nearest, axis=1) for at in (down, across))
        is_enclosed = is_bad[down[:, -1], across[:, -1]]
    places = np.vstack([rows, down.T]), np.vstack([cols, across.T])
    values = frames[:, *places] if isinstance(frames, np.ndarray) else [f[places] for f in frames]
    centre, *beside = np.array(values, float).swapaxes(0, 1)
    with np.errstate(invalid="ignore", over="ignore"):
        contrasts: Floats = centre - middle_of_four(*beside)
    contrasts[:, is_enclosed] = np.nan
    return contrasts


def offset_scales(contrasts: Floats, offsets: Floats) -> tuple[Floats, Floats]:
    """Return the factor by which the offsets have grown in each frame, and its standard error.

    The factor is 1 unless the frame shows otherwise. `contrasts`, (frames, N), are from
    `contrasts_at`. None of the `offsets`, (N,), is 0.
    """
    if len(offsets) < _MIN_RATIOS:
        return np.ones(len(contrasts)), np.full(len(contrasts), np.inf)
    ratios = np.nan_to_num(contrasts / offsets, nan=1).clip(-1e6, 1e6)
    scales = np.median(ratios, axis=1)
    errors = (
        MAD_TO_MEDIAN_ERROR
        * np.median(np.abs(ratios - scales[:, None]), axis=1)
        / len(offsets) ** 0.5
    )
    return np.where(np.abs(scales - 1) > _SCALE_SIGMAS * errors, scales.clip(0), 1), errors
