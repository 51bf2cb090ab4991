"""Cleaning one image of a file, from its reader to its writer."""

import math
from collections.abc import Callable, Iterator
from contextlib import closing
from itertools import islice
from typing import NamedTuple

import numpy as np

from ..._base.findings import Findings
from ..._base.layout import Index, Layout
from ..._base.threads import no_tick
from ..._core.repairs import Repairs
from ..._run import changes, stream
from ..._run.cleaner import ImageCleaner
from ..._run.estimate import estimate_rmse, prepare_trials
from ..._run.rounding import storable_repairs
from ..._run.slabs import all_slabs, frames_per_slab
from ..._run.source import Source
from ..._run.unused_settings import unused_settings
from .._formats.image import Image
from .change_list import axis_names
from .cluster import Cluster
from .dataset.dataset import Dataset
from .examples import Examples
from .options import Options
from .outcome import Channel
from .writing import OutputWriter, Plane, in_frame, outer_axes, planes_per_frame

_MAX_KEPT = 3_000_000  # listed pixels; beyond that, the error estimate cleans its planes again
_BLOCK_OVERHEAD = 50  # added to each block's pixels, so that empty blocks count toward `_MAX_KEPT`


class RunContext(NamedTuple):
    """What all the files of a run are cleaned with."""

    options: Options
    dataset: Dataset
    cluster: Cluster | None  # None to use this machine's threads


def _planes_in_order(source: Source, slabs: Iterator[stream.CleanedSlab]) -> Iterator[Plane]:
    layout, waiting = source.layout, {}
    for place in layout.indices():
        while place not in waiting:
            slab, repairs, cartoons = next(slabs)
            by_plane = changes.by_plane(layout, repairs)
            for plane in slab.planes(layout):
                waiting[plane] = by_plane.get(plane, []), cartoons.get(plane)
        yield Plane(place, source.values(layout.whole_plane(place))[0], *waiting.pop(place))


def _as_storable(image: Image, source: Source, planes: list[Plane]) -> list[Plane]:
    """Move the repairs of a picture to colours that its file can hold."""
    if image.make_storable is None:
        return planes
    blocks = [block for plane in planes for block in plane.repairs]
    by_plane = changes.by_plane(
        source.layout, storable_repairs(source, blocks, image.make_storable)
    )
    return [plane._replace(repairs=by_plane.get(plane.place, [])) for plane in planes]


def _describe_position(number: int, axes: str, layout: Layout, plane: Index) -> str:
    """Say where a plane lies in its file, such as "series 2, t 14"."""
    names, places = axis_names(axes), zip(layout.other_axes, plane, strict=True)
    words = [f"{names[axis]} {place}" for axis, place in places if layout.shape[axis] > 1]
    return ", ".join([f"series {number}", *words] if number else words)


def clean_image(
    writer: OutputWriter,
    number: int,
    examples: Examples,
    run: RunContext,
    progress: Callable[[float], None],
) -> list[Channel]:
    """Repair the `number`th image of the writer's document, and add any warnings to that."""
    (options, dataset, cluster), document = run, writer.document
    image = document.images[number]
    axes, layout = options.letters(image), options.layout(image)
    options.limits.check(image.shape, image.dtype, math.prod(layout.plane_shape))
    outer, marks = outer_axes(image, layout), options.marks(image, layout)
    inputs = {"source": image.cached(layout), **marks}
    source = Source.of(layout, inputs, image.reserved)
    context = dataset.context(document.path, image, source, marks)
    pipeline, cleaner = context.pipeline, ImageCleaner(context.pipeline, source)
    findings, kept, listed = dict[Index, Findings](), dict[Index, list[Repairs]](), 0

    def poll() -> None:
        progress(len(findings) / math.prod(layout.stack_shape))
        if cluster:
            cluster.check()

    how = writer.needs_cartoons, cluster.client if cluster else None, poll
    if context.stack is not None:
        slabs = context.stack[0].cleaned(context.stack[1], *how)
    else:
        slabs_to_clean = all_slabs(pipeline, frames_per_slab(pipeline))
        slabs = stream.Stream(cleaner, inputs).cleaned(slabs_to_clean, *how)
    with closing(slabs):
        in_order = _planes_in_order(source, slabs)
        for index in np.ndindex(image.shape[:outer]):
            planes = list(islice(in_order, planes_per_frame(layout, outer)))
            planes = _as_storable(image, source, planes)
            denoised = writer.write(number, layout, index, planes)
            for place, raw, repairs, _ in planes:
                if not layout.is_alpha(place):
                    where = _describe_position(number, axes, layout, place)
                    examples.add_plane(
                        where, raw, denoised[in_frame(layout, outer, place)], repairs
                    )
                findings[place] = changes.count(repairs, math.prod(layout.plane_shape))
                if listed < _MAX_KEPT:
                    kept[place] = repairs
                    listed += sum(len(block.sites) + _BLOCK_OVERHEAD for block in repairs)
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
    document.warnings += context.warnings + unused_settings(pipeline)
    return channels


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
