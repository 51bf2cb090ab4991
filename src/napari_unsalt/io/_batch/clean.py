"""Cleaning one image of a file, from its reader to its writers."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from ..._base.checks import checked_marks
from ..._base.findings import Findings
from ..._base.layout import Axis, Index, Layout
from ..._base.settings import Settings
from ..._base.threads import no_tick
from ..._model.pipeline import Pipeline, output_dtype
from ..._model.repairs import Repairs, apply_repairs, mark_repairs
from ..._model.split import texture
from ..._run import changes, stream
from ..._run.cleaner import Cleaner
from ..._run.estimate import estimate_rmse, prepare_trials
from ..._run.idle import idle_settings
from ..._run.source import Source
from ...core._types import Array, Floats, Mask
from .._formats.image import Image, Write
from .._formats.limits import Limits
from . import readback
from .axes import layout_for, letters_for
from .change_list import WriteRows, axis_names

_MOST_KEPT = 3_000_000  # listed pixels; beyond these, the error estimate finds its planes' again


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

    @property
    def axis_arguments(self) -> dict[str, Any]:
        """Those that say what the axes are."""
        names = "channel_axis", "frame_axis", "link_channels", "axes"
        return {name: getattr(self, name) for name in names}


@dataclass(frozen=True)
class Channel:
    """What was done to one channel of one image of a file."""

    image: int
    number: int
    name: str
    findings: Findings
    error: float  # the estimated RMSE of its repaired pixels


class Cleaned(NamedTuple):
    """What was done to one image of a file."""

    channels: list[Channel]
    idle: list[str]  # warnings of settings without effect
    sums: list[int]  # of the frames that were written


class _Plane(NamedTuple):
    """One plane, as it has been cleaned."""

    place: Index
    repairs: list[Repairs]
    cartoon: Floats | None


def _planes_in_order(layout: Layout, slabs: Iterator[stream.CleanedSlab]) -> Iterator[_Plane]:
    ready: dict[Index, _Plane] = {}
    for index in layout.indices():
        while index not in ready:
            slab, repairs, cartoons = next(slabs)
            by_plane = changes.by_plane(layout, repairs)
            ready |= {
                p: _Plane(p, by_plane.get(p, []), cartoons.get(p)) for p in slab.planes(layout)
            }
        yield ready.pop(index)


def _avoid(reserved: tuple[int, ...], frame: Array, repaired: Mask) -> None:
    """Move each repair that has come to a reserved value to the nearest other."""
    if reserved and (taken := repaired & np.isin(frame, reserved)).any():
        ends = np.iinfo(frame.dtype)
        near = {v + step for v in reserved for step in (-1, 1) if ends.min <= v + step <= ends.max}
        free = np.array(sorted(near - {*reserved}), frame.dtype)
        frame[taken] = free[np.abs(frame[taken][:, None].astype(float) - free).argmin(axis=1)]


def _pages(cleaner: Cleaner, outer: int, planes: Sequence[_Plane]) -> dict[str, Array]:
    """Return the outputs of the planes that are written together, without the `outer` axes."""
    layout, dtype = cleaner.pipeline.layout, cleaner.pipeline.dtype
    pages = {"denoised": np.empty(layout.shape[outer:], dtype)}
    pages["mask"] = np.zeros(layout.shape[outer:], bool)
    if planes[0].cartoon is not None:
        pages["cartoon"] = np.empty(layout.shape[outer:], output_dtype("cartoon", dtype))
    for index, repairs, cartoon in planes:
        part = layout.whole_plane(index)
        place = layout.selection(index, slice(None), slice(None))[outer:]
        pages["denoised"][place] = cleaner.source.values(part)[0]
        apply_repairs(repairs, part, pages["denoised"][place][None])
        mark_repairs(repairs, part, pages["mask"][place][None])
        if cartoon is not None:
            pages["cartoon"][place] = cartoon
    if "cartoon" in pages:
        pages["texture"] = texture(pages["denoised"], pages["cartoon"])
    _avoid(cleaner.source.reserved, pages["denoised"], pages["mask"])
    return pages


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
    options.limits.check(image.shape, image.dtype, math.prod(layout.plane_shape))
    marks = checked_marks(layout, options.mask, options.defects)
    inputs = {"source": image.cached(layout), **marks}
    pipeline = Pipeline(layout, options.settings, image.dtype, tuple(marks))
    cleaner = Cleaner(pipeline, Source.of(layout, inputs, image.reserved))
    findings, kept, sums, listed = dict[Index, Findings](), dict[Index, list[Repairs]](), [], 0

    def poll() -> None:
        progress(len(findings) / math.prod(layout.stack_shape))

    with_cartoons = "cartoon" in writers or "texture" in writers
    if client is None:
        slabs = stream.on_threads(cleaner, with_cartoons, poll)
    else:
        slabs = stream.on_cluster(client, cleaner, inputs, with_cartoons, poll)
    with closing(slabs):
        in_order = _planes_in_order(layout, slabs)
        for index in np.ndindex(image.shape[:outer]):
            planes = list(islice(in_order, math.prod(layout.stack_shape[outer:])))
            pages = _pages(cleaner, outer, planes)
            denoised, mask = pages["denoised"], pages["mask"]
            for step, write in writers.items():
                write(number, index, mask * np.uint8(255) if step == "mask" else pages[step], mask)
            sums.append(readback.checksum(denoised))
            for plane, repairs, _ in planes:
                findings[plane] = changes.count(repairs, math.prod(layout.plane_shape))
                if listed < _MOST_KEPT:
                    kept[plane] = repairs
                    listed += sum(len(block.sites) + 50 for block in repairs)
            if write_rows and mask.any():
                repairs = [block for plane in planes for block in plane.repairs]
                table = changes.table(layout, axis_names(axes), repairs, image.dtype)
                table = changes.parted(table)[0]
                stored = denoised[*table.iloc[:, outer : len(axes)].to_numpy().T]
                write_rows(number, table.assign(new=stored.astype(table["new"].dtype)))
            poll()

    def repairs_of(plane: Index) -> list[Repairs]:
        poll()
        return kept[plane] if plane in kept else cleaner.repairs_of(plane)

    channels = []
    for count, ((_, name), group) in enumerate(_by_channel(image, axes, layout).items()):
        repaired = {plane: findings[plane].repaired for plane in group}
        trials = prepare_trials(pipeline, cleaner.source, repaired, repairs_of)
        found = sum((findings[plane] for plane in group), Findings())
        channels.append(
            Channel(number, count, name, found, estimate_rmse(pipeline, trials, no_tick))
        )
    return Cleaned(channels, idle_settings(pipeline), sums)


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
