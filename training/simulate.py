"""One simulated plane: a scene, a detector, perhaps some faults, and the truth about each pixel."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from napari_unsalt._core.detect.specks.network import Class

from . import detectors, faults, pictures, specimens
from .draw import Array, Rng, chance, field, log_uniform, one_of

_LARGEST = 336  # the side of a scene before it is decimated
_PLAIN_JUMP = 5.5  # sigmas, below which the jump of a noisy pixel is only noise
_FAULTS = (
    (faults.hot_pixels, Class.HOT, 0.72),
    (faults.dead_pixels, Class.DEAD, 0.16),
    (faults.garbage, Class.HOT, 0.04),
    (faults.blocks, Class.CLUSTER, 0.07),
    (faults.smeared, Class.CLUSTER, 0.15),
    (faults.tracks, Class.TRACK, 0.14),
    (faults.segments, Class.TRACK, 0.025),
    (faults.trailing_hits, Class.TRACK, 0.025),
)


class Plane(NamedTuple):
    """A simulated plane and its truth."""

    values: Array  # NaN where a pixel is unknown
    labels: Array  # the class of each pixel, were it to stand out
    error: Array  # what the faults added, in sigmas of the noise
    expected: bool  # whether its user says that there are hot pixels


def _scene(rng: Rng, side: int, step: int) -> tuple[Array, Array, dict[str, float]]:
    """Return photons, labels, and the odds of the detectors that such scenes are seen with."""
    detail = np.full((side, side), Class.DETAIL, np.uint8)
    scenes = {
        "specimen": 58,
        "tissue": 7,
        "photograph": 16,
        "powder": 6 if step == 1 else 0,
        "molecules": 8 if step == 1 else 0,
        "spectra": 2,
    }
    match one_of(rng, **scenes, drawing=3, dark=8, smooth=2, blank=3):
        case "specimen":
            odds = {"ccd": 4, "scmos": 1.2, "pasted": 0.8, "multiplier": 2.2, "counter": 2.2}
            odds["ideal"] = 0.2
            return *specimens.specimen(rng, side, step), odds
        case "molecules":
            return *specimens.molecules(rng, side), {"ccd": 4, "scmos": 1, "multiplier": 1}
        case "spectra":
            return *specimens.spectra(rng, side), {"ccd": 1}
        case "tissue":
            return *specimens.tissue(rng, side), {"counter": 1}
        case "photograph":
            light = pictures.photograph(rng, side) ** rng.choice([1, log_uniform(rng, 0.7, 2.5)])
            return light * log_uniform(rng, 50, 1e5), detail, {"ccd": 1.2, "ideal": 1}
        case "powder":
            return *specimens.powder(rng, side), {"ccd": 1, "counter": 2}
        case "drawing":
            ink = ndimage.gaussian_filter(pictures.drawing(rng, side), rng.choice([0.01, 0.5]))
            light = rng.uniform(0, 0.3) + (ink if chance(rng, 0.5) else 1 - ink)
            return light * log_uniform(rng, 100, 1e5), detail, {"ccd": 1, "ideal": 1}
        case "smooth":
            return 5 + field(rng, side, log_uniform(rng, 1, 10)).clip(-5, 5), detail, {"ideal": 1}
        case "blank":
            return np.ones((side, side)), detail, {"ideal": 1}
    light = np.full((side, side), log_uniform(rng, 0.02, 100))
    return light, 0 * detail, {"ccd": 3, "scmos": 1.5, "multiplier": 3, "counter": 1}


def _exposed(rng: Rng, side: int) -> tuple[detectors.Exposure, Array, str]:
    """Return a frame without defects, its labels, and the name of its detector."""
    # An image that was decimated is as sharp as one that was undersampled, and so is its noise.
    step = int(rng.integers(2, 5)) if chance(rng, 0.1) else 1
    step = max(min(step, _LARGEST // side), 1)
    light, labels, odds = _scene(rng, side * step, step)
    detector = one_of(rng, **odds)
    if step == 1 and detector in ("ccd", "scmos") and chance(rng, 0.03):
        light, labels = detectors.behind_colour_filters(rng, light), labels.clip(Class.DETAIL)
    frame, mean, photons, gain = detectors.processed(rng, getattr(detectors, detector)(rng, light))
    frame, mean, photons, labels = (x[::step, ::step] for x in (frame, mean, photons, labels))
    if chance(rng, 0.06) and (sigma := np.std(frame - mean)) > 1:  # too few levels for the noise
        factor = log_uniform(rng, 0.15, 1) / sigma
        frame, mean, gain = frame * factor + (bias := rng.random()), mean * factor + bias, 1.0
    return detectors.Exposure(frame, mean, photons, gain), labels, detector


def _strike(rng: Rng, frame: faults.Frame, labels: Array, noise: Array) -> Array:
    """Return what a random choice of faults adds, and label the pixels that they spoil."""
    added = np.zeros(labels.shape)
    # Where gamma rays are about, the optics are seldom sharp: the light comes from a scintillator.
    is_sharp = np.isin(labels, (Class.POINT, Class.SHARP_SPOT, Class.PHOTON)).any()
    for fault, kind, often in (*_FAULTS, (faults.shower, Class.TRACK, 0.01 if is_sharp else 0.12)):
        if chance(rng, often):
            own = fault(rng, frame)
            labels[np.abs(own) > np.maximum(2 * noise, np.abs(added))] = kind
            added += own
    return added


def _limits(rng: Rng, clean: Array) -> tuple[float, float]:
    """Draw the black level and the saturation."""
    few = clean[::2, ::2]
    low, high = -np.inf, np.inf
    if chance(rng, 0.2):
        low = np.quantile(few, rng.choice([log_uniform(rng, 1e-3, 0.5), rng.uniform(0.3, 0.98)]))
    if chance(rng, 0.25):
        share = (
            log_uniform(rng, 1e-4, 0.3) if chance(rng, 0.75) else 1 - log_uniform(rng, 0.005, 0.7)
        )
        high = np.quantile(few, 1 - share)
    elif chance(rng, 0.15):
        high = clean.max() + np.ptp(clean) * rng.uniform(0, 2)
    return (low, high) if high > max(low, few.min()) + 3 else (-np.inf, np.inf)


def _unknown(rng: Rng, side: int) -> Array:
    """Draw the pixels that earlier detectors have taken: impulses, lines and gaps."""
    marks = np.zeros((side, side), bool)
    if chance(rng, 0.08):
        marks |= rng.random(marks.shape) < log_uniform(rng, 0.003, 0.33)
    for view in (marks, marks.T):
        if chance(rng, 0.06):
            view[rng.integers(side) :][: rng.choice([1, 1, 2, 3, 7])] = True
    return marks


def plane(rng: Rng) -> Plane:
    """Draw a plane of 12 to 192 pixels a side."""
    side = int(
        rng.choice([12, 28, 48, 80, 112, 144, 192], p=np.divide([2, 5, 9, 26, 38, 15, 5], 100))
    )
    (clean, mean, photons, gain), labels, detector = _exposed(rng, side)
    if not clean.any():
        return plane(rng)
    labels = np.where(photons & (labels <= Class.DETAIL), Class.PHOTON, labels).astype(np.uint8)
    if chance(rng, 0.2) and np.ptp(clean) > 255:  # brought to eight bits
        top = max(np.quantile(clean[::2, ::2], 0.999) - clean.min(), 255)
        clean, mean, gain = clean * (255 / top), mean * (255 / top), gain * 255 / top
    if chance(rng, 0.04):
        clean, mean, labels = detectors.enlarged(rng, clean, mean, labels)
    noise = np.sqrt(ndimage.uniform_filter((clean - mean) ** 2, 7).clip(0) + 0.5)
    bend = np.minimum(*(np.abs(ndimage.correlate1d(clean, [-0.5, 1, -0.5], k)) for k in (0, 1)))
    grain = np.maximum(np.sqrt(ndimage.uniform_filter(bend**2, 7).clip(0) + 1), noise)
    if chance(rng, 0.3):
        residual = clean - ndimage.uniform_filter(clean, 3)
        grain = np.maximum(np.sqrt(ndimage.uniform_filter(residual**2, 9).clip(0)), grain)
    if detector == "ideal":
        noise = np.maximum(noise, grain / 2)

    low, high, sparse = *_limits(rng, clean), bool(photons.any())
    spoilt, added = labels.copy(), np.zeros(clean.shape)
    if chance(rng, 0.72):
        bias = chance(rng, 0.5) * log_uniform(rng, 3, 300) * np.median(noise)
        sigma = np.maximum(grain if chance(rng, 0.6) else noise, 0.5 * gain * sparse)
        if detector == "counter" and gain == 1 and chance(rng, 0.4):
            sigma = np.sqrt(ndimage.maximum_filter(mean, 3).clip(0) + 1)
        frame = faults.Frame(clean, sigma, bias * (low < -1e30), sparse)
        added = _strike(rng, frame, spoilt, noise)
    if detector == "scmos" and chance(rng, 0.6):
        jumps = faults.noisy_pixels(rng, faults.Frame(clean, noise, 0, False))
        is_plain = (np.abs(jumps) > _PLAIN_JUMP * noise) & (added == 0)
        spoilt[is_plain] = Class.HOT
        added, clean = added + jumps * is_plain, clean + jumps * ~is_plain
    values, clean = (clean + added).clip(low, high), clean.clip(low, high)
    gap = -np.inf  # between the ground and what stands on it; no fault has made that
    if chance(rng, 0.06):  # a threshold, which leaves what tops it standing on a ground of zeros
        cut = np.quantile(clean, rng.uniform(0.4, 0.99))
        gap = chance(rng, 0.7) * log_uniform(rng, 1, 300) * np.median(noise)
        values, clean = (np.where(x > cut, x - cut + gap, 0) for x in (values, clean))
    if chance(rng, 0.85) or detector == "counter":
        values, clean = values.round(), clean.round()
    if 0 < np.count_nonzero(clean != np.median(clean)) < 8:
        return plane(rng)  # a blank frame with a speck or two is taken to be faulty
    if chance(rng, 0.035):  # a data bar, a label or a gap that is drawn over all else
        ink, first = pictures.drawing(rng, side), rng.integers(side // 2, side)
        paper, pen = rng.permutation([clean.min(), clean.max()])
        over = (np.arange(side)[:, None] >= first) | np.zeros(side, bool)
        over = over if chance(rng, 0.7) else ink > 0.5
        values[over] = clean[over] = (paper + (pen - paper) * ink)[over]
        labels[over] = Class.DETAIL

    error = (values.clip(gap) - clean.clip(gap)) / noise
    spoilt[(spoilt >= Class.WARM) & (error < 0)] = Class.DEAD
    spoilt[(spoilt == Class.HOT) & (error < 10)] = Class.WARM
    labels = np.where(np.abs(error) > 2, spoilt, labels)
    values[_unknown(rng, side)] = np.nan
    # Users who say so are mostly right, but they say it of whole experiments.
    hot = np.count_nonzero((labels >= Class.WARM) & (np.abs(error) > 5))
    often = 0.6 if hot > 0.01 * side * side else 0.2 if hot else 0.025
    expected = chance(rng, often / 8 if sparse and detector == "multiplier" else often)
    return Plane(values, labels, error, expected)
