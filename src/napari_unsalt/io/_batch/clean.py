"""Cleaning one image of a file, from its reader to its writers."""

import math
from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from ..._base.checks import checked_marks
from ..._base.findings import Findings
from ..._base.layout import Axis, Index, Layout
from ..._base.settings import Settings
from ..._run import changes
from ..._run.engine import Engine, MaskReader, Reader
from ..._run.idle import idle_settings
from ..._run.local import Local, budget_for
from ..._run.pipeline import Key, Pipeline, output_dtype
from ..._run.result import pooled_error, spread_out
from ...core._types import Array, Mask
from .._formats.image import Image, PlaneReader, Write
from .._formats.limits import Limits
from . import readback
from .axes import layout_for, letters_for
from .change_list import WriteRows, axis_names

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


class Cleaned(NamedTuple):
    """What was done to one image of a file."""

    channels: list[Channel]
    idle: list[str]  # warnings of settings without effect
    sums: list[int]  # of the frames that were written


class _Reserved(Reader):
    """Marks the pixels whose values are no intensities."""

    def __init__(self, source: Reader, values: tuple[int, ...]) -> None:
        self._source, self._values = source, values

    def __call__(self, key: Key) -> Array:
        return np.isin(self._source(key), self._values)


def _avoid(reserved: tuple[int, ...], frame: Array, repaired: Mask) -> None:
    """Move each repair that has come to a reserved value to the nearest other."""
    if reserved and (taken := repaired & np.isin(frame, reserved)).any():
        ends = np.iinfo(frame.dtype)
        near = {v + step for v in reserved for step in (-1, 1) if ends.min <= v + step <= ends.max}
        free = np.array(sorted(near - {*reserved}), frame.dtype)
        frame[taken] = free[np.abs(frame[taken][:, None].astype(float) - free).argmin(axis=1)]


def _started(image: Image, layout: Layout, options: Options, client: Any) -> Engine:
    options.limits.check(image.shape, image.dtype, math.prod(layout.plane_shape))
    marks = checked_marks(layout, options.mask, options.defects)
    names = *marks, *["reserved"] * bool(image.reserved)
    pipeline = Pipeline(layout, options.settings, image.dtype, names)
    readers: dict[str, Reader] = {name: MaskReader(pipeline, m) for name, m in marks.items()}
    readers["source"] = PlaneReader(image, layout)
    if image.reserved:
        readers["reserved"] = _Reserved(readers["source"], image.reserved)
    return _engine(pipeline, readers, client)


def clean_image(
    image: Image,
    number: int,
    writers: Mapping[str, Write],
    write_rows: WriteRows | None,
    options: Options,
    client: Any,
    progress: Callable[[float], None],
) -> Cleaned:
    """Repair the `number`th image of a file, frame by frame."""
    axes = letters_for(image, options.axes, options.channel_axis)
    link = options.link_channels or options.channel_axis is not None
    layout = layout_for(image, axes, link, options.settings.volume, options.frame_axis)
    outer = min(layout.plane_axes[0], len(axes) - image.page_ndim)  # axes that count frames
    engine, findings = _started(image, layout, options, client), dict[Index, Findings]()
    total, sums = math.prod(layout.stack_shape), list[int]()

    def poll() -> None:
        progress(len(findings) / total)

    # The errors that will likely be asked for are estimated while their planes are at hand.
    groups, errors = _by_channel(image, axes, layout), dict[Index, float]()
    likely = {plane for own in groups.values() for plane in spread_out(own)}
    pictures = list(dict.fromkeys(["denoised", "mask", *writers]))
    steps = ["source", *pictures, "count", *["changes"] * bool(write_rows)]
    rows = ([Key(s, p) for s in (*steps, *["error"] * (p in likely))] for p in layout.indices())
    with closing(engine.stream(rows, poll)) as results:
        planes = zip(layout.indices(), results, strict=True)
        for index in np.ndindex(image.shape[:outer]):
            frames = {
                s: np.empty(image.shape[outer:], output_dtype(s, image.dtype)) for s in pictures
            }
            listed = []
            for plane, values in islice(planes, math.prod(layout.stack_shape[outer:])):
                made = dict(zip([*steps, "error"], values, strict=False))
                readback.check_untouched(made["source"], made["denoised"], made["mask"])
                place = layout.selection(plane, slice(None), slice(None))[outer:]
                for step, frame in frames.items():
                    frame[place] = made[step]
                findings[plane] = made["count"]
                errors |= {plane: made["error"]} if "error" in made else {}
                listed += [(Key("changes", plane), made["changes"])] if write_rows else []
                poll()
            denoised, mask = frames["denoised"], frames["mask"]
            _avoid(image.reserved, denoised, mask)
            for step, write in writers.items():
                write(number, index, mask * np.uint8(255) if step == "mask" else frames[step], mask)
            sums.append(readback.checksum(denoised))
            if write_rows and mask.any():
                table = changes.parted(changes.table(layout, axis_names(axes), listed))[0]
                stored = denoised[*table.iloc[:, outer : len(axes)].to_numpy().T]
                write_rows(number, table.assign(new=stored.astype(table["new"].dtype)))

    channels = []
    for count, (name, own) in enumerate(groups.items()):
        chosen = spread_out([plane for plane in own if findings[plane].repaired])
        rest = [plane for plane in chosen if plane not in errors]
        with closing(engine.stream(([Key("error", plane)] for plane in rest), poll)) as results:
            errors |= {plane: error for plane, (error,) in zip(rest, results, strict=True)}
        found = sum((findings[plane] for plane in own), Findings())
        error = pooled_error({plane: errors[plane] for plane in chosen}, findings)
        channels.append(Channel(number, count, name[1], found, error))
    return Cleaned(channels, idle_settings(engine.pipeline), sums)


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
