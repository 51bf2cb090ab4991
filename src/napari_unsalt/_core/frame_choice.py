"""Which frames of a stack are read to fit its model."""

import math

import numpy as np

from .._base.layout import Layout
from .camera.cameras import sampled
from .pipeline import Pipeline
from .survey import SAMPLE_SIDE

# These values were tuned on the benchmark images.
_POSITIONS = 16, 32  # the fewest and the most positions in a stack at which frames are read
_POSITION_PIXELS = 1_200_000  # the wanted total size of the frames at those positions
_MAX_RUN = 8  # consecutive frames that are read at one position, if they are tiny
PROBES = 3  # frames that are compared with their neighbours, to learn how common cosmic rays are


def evenly_spaced(count: int, wanted: int) -> list[int]:
    """Choose up to `wanted` of `count` places, evenly."""
    return sorted({(2 * k + 1) * count // (2 * wanted) for k in range(wanted)})


def _positions(layout: Layout) -> list[int]:
    wanted = np.clip(_POSITION_PIXELS // math.prod(layout.plane_shape), *_POSITIONS)
    # Choose among the frames that are read anyway, to learn the camera.
    frames = sampled(layout.frame_count, math.prod(layout.plane_shape)) or range(layout.frame_count)
    return [frames[k] for k in evenly_spaced(len(frames), int(wanted))]


def frames_to_fit(pipeline: Pipeline) -> list[range]:
    """Choose the runs of frames whose samples a model is fitted to. A lone plane has none."""
    if not (pipeline.is_stack and pipeline.search.fit_once):
        return []
    count, positions = pipeline.layout.frame_count, _positions(pipeline.layout)
    length = SAMPLE_SIDE**2 // (len(positions) * math.prod(pipeline.layout.plane_shape))
    length = min(max(length, 1), _MAX_RUN)
    chosen = {place + k for place in positions for k in range(length)}
    # Read the neighbours of one extra probe, in case one of them is a flash.
    chosen |= {
        positions[k] + step for k in evenly_spaced(len(positions), PROBES + 1) for step in (-1, 1)
    }
    frames = np.array(sorted(frame for frame in chosen if 0 <= frame < count))
    runs = np.split(frames, np.flatnonzero(np.diff(frames) > 1) + 1)
    return [range(run[0], run[-1] + 1) for run in runs]
