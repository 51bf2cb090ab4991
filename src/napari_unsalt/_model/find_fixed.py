"""Finding the fixed defects of a stack, or of a camera, in the average of some of its frames."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._base.findings import Kind, claim
from .._base.settings import Settings
from .._base.threads import Tick, in_parallel, parallel_map
from .._base.tiles import BLOCK, Tile, Window
from ..core._types import Array, Floats, Mask
from ..core.detection import defects, sensor
from ..core.detection.frames import persists
from ..core.inpainting.correction import unevenness
from .block import HALO, judged_box
from .detect import Noise, Pixels, Search
from .fixed import FixedDefects, rings_around
from .sample import Sample, cell_shape, fit_sample, masked_sample
from .survey import is_own_sample, survey_plane

FEWEST_AVERAGED = 6  # frames
AVERAGED_PIXELS = 110_000_000  # the frames of one batch are all in memory at once
_BATCH = 4, 32  # frames
_BAND = 100_000  # pixels of each frame, so that the same band of all of them fits the cache
# The least offsets that count as defects, in sigmas of one frame's noise. What is smaller is
# fixed-pattern noise, however many frames make it significant.
_FAINTEST, _FAINTEST_LINE = 1.5, 0.3
_FEWEST_COUNTS = 2.4  # in a dark frame that is clipped to zero, less is only the tip of the noise
_LINE_BINS = 128  # along a line, to test it as a whole
_LEAST_WING = 0.04  # of a peak's height; a Gaussian of sigma 0.4 has 0.044
_HIDDEN_PEAK = 3.0  # a still scene may put this many times its unevenness into an offset


class _Average(NamedTuple):
    """What one pass over the frames gives."""

    mean: Floats
    kept: list[Array]  # one batch of the frames, from all over the run
    repeats: Array  # how often each pixel of those has the value that it had in the one before
    scatter: defects.Scatter | None


def _trimmed_mean(frames: Sequence[Array]) -> Floats:
    def mean(rows: slice) -> Floats:
        with np.errstate(invalid="ignore", over="ignore"):
            return defects.middle_mean(np.array([frame[rows] for frame in frames]))

    height, step = len(frames[0]), max(_BAND // frames[0].shape[1], 1)
    return np.vstack(parallel_map(mean, (slice(k, k + step) for k in range(0, height, step))))


def _average(frames: Sequence[Array], with_scatter: bool) -> _Average:
    """Read the frames a batch at a time, as they may come from files."""
    first, means, batch = frames[0], [], list[Array]()
    count = math.ceil(len(frames) / np.clip(AVERAGED_PIXELS // first.size, *_BATCH))
    scatter, known = defects.Scatter() if with_scatter else None, Pixels.of(first, None)
    scale = known.bulk_scale(1.0) if with_scatter and len(known.usable) else None
    for start in range(count):
        batch.clear()
        batch += (frames[k] for k in range(start, len(frames), count))
        means.append(_trimmed_mean(batch) / count)
        means = [sum(means[1:], means[0])]
        for frame in batch if scatter and scale else ():
            scatter.add(scale.reduce(frame[None]))  # type: ignore[union-attr]
    repeats = np.zeros(first.shape, np.uint8)
    for k in range(1, len(batch)):
        repeats += batch[k] == batch[k - 1]
    return _Average(means[0], batch, repeats, scatter)


def _judge_all(mean: Floats, sample: Sample, tick: Tick) -> tuple[Array, Floats]:
    """Return the kinds and the confidence of a whole plane."""
    if is_own_sample((len(mean), mean.shape[1])):
        return sample.kinds.copy(), sample.confidence
    kinds, confidence = np.empty(mean.shape, np.uint8), np.empty(mean.shape, np.float32)

    def judge(tile: Tile) -> None:
        tick(0)
        pixels = Pixels.of(np.ascontiguousarray(mean[tile.outer]), None)
        sample.chain.apply(replace(pixels[None], box=judged_box(tile.inner)))
        kinds[tile.target], confidence[tile.target] = (
            pixels.kinds[tile.inner],
            pixels.confidence[tile.inner],
        )

    whole = Window(mean, (slice(0, len(mean)), slice(0, mean.shape[1])))
    parallel_map(judge, whole.tiles(HALO, BLOCK))
    return kinds, confidence


def _tops_of_spots(mean: Floats, kinds: Array, noise: Noise) -> Array:
    """Return the hot sites that have light on all four sides, as the spots of a still scene do."""
    sites = np.flatnonzero(kinds == Kind.HOT.value)
    patches = noise.scale.raw(mean[None], kinds[None]).patches(sites, 2)
    patches[:, 2, 2] = noise.scale.reduce(mean.take(sites))
    lifts, wings = sensor.lifts_and_wings(patches)
    sigmas = noise.floor.sigma(patches[:, 2, 2] - lifts)
    # A warm pixel may lie on a wide hump of the average, whose corners are nearly as high.
    sides, corners, beyond = (
        sensor.middle_of_four(*patches[:, rows, cols].T)
        for rows, cols in (
            ([1, 2, 2, 3], [2, 1, 3, 2]),
            ([1, 1, 3, 3], [1, 3, 1, 3]),
            ([0, 2, 2, 4], [2, 0, 4, 2]),
        )
    )
    with np.errstate(invalid="ignore"):
        is_wide = corners - beyond > 0.4 * (sides - beyond)
        return sites[(wings[:, 0] > _LEAST_WING) & (wings[:, 0] * lifts > 4 * sigmas) & ~is_wide]


def _whole_rows(mean: Floats, sensitivity: float, with_border: bool) -> Mask:
    length = max(mean.shape[1] // _LINE_BINS, 1)
    binned = mean[:, : mean.shape[1] // length * length].reshape(len(mean), -1, length)
    is_bad = defects.bad_rows(np.nan_to_num(binned.mean(axis=2)), sensitivity)
    is_bad[[0, -1]] &= with_border  # resampling darkens the border of many a good image
    return is_bad


def _faint_defects(
    mean: Floats, kinds: Array, noise: Noise, sensitivity: float, is_asked_for: bool
) -> Array:
    """Return the kinds that only an average can show, given those of its detectors so far."""
    x, of_lines = noise.scale.reduce(mean), sensitivity if is_asked_for else sensitivity / 2
    is_line = _whole_rows(x, of_lines, is_asked_for)[:, None] | _whole_rows(
        x.T, of_lines, is_asked_for
    )
    found = Kind.LINE.at(is_line)
    if is_asked_for:
        x[is_line | (kinds != 0)] = np.nan
        claim(found, Kind.HOT.at(defects.faint_pixels(x, noise.floor, sensitivity)))
    return found


def find_fixed_defects(
    settings: Settings,
    search: Search,
    frames: Sequence[Array],
    tick: Tick,
    is_asked_for: bool = False,
) -> FixedDefects:
    """Run detection on the average of `frames`, in which the noise has shrunk and defects have not.

    If the user has asked for a calibration, fainter defects count, and noisy pixels too. If not,
    a pixel must also stand out in frame after frame.
    """
    average, sensitivity = _average(frames, is_asked_for), settings.sensitivity
    mean, kept, shape = average.mean, average.kept, (len(average.mean), average.mean.shape[1])
    survey = survey_plane(mean)

    def judge() -> tuple[Sample, Array, Floats]:
        sample = fit_sample(settings, search, survey, cell_shape(survey.values.shape, shape))
        return sample, *_judge_all(mean, sample, tick)

    def noise_of_a_frame() -> Noise:
        return masked_sample(settings, survey_plane(kept[len(kept) // 2]), shape).noise()

    (sample, kinds, confidence), frame_noise = in_parallel(judge, noise_of_a_frame)
    if sample.is_sparse:  # hot pixels that saturate look like salt
        kinds[kinds == Kind.SALT_PEPPER.value] = Kind.HOT
    kinds[kinds == Kind.DOUBTFUL.value] = Kind.GOOD
    noise, step = sample.noise(), sample.chain.step
    if not is_asked_for and step == 1:
        kinds.put(_tops_of_spots(mean, kinds, noise), Kind.GOOD)
    faint = np.zeros_like(kinds)
    for colour in sample.chain.colours if survey.low < survey.high else ():
        faint[colour] = _faint_defects(
            mean[colour], kinds[colour], noise, sensitivity, is_asked_for
        )
    is_line = (kinds == Kind.LINE.value) | (faint == Kind.LINE.value)
    is_bad = is_line | (kinds == Kind.HOT.value) | (faint != 0)
    is_stuck, is_noisy = np.zeros((2, *shape), bool)
    if average.scatter is not None:
        # Saturation and true black never change either.
        is_stuck = defects.stuck_pixels(average.repeats.astype(int), len(kept))
        is_stuck &= (mean > survey.low) & (mean < survey.high)
        is_stuck |= ~np.isfinite(mean)
        is_noisy |= defects.noisy_pixels(average.scatter, sensitivity)
    x = noise.scale.reduce(mean)
    x[is_line | (kinds == Kind.MARKER.value)] = np.nan
    is_drawn = sensor.drawn_areas(x, noise.floor, kept, average.repeats) & ~is_line
    is_bad, is_stuck, is_noisy = is_bad & ~is_drawn, is_stuck & ~is_drawn, is_noisy & ~is_drawn
    found = _measured(average, is_bad | is_stuck | is_noisy, noise, step)
    places = found.rows, found.cols

    # Name them, and keep those that are outliers in a single frame too.
    with np.errstate(invalid="ignore", divide="ignore"):
        sigmas = np.abs(found.offsets) / frame_noise.sigma(mean[places] - found.offsets)
    is_large = sigmas * sensitivity > np.where(is_line[places], _FAINTEST_LINE, _FAINTEST)
    is_kept = (kinds[places] != 0) | is_large | _most_of_its_line(found, is_line, is_large)
    if is_asked_for:
        is_kept &= is_large | is_line[places]
        if kept[0].dtype.kind != "f":
            is_kept &= is_line[places] | (np.abs(found.offsets) > _FEWEST_COUNTS)
        is_kept |= (is_stuck | is_noisy)[places]
    else:
        is_kept &= persists(kept, *places, sensitivity) | is_line[places]
    is_constant = (average.repeats[places] == len(kept) - 1) & (len(kept) > 2) & (sigmas < np.inf)
    named = np.select(
        [
            is_line[places],
            ~(is_bad | is_stuck)[places],
            found.offsets < 0,
            is_stuck[places] | is_constant,
        ],
        [Kind.SENSOR_LINE, Kind.NOISY, Kind.DEAD, Kind.STUCK],
        Kind.WARM,
    ).astype(np.uint8)
    variances = np.where(
        is_constant | np.isin(named, (Kind.DEAD, Kind.STUCK)), np.inf, found.variances
    )
    found = found._replace(kinds=named, confidence=confidence[places], variances=variances)
    if is_asked_for or not is_drawn.any():
        return found.among(is_kept)
    drawn = _measured(average._replace(kept=[]), is_drawn, noise, step)
    return found.among(is_kept).joined(drawn._replace(kinds=np.full_like(drawn.kinds, Kind.MARKER)))


def _most_of_its_line(found: FixedDefects, is_line: Mask, is_large: Mask) -> Mask:
    """Tell which pixels lie on a line that is mostly large: it is kept or left as a whole."""
    on_line, kept = is_line[found.rows, found.cols], np.zeros(len(is_large), bool)
    for places, length in zip((found.rows, found.cols), is_line.shape[::-1], strict=True):
        counts = np.bincount(places[on_line & is_large], minlength=max(is_line.shape))
        kept |= on_line & (counts[places] > length / 2)
    return kept


def _measured(average: _Average, is_bad: Mask, noise: Noise, step: int) -> FixedDefects:
    """Return the offset of each bad pixel, and how far it can be relied on in a single frame."""
    sites = np.flatnonzero(is_bad)
    rows, cols = np.divmod(sites, is_bad.shape[1])
    offsets = np.nan_to_num(
        sensor.lifts_at([average.mean], rows, cols, step, is_bad)[0], posinf=0, neginf=0
    )
    blank = np.zeros(len(sites), np.float32)
    found = FixedDefects(rows, cols, Kind.WARM.at(blank == 0), blank, offsets, blank)
    variances: Floats = np.zeros(len(sites))
    with np.errstate(all="ignore"):
        if len(average.kept) > 2:
            variances = _excess_variances(found, average.kept, is_bad, step)
        # The average has noise of its own, and the peak of a still spot passes for an offset.
        own = np.square(noise.floor.sigma(noise.scale.reduce(average.mean[rows, cols])))
        rings = rings_around(Pixels.of(average.mean, Kind.GIVEN.at(is_bad)), sites, noise, step)
        doubt = own + np.square(_HIDDEN_PEAK * unevenness(rings, own))
        variances += doubt * np.square(noise.scale.unit)
    return found._replace(variances=np.nan_to_num(variances, nan=np.inf, posinf=np.inf))


def _excess_variances(found: FixedDefects, frames: list[Array], is_bad: Mask, step: int) -> Floats:
    """Return by how much each defect varies more than a pixel nearby, less its wildest frame."""
    rows = np.append(found.rows, sensor.mirrored(found.rows + 4 * step, len(is_bad)))
    cols = np.append(found.cols, sensor.mirrored(found.cols + 4 * step, is_bad.shape[1]))
    lifts = sensor.lifts_at(frames, rows, cols, step, is_bad).reshape(len(frames), 2, -1)
    largest = np.argsort(-found.offsets)[: min(np.count_nonzero(found.offsets > 0), 100)]
    scales, _ = sensor.offset_scales(lifts[:, 0, largest], found.offsets[largest])
    lifts[:, 0] -= scales[:, None] * found.offsets
    # Spots pass over a pixel now and then; an eighth of the frames is left out for those.
    squares = np.sort(np.square(lifts), axis=0)[: len(frames) - max(len(frames) // 8, 1)]
    own, nearby = 1.7 * squares.mean(axis=0)  # which makes up for that, in Gaussian noise
    excess: Floats = np.maximum(own - nearby, 0)
    return excess
