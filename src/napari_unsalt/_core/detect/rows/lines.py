"""Bad rows and columns, whole or in part, in a single frame or in an average.

A bad line is up to three pixels wide, differs from both sides by a step (`_steps`), and has no
wings (`_is_in_scene`), so light cannot have made it. A strong line is followed pixel by pixel, and
may end anywhere. A faint one must be whole, and is found in the medians along it. The noise is
measured locally, so no noise model is needed.
"""

import numpy as np
import scipy

from ...._base.types import Array, Floats, Mask
from ...statistics import MAD_TO_MEDIAN_ERROR, MAD_TO_SIGMA, median_and_error
from .. import edges, wings
from ..profile.noise_model import NoiseFloor

# Unless a comment derives them, these values were tuned on the benchmark images.
_MAX_WIDTH = 3  # pixels
_MIN_LENGTH = 40  # pixels, for each pixel of width
_WINDOW = 25  # pixels, in the running means along a line
_STRONG_STEP = 2.03  # to start a line, in units of the mean difference along it
_WEAK_STEP = 0.77  # to extend it
_MAX_WINGS = 0.05  # as a share of the step; a Gaussian of sigma 0.45 has 0.09
_MAX_BREAK = 0.11  # any other step across a partial line, as a share of its step
_MAX_WHOLE_BREAK = 0.5  # the same for a whole line
_SIMILAR_EDGE = 0.6  # the share of the line's step that such an edge has
_STRIDE = 5  # between the rows that the quick test reads
_BINS = 128  # into which a whole line is averaged
_SEGMENTS = 4  # of a whole line, each of which must show the step
_SUSPECT_STEP = 0.41  # of the quick test, relative to the sum of four differences along
_MAX_SCATTER = 0.41  # of the step, relative to its size, if the line reaches the border
_MAX_INNER_SCATTER = 0.103  # the same, if the line ends within the frame
_GAIN_TOLERANCE = 0.25  # within which the step of a wrong gain follows the light
_END_STEP = 0.47  # a line ends where its step falls to this share
_MIN_TO_MEAN = 1.7  # the mean of two absolute Gaussian values, over the smaller one
_WEAK_SHARE = 0.63  # of a window's pixels that must have a weak step
_STRONG_SHARE = 0.75  # and a strong one
_MIN_SEGMENT_STEP = 0.1  # as a share of the whole line's step
_WHOLE_SIGMAS = 4  # standard errors, that the step of a whole line must reach
_MIN_COLUMNS = 8  # a narrower plane shows too little of the scene beside a line
_SHADING_COLUMNS = 9  # slopes that last this long are shading
_BORDER_GAP = 3  # pixels; a line that ends this close to the border reaches it


def _suspects(plane: Floats) -> Mask:
    """Mark, for each width, the columns where two edges persist for some forty rows."""
    stop = (len(plane) - 1) // (4 * _STRIDE) * 4 * _STRIDE
    rows, below = (np.ascontiguousarray(plane[k : stop + k : _STRIDE]) for k in (0, 1))
    across = np.diff(rows, axis=1).reshape(-1, 4, plane.shape[1] - 1)
    along = np.abs(rows - below).reshape(-1, 4, plane.shape[1]).sum(axis=1)
    min_step = _SUSPECT_STEP * np.fmin(along[:, 1:], along[:, :-1])
    up, down = np.fmin.reduce(across, axis=1) > min_step, np.fmax.reduce(across, axis=1) < -min_step
    suspects = np.zeros((_MAX_WIDTH, plane.shape[1]), bool)
    for width in range(1, _MAX_WIDTH + 1):
        pairs = (up[:, :-width] & down[:, width:]) | (down[:, :-width] & up[:, width:])
        suspects[width - 1, 1:-width] = (pairs[1:] & pairs[:-1]).any(axis=0)
    return suspects


def _strips(plane: Floats, columns: Array, width: int) -> Floats:
    """Return the lines that start in some columns, with two more on either side.

    The shape is ``(width + 4, lines, rows)``.
    """
    return plane.T[(columns + np.arange(-2, width + 2)[:, None]).clip(0, plane.shape[1] - 1)]


def _steps(strips: Floats) -> Floats:
    """Return how far each line lies beyond both of its sides, in each row; else 0."""
    sides, inner = strips[[1, -2]], strips[2:-2]
    over = np.fmin.reduce(inner, axis=0) - np.fmax(*sides)
    under = np.fmax.reduce(inner, axis=0) - np.fmin(*sides)
    return np.maximum(over, 0) + np.minimum(under, 0)


def _running_mean(values: Array) -> Floats:
    return np.asarray(scipy.ndimage.uniform_filter1d(values.astype(np.float32), _WINDOW))


def _significant_median(differences: Floats, min_error: float) -> float:
    """Return the median, shrunk toward 0 by two of its standard errors."""
    if not len(known := differences[np.isfinite(differences)]):
        return 0.0
    middle, error = median_and_error(known)
    return float(np.sign(middle)) * max(abs(middle) - 2 * max(error, min_error), 0)


def _is_in_scene(strip: Floats, step: Floats, max_break: float, min_error: float = 0) -> bool:
    """Tell whether a line is real: it has wings, or the scene differs on its two sides.

    `min_error` is the smallest error of the difference between two columns, however long they are.
    """
    size, signed = float(np.median(np.abs(step))), strip * np.sign(step)
    width, sides = len(strip) - 4, signed[[1, -2]] - signed[[0, -1]]
    breaks = [*sides, (signed[1] - signed[-2]) / 2, *np.diff(signed[2:-2], axis=0)]
    wing = _significant_median(wings.beside_line(signed), min_error)
    has_wings = wing > _MAX_WINGS / width**2 * size
    return has_wings or any(
        abs(_significant_median(each, min_error)) > max_break * size for each in breaks
    )


def _is_uneven(strip: Floats, step: Floats, reaches_end: bool) -> bool:
    """Tell whether the step varies too much. A line that ends in mid-frame must be steadier.

    With a wrong gain, the step of a whole line follows the light beside it.
    """
    size = np.abs(step)
    scatter = np.median(np.abs(size - np.median(size)))
    if scatter <= (_MAX_SCATTER if reaches_end else _MAX_INNER_SCATTER) * np.median(size):
        return False
    light = np.nan_to_num(strip[1] + strip[-2])
    dimmest, _, brightest = np.array_split(np.argsort(light, kind="stable"), 3)
    dim, bright = np.median(light[dimmest]), np.median(light[brightest])
    small, large = np.median(size[dimmest]), np.median(size[brightest])
    if not reaches_end or dim == bright:
        return True
    expected = small + (large - small) * (light - dim) / (bright - dim)
    return bool(np.mean(np.abs(size - expected) < _GAIN_TOLERANCE * expected) < 0.5)


def _bad_part(strip: Floats, step: Floats, weak: Mask, strong: Mask) -> Mask:
    """Mark the bad rows of a strip: the line, with two columns on either side."""
    bad = np.zeros(len(step), bool)
    for (run,) in scipy.ndimage.find_objects(scipy.ndimage.label(weak)[0]):
        if np.count_nonzero(strong[run]) < _MIN_LENGTH * (len(strip) - 4) - _WINDOW // 2:
            continue
        # The running mean blurs the ends: find them again, where the step halves.
        first, last = max(run.start - _WINDOW // 2, 0), run.stop + _WINDOW // 2
        size = np.abs(step[first:last])
        usual = [np.median(np.abs(step[run][end])) for end in (np.s_[:_WINDOW], np.s_[-_WINDOW:])]
        gains = [np.cumsum(np.append(0, np.where(size > _END_STEP * u, 1, -1))) for u in usual]
        start = first + int(np.argmin(gains[0][: 2 * _WINDOW]))
        stop = first + len(size) - int(np.argmax(gains[1][::-1][: 2 * _WINDOW]))
        start = start if start > _BORDER_GAP else 0
        stop = stop if stop < len(step) - _BORDER_GAP else len(step)
        part, reaches_end = strip[:, start:stop], start == 0 or stop == len(step)
        if stop > start:
            part_step = step[start:stop]
            is_scene = _is_in_scene(part, part_step, _MAX_BREAK) or _is_uneven(
                part, part_step, reaches_end
            )
            bad[start:stop] = not is_scene
    # A pixel with the wrong gain may be right at one brightness, and that breaks its line up.
    if bad.mean() > 0.5:
        rows = np.flatnonzero(bad)
        bad[rows[0] : rows[-1]] = True
    return bad


def _within_border(strip: Floats) -> slice:
    """Return the rows of a strip less any padding at its ends, which is unknown or constant."""
    sides = strip[[0, 1, -2, -1]]
    rows = np.flatnonzero(np.fmax.reduce(sides, axis=0) > np.fmin.reduce(sides, axis=0))
    return slice(rows[0], rows[-1] + 1) if len(rows) else slice(None)


def _is_among_edges(plane: Floats, bad: Mask, steps: Floats, column: int, width: int) -> bool:
    """Tell whether a line that ends in mid-frame runs beside edges of about its height."""
    if bad[0] or bad[-1] or not bad.any():
        return False
    first = max(column - edges.REACH, 0)
    scene = plane[bad, first : column + width + edges.REACH].T
    scene[column - first : column - first + width] = np.nan
    height = float(np.median(np.abs(steps[bad])))
    shares = edges.edges_along(scene, scene.shape[1], height, NoiseFloor(0, 0, 0))
    return bool(np.count_nonzero(shares > _SIMILAR_EDGE) > 2)


def _bad_columns(plane: Floats, found: Mask, sensitivity: float) -> None:
    if len(plane) < _MIN_LENGTH or plane.shape[1] < _MIN_COLUMNS:
        return
    for width, suspects in enumerate(_suspects(plane), 1):
        if not len(columns := np.flatnonzero(suspects)):
            continue
        strips = _strips(plane, columns, width)
        steps, sides = _steps(strips), strips[[1, -2]]
        known, steps = _running_mean(np.isfinite(steps)) + 1e-3, np.nan_to_num(steps)
        # The smaller difference of the two sides ignores hot pixels.
        along = np.fmin(*np.abs(np.diff(sides, axis=-1, append=sides[..., -2:-1])))
        roughness = _MIN_TO_MEAN * _running_mean(np.nan_to_num(along)) / sensitivity + 1e-6
        weak = _running_mean(np.abs(steps) > _WEAK_STEP * roughness) > _WEAK_SHARE * known
        strong = _running_mean(np.abs(steps) > _STRONG_STEP * roughness) > _STRONG_SHARE * known
        for k in np.flatnonzero(strong.sum(axis=1) >= _MIN_LENGTH - _WINDOW // 2):
            rows = _within_border(strips[:, k])
            bad = _bad_part(strips[:, k, rows], steps[k, rows], weak[k, rows], strong[k, rows])
            if not _is_among_edges(plane[rows], bad, steps[k, rows], columns[k], width):
                found[rows][bad, columns[k] : columns[k] + width] = True


def find_lines(plane: Floats, sensitivity: float) -> Mask:
    """Mark the pixels of bad rows and columns. The outermost ones are not tested here.

    The plane has about unit range. At a `sensitivity` of 1, a line must be off by about four
    sigmas.
    """
    found = np.zeros(plane.shape, bool)
    _bad_columns(plane, found, sensitivity)
    _bad_columns(plane.T, found.T, sensitivity)
    return found


def _whole_columns(mean: Floats, sensitivity: float) -> Mask:
    """Mark the columns that step away in the median of their length, and of each quarter of it."""
    (height, count), slopes = mean.shape, np.diff(mean, axis=1)
    bad = np.zeros(count, bool)
    if count < _MIN_COLUMNS or height < 4 * _SEGMENTS:
        return bad
    parts = [slopes, *np.array_split(slopes, _SEGMENTS)]
    medians = np.stack([np.median(part, axis=0) for part in parts])
    errors = MAD_TO_MEDIAN_ERROR * np.median(np.abs(slopes - medians[0]), axis=0) / height**0.5
    medians -= scipy.ndimage.median_filter(medians, (1, _SHADING_COLUMNS), mode="mirror")
    pattern = max(MAD_TO_SIGMA * float(np.median(np.abs(medians[0]))), 1e-6)
    errors = np.pad(np.maximum(errors, pattern), 1, "reflect")  # of the step to the left of each
    errors[[0, -1]] *= 2  # a line on the border has only one side to show it
    profiles = np.cumsum(np.pad(medians, [(0, 0), (1, 0)]), axis=1)
    for width in range(1, _MAX_WIDTH + 1):
        columns = np.arange(count) if width == 1 else np.arange(1, count - width)
        strips = _strips(profiles, columns, width)
        if width == 1:  # on the border, mirror the one side that exists
            strips[:2, 0], strips[3:, -1] = strips[:2:-1, 0], strips[1::-1, -1]
        steps, error = _steps(strips), np.maximum(errors[columns], errors[columns + width])
        whole = steps[:, :1]
        # A dead column has the scatter of the scene, but its step keeps one sign.
        is_consistent = (steps * np.sign(whole) > _MIN_SEGMENT_STEP * np.abs(whole)).all(axis=1)
        for k in np.flatnonzero(
            is_consistent & (np.abs(whole[:, 0]) * sensitivity > _WHOLE_SIGMAS * error)
        ):
            if not _is_in_scene(strips[:, k], steps[k], _MAX_WHOLE_BREAK, error[k]):
                bad[columns[k] : columns[k] + width] = True
    return bad


def whole_lines(mean: Floats, sensitivity: float, is_calibration: bool) -> Mask:
    """Mark the rows and columns of an average that are too faint for `find_lines`, but whole.

    It has about unit range. Outside a calibration, a line needs twice the step.
    """

    def rows_of(plane: Floats) -> Mask:
        length = max(plane.shape[1] // _BINS, 1)
        bins = plane[:, : plane.shape[1] // length * length].reshape(len(plane), -1, length)
        means = np.nan_to_num(bins.mean(axis=2))
        return _whole_columns(means.T, sensitivity / (1 if is_calibration else 2))

    rows, cols = rows_of(mean), rows_of(mean.T)
    if rows[[0, -1]].sum() + cols[[0, -1]].sum() > 2:  # a filter has darkened the border
        rows[[0, -1]] = cols[[0, -1]] = False
    return rows[:, None] | cols
