"""What every benchmark needs: its arguments, a clock, tables and the peers."""

import argparse
import timeit
from pathlib import Path

import numpy as np
from scipy import ndimage
from skimage.restoration import inpaint_biharmonic

from napari_unsalt._base.colours import ends_in_colours


def arguments(description, parts, data=None):
    """Read which `parts` to run (all by default), and the folder of reference `data`."""
    parser = argparse.ArgumentParser(description=description)
    if data:
        parser.add_argument("data", type=Path, help=f"the folder that holds {data}")
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--figures", type=Path, default=Path(__file__).parents[1] / "docs/images")
    return parser.parse_args()


def seconds(function, repeats=5):
    """Return the median time of `function`, after one call to warm up."""
    return float(side_by_side([function], repeats)[0])


def side_by_side(functions, turns):
    """Return the median time of each of `functions`, which take turns: a machine's speed drifts."""
    times = [
        [timeit.timeit(f, "gc.enable()", number=1) for f in functions] for _ in range(turns + 1)
    ]
    return np.median(times[1:], axis=0)


def table(title, header, rows, digits=2):
    """Print a Markdown table."""
    print(f"\n### {title}\n")
    for row in [header, ["---"] * len(header), *rows]:
        cells = [f"{c:.{digits}f}" if isinstance(c, float | np.floating) else str(c) for c in row]
        print("| " + " | ".join(cells) + " |", flush=True)


def as_bytes(image):
    return np.clip(np.rint(image), 0, 255).astype(np.uint8)


def biharmonic(noisy, mask):
    filled = inpaint_biharmonic(noisy.astype(float, order="C"), mask.copy())
    return as_bytes(filled) if noisy.dtype == np.uint8 else filled


def best_median(noisy, clean):
    """Return the median filter whose size, from 3 to 9, does best against `clean`."""
    tries = [ndimage.median_filter(noisy, size) for size in (3, 5, 7, 9)]
    return min(tries, key=lambda image: np.square(image - clean.astype(float)).sum())


def telea(noisy, mask):
    import cv2

    return cv2.inpaint(noisy, mask.astype(np.uint8), 3, cv2.INPAINT_TELEA)


def fsr(noisy, mask, quality="FAST"):
    import cv2

    # FSR leaves a last, partial block unfilled, so give it whole ones.
    shape, spare = noisy.shape, [(0, -n % 16) for n in noisy.shape]
    noisy, mask = np.pad(noisy, spare, "symmetric"), np.pad(mask, spare, "symmetric")
    out, mode = np.zeros_like(noisy), getattr(cv2.xphoto, f"INPAINT_FSR_{quality}")
    cv2.xphoto.inpaint(noisy * ~mask, (~mask).astype(np.uint8) * 255, out, mode)
    return out[: shape[0], : shape[1]]


def middle_plane(image):
    """Return the middle plane of a stack, or the green of a colour image, without NaN."""
    planes = np.nan_to_num(image[..., 1] if ends_in_colours(image.shape) else image)
    planes = planes.reshape(-1, *planes.shape[-2:])
    return planes[len(planes) // 2]


def is_harmed(changed):
    """Tell whether over 0.01 % of the pixels have changed, or five that touch."""
    planes = np.moveaxis(changed, -1, 0) if ends_in_colours(changed.shape) else changed
    touching = np.pad(np.ones((1, 3, 3)), [(1, 1), (0, 0), (0, 0)])
    labels, _ = ndimage.label(planes.reshape(-1, *planes.shape[-2:]), touching)
    return changed.mean() > 1e-4 or np.bincount(labels.ravel())[1:].max(initial=0) >= 5


def f1(found, truth):
    return 2 * np.count_nonzero(found & truth) / (np.count_nonzero(found) + np.count_nonzero(truth))


def lacosmic(image):
    """L.A.Cosmic on each plane, told only the noise: that of the differences along the rows."""
    from astroscrappy import detect_cosmics

    if ends_in_colours(image.shape):  # it fails on planes so narrow
        return np.moveaxis(lacosmic(np.moveaxis(image, -1, 0)), 0, -1)
    found = []
    for plane in np.nan_to_num(image.astype(np.float32), posinf=0).reshape(-1, *image.shape[-2:]):
        variance = np.full_like(plane, max(1.05 * np.median(np.abs(np.diff(plane))), 1e-3) ** 2)
        found.append(detect_cosmics(plane.copy(), invar=variance, satlevel=np.inf)[0])
    return np.reshape(found, image.shape)


def best_threshold(image, truth):
    """ImageJ's Remove Outliers, with the radius, side and threshold of the best F1 on the truth."""
    image, found = np.nan_to_num(image.astype(float)), [np.zeros(image.shape, bool)]
    for footprint in (np.ones((3, 3)), np.hypot(*np.mgrid[-2:3, -2:3]) <= 5**0.5):
        lift = image - ndimage.median_filter(image, footprint=footprint, axes=(-2, -1))
        for height in (lift, np.abs(lift)) if truth.any() else ():
            order = np.argsort(-height, axis=None)
            cuts = np.flatnonzero(np.diff(height.take(order)))
            scores = truth.take(order).cumsum()[cuts] / (cuts + 1 + truth.sum())
            found.append(height >= height.take(order[cuts[np.argmax(scores)]]))
    return max(found, key=lambda mask: f1(mask, truth) if truth.any() else 0)
