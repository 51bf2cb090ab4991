"""The average of many frames. Noise and changing scenes fade in it, and sensor defects stay."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._base.threads import parallel_map
from ..._base.types import Array, Floats
from ..detect.chain import Pixels
from .defects import Scatter, middle_mean

# Unless a comment derives them, these values were tuned on the benchmark images.
MIN_AVERAGED = 6  # frames, unless the user asks for a calibration
AVERAGED_PIXELS = 110_000_000  # the frames of one batch are all in memory at once
_MAX_BATCH_FRAMES = 32  # more would not improve a trimmed mean
_COMPARED_PIXELS = 20_000  # of each frame, to tell whether it is a copy
_STRIP_PIXELS = 100_000  # of each frame, so that the same strip of all frames fits the cache


class Average(NamedTuple):
    """What one pass over the frames gives."""

    mean: Floats
    kept: list[Array]  # one batch of the frames, from all over the run
    repeats: Array  # how often each pixel has the same value in two consecutive `kept` frames
    scatter: Scatter | None

    @classmethod
    def of(cls, frames: Sequence[Array], with_scatter: bool) -> "Average":
        """Read the frames a batch at a time, as they may come from files."""
        first, batch, scatter = Pixels.of(frames[0], None), list[Array](), Scatter()
        size = np.clip(AVERAGED_PIXELS // first.values.size, MIN_AVERAGED, _MAX_BATCH_FRAMES)
        scale = first.bulk_scale(1.0) if with_scatter and len(first.usable) else None
        count, mean = math.ceil(len(frames) / size), np.zeros(first.values.shape, np.float32)
        for start in range(count):
            batch.clear()
            batch += (frames[k] for k in range(start, len(frames), count))
            mean = mean + _trimmed_mean(batch) / count
            if scale is not None:
                for frame in batch:
                    scatter.add(scale.reduce(frame[None]))
        repeats = np.zeros(mean.shape, np.uint8)
        for k in range(1, len(batch)):
            repeats += batch[k] == batch[k - 1]
        return cls(mean, batch, repeats, scatter if with_scatter else None)


def _trimmed_mean(frames: Sequence[Array]) -> Floats:
    def mean(rows: slice) -> Floats:
        with np.errstate(invalid="ignore", over="ignore"):
            return middle_mean(np.array([frame[rows] for frame in frames]))

    height, step = len(frames[0]), max(_STRIP_PIXELS // frames[0].shape[1], 1)
    return np.vstack(parallel_map(mean, (slice(k, k + step) for k in range(0, height, step))))


def has_exposures(frames: Sequence[Array], count: int) -> bool:
    """Tell whether `count` of the frames differ. Copies and multiples of one share its noise."""
    rows = slice(None, None, frames[0].size // _COMPARED_PIXELS + 1)
    distinct: list[Floats] = []
    for frame in frames:
        with np.errstate(invalid="ignore", over="ignore"):
            steps = np.nan_to_num(np.diff(frame[rows].astype(float)), posinf=0, neginf=0)
        detail = steps / max(np.abs(steps).max(initial=0), 1e-300)
        if all(np.abs(detail - other).max(initial=0) > 1e-5 for other in distinct):
            distinct.append(detail)
        if len(distinct) >= count:
            return True
    return False
