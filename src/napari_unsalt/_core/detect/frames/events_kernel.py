"""Finding bright patches of any size that last for one frame only, with their dim fringes."""

from typing import Any

import numpy as np

from ...._base.types import Array, Floats, Mask
from ...compiled.jit import inlined, kernel

_F, _U = np.float32, np.uint64
# Unless a comment derives them, these values were tuned on the benchmark images.
_SEED_SIGMAS = 5.6  # above both other frames, to start an event
_FRINGE_SIGMAS = 2.6  # above their mean, to extend it
_MEAN_GAP = 1.128  # the mean distance between two standard normal values
_MEAN_SMALLEST_GAP = 0.453  # the mean of the smallest distance among three
_DRIFT_BLOCK = 32  # the side of the blocks in which changes of the light are measured
_NOISE_BLOCK = 8  # the side of the blocks in which the noise is measured
_MIN_BLOCK_WEIGHT = 0.75  # smoothing may lower a block's noise only this far
_MAX_CONTRAST_GAIN = 2  # sigmas by which a fringe's contrast may exceed its excess over both frames


def events(
    frames: Floats, triples: Array, ignored: Mask, min_sigma: float, sensitivity: float
) -> tuple[Array, Mask, Floats]:
    """Return each pixel's event number or 0, the certain pixels, and the top of each event.

    Each triple holds the indices of one frame and of its two neighbours, and has a plane of
    `ignored` pixels. The events are numbered from 1, across all the `triples`. A top is the
    contrast of the 3 x 3 pixels around the highest one, so the last result is (events, 9).
    """
    labels, seeds = np.zeros(ignored.shape, np.int32), np.zeros(ignored.shape, bool)
    count, height, width = ignored.shape
    tops = np.empty((count * (height // 2 + 1) * (width // 2 + 1), 9), _F)  # events never touch
    triples = np.ascontiguousarray(triples, np.intp)
    limits = _F(min_sigma), _F(_SEED_SIGMAS / sensitivity**0.5)
    count = _events(frames, triples, ignored, *limits, labels, seeds, tops)
    return labels, seeds, tops[:count].copy()


@inlined
def _mirrored(place: int, length: int) -> int:
    """Mirror a place beyond the end, as NumPy's "symmetric" padding does."""
    place = place if place < 2 * length else place % (2 * length)
    return min(place, 2 * length - 1 - place)


@inlined
def _reflected(place: int, length: int) -> int:
    """Reflect a place one step beyond either end, as NumPy's "reflect" padding does."""
    last = length - 1
    if place < 0:
        return min(1, last)
    if place > last:
        return max(last - 1, 0)
    return place


@inlined
def _median(values: Floats) -> Any:
    """Return the median, by counting ranks: that has no branch to mispredict."""
    count, lower, upper = len(values), _F(-np.inf), _F(-np.inf)
    for value in values:
        rank = np.int32(0)
        for k in range(count):
            rank = np.int32(rank + np.int32(values[k] < value))
        lower = max(lower, value if rank <= (count - 1) // 2 else lower)
        upper = max(upper, value if rank <= count // 2 else upper)
    return (lower + upper) / _F(2)


@kernel
def _drift(frame: Floats, other: Floats, ignored: Mask) -> Floats:
    """Return the slow change of the light between two frames, for each block and each column."""
    height, width = frame.shape
    rows, cols, side = -(-height // _DRIFT_BLOCK), -(-width // _DRIFT_BLOCK), _DRIFT_BLOCK // 4
    medians, sampled, near = np.empty((rows, cols), _F), np.empty(side * side, _F), np.empty(9, _F)
    for i in range(rows):
        for j in range(cols):
            for k in range(side * side):
                y = _U(4 * _mirrored(side * i + k // side, (height + 3) // 4))
                x = _U(4 * _mirrored(side * j + k % side, (width + 3) // 4))
                step = frame[y, x] - other[y, x]
                sampled[k] = 0 if ignored[y, x] or step != step else step
            medians[i, j] = _median(sampled)
    drift = np.empty((rows, width), _F)
    for i in range(rows):
        for j in range(cols):
            for k in range(9):
                row = _reflected(i + k // 3 - 1, rows)
                col = _reflected(j + k % 3 - 1, cols)
                near[k] = medians[row, col]
            drift[i, _DRIFT_BLOCK * j : _DRIFT_BLOCK * (j + 1)] = _median(near)
    return drift


@inlined
def _local_mean(means: Floats, i: int, j: int) -> Any:
    total = _F(0)
    for k in range(9):
        row = min(max(i + k // 3 - 1, 0), len(means) - 1)
        total += means[_U(row), _U(min(max(j + k % 3 - 1, 0), means.shape[1] - 1))]
    return max(total / _F(9), _F(_MIN_BLOCK_WEIGHT) * means[i, j])


@kernel
def _sigmas(frame: Floats, others: Any, drifts: Any, ignored: Mask, min_sigma: Any) -> Floats:
    """Return the noise and the motion, for each block and each column.

    Of three values, the closest two show them, whatever has happened to the third.
    """
    height, width = frame.shape
    rows, cols = -(-height // _NOISE_BLOCK), -(-width // _NOISE_BLOCK)
    gaps, differences = np.empty((rows, cols), _F), np.empty((rows, cols), _F)
    gap_sums, difference_sums = np.empty(width, _F), np.empty(width, _F)
    for i in range(rows):
        gap_sums[:], difference_sums[:] = 0, 0
        for k in range(_NOISE_BLOCK):
            y = _U(_mirrored(_NOISE_BLOCK * i + k, height))
            block = y // _U(_DRIFT_BLOCK)
            for x in range(width):
                before = others[0][y, x] + drifts[0][block, x]
                after = others[1][y, x] + drifts[1][block, x]
                difference = abs(before - after)
                a, b = abs(frame[y, x] - before), abs(frame[y, x] - after)
                gap = a if a < np.inf else _F(np.inf)
                gap = b if b < gap else gap
                gap = difference if difference < gap else gap
                gap_sums[x] += gap if (gap < np.inf) & ~ignored[y, x] else _F(0)
                difference_sums[x] += (
                    difference if (difference < np.inf) & ~ignored[y, x] else _F(0)
                )
        for j in range(cols):
            gap = difference = _F(0)
            for k in range(_NOISE_BLOCK):
                at = _U(_mirrored(_NOISE_BLOCK * j + k, width))
                gap, difference = gap + gap_sums[at], difference + difference_sums[at]
            gaps[i, j] = gap / _F(_NOISE_BLOCK**2)
            differences[i, j] = difference / _F(_NOISE_BLOCK**2)
    sigmas = np.empty((rows, width), _F)
    for i in range(rows):
        for j in range(cols):
            sigma = min(
                _local_mean(gaps, i, j) / _F(_MEAN_SMALLEST_GAP),
                _local_mean(differences, i, j) / _F(_MEAN_GAP),
            )
            for x in range(_NOISE_BLOCK * j, min(_NOISE_BLOCK * (j + 1), width)):
                sigmas[i, _U(x)] = max(sigma, min_sigma)
    return sigmas


@inlined
def _excess_and_contrast(
    frame: Floats, others: Any, drifts: Any, sigmas: Floats, y: Any, x: Any
) -> Any:
    block = _U(y) // _U(_DRIFT_BLOCK)
    before, after = others[0][y, x] + drifts[0][block, x], others[1][y, x] + drifts[1][block, x]
    excess = frame[y, x] - (before if (before > after) | (before != before) else after)
    mean = frame[y, x] - (before + after) / _F(2)
    limit = excess + _F(_MAX_CONTRAST_GAIN) * sigmas[_U(y) // _U(_NOISE_BLOCK), x]
    return excess, max(excess, min(mean, limit)) if mean == mean else mean


@kernel
def _events(
    frames: Floats,
    triples: Array,
    ignored: Mask,
    min_sigma: Any,
    seed_sigmas: Any,
    labels: Array,
    seeds: Mask,
    tops: Floats,
) -> int:
    _, height, width = frames.shape
    count, stack = 0, np.empty(height * width, np.int64)
    for n in range(len(triples)):
        frame, others = frames[triples[n, 0]], (frames[triples[n, 1]], frames[triples[n, 2]])
        skip, seed, label = ignored[n], seeds[n], labels[n]
        drifts = _drift(frame, others[0], skip), _drift(frame, others[1], skip)
        sigmas, seeded = _sigmas(frame, others, drifts, skip, min_sigma), np.zeros(height, np.bool_)
        for y in range(height):
            has_seed = False
            for x in range(width):
                excess = _excess_and_contrast(frame, others, drifts, sigmas, _U(y), x)[0]
                is_seed = (excess > sigmas[_U(y // _NOISE_BLOCK), x] * seed_sigmas) & ~skip[y, x]
                seed[y, x], has_seed = is_seed, has_seed | is_seed
            seeded[y] = has_seed
        for row in range(height):
            for col in range(width if seeded[row] else 0):
                if not seed[row, col] or label[row, col]:
                    continue
                # Flood the event from this seed, and note its highest seed on the way.
                count += 1
                label[row, col], stack[0], waiting = count, row * width + col, 1
                peak, top = stack[0], _F(-np.inf)
                while waiting:
                    waiting -= 1
                    site = stack[waiting]
                    for k in range(9):
                        y, x = site // width + k // 3 - 1, site % width + k % 3 - 1
                        if not (0 <= y < height and 0 <= x < width) or skip[y, x]:
                            continue
                        contrast = _excess_and_contrast(frame, others, drifts, sigmas, y, x)[1]
                        if k == 4 and seed[y, x] and contrast > top:
                            peak, top = site, contrast
                        is_fringe = contrast > sigmas[y // _NOISE_BLOCK, x] * _F(_FRINGE_SIGMAS)
                        if not label[y, x] and (seed[y, x] or is_fringe):
                            label[y, x], stack[waiting] = count, y * width + x
                            waiting += 1
                for k in range(9):
                    y = _reflected(peak // width + k // 3 - 1, height)
                    x = _reflected(peak % width + k % 3 - 1, width)
                    contrast = _excess_and_contrast(frame, others, drifts, sigmas, y, x)[1]
                    tops[count - 1, k] = 0 if skip[y, x] or contrast != contrast else contrast
    return count
