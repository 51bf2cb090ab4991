"""Photographs, text and drawings."""

import string
from functools import cache

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage
from skimage import data

from .draw import Array, Rng, chance, log_uniform

# Bundled with scikit-image, and in the public domain, CC0 or without known restrictions.
PHOTOGRAPHS = (
    *("astronaut", "brick", "camera", "chelsea", "coffee", "coins", "grass", "gravel"),
    *("hubble_deep_field", "immunohistochemistry", "retina", "rocket", "text"),
)
_LETTERS = list(string.ascii_letters + string.digits + "    ...,,::;=-'%i1")


@cache
def _photograph(name: str) -> Array:
    return np.atleast_3d(getattr(data, name)()).astype(np.float32) / 255


def photograph(rng: Rng, side: int) -> Array:
    """Draw a crop between 0 and 1, perhaps reduced, sharpened or inverted."""
    whole = _photograph(PHOTOGRAPHS[rng.integers(len(PHOTOGRAPHS))])
    step = max(min(rng.choice([1, 1, 1, 2, 2, 3]), min(whole.shape[:2]) // side), 1)
    top, left = (rng.integers(max(n - side * step, 0) + 1) for n in whole.shape[:2])
    crop = whole[top:, left:][: side * step, : side * step] @ rng.dirichlet([1] * whole.shape[2])
    crop = np.pad(crop, [(0, side * step - n) for n in crop.shape], "reflect")
    if chance(rng, 0.25):
        crop = crop[::step, ::step]
    else:
        crop = crop.reshape(side, step, side, step).mean(axis=(1, 3))
    if chance(rng, 0.2):
        crop = crop + rng.uniform(0, 1) * (crop - ndimage.gaussian_filter(crop, 1))
    return (1 - crop if chance(rng, 0.15) else crop).clip(0, 1)


@cache
def _font(size: int) -> ImageFont.ImageFont | ImageFont.FreeTypeFont:
    return ImageFont.load_default(size) if size else ImageFont.load_default_imagefont()


def drawing(rng: Rng, side: int) -> Array:
    """Draw ink between 0 and 1: lines of text, frames, rules and filled shapes."""
    step = int(rng.choice([1, 1, 2]))
    page = Image.new("L", (side * step,) * 2)
    pen = ImageDraw.Draw(page)
    pen.fontmode = "1" if chance(rng, 0.4) else "L"
    if chance(rng, 0.75):
        size = int(rng.choice([0, 8, 10, 12, 14, 18, 24]))
        gap = int((size or 10) * log_uniform(rng, 1.1, 4))
        for top in range(rng.integers(gap), page.height, gap)[:6]:
            text = "".join(rng.choice(_LETTERS, rng.integers(4, 28)))
            pen.text((int(rng.integers(-10, side // 2)), top), text, 255, _font(size))
    for _ in range(rng.integers(0, 4)):
        left, top = rng.integers(-20, page.width, 2).tolist()
        box = left, top, left + int(rng.integers(18, 150)), top + int(rng.integers(18, 150))
        shape, ink = rng.integers(3), int(rng.choice([255, rng.integers(20, 255)]))
        if shape == 0:  # a rule right across
            dx, dy = rng.choice([0, 1000, -1000, rng.integers(-1000, 1000)], 2).tolist()
            pen.line([left - dx, top - dy, left + dx, top + dy], ink, step)
        else:
            filled = ink if chance(rng, 0.5) else None
            (pen.rectangle if shape == 1 else pen.ellipse)(box, filled, ink, step)
    ink_map = np.asarray(page) / 255
    if chance(rng, 0.5):
        return ink_map[::step, ::step]
    return ink_map.reshape(side, step, side, step).mean(axis=(1, 3))
