"""Small neighbourhoods of every pixel, as shifted views of a padded plane."""

from collections.abc import Iterable

import numpy as np

from .._base.types import Array, Floats, Mask

RING = [(dy, dx) for dy in (-1, 0, 1) for dx in (-1, 0, 1) if dy or dx]


def shifted(padded: Array, margin: int, dy: int, dx: int) -> Array:
    """Return, for each pixel within the margin, the one `dy` below and `dx` to its right.

    `padded` is (H + 2 margin, W + 2 margin).
    """
    height, width = padded.shape
    return padded[margin + dy : height - margin + dy, margin + dx : width - margin + dx]


def box_sum(plane: Array, radius: int) -> Array:
    """Sum over squares of side ``2 radius + 1`` in the plane's own dtype; zero outside."""
    (height, width), side = plane.shape, 2 * radius + 1
    stride = width + 2 * radius
    padded = np.zeros((height + side, stride), plane.dtype)
    padded[radius : radius + height, radius : radius + width] = plane
    # NumPy is much faster on one long row than on a view with many.
    sums = _running_sums(_running_sums(padded.ravel(), side, stride), side, 1)
    return np.ascontiguousarray(sums[: height * stride].reshape(height, stride)[:, :width])


def _running_sums(values: Array, count: int, step: int) -> Array:
    """Sum each run of `count` values that lie `step` apart, by halves."""
    if count == 1:
        return values
    halves, shift = _running_sums(values, count // 2, step), count // 2 * step
    sums: Array = halves[:-shift] + halves[shift:]
    return sums[:-step] + values[2 * shift :] if count % 2 else sums


def ring_max(plane: Array) -> Array:
    """Return the greatest of each pixel's eight neighbours, mirrored at the border."""
    padded = np.pad(plane, 1, "reflect")
    sides = np.maximum(padded[:, :-2], padded[:, 2:])
    rows = np.maximum(sides, padded[:, 1:-1])
    result: Array = np.maximum(np.maximum(rows[:-2], rows[2:]), sides[1:-1])
    return result


def opening(marks: Mask, shapes: Iterable[tuple[int, int]]) -> Mask:
    """Keep the marks that lie in a wholly marked rectangle of any of the `shapes`.

    `marks` is (H, W), and each shape is a height and a width.
    """
    kept = np.zeros(marks.shape, bool)
    for shape in shapes:
        if marks.shape[0] >= shape[0] and marks.shape[1] >= shape[1]:
            corners = _swept(marks, shape, np.logical_and)
            if corners.any():
                kept |= _swept(
                    np.pad(corners, [(n - 1, n - 1) for n in shape]), shape, np.logical_or
                )
    return kept


def _swept(marks: Mask, shape: tuple[int, int], join: np.ufunc) -> Mask:
    """Combine the marks of each rectangle that fits in the plane, by repeated doubling."""
    for axis, side in enumerate(shape):
        marks, done = marks.swapaxes(0, axis), 1
        while done < side:
            step = min(done, side - done)
            marks, done = join(marks[step:], marks[:-step]), done + step
        marks = marks.swapaxes(0, axis)
    return marks


def mirrored(places: Array, length: int) -> Array:
    """Reflect indices beyond a plane's border back into it. This keeps their colour in a mosaic."""
    folded: Array = np.abs(length - 1 - np.abs(length - 1 - np.abs(places))).clip(0, length - 1)
    return folded


def spaced(length: int, step: int) -> Array:
    """Return about every `step`-th index below `length`, symmetrically about the middle."""
    half = np.arange(step // 2, (length + 1) // 2, step) if length > step else np.array([0])
    return np.union1d(half, length - 1 - half)


def known_medians(rows: Floats) -> Floats:
    """Return the upper median of each row, ignoring NaN. It is far faster than `np.nanmedian`."""
    ordered = np.sort(rows, axis=1)
    return ordered[np.arange(len(ordered)), np.isfinite(ordered).sum(axis=1) // 2]


def patches_at(plane: Array, rows: Array, cols: Array, radius: int) -> Array:
    """Return the square around each of some pixels, mirrored at the border.

    The result is (N, 2 radius + 1, 2 radius + 1).
    """
    return patches_in(plane[None], (np.zeros(1, int), rows, cols), radius)


def patches_in(frames: Array, places: tuple[Array, ...], radius: int) -> Array:
    """Do what `patches_at` does, in a stack.

    `frames` is (frames, H, W), and `places` holds the frame, the row and the column of each pixel.
    """
    steps = np.arange(-radius, radius + 1)
    down, across = (mirrored(places[k][:, None] + steps, frames.shape[k]) for k in (1, 2))
    return frames[places[0][:, None, None], down[:, :, None], across[:, None, :]]
