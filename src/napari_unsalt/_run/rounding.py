"""Repairs of a picture whose file cannot hold every colour, such as a PNG with a palette."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from .._base.cache import Cache
from .._base.findings import is_repaired
from .._base.layout import Part
from .._base.threads import Tick, no_tick
from .._base.types import Array, Mask
from .._core.repairs import Repairs, apply_repairs
from .cleaner import ImageCleaner
from .in_memory import mask_of, put_repairs
from .source import Source, read_array

MakeStorable = Callable[[Array, Mask], None]  # changes an image in place, given its mask


def storable_repairs(
    source: Source, blocks: list[Repairs], make_storable: MakeStorable
) -> list[Repairs]:
    """Move each repaired pixel of a single RGB picture to a colour that its file can hold.

    In a palette, that may change the pixel's other colours too. They are listed as repairs of the
    same kind.
    """
    layout = source.layout
    planes = [source.values(layout.whole_plane(index))[0] for index in layout.indices()]
    image = layout.unstacked(np.stack(planes))
    put_repairs(layout, blocks, apply_repairs, image)
    make_storable(image, mask_of(layout, blocks))
    labels = np.zeros((2, *layout.plane_shape), np.uint8)  # the kind and the evidence
    for block in blocks:
        _, rows, cols = block.places()
        repaired = is_repaired(block.kinds)
        labels[:, rows[repaired], cols[repaired]] = block.kinds[repaired], block.evidence[repaired]
    return [_with_values(source, block, image, labels) for block in blocks]


def _with_values(source: Source, block: Repairs, image: Array, labels: Array) -> Repairs:
    part = Part(block.channel, range(1), block.rows, block.cols)
    before, after = source.values(part), read_array(source.layout, image, part)
    differs = (before != after).ravel()
    sites = np.union1d(np.flatnonzero(differs), block.sites)
    kinds, evidence = (each[np.ix_(block.rows, block.cols)].take(sites) for each in labels)
    posterior = np.zeros(len(sites), np.float32)
    keeps_its_kind = is_repaired(block.kinds) | ~differs[block.sites]
    listed = sites.searchsorted(block.sites[keeps_its_kind])
    kinds[listed] = block.kinds[keeps_its_kind]
    posterior[listed] = block.posterior[keeps_its_kind]
    evidence[listed] = block.evidence[keeps_its_kind]
    old, new = before.take(sites), after.take(sites)
    return replace(
        block, sites=sites, old=old, new=new, kinds=kinds, posterior=posterior, evidence=evidence
    )


class RoundingCleaner(ImageCleaner):
    """Moves each repaired pixel of a single RGB picture to a colour that its file can hold."""

    def __init__(self, cleaner: ImageCleaner, make_storable: Callable[[Array, Mask], None]) -> None:
        super().__init__(cleaner.pipeline, cleaner.source)
        self._cleaner = cleaner
        self._make_storable = make_storable
        self._whole = Cache[list[Repairs]](1)

    def clean_all(self, tick: Tick = no_tick) -> list[Repairs]:
        return self._whole.get(None, partial(self._clean_and_round, tick))

    def repairs_in(self, part: Part, tick: Tick = no_tick) -> list[Repairs]:
        blocks = (block for block in self.clean_all(tick) if block.channel == part.channel)
        return [block.within(part.rows, part.cols) for block in blocks if block.overlaps(part)]

    def _clean_and_round(self, tick: Tick) -> list[Repairs]:
        return storable_repairs(self.source, self._cleaner.clean_all(tick), self._make_storable)
