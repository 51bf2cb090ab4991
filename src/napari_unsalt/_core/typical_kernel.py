"""The light and the noise of some rows of each frame; see `typical.FrameTest`."""

import numpy as np

from .._base.types import Floats
from .compiled.jit import kernel

_F = np.float32
_CLIP = 1.5  # tuned, in sigmas: what lies beyond is detail or a defect, and is not counted as noise
_BEND_VARIANCE = 1.5  # of a pixel less the mean of two others, over that of one pixel


@kernel
def light_and_noise(x: Floats, numbers: Floats, sums: Floats, out: Floats) -> None:
    """Measure (frames, rows, W), which has NaN where unknown. `sums` has room for five rows.

    `numbers` are the three of the noise, and two levels. The rows of `out` get each frame's mean
    second difference in sigmas, and the shares of its pixels below and above those levels.
    """
    read, shot, dark, low, high = numbers[0], numbers[1], numbers[2], numbers[3], numbers[4]
    bends, counted, below, above, known = sums[0], sums[1], sums[2], sums[3], sums[4]
    for frame in range(len(x)):
        for j in range(x.shape[2]):
            bends[j] = counted[j] = below[j] = above[j] = known[j] = 0
        for i in range(x.shape[1]):
            row = x[frame, i]
            for j in range(len(row) - 2):
                beside = (row[j] + row[j + 2]) * _F(0.5)
                variance = read + shot * (beside - dark if beside > dark else _F(0))
                bend = abs(row[j + 1] - beside) / np.sqrt(variance * _F(_BEND_VARIANCE))
                bends[j] += _F(_CLIP) if bend > _F(_CLIP) else bend if bend == bend else _F(0)
                counted[j] += _F(bend == bend)
            for j in range(len(row)):
                below[j] += _F(row[j] < low)
                above[j] += _F(row[j] > high)
                known[j] += _F(row[j] == row[j])
        a = b = c = d = e = 0.0
        for j in range(x.shape[2]):
            a, b, c, d, e = a + bends[j], b + counted[j], c + below[j], d + above[j], e + known[j]
        out[0, frame], out[1, frame], out[2, frame] = a / b, c / e, d / e
