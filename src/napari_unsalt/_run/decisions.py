"""The pixels that the user has rejected or accepted, and the values that follow from that."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._base.errors import InputError
from .._base.findings import is_repaired
from .._base.layout import Index, Layout, Part
from .._base.settings import Settings
from .._base.types import Array, Mask
from .._core.pipeline import Pipeline
from .._core.repairs import Repairs
from .cleaner import ImageCleaner
from .source import Reader, Source

Pixel = tuple[int, ...]  # a place on every axis of the image
_CELL = 64  # accepted pixels are filled in cells of this side
_MARGIN = 32  # from a crop that extends this far around the cell; the reach of a fill is less


def checked_pixels(pixels: Iterable[Any], shape: tuple[int, ...]) -> list[Pixel]:
    """Return places in an image of `shape` as tuples."""
    found = [tuple(map(int, np.ravel(pixel))) for pixel in pixels]
    for pixel in found:
        if len(pixel) != len(shape) or not all(map(range.__contains__, map(range, shape), pixel)):
            raise InputError(f"{pixel} is outside an image of shape {shape}. Leave it out.")
    return found


def _filled(settings: Settings, values: Array, mask: Mask) -> Array:
    """Rebuild the masked pixels of a crop, by the method in the `settings`."""
    layout, inputs = Layout(values.shape, (0, 1)), {"source": values, "given": mask}
    cleaner = ImageCleaner(Pipeline.of(layout, settings, inputs), Source.of(layout, inputs))
    return cleaner.source.repaired(cleaner.repairs_of(()), layout.whole_plane(()))[0]


class Decisions(Mapping[Pixel, bool]):
    """For each reviewed pixel, whether the user wants it repaired. It is immutable."""

    def __init__(self, layout: Layout, wanted: Mapping[Pixel, bool] | None = None) -> None:
        self._layout, self._wanted = layout, dict(wanted or {})
        self._values: dict[Pixel, tuple[Any, Any]] = {}  # old and new, if the run had left it
        self._by_plane: dict[Index, list[Pixel]] = {}
        for pixel in self._wanted:
            self._by_plane.setdefault(self._layout.plane_of(pixel), []).append(pixel)

    def __getitem__(self, pixel: Pixel) -> bool:
        return self._wanted[pixel]

    def __iter__(self) -> Iterator[Pixel]:
        return iter(self._wanted)

    def __len__(self) -> int:
        return len(self._wanted)

    def find(self, places: Array) -> tuple[Mask, Mask]:
        """Tell which of some (N, axes) `places` have a decision, and which are accepted."""

        def numbers(pixels: Any) -> Array:
            axes = np.reshape(np.array(pixels, int), (-1, len(self._layout.shape))).T
            return np.ravel_multi_index(tuple(axes), self._layout.shape)

        asked, accepted = numbers(places), [pixel for pixel, wanted in self.items() if wanted]
        return np.isin(asked, numbers([*self])), np.isin(asked, numbers(accepted))

    def updated(
        self,
        changes: Mapping[Pixel, bool | None],
        settings: Settings,
        raw: Reader,
        run_mask: Reader,
    ) -> "Decisions":
        """Return these with some `changes`, in which None takes a decision back."""
        merged = {**self._wanted, **changes}
        new = Decisions(
            self._layout, {p: wanted for p, wanted in merged.items() if wanted is not None}
        )
        # A fill depends on the other accepted pixels in its cell, and on no other decision.
        cells = {self._cell_of(p) for p in changes if changes[p] or self.get(p)}
        new._values = {p: v for p, v in self._values.items() if self._cell_of(p) not in cells}
        for part in cells:
            new._fill(part, settings, raw, run_mask)
        return new

    def _cell_of(self, pixel: Pixel) -> Part:
        rows, cols = (
            range(k // _CELL * _CELL, (k // _CELL + 1) * _CELL)
            for k in self._layout.position_of(pixel)
        )
        return self._layout.whole_plane(self._layout.plane_of(pixel))._replace(rows=rows, cols=cols)

    def _within(self, part: Part) -> list[tuple[Pixel, tuple[int, int, int]]]:
        """Return the pixels with a decision in a part of one frame, each with its place in that."""
        pixels = self._by_plane.get(self._layout.at_frame(part.channel, part.frames.start), ())
        return [
            (pixel, (0, row - part.rows.start, col - part.cols.start))
            for pixel, (row, col) in zip(pixels, map(self._layout.position_of, pixels), strict=True)
            if row in part.rows and col in part.cols
        ]

    def _fill(self, cell: Part, settings: Settings, raw: Reader, run_mask: Reader) -> None:
        sides = zip((cell.rows, cell.cols), self._layout.plane_shape, strict=True)
        rows, cols = (range(max(s.start - _MARGIN, 0), min(s.stop + _MARGIN, n)) for s, n in sides)
        part = cell._replace(rows=rows, cols=cols)
        mask = run_mask(part).copy()
        accepted = [
            (pixel, at)
            for pixel, at in self._within(part)
            if self[pixel] and not mask[at] and self._cell_of(pixel) == cell
        ]
        if accepted:
            mask[*np.transpose([at for _, at in accepted])] = True
            values = raw(part)[0]
            filled = _filled(replace(settings, noise="auto"), values, mask[0])
            self._values |= {pixel: (values[at[1:]], filled[at[1:]]) for pixel, at in accepted}

    def applied(self, block: Repairs) -> Repairs:
        """Return the repairs of one frame as decided. An accepted pixel counts as masked."""
        frame = int(block.frames[0])
        decided = self._within(Part(block.channel, range(frame, frame + 1), block.rows, block.cols))
        if not decided:
            return block
        sites = {pixel: row * len(block.cols) + col for pixel, (_, row, col) in decided}
        rejected = [site for pixel, site in sites.items() if not self[pixel]]
        block = block.subset(~(np.isin(block.sites, rejected) & is_repaired(block.kinds)))
        if not (accepted := [pixel for pixel in sites if pixel in self._values]):
            return block
        old, new = zip(*(self._values[pixel] for pixel in accepted), strict=True)
        return block.with_pixels([sites[pixel] for pixel in accepted], old, new)

    @property
    def planes(self) -> list[Index]:
        """The planes that have a decision."""
        return list(self._by_plane)

    @property
    def review(self) -> dict[str, list[list[int]]]:
        """The decisions, as arguments of `denoise_layer`."""
        return {
            name: [list(pixel) for pixel, wanted in self.items() if wanted == decision]
            for name, decision in (("rejected", False), ("accepted", True))
        }
