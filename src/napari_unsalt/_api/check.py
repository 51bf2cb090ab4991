"""Evidence, on the user's own image, that cleaning removes defects and spares real spots."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._base.checks import checked_marks
from .._base.errors import InputError
from .._base.findings import Kind
from .._base.layout import Index, Layout, Part
from .._base.threads import no_tick
from .._base.types import Array, Mask
from .._core.camera.fixed import FixedDefects
from .._core.pipeline import PROTECT, Pipeline
from .._core.repairs import apply_repairs, mark_repairs
from .._core.sample import masked_sample
from .._core.survey import survey_plane
from .._run.cleaner import ImageCleaner
from .._run.source import Reader, Source, read_array
from .._run.unused_settings import warn
from .check_result import Check
from .denoise import checked_run
from .labelled import ordered_like
from .planting import CLASSES, DEFECTS, HEIGHTS, cell_side, plant, spot_width

if TYPE_CHECKING:
    from pandas import DataFrame

SENSITIVITIES = 0.5, 1.0, 2.0, 4.0  # that are tried beside the user's
_SIDE = 512  # pixels; the sample is made of crops of this side, which bounds the time
_FRAMES = 5  # consecutive frames in each crop; enough for them to be compared
_WINDOWS = 3  # the fewest crops, spread over the frames and the channels
_WANTED_PER_CLASS = 30  # planted objects, for a share that is good to about 10 %
_MAX_ROUNDS = 9  # of planting and cleaning; bounds the time
_ASSUMED_SIGMA = 1.0  # pixels, for an image without spots: about that of well-sampled optics
_SIGMAS = 0.2, 8.0  # the narrowest and the widest spots that can be planted
_FIRST_SPOT = len(DEFECTS) * len(HEIGHTS)  # its index in `CLASSES`
Report = Callable[[float], object]
_MAX_WINDOWS = 6  # the most crops, for an image with many channels
_MIN_PLANTED = 40  # objects in all, even in an image so small that it takes more rounds


class _Window(NamedTuple):
    """A few frames of one channel, with what the run is told about them."""

    pipeline: Pipeline
    inputs: dict[str, Array]

    @classmethod
    def of(cls, pipeline: Pipeline, source: Source, part: Part) -> "_Window":
        inputs = {name: np.array(read(part)) for name, read in source.readers.items()}
        layout = Layout(part.shape, (1, 2), frames=0 if len(part.frames) > 1 else None)
        fixed = pipeline.camera.get(part.channel)
        camera: dict[Index, FixedDefects] = {}
        if fixed is not None:
            camera[(0,)] = fixed.on_lines(np.array(part.rows), np.array(part.cols))
        return cls(replace(pipeline, layout=layout, camera=camera), inputs)

    def cleaned(self, frames: Array, sensitivity: float) -> tuple[Array, Mask]:
        """Clean `frames` with this window's settings; return the result and its mask."""
        settings = replace(self.pipeline.settings, sensitivity=sensitivity)
        pipeline = replace(self.pipeline, settings=settings)
        source = Source.of(pipeline.layout, self.inputs | {"source": frames})
        repairs = ImageCleaner(pipeline, source).clean_all()
        whole = pipeline.layout.whole_frames((0,), range(len(frames)))
        return apply_repairs(repairs, whole, frames.copy()), mark_repairs(repairs, whole)


def _sampled_parts(layout: Layout) -> list[Part]:
    """Spread the sample over the frames and the channels, in the middle of the plane."""
    length, channels = min(_FRAMES, layout.frame_count), layout.channels()
    rows, cols = (range(max(n - _SIDE, 0) // 4 * 2, n)[:_SIDE] for n in layout.plane_shape)
    count = min(
        max(_WINDOWS, min(len(channels), _MAX_WINDOWS)),
        len(channels) * (layout.frame_count // length),
    )
    last = layout.frame_count - length
    starts = np.linspace(0, last, count) if count > 1 else np.array([last // 2])
    return [
        Part(channels[k * len(channels) // count], range(start, start + length), rows, cols)
        for k, start in enumerate(starts.astype(int).tolist())
    ]


def _object_rows(
    layout: Layout, labels: Any, before: Reader, after: Reader, report: Report
) -> Iterator["DataFrame"]:
    import pandas as pd

    for done, plane in enumerate(layout.indices()):
        report(done / math.prod(layout.stack_shape))
        part = layout.whole_plane(plane)
        numbers = read_array(layout, labels, part)[0]
        if layout.is_alpha(plane) or not (inside := numbers != 0).any():
            continue
        old, new = (read(part)[0][inside].astype(float) for read in (before, after))
        table = pd.DataFrame({"label": numbers[inside].astype(np.int64), "old": old, "new": new})
        table["changed"] = (old != new) & ~(np.isnan(old) & np.isnan(new))
        rows = table.groupby("label").agg(
            pixels=("old", "size"),
            pixels_repaired=("changed", "sum"),
            sum_before=("old", "sum"),
            sum_after=("new", "sum"),
            peak_before=("old", "max"),
            peak_after=("new", "max"),
        )
        places = zip(layout.other_axes, plane, strict=True)
        shared = {f"axis_{a}": k for a, k in places if labels.shape[a] < layout.shape[a]}
        yield rows.reset_index().assign(**shared)


def measure_objects(
    layout: Layout, labels: Any, before: Reader, after: Reader, report: Report
) -> "DataFrame":
    """Return a row for each labelled object; along an axis that the labels lack, for each plane."""
    import pandas as pd

    spread = checked_marks(layout, None, None, labels, protect_name="image of labels")[PROTECT]
    if not (tables := list(_object_rows(layout, spread, before, after, report))):
        raise InputError("The labels mark no object. Paint some, or leave the labels out.")
    table = pd.concat(tables)
    keys = ["label", *(name for name in table.columns if name.startswith("axis_"))]
    how = {name: "max" if "peak" in name else "sum" for name in table.columns if name not in keys}
    return table.groupby(keys).agg(how).reset_index()


def check_run(cleaner: ImageCleaner, spot_sigma: float | None, report: Report) -> Check:
    """Plant defects and spots in a sample of the image that `cleaner` works on, and clean that."""
    import pandas as pd

    pipeline, chosen = cleaner.pipeline, cleaner.pipeline.settings.sensitivity
    if spot_sigma is not None and not _SIGMAS[0] <= spot_sigma <= _SIGMAS[1]:
        raise InputError(f"spot_sigma is {spot_sigma}. Give {_SIGMAS[0]} to {_SIGMAS[1]} pixels.")
    if "given" in pipeline.marks:
        raise InputError("A mask replaces detection, so there is nothing to check. Leave it out.")
    windows = [_Window.of(pipeline, cleaner.source, p) for p in _sampled_parts(pipeline.layout)]
    middles, masks = [], []
    for window in windows:
        report(0)
        frames, mask = window.cleaned(window.inputs["source"], chosen)
        surveyed = survey_plane(frames[len(frames) // 2], Kind.GIVEN.at(mask[len(frames) // 2]))
        noise = masked_sample(pipeline.settings, surveyed, frames.shape[1:]).noise()
        middles.append((frames[len(frames) // 2], noise))
        masks.append(mask)
    measured = None if spot_sigma else spot_width(middles)
    width = float(np.clip(spot_sigma or measured or _ASSUMED_SIGMA, *_SIGMAS))
    side, shape = cell_side(width), windows[0].pipeline.layout.plane_shape
    if not (cells := (shape[0] // side) * (shape[1] // side)):
        raise InputError(f"Planting needs {side} x {side} pixels. Choose a larger image.")
    rounds = int(
        np.clip(
            -(-_WANTED_PER_CLASS * len(CLASSES) // cells),
            len(windows),
            max(_MAX_ROUNDS, _MIN_PLANTED // cells),
        )
    )
    sensitivities, rng = sorted({*SENSITIVITIES, chosen}), np.random.default_rng(0)
    planted = np.zeros((2, len(CLASSES) + 1))  # pixels and light, by class
    lost = np.zeros((len(sensitivities), *planted.shape))
    for number in range(rounds):
        k = number % len(windows)
        raw = windows[k].inputs["source"]
        # The image's own defects would go anyway, and must not count as a spot's light.
        avoid = masks[k] | (windows[k].inputs.get(PROTECT, False) != 0)
        frames, classes, added = plant(raw, middles[k][1], avoid, width, number * cells, rng)
        planted += _by_class(classes, np.ones(raw.shape), added)
        for column, sensitivity in enumerate(sensitivities):
            report((number + column / len(sensitivities)) / rounds)
            clean, mask = windows[k].cleaned(frames, sensitivity)
            with np.errstate(invalid="ignore"):
                lost[column] += _by_class(
                    classes, mask, (frames - clean.astype(float)).astype(float)
                )
    if not planted[0, 1:].any():
        raise InputError(
            "Nothing could be planted: the middle of the image is protected, saturated or full of "
            "defects. Check it without the region, or check another layer."
        )
    shares = lost / np.where(planted > 0, planted, np.nan)
    tables = [
        pd.DataFrame(
            values.T, pd.MultiIndex.from_tuples(classes, names=["planted", "height"])
        ).set_axis(pd.Index(sensitivities, name="sensitivity"), axis=1)
        for values, classes in (
            (shares[:, 0, 1 : _FIRST_SPOT + 1], CLASSES[:_FIRST_SPOT]),
            (1 - shares[:, 1, _FIRST_SPOT + 1 :], CLASSES[_FIRST_SPOT:]),
        )
    ]
    return Check(
        defects_removed=tables[0],
        light_kept=tables[1],
        others_changed=pd.Series(shares[:, 0, 0], tables[0].columns),
        sensitivity=chosen,
        spot_sigma=width,
        spot_sigma_from="given" if spot_sigma else "measured" if measured else "assumed",
        noise=float(
            np.median([noise.sigma(np.nanmedian(plane)[None]) for plane, noise in middles])
        ),
        planes=sum(len(window.inputs["source"]) for window in windows),
    )


def _by_class(classes: Array, *weights: Array) -> Array:
    flat, count = classes.ravel(), len(CLASSES) + 1
    return np.array([np.bincount(flat, np.nan_to_num(w).ravel(), count) for w in weights])


def check_cleaning(
    image: Any,
    *,
    labels: Any = None,
    spot_sigma: float | None = None,
    progress: Callable[[float], object] | None = None,
    **options: Any,
) -> Check:
    """Test on a copy of your own image what `denoise` would remove, and what it would keep.

    Hot pixels, tracks and Gaussian spots of several heights are planted in the middle 512 x 512
    pixels of up to 30 planes, spread over the frames and the channels. Those are then cleaned at
    several sensitivities. Each channel is cleaned by itself.

    Parameters
    ----------
    image : array
        As for `denoise`. It is never changed.
    labels : array of int, optional
        Objects to measure before and after cleaning the whole image, without anything planted.
        It is broadcast like a mask.
    spot_sigma : float, optional
        The standard deviation of the planted spots, in pixels: their FWHM over 2.355. By default
        it is that of the narrower spots in the image. Narrower spots are at more risk.
    progress : callable, optional
        Called often with the share that is done. It may raise to cancel.
    **options
        Those of `denoise`, such as `sensitivity`, `camera` and `protect`.

    Returns
    -------
    Check
        Its tables, and ``save`` for a figure and CSV files. ``str()`` of it is a sentence.

    Examples
    --------
    >>> import numpy as np
    >>> image = np.random.default_rng(0).poisson(100, (256, 256))
    >>> check = check_cleaning(image, spot_sigma=1.2)
    >>> bool(check.light_kept.loc[("steady spot", 20), 1.0] > 0.99)
    True
    """
    pipeline, inputs, notes = checked_run(image, **options)
    warn(notes)
    cleaner, report = (
        ImageCleaner(pipeline, Source.of(pipeline.layout, inputs)),
        progress or no_tick,
    )
    if labels is None:
        return check_run(cleaner, spot_sigma, report)
    labels, before = ordered_like(labels, image), cleaner.source.values

    def after(part: Part) -> Array:
        return cleaner.source.repaired(cleaner.repairs_in(part), part)

    objects = measure_objects(pipeline.layout, labels, before, after, lambda s: report(s / 2))
    return replace(check_run(cleaner, spot_sigma, lambda s: report((1 + s) / 2)), objects=objects)
