"""The frames that each frame of a block is compared with."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base.tiles import Box
from .._base.types import Array, Floats, Mask
from .block import NEIGHBOURS, Frames, nearest_frames
from .pipeline import Pipeline
from .survey import Survey

# Unless a comment derives them, these values were tuned on the benchmark images.
_DISSIMILAR_FACTOR = 2.5  # a frame is dissimilar at this many times the usual distance
_PIXELS = 200  # of each frame, that the distance between two is measured on
_TRIMMED_DIVISOR = 8  # 1 / this of the sorted differences is dropped at each end
_MIN_STRIDE = 4  # pixels, between the samples of a frame


def _differences(a: Floats, b: Floats) -> tuple[Floats, Floats]:
    """Return the spread and the offset of the differences, which cosmic rays do not affect.

    Both are NaN where no pixel is known in both.
    """
    ordered = np.sort(a - b, axis=-1)
    known = np.count_nonzero(ordered == ordered, axis=-1, keepdims=True)
    trimmed = known // _TRIMMED_DIVISOR
    low, high = (np.take_along_axis(ordered, k, -1) for k in (trimmed, known - 1 - trimmed))
    return (high - low)[..., 0], np.abs(high + low)[..., 0] / 2


def _ranked(values: Array, places: Array, nearest: Array) -> tuple[Array, Mask]:
    """Sort dissimilar neighbours last, and tell which frames are unlike all their neighbours."""
    step = max(int((values[0].size / _PIXELS) ** 0.5), _MIN_STRIDE)
    sampled = values[:, ::step, ::step].reshape(len(values), -1)
    sampled = sampled.astype(np.result_type(sampled.dtype, np.float32))
    steps = np.abs(np.diff(sampled[places]))
    smallest_step = np.where(steps > 0, steps, np.inf).min(axis=1, initial=np.inf)  # one count, say
    spreads, offsets = _differences(sampled[places, None], sampled[nearest])
    limit = _DISSIMILAR_FACTOR * (np.sort(spreads + offsets, axis=1)[:, 1] + smallest_step)
    is_alike, is_later = spreads + offsets <= limit[:, None], nearest > places[:, None]
    # Replace it by the next frame on the same side, so that motion is still bracketed.
    ranks = np.where(is_later, (is_alike & is_later).cumsum(1), (is_alike & ~is_later).cumsum(1))
    order = np.argsort(np.where(is_alike, ranks, NEIGHBOURS + 1), axis=1, kind="stable")
    nearest = np.take_along_axis(nearest, order, axis=1)
    between_neighbours, _ = _differences(sampled[nearest[:, 0]], sampled[nearest[:, 1]])
    return nearest, np.fmin.reduce(spreads, axis=1) > _DISSIMILAR_FACTOR * (
        between_neighbours + smallest_step
    )


class Neighbours(NamedTuple):
    """The frames that are being cleaned, together with their neighbouring frames."""

    values: Array  # (all frames, H, W)
    marks: Array | None
    places: Array  # (frames,): where in `values` each frame is
    nearest: Array  # (frames, up to four): and its neighbours, the best first
    is_outlier: Mask  # (frames,): whether it is unlike all of them, as a flash is

    @classmethod
    def of(cls, block: Frames, frames: Array, pipeline: Pipeline) -> "Neighbours":
        """Take the neighbouring frames, if they are of use, but put those last that are unlike."""
        count = pipeline.layout.frame_count if pipeline.uses_neighbours else 1
        places, first = frames - block.part.frames.start, block.part.frames.start
        nearest, is_outlier = np.zeros((len(frames), 0), int), np.zeros(len(frames), bool)
        if count > 1:
            nearest = nearest_frames(frames, count) - first
        if nearest.shape[1] >= 2:
            with np.errstate(invalid="ignore", over="ignore"):
                nearest, is_outlier = _ranked(block.values, places, nearest)
        return cls(block.values, block.marks, places, nearest, is_outlier)

    @classmethod
    def of_surveys(cls, surveys: Sequence[Survey]) -> "Neighbours":
        """Return the samples of one frame's neighbours. The frame is not among them."""
        values = np.array([survey.values for survey in surveys], ndmin=3)
        marks = (
            np.array([s.marks for s in surveys])
            if surveys and surveys[0].marks is not None
            else None
        )
        return cls(values, marks, np.array([-1]), np.arange(len(surveys))[None], np.array([False]))

    def of_colour(self, colour: Box) -> "Neighbours":
        """Return one colour of a mosaic."""
        marks = None if self.marks is None else self.marks[:, *colour]
        return self._replace(values=self.values[:, *colour], marks=marks)

    def around(self, rank: int, places: tuple[Array, ...]) -> tuple[Array, ...]:
        """Return where some pixels of the frames lie in the neighbours of one `rank`."""
        return self.nearest[places[0], rank], *places[1:]
