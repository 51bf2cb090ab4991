"""The defects that are in the same place in every frame: found once, in the average of some."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._base.findings import Kind
from .._base.settings import Settings
from .._base.threads import Tick, parallel_map
from .._base.tiles import BLOCK, Tile, Window
from ..core._types import Array, Floats
from ..core.detection.defects import middle_mean
from ..core.detection.frames import persists
from .block import HALO, judged_box
from .detect import Pixels, Search
from .sample import Sample, cell_shape, fit_sample
from .survey import is_own_sample, survey_plane

FEWEST_AVERAGED = 6  # frames
_BAND = 100_000  # pixels of each frame, so that the same band of all of them fits the cache


class FixedDefects(NamedTuple):
    """Pixels of a plane, in the order of its rows."""

    rows: Array
    cols: Array
    kinds: Array
    confidence: Floats

    def on_lines(self, rows: Array, cols: Array) -> "FixedDefects":
        """Return those that lie on some sorted `rows` and `cols`, by their places among these."""
        band = slice(*np.searchsorted(self.rows, [rows[0], rows[-1] + 1]))
        row, col, kinds, confidence = (column[band] for column in self)
        down, across = np.searchsorted(rows, row), np.searchsorted(cols[:-1], col)
        kept = (rows[down] == row) & (cols[across] == col)
        return FixedDefects(down[kept], across[kept], kinds[kept], confidence[kept])

    def index_of(self, rows: Array, cols: Array) -> Array:
        """Return where in the list some of them are."""
        band = slice(
            *np.searchsorted(self.rows, [rows.min(initial=2**31 - 1), rows.max(initial=0) + 1])
        )
        keys = self.rows[band] << 32 | self.cols[band]
        return band.start + np.searchsorted(keys, rows.astype(np.int64) << 32 | cols)

    def mark(self, kinds: Array) -> None:
        """Give them `Kind.FIXED` in one frame or several, unless they are known as other kinds."""
        before = kinds[..., self.rows, self.cols]
        is_free = (before == Kind.GOOD) | (before == Kind.HOT) | (before == Kind.DOUBTFUL)
        kinds[..., self.rows, self.cols] = np.where(is_free, np.uint8(Kind.FIXED), before)


def _average(frames: Sequence[Array]) -> Floats:
    def mean(rows: slice) -> Floats:
        with np.errstate(invalid="ignore", over="ignore"):
            return middle_mean(np.array([frame[rows] for frame in frames]))

    height, step = len(frames[0]), max(_BAND // frames[0].shape[1], 1)
    return np.vstack(parallel_map(mean, (slice(k, k + step) for k in range(0, height, step))))


def _judge_all(mean: Floats, sample: Sample, tick: Tick) -> tuple[Array, Floats]:
    """Return the kinds and the confidence of a whole plane."""
    if is_own_sample((len(mean), mean.shape[1])):
        return sample.kinds, sample.confidence
    kinds, confidence = np.empty(mean.shape, np.uint8), np.empty(mean.shape, np.float32)

    def judge(tile: Tile) -> None:
        tick(0)
        pixels = Pixels.of(np.ascontiguousarray(mean[tile.outer]), None)
        sample.chain.apply(replace(pixels[None], box=judged_box(tile.inner)))
        kinds[tile.target], confidence[tile.target] = (
            pixels.kinds[tile.inner],
            pixels.confidence[tile.inner],
        )

    whole = Window(mean, (slice(0, len(mean)), slice(0, mean.shape[1])))
    parallel_map(judge, whole.tiles(HALO, BLOCK))
    return kinds, confidence


def find_fixed_defects(
    settings: Settings, search: Search, frames: Sequence[Array], tick: Tick
) -> FixedDefects:
    """Run detection on the average of `frames`, in which the noise has shrunk and defects have not.

    A pixel must also stand out in frame after frame.
    """
    mean = _average(frames)
    survey = survey_plane(mean)
    sample = fit_sample(settings, search, survey, cell_shape(survey.values.shape, mean.shape))
    kinds, confidence = _judge_all(mean, sample, tick)
    wanted = (kinds == Kind.HOT.value) | (kinds == Kind.LINE.value)
    if sample.is_sparse:  # hot pixels that saturate look like salt
        wanted |= kinds == Kind.SALT_PEPPER.value
    rows, cols = np.divmod(np.flatnonzero(wanted), mean.shape[1])
    kept = persists(frames, rows, cols, settings.sensitivity) | (kinds[rows, cols] == Kind.LINE)
    rows, cols = rows[kept], cols[kept]
    return FixedDefects(rows, cols, kinds[rows, cols], confidence[rows, cols])


def known_pixels(values: Array, marks: Array | None, fixed: FixedDefects | None) -> Pixels:
    """Return some frames with the kinds that are known before any detector has seen them."""
    pixels = Pixels.of(values, marks)
    if fixed is not None:
        fixed.mark(pixels.kinds)
    return pixels
