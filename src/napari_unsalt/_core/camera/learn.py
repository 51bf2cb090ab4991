"""Finding a camera's fixed defects, from each pixel's statistics over independent exposures."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._base.findings import Kind, merge_labels
from ..._base.settings import Settings
from ..._base.threads import Tick, in_parallel
from ..._base.tiles import Box
from ..._base.types import Array, Floats, Mask
from ..detect.chain import WHOLE, Noise, Pixels
from ..detect.drawn import planes
from ..detect.drawn.text import drawn_areas
from ..detect.profile.mosaic import lights_other_colours
from ..detect.profile.noise_model import fit_noise
from ..sample import masked_sample
from ..survey import survey_plane
from . import steady
from .average import Average, independent
from .blots import find_blots
from .check import remeasured
from .contrasts import contrasts_at
from .fixed import FixedDefects
from .lines import line_numbers, lines_in, means_along
from .offsets import measure
from .unsteady import Still, Totals, find_unsteady

# Unless a comment derives them, these values were tuned on the benchmark images.
MIN_EXPOSURES = 5  # that are not blank, unless the user asks for a calibration
# The smallest offset of a calibrated defect, in sigmas of one frame's noise. Anything smaller is
# fixed-pattern noise, however many frames make it significant.
_MIN_SIGMAS = 1.5
_MIN_COUNTS = 2.4  # for any defect; less may be rounding, or noise that is clipped at zero
_MIN_LINE_SIGMAS = 0.3  # the same two for a line
_MIN_LINE_COUNTS = 0.5
_MIN_SHOWN_OFFSET = 0.25  # the share of its offset that a line must show in a frame
_MIN_SHOWING_FRAMES = 0.8  # the share of the frames that must show it
_MAX_SHOWN_OFFSET = 4  # times its offset, so that one bright object cannot decide
_MAX_ROW_SCATTER = 0.25  # of its offset, in a first row that holds pixels and not a stamp
_BATCH = 20_000  # constant pixels that are tested at once, which bounds the memory
_AVERAGE_SIGMAS = 6  # of the average's noise, from which a defect is nearly always found


class Calibration(NamedTuple):
    """The defects of one channel, and how faint they could be. Both are in the image's units."""

    defects: FixedDefects
    noise: float = 0  # the standard deviation of a good pixel in one frame; 0 if unknown
    limit: float = 0  # the smallest offset that is listed


class _Scene(NamedTuple):
    """An average, with what has been fitted to it."""

    average: Average
    colours: tuple[Box, ...]
    noise: Noise  # of the mean, with the sensor's fixed pattern
    frame_noise: Noise
    x: Floats  # the mean on the scale of its noise; NaN where there are no data
    extremes: tuple[float, float]  # of the mean

    @classmethod
    def of(cls, settings: Settings, frames: list[Array]) -> "_Scene":
        average, middle = Average.of(frames), frames[len(frames) // 2]
        shape = len(middle), middle.shape[1]
        of_mean, of_frame = in_parallel(
            lambda: masked_sample(settings, survey_plane(average.mean), shape),
            lambda: masked_sample(settings, survey_plane(middle), shape).noise(),
        )
        pixels, noise = Pixels.of(average.mean, None), of_mean.noise()
        of_mean.chain.apply(pixels[None])
        x, extremes = pixels.on(noise.scale), (of_mean.low, of_mean.high)
        return cls(average, of_mean.chain.colours, noise, of_frame, x, extremes)

    @property
    def step(self) -> int:
        return 1 if self.colours == WHOLE else 2

    @property
    def are_counts(self) -> bool:
        """Whether the frames hold whole numbers, of any dtype."""
        values = self.average.frames[0][::8, ::8]
        return np.array_equal(values, np.rint(values), equal_nan=True)


def learn(
    settings: Settings, frames: Sequence[Array], known: FixedDefects | None, tick: Tick
) -> FixedDefects:
    """Find the defects that ordinary frames share, and measure any `known` ones again.

    Burnt-in text is listed as `Kind.MARKER`, and blots that may be real as `Kind.UNPROVEN`.
    """
    frames = independent(frames)
    if len(frames) < MIN_EXPOSURES or _is_drawn(frames[len(frames) // 2]):
        return known or FixedDefects.none()
    scene = _Scene.of(settings, frames)
    found = _find(scene, settings.sensitivity, False, tick)
    if known is None:
        return found
    again = remeasured(known, found, scene.average, scene.noise, scene.step)
    return again.joined(found.as_detected())


def calibrate(settings: Settings, frames: list[Array], tick: Tick) -> Calibration:
    """Find the defects of `independent` frames that the user has chosen, even of a single one."""
    scene = _Scene.of(settings, frames)
    found = _find(scene, settings.sensitivity, True, tick)
    level = np.array([np.median(np.nan_to_num(scene.average.mean[::4, ::4]))])
    sigma = float(scene.frame_noise.sigma(level)[0])
    limit = max(_MIN_SIGMAS * sigma, _AVERAGE_SIGMAS * float(scene.noise.sigma(level)[0]))
    limit = max(limit / settings.sensitivity, _MIN_COUNTS * scene.are_counts)
    return Calibration(found, sigma, limit)


def _is_drawn(frame: Array) -> bool:
    """Tell whether a frame has no sensor noise. The mean of such frames need not be flat."""
    sample = Pixels.of(survey_plane(frame).values, None)
    return bool(len(sample.usable)) and planes.is_drawn(sample.on(sample.full_scale))


def _find(scene: _Scene, sensitivity: float, is_calibration: bool, tick: Tick) -> FixedDefects:
    average, x = scene.average, scene.x
    kinds, is_strong = np.zeros(x.shape, np.uint8), np.zeros(x.shape, bool)
    colours = [colour for colour in scene.colours if min(x[colour].shape) >= 3]
    for colour in colours:
        kinds[colour], is_strong[colour] = lines_in(x[colour], sensitivity, is_calibration)
    x = _hiding(x, kinds != 0)
    is_text = drawn_areas(x, scene.noise.floor, average.frames, average.repeats) & (kinds == 0)
    is_noisy = np.zeros(x.shape, bool)
    for colour in colours:
        tick(0)
        frames = [frame[colour] for frame in average.frames]
        mean, scale = _hiding(x[colour], is_text[colour]), scene.noise.scale
        totals, (labels, filled) = in_parallel(
            partial(Totals.of, frames, mean, scale, tick),
            partial(
                _steady, scene, x[colour], is_text[colour], frames, sensitivity, is_calibration
            ),
        )
        merge_labels(kinds[colour], labels)
        still = Still(mean, filled, scale, scene.frame_noise)
        is_noisy[colour].put(
            find_unsteady(frames, still, totals, sensitivity, is_calibration), True
        )
    if scene.step == 2 and not is_calibration:
        rows, cols = np.nonzero(kinds == Kind.WARM.value)
        kinds[rows, cols] *= ~lights_other_colours(average.mean, rows, cols)
    if is_calibration:
        merge_labels(kinds, Kind.STUCK.at(_stuck(scene) & ~is_text))
    else:
        merge_labels(kinds, Kind.MARKER.at(is_text))
    merge_labels(kinds, Kind.NOISY.at(is_noisy))
    return _measured(scene, kinds, is_noisy, is_strong, sensitivity, is_calibration)


def _hiding(plane: Floats, marks: Mask) -> Floats:
    """Return a plane with NaN at some `marks`. To save memory, it is not always a copy."""
    if marks.any():
        return np.where(marks, np.float32(np.nan), plane)
    return np.ascontiguousarray(plane)


def _measured(
    scene: _Scene,
    kinds: Array,
    is_noisy: Mask,
    is_strong: Mask,
    sensitivity: float,
    is_calibration: bool,
) -> FixedDefects:
    """Measure the labelled pixels, and drop the faint ones. A line that `is_strong` stays."""
    average = scene.average
    found = measure(average, kinds, is_noisy, scene.noise, scene.step)
    places = found.rows, found.cols
    sigmas = scene.frame_noise.sigma(average.mean[places] - found.offsets) / sensitivity
    least = np.fmax(_MIN_SIGMAS * sigmas * is_calibration, _MIN_COUNTS * scene.are_counts)
    is_faint = (kinds[places] == Kind.WARM.value) & ~(np.abs(found.offsets) > least)
    is_kept = ~is_faint | is_noisy[places]
    found.kinds[is_faint] = Kind.NOISY
    if (is_line := found.kinds == Kind.SENSOR_LINE.value).any():
        least = _MIN_LINE_SIGMAS * sigmas[is_line] * ~is_strong[places][is_line]
        is_kept[is_line] = _are_bad_lines(scene, found.subset(is_line), least, is_calibration)
    return found._replace(is_steady=found.kinds != Kind.NOISY.value).subset(is_kept)


def _steady(
    scene: _Scene,
    mean: Floats,
    is_text: Mask,
    frames: list[Array],
    sensitivity: float,
    is_calibration: bool,
) -> tuple[Array, Floats]:
    """Label what stands out in the `mean` of one colour. Also return that, less its lone pixels."""
    floor = scene.noise.floor if scene.step == 1 else fit_noise(mean)
    lone = steady.find_lone(_hiding(mean, is_text), floor, frames, sensitivity, is_calibration)
    # A saturated blot is as constant as text, but has wings.
    with_text = np.where(is_text, mean, lone.filled) if is_text.any() else lone.filled
    blots = find_blots(with_text, floor, frames)
    kinds = np.zeros(mean.shape, np.uint8)
    if not is_calibration:
        kinds.put(blots.soft, Kind.UNPROVEN)
    kinds.put(lone.found, Kind.WARM)
    if not lone.has_spots:  # a sharp spot between four pixels looks like a block
        kinds.put(blots.sharp[~is_text.take(blots.sharp)], Kind.WARM)
    return kinds, lone.filled


def _stuck(scene: _Scene) -> Mask:
    """Mark the pixels that never change. Saturation and true black do not count."""
    (frames, mean, repeats), (low, high) = scene.average, scene.extremes
    is_constant = (repeats == len(frames) - 1) & (mean > low) & (mean < high) & ~np.isnan(scene.x)
    is_stuck: Mask = ~np.isfinite(mean)
    if len(frames) > 2:
        sites = np.flatnonzero(is_constant)
        for some in np.array_split(sites, len(sites) // _BATCH + 1):
            is_stuck.put(some, steady.are_stuck(frames, *np.divmod(some, mean.shape[1])))
    return is_stuck


def _are_bad_lines(scene: _Scene, lines: FixedDefects, least: Floats, is_calibration: bool) -> Mask:
    """Tell which pixels lie on a line that is high enough, and that nearly all the frames show."""
    numbers = line_numbers(lines.rows, lines.cols)
    offsets, limits = means_along(np.array([lines.offsets, np.nan_to_num(least)]), numbers)
    is_bad = np.abs(offsets) > np.maximum(limits, _MIN_LINE_COUNTS * scene.are_counts)
    if not is_calibration:
        is_line = np.zeros(scene.x.shape, bool)
        is_line[lines.rows, lines.cols] = True
        contrasts = contrasts_at(scene.average.frames, lines.rows, lines.cols, scene.step, is_line)
        sizes = _MAX_SHOWN_OFFSET * np.abs(lines.offsets)
        shown = means_along(np.nan_to_num(contrasts).clip(-sizes, sizes), numbers)
        is_shown = shown * np.sign(offsets) > _MIN_SHOWN_OFFSET * np.abs(offsets)
        is_bad &= is_shown.mean(axis=0) >= _MIN_SHOWING_FRAMES
        if (is_first := lines.rows == 0).sum() > scene.x.shape[1] / 2:
            row = np.bincount(numbers[is_first]).argmax()
            sigma = np.median(scene.frame_noise.sigma(scene.average.mean[1]))
            usual = np.hypot(_MAX_ROW_SCATTER * offsets[row], 2 * sigma)
            is_bad[row] &= np.median(lines.variances[is_first]) ** 0.5 < usual
    are_bad: Mask = is_bad[numbers]
    return are_bad
