"""Finding a camera's own bad pixels from a stack."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._base.checks import checked_image
from .._base.layout import Axis, Index, Layout
from .._base.scale import Scale
from .._base.settings import Settings
from .._base.threads import Progress, parallel_map
from ..core._errors import InputError
from ..core._types import Array, Mask
from ..core.detection import classifier, defects, lines
from ..core.detection.features import bulk_range
from .labelled import axis_names

_FEWEST, _MOST, _BATCH = 3, 256, 12


def find_defects(
    stack: Any,
    *,
    channel_axis: Axis = None,
    sensitivity: float = Settings.sensitivity,
    progress: Callable[[float], object] | None = None,
) -> Mask:
    """Return the pixels, rows and columns that are hot, dead, stuck or noisy through a stack.

    The map has one plane's shape, or with `channel_axis` one plane for each channel, and
    serves as the `defects` of `denoise` for any image from that camera. Up to 256 frames are
    read, a few at a time. Dark or moving frames are best: a sharp detail that never moves
    cannot be told from a defect. The other arguments are those of `denoise`.

    Examples
    --------
    >>> stack = np.random.default_rng(0).normal(100, 5, (40, 32, 32))
    >>> stack[:, 8, 9] += 10
    >>> np.argwhere(find_defects(stack)).tolist()
    [[8, 9]]
    """
    sensitivity, names = Settings(sensitivity=sensitivity).sensitivity, axis_names(stack)
    stack = checked_image(stack)
    layout = Layout.of(tuple(stack.shape), channel_axis, names=names)

    def read(index: Index) -> Array:
        return np.asarray(stack[layout.selection(index, slice(None), slice(None))])

    return map_defects(layout, read, sensitivity, progress)


def map_defects(
    layout: Layout,
    read: Callable[[Index], Array],
    sensitivity: float,
    progress: Callable[[float], object] | None = None,
) -> Mask:
    """Do the work of `find_defects` on planes that are read one by one."""
    own_map = [axis in layout.colour_axes for axis in layout.other_axes]
    groups: dict[Index, list[Index]] = {}
    for index in layout.indices():
        key = tuple(place * own for place, own in zip(index, own_map, strict=True))
        groups.setdefault(key, []).append(index)
    count = len(next(iter(groups.values())))
    if count < _FEWEST or min(layout.plane_shape) < 3:
        raise InputError(
            f"Sensor defects are found from a stack of at least {_FEWEST} frames of 3 x 3 pixels, "
            f"and this has shape {layout.shape}. Give a stack, or use hot-pixel detection."
        )
    chosen = np.linspace(0, count - 1, min(count, _MOST)).round().astype(int)
    tick = Progress(progress, len(chosen) * len(groups))

    def counted(index: Index) -> Array:
        tick(1)
        return read(index)

    kept = (*layout.plane_axes, *layout.colour_axes)
    found = np.zeros([n if axis in kept else 1 for axis, n in enumerate(layout.shape)], bool)
    for key, planes in groups.items():
        layout.stacked(found)[key] = _defects([planes[k] for k in chosen], counted, sensitivity)
    return found.reshape(found.shape[min(kept) :])


def _defects(planes: list[Index], read: Callable[[Index], Array], sensitivity: float) -> Mask:
    total: Any = 0.0
    repeats: Any = 0
    scatter, scale = defects.Scatter(), None
    last = None
    batches = np.array_split(np.arange(len(planes)), max(len(planes) // _BATCH, 1))
    for batch in batches:
        frames = np.stack([read(planes[k]) for k in batch])
        repeats += (frames[1:] == frames[:-1]).sum(axis=0) + (
            last is not None and frames[0] == last
        )
        last = frames[-1].copy()
        if scale is None and len(finite := last[np.isfinite(last)]):
            scale = Scale.spanning(*bulk_range(finite))
        if scale is not None:
            scatter.add(scale.reduce(frames))
        bands = np.array_split(frames, max(frames.shape[1] // 64, 1), axis=1)
        total += np.vstack(parallel_map(_average, bands)) / len(batches)
    found: Mask = ~np.isfinite(total)
    if found.all():
        return found
    low, high = total[~found].min(), total[~found].max()
    mean = Scale.spanning(*bulk_range(total[~found])).reduce(total, found)
    found |= defects.bad_rows(mean, sensitivity)[:, None] | defects.bad_rows(mean.T, sensitivity)
    found |= lines.find_lines(np.where(found, np.float32(np.nan), mean), sensitivity)
    mean[found] = np.nan
    # Photons do not stay put, so what stands out of the average is expected to be hot.
    model, (posterior,) = classifier.fit(mean, (True,))
    found[posterior.above(classifier.threshold(sensitivity))] = True
    # Saturation and true black never change either.
    stuck = defects.stuck_pixels(repeats, len(planes)) & (total > low) & (total < high)
    found |= defects.noisy_pixels(scatter, sensitivity)
    return found | stuck | defects.faint_pixels(mean, model.profile.noise, sensitivity)


def _average(frames: Array) -> Array:
    with np.errstate(invalid="ignore"):
        return defects.middle_mean(frames.astype(np.float64))
