"""Learning a sensor's defects where that is hard, and comparing two calibrations. All simulated."""

import numpy as np
import scenes
from camera import record
from common import arguments, table
from scipy import ndimage

from napari_unsalt import calibrate, denoise, detect
from napari_unsalt.viewer import _specimen

SIDE = 256


def still_spots(args):
    rng, rows = np.random.default_rng(0), []
    for sigma in (0.45, 0.5, 0.6, 0.7, 0.8):
        changed = []
        for peak in (30, 100, 1000, 20_000):
            light = 20 + scenes.airy_spots(sigma, peak, rng, 150, SIDE)[0]
            stack = record(np.broadcast_to(light, (20, SIDE, SIDE)), rng)
            changed.append(np.count_nonzero(detect(stack)))
        rows.append([sigma, *changed])
    header = ["sigma", "peaks of up to 30 photons", "100", "1,000", "20,000"]
    table("A still scene of Airy spots in 20 frames: pixels changed", header, rows)


def passing_cells(count, rng):
    """Return bright, smooth objects that drift over a dark ground."""
    field = ndimage.gaussian_filter(rng.normal(size=(SIDE, SIDE + 6 * count)), 9)
    field = 20 + 3000 * ndimage.gaussian_filter((field > 0.4 * field.std()) * 1.0, 3)
    return np.array([field[:, 6 * k : 6 * k + SIDE] for k in range(count)])


def coming_and_going(args):
    rng, rows = np.random.default_rng(1), []
    for count in (12, 40):
        light, is_bad = passing_cells(count, rng), rng.random((SIDE, SIDE)) < 0.003
        sigmas = np.sqrt(light + 3)
        heights = is_bad * rng.uniform(6, 20, is_bad.shape) * sigmas
        last = rng.integers(count // 3, 2 * count // 3, is_bad.shape)
        cases = {
            "they stop": heights * (np.arange(count)[:, None, None] < last),
            "they blink": heights * (rng.random(light.shape) < 0.4),
            "only under bright objects": is_bad * rng.uniform(0.12, 0.3, is_bad.shape) * light,
        }
        for name, extra in cases.items():
            mask = detect(record(light + extra, rng))
            found, good = mask[extra > 5 * sigmas].mean(), mask[extra < sigmas].mean()
            rows.append([name, count, 100 * found, 100 * good])
    header = ["defects", "frames", "% found, of those over 5 sigmas", "% of good pixels changed"]
    table("Defects that come and go", header, rows, 3)


def history(args):
    rng, rows = np.random.default_rng(2), []
    leaks = (rng.random((SIDE, SIDE)) < 0.02) * rng.lognormal(np.log(8), 1.2, (SIDE, SIDE))
    pattern = rng.normal(0, 0.5, leaks.shape)
    read_noise = rng.lognormal(0, 0.45, leaks.shape)

    def camera(currents, count):
        darks = record(np.broadcast_to(currents, (count, SIDE, SIDE)), rng)
        return calibrate(np.rint(darks + pattern + rng.normal(0, read_noise, darks.shape)))

    new = np.zeros(leaks.shape)
    new.flat[rng.choice(np.flatnonzero(leaks == 0), 60, replace=False)] = rng.uniform(16, 40, 60)
    for count, exposure in ((10, 1), (50, 1), (20, 3)):
        earlier = camera(leaks, count)
        same, worse = camera(exposure * leaks, count), camera(exposure * (leaks + new), count)
        listed = worse.compare(earlier).query("change == 'new'")
        found = np.count_nonzero(new[listed["y"], listed["x"]])
        rows.append([count, exposure, len(same), len(same.compare(earlier)), found])
    header = ["frames", "times the exposure", "defects", "listed if unchanged", "of 60 new ones"]
    table("Two calibrations", header, rows)


def worn_camera(args):
    stack = np.array([channel for channel, _ in _specimen.from_a_worn_camera()])
    clean = np.array([c[1:6, :340, :340] for c, _ in _specimen.simulated_channels()])[:3]
    result = denoise(stack)
    # The specimen has a few defects and cosmic rays of its own.
    own = clean - ndimage.median_filter(clean, (1, 1, 3, 3)).astype(float)
    is_good = (stack == clean) & ~(detect(clean) & (own > 100))
    row = [100 * result.mask[stack != clean].mean(), np.count_nonzero(result.mask & is_good)]
    table("The sample worn_camera", ["% found", "good pixels changed"], [row])


if __name__ == "__main__":
    parts = {part.__name__: part for part in (still_spots, coming_and_going, history, worn_camera)}
    args = arguments(__doc__, parts)
    for part in args.only:
        parts[part](args)
