"""The cartoon and the texture of a repaired image."""

import math
from operator import attrgetter

import numpy as np

from .._base.cache import Cache
from .._base.layout import Layout, Part
from .._base.settings import Settings
from .._base.threads import Tick, no_tick, parallel_map
from .._base.tiles import Window, grow_range, slice_within
from .._base.types import Array, Floats, Mask
from .._core.fill.cartoon import Splitter, texture, tiled_cartoon
from .._core.fill.filler import METHODS
from .._core.sample import masked_sample
from .._core.scale import part_dtype
from .._core.survey import Surveys
from .source import Source

RECENT_BYTES = 256 << 20  # of the cartoons that were asked for last


def fit_splitters(settings: Settings, layout: Layout, surveys: Surveys) -> list[Splitter]:
    """Fit the split of each frame, to a survey of the repaired image with its mask as marks."""
    fit, shape = METHODS[settings.method].splitter.fit, layout.plane_shape
    return [
        fit(settings, masked_sample(settings, surveys.of_frame(k), shape)) for k in surveys.frames
    ]


def with_split_halo(settings: Settings, layout: Layout, part: Part) -> Part:
    """Return what `cartoon_of` reads."""
    halo, (height, width) = METHODS[settings.method].splitter.reach(settings), layout.plane_shape
    return part._replace(
        rows=grow_range(part.rows, halo, height), cols=grow_range(part.cols, halo, width)
    )


def cartoon_of(
    part: Part, repaired: Source, splitters: list[Splitter], tick: Tick = no_tick
) -> Floats:
    """Return the cartoon of a part, from a source that has the mask as its "given" marks."""
    outer = with_split_halo(splitters[0].settings, repaired.layout, part)
    inner = slice_within(part.rows, outer.rows.start), slice_within(part.cols, outer.cols.start)
    frames = zip(splitters, repaired.values(outer), repaired.readers["given"](outer), strict=True)
    cartoons = [
        tiled_cartoon(splitter, Window(values, inner), Window(mask, inner), tick)
        for splitter, values, mask in frames
    ]
    return cartoons[0][None] if len(cartoons) == 1 else np.stack(cartoons)


def cartoon_in_memory(
    settings: Settings, layout: Layout, denoised: Array, mask: Mask, tick: Tick = no_tick
) -> Floats:
    """Return the cartoon of a whole image."""
    repaired = Source.of(layout, {"source": denoised, "given": mask})
    cartoon = np.empty(layout.shape, part_dtype(denoised.dtype))

    def split_plane(part: Part) -> None:
        splitters = fit_splitters(settings, layout, repaired.survey(part, find_holes=False))
        frames = cartoon_of(part, repaired, splitters, tick)
        cartoon[layout.region(part)] = layout.from_frames(frames)

    parallel_map(split_plane, map(layout.whole_plane, layout.indices()))
    return cartoon


class SplitOnDemand:
    """Splits parts of single frames as they are asked for, and holds the latest."""

    def __init__(self, settings: Settings, repaired: Source) -> None:
        self._settings, self._repaired = settings, repaired
        self._splitters = Cache[list[Splitter]](math.inf)
        self._cartoons = Cache[Floats](RECENT_BYTES, attrgetter("nbytes"))

    def cartoon(self, part: Part) -> Floats:
        """Return the cartoon of a part."""
        repaired, layout = self._repaired, self._repaired.layout
        whole = layout.whole_frames(part.channel, part.frames)
        splitters = self._splitters.get(
            whole, lambda: fit_splitters(self._settings, layout, repaired.survey(whole, False))
        )
        return self._cartoons.get(part, lambda: cartoon_of(part, repaired, splitters)).copy()

    def texture(self, part: Part) -> Floats:
        """Return the texture of a part."""
        return texture(self._repaired.values(part), self.cartoon(part))
