"""Which frames are typical of their channel: worth fitting to, and described by its model."""

from dataclasses import dataclass, replace

import numpy as np

from .._base.types import Array, Floats, Mask
from .camera.fixed import FixedDefects, known_pixels
from .detect.chain import Chain, Noise, Pixels
from .detect.specks.features import bulk_range
from .scale import Scale
from .survey import Surveys
from .typical_kernel import light_and_noise

# Unless a comment derives them, these values were tuned on the benchmark images.
_PIXELS = 8000  # of each frame, that its level and its noise are measured on
_ROUGHNESS_TOLERANCE = 0.18  # the clipped mean rises by this share if the noise rises by 30 %
_ROUGHNESS_SIGMAS = 3  # standard errors of the clipped mean that are allowed as well
_MIN_TOLERANCE = 0.02  # sigmas; for frames that have next to no roughness
_SUSPECTS_FACTOR, _SOLID_FACTOR = 2, 4  # times the usual number of each, that a frame may have
_EXTRA_SUSPECTS = 30  # that any frame may have above the usual number, such as a long track
_EXTRA_SOLID = 12  # the same for pixels in patches of its lowest or highest value
_MAX_NOISE_RATIO = 1.5  # of a typical frame's noise to the usual range
_QUANTILE_PIXELS = 300  # of each frame, that a quantile is taken from


def _sampled_rows(values: Array, marks: Array | None, scale: Scale) -> Floats:
    rows = np.s_[:, :: values[0].size // _PIXELS | 1]
    if marks is None and values.dtype.kind != "f":
        return scale.reduce(values[rows])
    return Pixels.of(values[rows], None if marks is None else marks[rows], False).on(scale)


def _quantile(x: Floats, share: float) -> Floats:
    """Return a quantile of each frame, from a few hundred of its known values."""
    flat = x.reshape(len(x), -1)
    ordered = np.sort(flat[:, :: flat.shape[1] // _QUANTILE_PIXELS | 1], axis=1)
    ranks = (np.isfinite(ordered).sum(axis=1) * share).astype(int)
    return ordered[np.arange(len(x)), ranks]


def _usual_range(values: Floats) -> tuple[float, float]:
    """Return the range of a measure over some frames, less an eighth (up to four) at each end."""
    ordered, few = np.sort(values), min(max(len(values) // 8, 1), 4, (len(values) - 1) // 2)
    return float(ordered[few]), float(ordered[-1 - few])


def typical_frames(surveys: Surveys) -> Surveys:
    """Leave out blank frames, and those whose light or noise is unlike that of the rest."""
    surveys = surveys.subset(np.flatnonzero(surveys.low < surveys.high))
    frames = Pixels.of(surveys.values, surveys.marks)
    if not frames.values.size or not len(usable := frames[:, ::7].usable):
        return surveys
    x = _sampled_rows(surveys.values, surveys.marks, Scale.spanning(*bulk_range(usable)))
    levels, steps = _quantile(x, 0.5), _quantile(np.abs(np.diff(x)), 0.75)
    if not (is_known := np.isfinite(levels + steps)).any():
        return surveys
    low, high = _usual_range(levels[is_known])
    min_step, max_step = _usual_range(steps[is_known])
    margin = max((high - low) / 2, 2 * max_step)
    is_usual = (levels >= low - margin) & (levels <= high + margin)
    is_usual &= (steps >= min_step / _MAX_NOISE_RATIO) & (steps <= _MAX_NOISE_RATIO * max_step)
    return surveys.subset(np.flatnonzero(is_usual)) if is_usual.any() else surveys


def _solid_extremes(surveys: Surveys) -> Array:
    """Count each frame's pixels that lie in patches of its lowest or its highest value."""
    # A patch that matters is at least four rows high.
    values, counts = surveys.values[:, ::2], np.zeros(len(surveys.frames), int)
    for ends in (surveys.low, surveys.high):
        with np.errstate(invalid="ignore", over="ignore"):
            same = values == ends.astype(values.dtype)[:, None, None]
        solid = same[:, 1:] & same[:, :-1]
        solid = solid[..., 1:] & solid[..., :-1]
        counts += np.bincount(np.flatnonzero(solid) // solid[0].size, minlength=len(counts))
    return counts


@dataclass(frozen=True)
class FrameTest:
    """A quick test, on a frame's sample, of whether its channel's model describes it."""

    chain: Chain
    noise: Noise
    fixed: FixedDefects | None  # by their places in the sample
    levels: tuple[float, float]  # the range of the values that the model has seen
    roughness: float = np.nan  # the usual size of the second differences, in sigmas
    max_suspects: float = np.inf
    max_solid: float = np.inf

    def fitted_to(self, surveys: Surveys) -> "FrameTest":
        """Set its limits from the frames that the model was fitted to."""
        roughness = self._light_and_noise(surveys)[0]
        usual = float(np.median(np.nan_to_num(roughness)))
        max_suspects = _SUSPECTS_FACTOR * _usual_range(self._suspects(surveys))[1] + _EXTRA_SUSPECTS
        max_solid = _SOLID_FACTOR * _usual_range(_solid_extremes(surveys))[1] + _EXTRA_SOLID
        return replace(self, roughness=usual, max_suspects=max_suspects, max_solid=max_solid)

    def passes(self, surveys: Surveys, searches: bool) -> Mask:
        """Tell which frames the model describes. Unless it `searches`, the detectors need not."""
        roughness, below, above = self._light_and_noise(surveys)
        sites = min(surveys.values[0].size, _PIXELS)
        tolerance = (
            self.roughness * (_ROUGHNESS_TOLERANCE + _ROUGHNESS_SIGMAS / sites**0.5)
            + _MIN_TOLERANCE
        )
        is_alike = (np.abs(roughness - self.roughness) < tolerance) & (surveys.low < surveys.high)
        is_alike &= np.maximum(below, above) <= 0.5  # its median is among the levels
        if searches:
            is_alike &= self._suspects(surveys) <= self.max_suspects
            is_alike &= _solid_extremes(surveys) <= self.max_solid
        return is_alike

    def _suspects(self, surveys: Surveys) -> Array:
        return self.chain.count_suspects(known_pixels(surveys.values, surveys.marks, self.fixed))

    def _light_and_noise(self, surveys: Surveys) -> Floats:
        """Return what the kernel does. A frame's few defects hardly move any of that."""
        colour = np.s_[:, *self.chain.colours[0]]
        marks = None if surveys.marks is None else surveys.marks[colour]
        x = _sampled_rows(surveys.values[colour], marks, self.noise.scale)
        numbers, out = np.array([*self.noise.floor, *self.levels], "f4"), np.empty((3, len(x)))
        light_and_noise(x, numbers, np.empty((5, x.shape[2]), "f4"), out)
        return out
