"""Measuring how far known defects stand out in some frames."""

from typing import NamedTuple

import numpy as np

from ..._base.types import Array, Floats, Mask
from ..statistics import MAD_TO_MEDIAN_ERROR, middle_of_four, row_medians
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


class Contrasts(NamedTuple):
    """Measures N pixels against the middle two of their four nearest neighbours."""

    sites: Array  # (5, N): of each pixel in its plane, and then of those neighbours
    enclosed: Array  # the numbers of the pixels that have too few of them within three steps

    @classmethod
    def at(
        cls, rows: Array, cols: Array, shape: tuple[int, ...], step: int, is_bad: Mask | None = None
    ) -> "Contrasts":
        """Choose the neighbours in a plane of that `shape`, leaving out those in `is_bad`."""

        def around(chosen: Array | slice, count: int | None) -> tuple[Array, Array]:
            steps = step * _STEPS[:count]
            down = mirrored(rows[chosen] + steps[:, :1], shape[0])
            return down, mirrored(cols[chosen] + steps[:, 1:], shape[1])

        (down, across), enclosed = around(slice(None), 4), np.zeros(0, np.intp)
        if is_bad is not None:
            crowded = np.flatnonzero(is_bad[down, across].any(axis=0))
            others = around(crowded, None)
            nearest = np.argsort(is_bad[others], axis=0, kind="stable")[:4]
            down[:, crowded], across[:, crowded] = (
                np.take_along_axis(places, nearest, axis=0) for places in others
            )
            enclosed = np.flatnonzero(is_bad[down[-1], across[-1]])
        return cls(np.vstack([rows, down]) * shape[1] + np.vstack([cols, across]), enclosed)

    def measure(self, frames: Array | list[Array]) -> Floats:
        """Return the contrasts in frames of any real dtype, as (frames, N); NaN where enclosed."""
        if isinstance(frames, np.ndarray) and frames.flags.c_contiguous:
            values = frames.reshape(len(frames), -1).take(self.sites, axis=1)
        else:
            places = np.divmod(self.sites, frames[0].shape[1])
            values = np.array([frame[places] for frame in frames])
        x = values.astype(float)
        with np.errstate(invalid="ignore", over="ignore"):
            contrasts: Floats = x[:, 0] - middle_of_four(x[:, 1], x[:, 2], x[:, 3], x[:, 4])
        contrasts[:, self.enclosed] = np.nan
        return contrasts


def contrasts_at(
    frames: Array | list[Array], rows: Array, cols: Array, step: int = 1, is_bad: Mask | None = None
) -> Floats:
    """Measure the `Contrasts` of some pixels once."""
    return Contrasts.at(rows, cols, frames[0].shape, step, is_bad).measure(frames)


def offset_scales(contrasts: Floats, offsets: Floats) -> tuple[Floats, Floats]:
    """Return the factor by which the offsets have grown in each frame, and its standard error.

    The factor is 1 unless the frame shows otherwise. `contrasts`, (frames, N), are from
    `contrasts_at`. None of the `offsets`, (N,), is 0.
    """
    if len(offsets) < _MIN_RATIOS:
        return np.ones(len(contrasts)), np.full(len(contrasts), np.inf)
    ratios = np.minimum(np.maximum(contrasts / offsets, -1e6), 1e6)
    ratios[np.isnan(ratios)] = 1
    scales = row_medians(ratios)
    deviations = row_medians(np.abs(ratios - scales[:, None]))
    errors = MAD_TO_MEDIAN_ERROR * deviations / len(offsets) ** 0.5
    return np.where(np.abs(scales - 1) > _SCALE_SIGMAS * errors, np.maximum(scales, 0), 1), errors
