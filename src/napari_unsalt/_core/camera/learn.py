"""Finding the fixed defects of a stack, or of a camera, in the average of some of its frames."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from ..._base.findings import Kind, merge_labels
from ..._base.settings import Settings
from ..._base.threads import Tick, in_parallel, parallel_map
from ..._base.tiles import BLOCK, Tile, Window
from ..._base.types import Array, Floats, Mask
from ..block import HALO, detection_box
from ..detect.chain import Noise, Pixels, Search
from ..detect.drawn import planes as drawings
from ..detect.drawn.lines import on_drawn_lines
from ..detect.frames.compare import persists
from ..detect.judge import Surroundings, judge
from ..detect.profile.detectors import Drawing
from ..detect.rows import lines
from ..fitted import Model
from ..sample import Sample, cell_shape, fit_sample, masked_sample
from ..survey import is_own_sample, survey_plane
from . import defects, sensor
from .average import MIN_AVERAGED, Average, has_exposures
from .fixed import FixedDefects
from .offsets import measure

# Unless a comment derives them, these values were tuned on the benchmark images.
# The smallest offset of a defect, in sigmas of one frame's noise. Anything smaller is fixed-pattern
# noise, however many frames make it significant.
_MIN_SIGMAS = 1.5
_MIN_LINE_SIGMAS = 0.3  # the same for a line
_MIN_SHOWN_OFFSET = 0.25  # the share of its offset that a line must show in a frame
_MIN_SHOWING_FRAMES = 0.8  # the share of the frames that must show it
_MIN_COUNTS = 2.4  # in a dark frame that is clipped at zero, less is just noise
_MAX_SHOWN_OFFSET = 4  # times its offset, so that one bright object cannot decide


def find_fixed_defects(
    settings: Settings,
    search: Search,
    frames: Sequence[Array],
    tick: Tick,
    is_calibration: bool = False,
) -> FixedDefects:
    """Run detection on the average of `frames`, and measure what it finds.

    In a calibration that the user has asked for, fainter defects count, and stuck and noisy pixels
    too. Otherwise a pixel must also stand out in frame after frame, and burnt-in text is listed.
    """
    average, sensitivity = Average.of(frames, is_calibration), settings.sensitivity
    mean, kept, shape = average.mean, average.kept, (len(average.mean), average.mean.shape[1])

    if not is_calibration and Drawing in search.detectors and _is_drawn(kept[len(kept) // 2]):
        return FixedDefects.none()

    if not is_calibration and not has_exposures(kept, MIN_AVERAGED - 1):
        return FixedDefects.none()

    search = search._replace(is_average=True)

    def detect_in_mean() -> tuple[Sample, Array, Floats]:
        survey = survey_plane(mean)
        sample = fit_sample(settings, search, survey, cell_shape(survey.values.shape, shape))
        return sample, *_detect_in_plane(mean, sample, search, tick)

    def noise_of_a_frame() -> Noise:
        return masked_sample(settings, survey_plane(kept[len(kept) // 2]), shape).noise()

    (sample, detected, confidence), frame_noise = in_parallel(detect_in_mean, noise_of_a_frame)
    noise = sample.noise()
    x = noise.scale.reduce(mean)
    x[detected == Kind.MARKER.value] = np.nan
    kinds = _defects_in_mean(x, sample, detected, noise, sensitivity, is_calibration)
    is_noisy = np.zeros(shape, bool)
    if average.scatter is not None:
        # Saturation and true black never change either.
        is_stuck = defects.stuck_pixels(average.repeats.astype(int), len(kept))
        is_stuck = is_stuck & (mean > sample.low) & (mean < sample.high) | ~np.isfinite(mean)
        kinds[is_stuck & (kinds != Kind.SENSOR_LINE.value)] = Kind.STUCK
        is_noisy |= defects.noisy_pixels(average.scatter, sensitivity)
        merge_labels(kinds, Kind.NOISY.at(is_noisy))
    is_line = kinds == Kind.SENSOR_LINE.value
    x[is_line] = np.nan
    is_drawn = sensor.drawn_areas(x, noise.floor, kept, average.repeats) & ~is_line
    kinds[is_drawn] = Kind.GOOD if is_calibration else Kind.MARKER

    found = measure(average, kinds, confidence, noise, sample.chain.step)
    places = found.rows, found.cols
    with np.errstate(invalid="ignore", divide="ignore"):
        sigmas = (
            sensitivity * np.abs(found.offsets) / frame_noise.sigma(mean[places] - found.offsets)
        )
    if not is_calibration:
        is_kept = persists(kept, *places, sensitivity) | is_drawn[places]
    else:
        is_kept = sigmas > _MIN_SIGMAS
        if kept[0].dtype.kind != "f":
            is_kept &= np.abs(found.offsets) > _MIN_COUNTS
        found.kinds[is_noisy[places] & ~is_kept & ~is_line[places]] = Kind.NOISY
        is_kept |= is_noisy[places] | (kinds[places] == Kind.STUCK.value)
    is_kept_line = detected[places] == Kind.LINE.value
    is_kept_line |= _on_lines_of(found, is_line[places] & (sigmas > _MIN_LINE_SIGMAS), shape)
    if not is_calibration and is_line.any():
        is_kept_line &= _lines_persist(found, is_line, kept, sample.chain.step)
    return found.subset(np.where(is_line[places], is_kept_line, is_kept))


def _is_drawn(frame: Array) -> bool:
    """Tell whether a frame has no sensor noise. The mean of such frames need not be flat."""
    sample = Pixels.of(survey_plane(frame).values, None)
    return bool(len(sample.usable)) and drawings.is_drawn(sample.on(sample.full_scale))


def _detect_in_plane(
    mean: Floats, sample: Sample, search: Search, tick: Tick
) -> tuple[Array, Floats]:
    """Run the detectors on a whole plane, and return its kinds and confidences."""
    if is_own_sample((len(mean), mean.shape[1])):
        pixels = Pixels(sample.values, sample.kinds.copy(), sample.confidence)
        judge(search, Model(sample.chain), pixels[None], Surroundings())
        return pixels.kinds, pixels.confidence
    kinds, confidence = np.empty(mean.shape, np.uint8), np.empty(mean.shape, np.float32)

    def detect_in_tile(tile: Tile) -> None:
        tick(0)
        pixels = Pixels.of(np.ascontiguousarray(mean[tile.outer]), None)
        sample.chain.apply(replace(pixels[None], box=detection_box(tile.inner)))
        judge(search, Model(sample.chain), pixels[None], Surroundings())
        kinds[tile.target] = pixels.kinds[tile.inner]
        confidence[tile.target] = pixels.confidence[tile.inner]

    whole = Window(mean, (slice(0, len(mean)), slice(0, mean.shape[1])))
    parallel_map(detect_in_tile, whole.tiles(HALO, BLOCK))
    return kinds, confidence


def _defects_in_mean(
    x: Floats,
    sample: Sample,
    detected: Array,
    noise: Noise,
    sensitivity: float,
    is_calibration: bool,
) -> Array:
    """Return where the average has warm pixels and lines, given what the detectors made of it.

    `x` is the average on the scale of its `noise`. Pixels that prove to be dark are named later.
    """
    is_warm = (detected == Kind.HOT.value) | (detected == Kind.STREAK.value)
    if sample.is_sparse:  # hot pixels that saturate look like salt
        is_warm |= detected == Kind.SALT_PEPPER.value
    if not is_calibration and sample.chain.step == 1:
        is_warm.put(sensor.dense_specks(x, noise.floor), True)
        is_warm.put(sensor.tops_of_spots(x, noise.floor, is_warm), False)
    is_line = detected == Kind.LINE.value
    for colour in sample.chain.colours if sample.low < sample.high else ():
        is_line[colour] |= lines.whole_lines(x[colour], sensitivity, is_calibration)
        if is_calibration:
            rest = np.where((is_line | is_warm)[colour], np.float32(np.nan), x[colour])
            is_warm[colour] |= defects.faint_pixels(rest, noise.floor, sensitivity)
    if not is_calibration:
        sites = np.flatnonzero(is_line)
        is_line.put(sites[on_drawn_lines(x[None], sites)], False)
    return merge_labels(Kind.SENSOR_LINE.at(is_line), Kind.WARM.at(is_warm))


def _on_lines_of(found: FixedDefects, is_chosen: Mask, shape: tuple[int, int]) -> Mask:
    """Mark the defects in any row or column of which more than half the pixels are chosen."""
    by_row = np.bincount(found.rows[is_chosen], minlength=shape[0]) > shape[1] / 2
    by_col = np.bincount(found.cols[is_chosen], minlength=shape[1]) > shape[0] / 2
    on_lines: Mask = by_row[found.rows] | by_col[found.cols]
    return on_lines


def _lines_persist(found: FixedDefects, is_line: Mask, frames: list[Array], step: int) -> Mask:
    """Tell which lie on a line that nearly all the frames show, and not just a few scenes."""
    labels = ndimage.label(is_line)[0][found.rows, found.cols]
    contrasts = np.nan_to_num(sensor.contrasts_at(frames, found.rows, found.cols, step, is_line))
    sizes = np.abs(found.offsets)
    shown = (contrasts * np.sign(found.offsets)).clip(
        -_MAX_SHOWN_OFFSET * sizes, _MAX_SHOWN_OFFSET * sizes
    )
    totals = np.array([np.bincount(labels, in_frame) for in_frame in shown])
    is_shown = totals > _MIN_SHOWN_OFFSET * np.bincount(labels, sizes)
    persist: Mask = (is_shown.mean(axis=0) >= _MIN_SHOWING_FRAMES)[labels]
    return persist
