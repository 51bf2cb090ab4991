"""Cleaning one image of a file, from its reader to its writers."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._base.findings import Findings
from ..._base.layout import Index, Layout
from ..._base.threads import no_tick
from ..._model.pipeline import output_dtype
from ..._model.repairs import Repairs, apply_repairs, mark_repairs
from ..._model.split import texture
from ..._run import changes, stream
from ..._run.cleaner import Cleaner
from ..._run.estimate import estimate_rmse, prepare_trials
from ..._run.slabs import all_slabs, frames_per_slab
from ..._run.source import Source, avoid_reserved
from ..._run.unused_settings import unused_settings
from ...core._types import Array, Floats
from .._formats.image import Image, Write
from . import readback
from .change_list import WriteRows, axis_names
from .examples import Examples
from .experiment import Experiment
from .options import Options

if TYPE_CHECKING:
    from distributed import Client

_MAX_KEPT = 3_000_000  # listed pixels; beyond that, the error estimate cleans its planes again
_BLOCK_OVERHEAD = 50  # added to each block's pixels, so that empty blocks count toward `_MAX_KEPT`


@dataclass(frozen=True)
class Channel:
    """What was done to one channel of one image of a file."""

    image: int
    number: int
    name: str
    findings: Findings
    error: float  # the estimated RMSE of its repaired pixels
    camera: str = ""  # which one was applied to it


class RunContext(NamedTuple):
    """What all the files of a run are cleaned with."""

    options: Options
    experiment: Experiment
    client: "Client | None"  # of a cluster; None to use this machine's threads


class Cleaned(NamedTuple):
    """What was done to one image of a file."""

    channels: list[Channel]
    warnings: list[str]  # of settings without effect, and of a camera that was not applied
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
    avoid_reserved(cleaner.source.reserved, pages["denoised"], pages["mask"])
    return pages


def _describe_position(number: int, axes: str, layout: Layout, plane: Index) -> str:
    """Say where a plane lies in its file, such as "series 2, t 14"."""
    names, places = axis_names(axes), zip(layout.other_axes, plane, strict=True)
    words = [f"{names[axis]} {place}" for axis, place in places if layout.shape[axis] > 1]
    return ", ".join([f"series {number}", *words] if number else words)


def clean_image(
    path: Path,
    image: Image,
    number: int,
    writers: Mapping[str, Write],
    write_rows: WriteRows | None,
    examples: Examples,
    run: RunContext,
    progress: Callable[[float], None],
) -> Cleaned:
    """Repair the `number`th image of a file, frame by frame."""
    options, experiment, client = run
    axes, layout = options.letters(image), options.layout(image)
    outer = min(layout.plane_axes[0], len(axes) - image.page_ndim)  # axes that count frames
    options.limits.check(image.shape, image.dtype, math.prod(layout.plane_shape))
    marks = options.marks(image, layout)
    inputs = {"source": image.cached(layout), **marks}
    source = Source.of(layout, inputs, image.reserved)
    context = experiment.context(path, image, source, marks)
    pipeline, cleaner = context.pipeline, Cleaner(context.pipeline, source)
    findings, kept, sums, listed = dict[Index, Findings](), dict[Index, list[Repairs]](), [], 0

    def poll() -> None:
        progress(len(findings) / math.prod(layout.stack_shape))

    with_cartoons = "cartoon" in writers or "texture" in writers
    if context.stack is not None:
        slabs = context.stack[0].cleaned(context.stack[1], with_cartoons, client, poll)
    else:
        slabs_to_clean = all_slabs(pipeline, frames_per_slab(pipeline))
        slabs = stream.Stream(cleaner, inputs).cleaned(slabs_to_clean, with_cartoons, client, poll)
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
                if not layout.is_alpha(plane):
                    before = source.values(layout.whole_plane(plane))[0]
                    after = denoised[layout.selection(plane, slice(None), slice(None))[outer:]]
                    examples.add_plane(
                        _describe_position(number, axes, layout, plane), before, after, repairs
                    )
                findings[plane] = changes.count(repairs, math.prod(layout.plane_shape))
                if listed < _MAX_KEPT:
                    kept[plane] = repairs
                    listed += sum(len(block.sites) + _BLOCK_OVERHEAD for block in repairs)
            if write_rows and mask.any():
                repairs = [block for plane in planes for block in plane.repairs]
                table = changes.table(layout, axis_names(axes), repairs, image.dtype)
                table = changes.split_doubtful(table)[0]
                stored = denoised[*table.iloc[:, outer : len(axes)].to_numpy().T]
                write_rows(number, table.assign(new=stored.astype(table["new"].dtype)))
            poll()

    def repairs_of(plane: Index) -> list[Repairs]:
        poll()
        return kept[plane] if plane in kept else cleaner.repairs_of(plane)

    def error_of(planes: list[Index]) -> float:
        repaired = {plane: findings[plane].repaired for plane in planes if findings[plane].repaired}
        if context.stack is not None and len(repaired) == 1:
            (plane,) = repaired
            filler = repairs_of(plane)[0].filler
            if filler and filler.is_shared and (error := context.stack[0].shared_error(plane)):
                return error
        return estimate_rmse(
            pipeline, prepare_trials(pipeline, source, repaired, repairs_of), no_tick
        )

    channels = []
    for count, ((_, name), group) in enumerate(_by_channel(image, axes, layout).items()):
        found = sum((findings[plane] for plane in group), Findings())
        cameras = {context.cameras.get(layout.channel_of(plane), "") for plane in group} - {""}
        channels.append(
            Channel(number, count, name, found, error_of(group), " + ".join(sorted(cameras)))
        )
    return Cleaned(channels, context.warnings + unused_settings(pipeline), sums)


def _by_channel(image: Image, axes: str, layout: Layout) -> dict[tuple[Index, str], list[Index]]:
    """Group the planes by channel: its place on the C and S axes, and its name."""
    groups: dict[tuple[Index, str], list[Index]] = {}
    is_rgb = "S" in axes and image.shape[axes.index("S")] >= 3
    for plane in layout.indices():
        if layout.is_alpha(plane):
            continue
        at = {axes[axis]: place for axis, place in zip(layout.other_axes, plane, strict=True)}
        channel, sample = at.get("C", 0), at.get("S", 0)
        words = list(image.channel_names[channel : channel + 1])
        if is_rgb:
            words += ["red", "green", "blue"][sample : sample + 1]
        groups.setdefault(((channel, sample), " ".join(filter(None, words))), []).append(plane)
    return groups
