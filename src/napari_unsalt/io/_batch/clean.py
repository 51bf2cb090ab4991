"""Cleaning one image of a file, from its reader to its writers."""

import math
from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import numpy as np

from ..._base.checks import checked_marks
from ..._base.findings import Findings
from ..._base.layout import Axis, Index, Layout
from ..._base.settings import Settings
from ..._run.engine import Engine, MaskReader, Reader
from ..._run.idle import idle_settings
from ..._run.local import Local, budget_for
from ..._run.pipeline import Key, Pipeline
from ..._run.result import pooled_error, spread_out
from .._formats.image import Image, Limits, PlaneReader, Write, stored_dtype
from .axes import layout_for, letters_for

_LEAST_BUDGET = 32 << 20


@dataclass(frozen=True)
class Options:
    """How every file of a batch is cleaned."""

    settings: Settings
    channel_axis: Axis = None
    link_channels: bool = False
    axes: str | None = None
    mask: Any = None
    limits: Limits = field(default_factory=Limits)
    frame_axis: Axis = None
    defects: Any = None


@dataclass(frozen=True)
class Channel:
    """What was done to one channel of one image of a file."""

    image: int
    number: int
    name: str
    findings: Findings
    error: float  # the estimated RMSE of its repaired pixels


def _engine(pipeline: Pipeline, readers: dict[str, Reader], client: Any) -> Engine:
    if client is None:
        return Local(pipeline, readers, max(budget_for(pipeline), _LEAST_BUDGET))
    from ..._run.graph import Graph

    return Graph(pipeline, readers, client)


def clean_image(
    image: Image,
    number: int,
    writers: Mapping[str, Write],
    options: Options,
    client: Any,
    progress: Callable[[float], None],
) -> tuple[list[Channel], list[str]]:
    """Repair the `number`th image of a file, frame by frame; return any warnings too."""
    axes = letters_for(image, options.axes, options.channel_axis)
    link = options.link_channels or options.channel_axis is not None
    layout = layout_for(image, axes, link, options.settings.volume, options.frame_axis)
    outer = min(layout.plane_axes[0], len(axes) - image.page_ndim)  # axes that count frames
    options.limits.check(image.shape, image.dtype, math.prod(layout.plane_shape))
    marks = checked_marks(layout, options.mask, options.defects)
    pipeline = Pipeline(layout, options.settings, image.dtype, tuple(marks))
    readers: dict[str, Reader] = {name: MaskReader(pipeline, m) for name, m in marks.items()}
    engine = _engine(pipeline, {"source": PlaneReader(image, layout), **readers}, client)
    findings: dict[Index, Findings] = {}
    total = math.prod(layout.stack_shape)

    def poll() -> None:
        progress(len(findings) / total)

    # The errors that will likely be asked for are estimated while their planes are at hand.
    groups, errors = _by_channel(image, axes, layout), dict[Index, float]()
    likely = {plane for own in groups.values() for plane in spread_out(own)}
    rows = (
        [Key(step, plane) for step in (*writers, "count", *["error"] * (plane in likely))]
        for plane in layout.indices()
    )
    with closing(engine.stream(rows, poll)) as results:
        planes = zip(layout.indices(), results, strict=True)
        for index in np.ndindex(image.shape[:outer]):
            frames = [np.empty(image.shape[outer:], stored_dtype(s, image.dtype)) for s in writers]
            for plane, outputs in islice(planes, math.prod(layout.stack_shape[outer:])):
                if plane in likely:
                    errors[plane] = outputs.pop()
                findings[plane] = outputs.pop()
                place = layout.selection(plane, slice(None), slice(None))[outer:]
                for frame, output in zip(frames, outputs, strict=True):
                    frame[place] = output * np.uint8(255) if output.dtype == bool else output
                poll()
            for write, frame in zip(writers.values(), frames, strict=True):
                write(number, index, frame)

    channels = []
    for count, (name, own) in enumerate(groups.items()):
        chosen = spread_out([plane for plane in own if findings[plane].repaired])
        rest = [plane for plane in chosen if plane not in errors]
        with closing(engine.stream(([Key("error", plane)] for plane in rest), poll)) as results:
            errors |= {plane: error for plane, (error,) in zip(rest, results, strict=True)}
        found = sum((findings[plane] for plane in own), Findings())
        error = pooled_error({plane: errors[plane] for plane in chosen}, findings)
        channels.append(Channel(number, count, name[1], found, error))
    return channels, idle_settings(pipeline)


def _by_channel(image: Image, axes: str, layout: Layout) -> dict[tuple[Index, str], list[Index]]:
    """Group the planes by channel: its place on the C and S axes, and its name."""
    groups: dict[tuple[Index, str], list[Index]] = {}
    is_rgb = "S" in axes and image.shape[axes.index("S")] >= 3
    for plane in layout.indices():
        if layout.is_alpha(plane):
            continue
        at = {axes[axis]: place for axis, place in zip(layout.other_axes, plane, strict=True)}
        channel, sample = at.get("C", 0), at.get("S", 0)
        words = [*image.channel_names[channel:][:1], *["red", "green", "blue"][sample:][:is_rgb]]
        groups.setdefault(((channel, sample), " ".join(filter(None, words))), []).append(plane)
    return groups
