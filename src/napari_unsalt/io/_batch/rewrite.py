"""Writing outputs from a cleaned image that exists: with a reviewer's edits, or as it is."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._base.findings import Evidence, Kind, is_repaired
from ..._base.layout import Index, Layout
from ..._base.types import Floats
from ..._core.repairs import Repairs, apply_repairs, mark_repairs
from ..._run.cartoon import cartoon_in_memory
from . import identity
from .publish import Drafts
from .stored import StoredFile
from .upgrade import Entry
from .writing import OutputWriter, Plane


class Edit(NamedTuple):
    """A decision on one pixel."""

    image: int
    place: Index  # on every axis of that image
    value: Any  # its new value, or None to restore it
    kind: int  # what the reviewer saw it as


class Change(NamedTuple):
    """An edit that has made a difference."""

    edit: Edit
    light_added: float


def _edited(plane: Plane, layout: Layout, edits: Sequence[Edit]) -> tuple[Repairs, list[Change]]:
    """Apply edits to the one block of a stored plane. Those that it already has change nothing."""
    (block,), changes = plane.repairs, {}
    for edit in edits:
        position = layout.position_of(edit.place)
        site = int(np.ravel_multi_index(position, layout.plane_shape))
        k = int(block.sites.searchsorted(site))
        is_listed = k < len(block.sites) and block.sites[k] == site
        was_repaired = is_listed and is_repaired(block.kinds[k : k + 1])[0]
        if was_repaired != (edit.value is not None):
            raw = float(plane.raw[position])
            added = raw - float(block.new[k]) if was_repaired else float(edit.value) - raw
            changes[site] = Change(edit, added)
    accepted = {site: c.edit.value for site, c in changes.items() if c.edit.value is not None}
    stays = ~np.isin(block.sites, list(changes))
    sites = np.append(block.sites[stays], np.array(list(accepted), int))
    order = sites.argsort()

    def joined(values: Any, more: Any) -> Any:
        added = np.broadcast_to(np.asarray(more).astype(values.dtype), len(accepted))
        return np.append(values[stays], added)[order]

    edited = replace(
        block,
        sites=sites[order],
        old=plane.raw.take(sites[order]),
        new=joined(block.new, list(accepted.values())),
        kinds=joined(block.kinds, Kind.GIVEN),
        posterior=joined(block.posterior, 1),
        evidence=joined(block.evidence, Evidence.GIVEN),
    )
    return edited, list(changes.values())


def _cartoon(stored: StoredFile, layout: Layout, plane: Plane) -> Floats:
    part = layout.whole_plane(plane.place)
    denoised = apply_repairs(plane.repairs, part, plane.raw[None].copy())
    mask = mark_repairs(plane.repairs, part)
    return cartoon_in_memory(stored.options.settings, Layout(part.shape, (1, 2)), denoised, mask)[0]


def rewrite(
    stored: StoredFile, drafts: Drafts, edits: Sequence[Edit], poll: Callable[[], object]
) -> tuple[list[Change], Entry]:
    """Write and verify the `drafts`. Return the changes, and the entry's new list of pixels."""
    writer, changes = OutputWriter(stored.raw, drafts, stored.options), []
    watch = identity.Watch(stored.raw.path)
    with writer.open():
        for number, image in enumerate(stored.raw.images):
            layout, by_plane = stored.options.layout(image), defaultdict(list)
            for edit in edits:
                if edit.image == number:
                    by_plane[layout.plane_of(edit.place)].append(edit)
            for index, planes in stored.frames(number):
                poll()
                for k, plane in enumerate(planes):
                    if plane.place in by_plane:
                        block, changed = _edited(plane, layout, by_plane[plane.place])
                        planes[k] = plane = plane._replace(repairs=[block])
                        changes += changed
                    if writer.needs_cartoons:
                        planes[k] = plane._replace(cartoon=_cartoon(stored, layout, plane))
                writer.write(number, layout, index, planes)
    writer.verify(poll)
    watch.check_all()
    return changes, {"pixels": writer.pixels.pieces()}
