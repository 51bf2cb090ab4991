"""What is in front of the lens: photons for each pixel, and the class of what may stand out."""

import numpy as np
from scipy import ndimage

from napari_unsalt._core.detect.specks.network import Class

from .draw import Array, Rng, chance, field, log_uniform, one_of
from .optics import Optics, gaussians

Scene = tuple[Array, Array]


def specimen(rng: Rng, side: int, step: int) -> Scene:
    """Draw a ground with any of cells, fibres, spectral lines, discs and spots.

    Only every `step`-th row and column of it will be kept.
    """
    optics, level = Optics.draw(rng, step), log_uniform(rng, 0.02, 20_000)
    light, labels = np.full((side, side), level), np.zeros((side, side), np.uint8)
    if chance(rng, 0.45):
        light *= np.exp(rng.uniform(0, 0.6) * field(rng, side, log_uniform(rng, 2, 30)))
    for part, often in (
        (_cells, 0.45),
        (_fibres, 0.2),
        (_walls, 0.11),
        (_spectrum, 0.1),
        (_discs, 0.07),
        (_beads, 0.06),
    ):
        if chance(rng, often):
            added = part(rng, side, optics, level)
            labels[added > 4 * np.sqrt(light + 1)] = Class.DETAIL
            light += added
    if chance(rng, 0.06):  # absorbed, not emitted
        light = light.max() * np.exp(-rng.uniform(0.3, 4) * light / light.max())
    if chance(rng, 0.6):
        light = _add_spots(rng, light, labels, optics, step)
    return light, labels


def _cells(rng: Rng, side: int, optics: Optics, level: float) -> Array:
    bodies = field(rng, side, log_uniform(rng, 1.5, 14)) > rng.uniform(-0.5, 1.8)
    grain = np.exp(rng.uniform(0, 0.9) * field(rng, side, log_uniform(rng, 0.6, 3)))
    cells = ndimage.gaussian_filter(bodies * grain, max(optics.width, 0.5))
    return cells * max(level, 1) * log_uniform(rng, 0.1, 30 if level > 100 else 1000)


def _fibres(rng: Rng, side: int, optics: Optics, level: float) -> Array:
    """Long curves, and short rods such as bacteria."""
    count, rods = rng.integers(1, 9), chance(rng, 0.3)
    a, b, c = rng.uniform(-30, side + 30, (3, 2, count, 1))
    if rods:
        c = a + rng.normal(0, rng.uniform(2, 10), a.shape)
        b = (a + c) / 2
    t = np.linspace(0, 1, 40 if rods else 2 * side)
    path = a * (1 - t) ** 2 + 2 * b * t * (1 - t) + c * t * t
    flux = np.hypot(*np.gradient(path, axis=-1)) * np.sqrt(level + 2)
    flux *= log_uniform(rng, 5, 600) * log_uniform(rng, 0.3, 3, (count, 1))
    flux *= rng.gamma(speckle := log_uniform(rng, 0.5, 100), 1 / speckle, flux.shape)
    thinnest = 0.7 if rods else 0.52 if chance(rng, 0.6) else 0.38
    return _drawn_with(_on_fine_grid(path, flux, side), max(optics.width, thinnest))


def _on_fine_grid(path: Array, flux: Array, side: int) -> Array:
    at = np.rint(path.reshape(2, -1) * 3).astype(int) + 1
    inside = ((at >= 0) & (at < 3 * side)).all(axis=0)
    return np.bincount(at[0, inside] * 3 * side + at[1, inside], flux.ravel()[inside], 9 * side**2)


def _drawn_with(fine: Array, sigma: float) -> Array:
    """Blur light that lies on a grid three times as fine as the pixels, and sample it."""
    side = round(fine.size**0.5) // 3
    blur = np.exp(-((np.arange(side)[:, None] - (np.arange(3 * side) - 1) / 3) ** 2) / 2 / sigma**2)
    return blur @ fine.reshape(3 * side, -1) @ blur.T / (6.28 * sigma**2)


def _walls(rng: Rng, side: int, optics: Optics, level: float) -> Array:
    """Membranes and cell walls: thin, curved, closed, and of very uneven brightness."""
    cells = field(rng, side, log_uniform(rng, 2, 12)) - rng.uniform(-0.3, 1.3)
    distance = cells / (np.hypot(*np.gradient(cells)) + 1e-6)
    width = max(min(optics.width, 1.2), 0.42)
    walls = np.exp(-np.square(distance / width).clip(0, 60) / 2)
    walls *= np.exp(rng.uniform(0.2, 1.3) * field(rng, side, log_uniform(rng, 1.5, 12)))
    walls *= np.exp(rng.uniform(0, 0.4) * field(rng, side, 0.6))
    walls += rng.uniform(0, 0.6) * ndimage.gaussian_filter(walls, 1.5)
    if chance(rng, 0.55):
        walls += _processes(rng, cells, width) * np.quantile(walls, 0.98)
    return walls * np.sqrt(level + 2) * log_uniform(rng, 10, 1500)


def _processes(rng: Rng, cells: Array, width: float) -> Array:
    """Filopodia: thin, nearly straight, and rooted in a wall, which they may leave out of focus."""
    side, (down, right) = len(cells), np.gradient(cells)
    if not len(on_wall := np.flatnonzero(np.abs(cells) < np.hypot(down, right))):
        return np.zeros(cells.shape)
    roots = rng.choice(on_wall, (int(log_uniform(rng, 2, 10 + len(on_wall) / 10)), 1))
    outwards = np.arctan2(-down.take(roots), -right.take(roots))
    t = np.linspace(0, 1, 50)
    angles = outwards + rng.normal(0, 0.5, roots.shape) + rng.normal(0, 0.3, roots.shape) * t
    lengths, gaps = log_uniform(rng, 3, 22, roots.shape), rng.uniform(-6, 5, roots.shape).clip(0)
    path = np.divmod(roots, side) + (gaps + lengths * t) * [np.sin(angles), np.cos(angles)]
    flux = lengths / len(t) * log_uniform(rng, 0.1, 1.5, roots.shape) * (1 - rng.random() * t)
    flux *= 2.5 * width * rng.gamma(speckle := log_uniform(rng, 0.5, 50), 1 / speckle, flux.shape)
    return _drawn_with(_on_fine_grid(path, flux, side), max(0.9 * width, 0.36))


def _beads(rng: Rng, side: int, optics: Optics, level: float) -> Array:
    """Small, round objects with hard edges, all of about one size."""
    y, x = np.ogrid[:side, :side]
    radius, edge = rng.uniform(2.2, 7), log_uniform(rng, 0.05, 1.2)
    beads = np.zeros((side, side))
    for row, col in rng.uniform(0, side, (rng.integers(1, 12), 2)):
        inside = radius * rng.uniform(0.85, 1.2) - np.hypot(y - row, x - col)
        beads = np.maximum(beads, (0.5 + inside / edge).clip(0, 1) * rng.uniform(0.3, 1))
    beads *= np.exp(rng.choice([0, 0.15]) * field(rng, side, 1.5))
    return beads * np.sqrt(level + 2) * log_uniform(rng, 8, 1000)


def _spectrum(rng: Rng, side: int, optics: Optics, level: float) -> Array:
    """Lines along one axis, whose strength may vary along them."""
    count = rng.integers(1, 12)
    away = np.arange(side) - rng.uniform(0, side, (count, 1))
    width = max(optics.width, 0.6) * log_uniform(rng, 1, 3)
    lines = log_uniform(rng, 0.1, 1, count) @ np.exp(
        -(np.abs(away / width) ** rng.choice([2, 4])) / 2
    )
    along = np.exp(rng.choice([0, 0.3, 0.6]) * field(rng, side, log_uniform(rng, 1, 10)))
    return lines * along * (level + 1) * log_uniform(rng, 0.5, 60)


def _discs(rng: Rng, side: int, optics: Optics, level: float) -> Array:
    """Discs and rectangles with sharp edges: diffraction discs, apertures, masks."""
    y, x = np.ogrid[:side, :side]
    shapes = np.zeros((side, side))
    for _ in range(rng.integers(1, 8)):
        (row, col), (a, b) = rng.uniform(0, side, 2), rng.uniform(5, 30, 2)
        box = (np.abs(y - row) < a) & (np.abs(x - col) < b)
        shapes += (box if chance(rng, 0.5) else np.hypot(y - row, x - col) < a / 2 + 2) * (
            log_uniform(rng, 1e-3, 1)
        )
    blur = rng.choice([0.01, optics.width])
    return ndimage.gaussian_filter(shapes, blur) * log_uniform(rng, 1e2, 1e6)


def _add_spots(rng: Rng, light: Array, labels: Array, optics: Optics, step: int) -> Array:
    side = len(light)
    crowded = chance(rng, 0.25)
    count = int(log_uniform(rng, 0.01, 0.25) * light.size if crowded else log_uniform(rng, 1, 300))
    count = int(np.clip(count, 1, min(light.size / (4 if crowded else 60), 6000)))
    places = rng.uniform(0, side - 1, (2, count))
    if chance(rng, 0.08):  # as in a test pattern
        places = np.rint(places)
    sizes = np.exp(np.abs(rng.normal(0, rng.choice([0, 0.1, 0.4]), count)))
    match "power" if crowded else one_of(rng, lognormal=2, uniform=1.5, power=1):
        case "lognormal":
            flux = np.exp(rng.normal(0, rng.uniform(0.1, 1.3), count))
        case "uniform":
            flux = rng.uniform(rng.uniform(0.03, 0.5), 1, count) * 2
        case _:
            flux = (0.1 * rng.random(count) ** -rng.uniform(0.7, 1.5)).clip(0, 300)
    flux *= np.sqrt(np.median(light) + 2) * log_uniform(rng, 4, 1500) * 6.28 * optics.width**2
    spots = optics.image(side, places, flux * sizes**2, sizes, rng)
    if chance(rng, 0.25):  # a halo
        spots += rng.uniform(0, 0.5) * ndimage.gaussian_filter(spots, 3 * optics.width)
    marks = _spot_classes(side, places, optics.width * sizes / step, step)
    np.copyto(labels, marks, where=(marks > 0) & (spots > np.sqrt(light)))
    if chance(rng, 0.08):  # dust and gold beads
        return light * np.exp(-spots / np.quantile(spots[marks > 0], 0.9) * rng.uniform(0.1, 2))
    return light + spots


def _spot_classes(side: int, places: Array, widths: Array, reach: int) -> Array:
    """Label the pixels within `reach` of each spot by its width, and the rest 0."""
    marks = np.zeros((side, side), np.uint8)
    kinds = Class.POINT + np.searchsorted([0.5, 0.65, 0.9], widths)
    marks[tuple(np.rint(places).astype(int))] = kinds
    return np.asarray(ndimage.maximum_filter(marks, 2 * reach + 1))


def molecules(rng: Rng, side: int) -> Scene:
    """Draw sparse, sharp spots of one width on an empty ground.

    Dim ones look much like a shower of gamma rays, whose hits differ in width and shape.
    """
    while (optics := Optics.draw(rng)).width > (0.55 if chance(rng, 0.7) else 0.9):
        pass
    ground = log_uniform(rng, 0.5, 300)
    count = int(log_uniform(rng, 5e-4, 6e-3) * side**2) + 4
    places, sizes = rng.uniform(0, side - 1, (2, count)), np.ones(count)
    sigmas = log_uniform(rng, 6, 150) if chance(rng, 0.65) else log_uniform(rng, 150, 5e4)
    spread = rng.uniform(0.15, 1, count) if chance(rng, 0.5) else rng.lognormal(-0.6, 0.5, count)
    flux = spread * sigmas * np.sqrt(ground + 2) * 6.28 * optics.width**2
    spots = optics.image(side, places, flux, sizes, rng)
    labels = _spot_classes(side, places, optics.width * sizes, 1) * (spots > np.sqrt(ground))
    return ground + spots, labels


def spectra(rng: Rng, side: int) -> Scene:
    """Draw one spectrum in each row: narrow peaks, whose strength varies from row to row."""
    count = rng.integers(1, 8)
    away = np.arange(side) - rng.uniform(0, side, (count, 1))
    peaks = 1 / (1 + (away / log_uniform(rng, 0.5, 8, (count, 1))) ** 2) ** rng.choice([1, 3])
    strengths = log_uniform(rng, 0.3, 60, count) * rng.lognormal(
        0, rng.choice([0, 0.05, 0.4]), (side, count)
    )
    light = (1 + strengths @ peaks) * rng.lognormal(0, log_uniform(rng, 0.01, 0.4), (side, 1))
    return light * log_uniform(rng, 5, 2000), np.full(light.shape, Class.DETAIL, "u1")


def tissue(rng: Rng, side: int) -> Scene:
    """Draw a stained section at a micrometre a pixel, as mass cytometry and scanners see it."""
    cells = field(rng, side, log_uniform(rng, 1, 4)) + rng.uniform(0, 2) * field(rng, side, 12)
    light = np.exp(rng.uniform(0.3, 1.2) * np.minimum(cells, rng.uniform(0.5, 3)))
    light *= np.exp(rng.uniform(0, 0.4) * field(rng, side, 0.7))
    return light * log_uniform(rng, 0.2, 40) / light.mean(), np.full(
        light.shape, Class.DETAIL, "u1"
    )


def powder(rng: Rng, side: int) -> Scene:
    """Draw the thin rings of a powder, which are sums of Bragg spots of very unequal strength."""
    level = log_uniform(rng, 0.3, 3000)
    light = level * np.exp(0.2 * field(rng, side, 20))
    centre = rng.uniform(-2 * side, 3 * side, (2, 1, 1))
    y, x = np.mgrid[:side, :side] - centre
    radius = np.hypot(y, x)
    width, spread = log_uniform(rng, 0.3, 1.5), rng.uniform(0, 1.5)
    wings, rings = log_uniform(rng, 1e-3, 0.08) * chance(rng, 0.7), np.zeros((side, side))
    grain = np.exp(spread * field(rng, side, log_uniform(rng, 0.25, 1)) - spread**2 / 2)
    for at in rng.uniform(radius.min(), radius.max(), rng.integers(1, 7)):
        away, peak = (radius - at) / width, (level + 1) * log_uniform(rng, 2, 400)
        rings += peak * (np.exp(-away * away / 2) * grain + wings / (1 + away * away / 4))
        if chance(rng, 0.5) and len(on := np.flatnonzero(np.abs(away) < 1)):  # large crystals
            count = int(log_uniform(rng, 1, 25))
            places = np.divmod(rng.choice(on, count), side) + rng.uniform(-0.5, 0.5, (2, count))
            sigmas = np.full((2, count), rng.uniform(0.25, 0.5))
            rings += gaussians(side, places, peak * log_uniform(rng, 1, 60, count), sigmas, True)
    rings += wings * ndimage.gaussian_filter(rings, 1.2)
    return light + rings, np.where(rings > 2 * np.sqrt(light), Class.GRAIN, 0).astype(np.uint8)
