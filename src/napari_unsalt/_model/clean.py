"""Cleaning one block with models that are already fitted: detect, verify, inpaint."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import erf

from .._base.findings import Kind, is_repaired
from .._base.layout import Index
from .._base.threads import Tick, parallel_map
from ..core._types import Array, Floats
from .block import Block, judged_box
from .detect import Noise, Pixels
from .fit_frames import FittedFrames
from .inpaint import inpaint
from .neighbours import Neighbours
from .pipeline import Pipeline
from .repairs import Repairs
from .verify import verify

# These are not judged pixel by pixel.
_IS_CERTAIN = np.isin(np.arange(256), [Kind.GIVEN, Kind.MAPPED, Kind.NON_FINITE, Kind.LINE])


def clean_block(
    pipeline: Pipeline, block: Block, fits: Sequence[FittedFrames], tick: Tick
) -> list[Repairs]:
    """Return the repairs of one block of the fixed grid, for each of the `fits`."""

    def find(fitted: FittedFrames) -> tuple[Pixels, Neighbours]:
        tick(0)
        defects = detect(block, fitted)
        near = Neighbours.of(block.channels[fitted.channel], fitted.frames, pipeline)
        if pipeline.compares_frames and not fitted.is_skipped:
            verify(defects, near, fitted.model, pipeline.search)
        return defects, near

    # All are found first, since a plane is filled from the good pixels of its helpers too.
    found = parallel_map(find, fits)

    def defects_of(plane: Index) -> Pixels:
        channel, frame = pipeline.layout.channel_of(plane), pipeline.layout.frame_of(plane)
        (k,) = (k for k, fit in enumerate(fits) if fit.channel == channel and frame in fit.frames)
        return found[k][0][fits[k].frames == frame]

    def repair(k: int) -> Repairs:
        fitted, (defects, near) = fits[k], found[k]
        sites = _listed_sites(block, defects.kinds)
        outer = block.with_halo(sites, defects.kinds.shape)
        kinds, old = defects.kinds.take(outer), defects.values.take(outer)
        new, bad = old.copy(), is_repaired(kinds)
        if filler := fitted.model.filler:
            planes = [defects, *map(defects_of, filler.helpers)]
            new[bad] = inpaint(block, fitted, filler, planes, near, outer[bad], tick)
        place = fitted.channel, fitted.frames, block.rows, block.cols, sites.astype(np.int32)
        confidence = defects.confidence.take(outer)
        repairs = Repairs(*place, old, new, kinds, confidence, filler, fitted.is_skipped)
        _name_fixed_defects(repairs, fitted)
        _complete_confidence(repairs, fitted.model.noise)
        tick(len(fitted.frames) * len(block.rows) * len(block.cols))
        return repairs

    return parallel_map(repair, [k for k, fitted in enumerate(fits) if not fitted.is_helper])


def detect(block: Block, fitted: FittedFrames) -> Pixels:
    """Mark the model's fixed defects, and what each frame shows by itself."""
    frames, model = block.channels[fitted.channel], fitted.model
    pixels, (_, _, rows, cols) = Pixels.of(*frames.pick(fitted.frames)), frames.part
    if fitted.is_skipped:
        pixels.kinds[:] = Kind.STRANDED
        return pixels
    if fitted.judged is not None:
        box = np.s_[rows.start : rows.stop, cols.start : cols.stop]
        pixels.kinds[0], pixels.confidence[0] = (
            fitted.judged.kinds[box],
            fitted.judged.confidence[box],
        )
    if model.fixed is not None:
        lines = (np.arange(span.start, span.stop) for span in (rows, cols))
        model.fixed.on_lines(*lines).mark(pixels.kinds)
    if fitted.judged is None:
        model.chain.apply(replace(pixels, box=judged_box(block.inner)))
    return pixels


def _listed_sites(block: Block, kinds: Array) -> Array:
    """Return the pixels to repair and the doubtful ones, as flat indices without the halo."""
    inner = kinds[:, *block.inner]
    sites = np.flatnonzero(inner != 0)
    found = kinds.take(block.with_halo(sites, kinds.shape))
    return sites[is_repaired(found) | (found == Kind.DOUBTFUL.value)]


def _name_fixed_defects(repairs: Repairs, fitted: FittedFrames) -> None:
    """Give them the kind and the confidence with which the model found them."""
    if (fixed := fitted.model.fixed) is not None:
        is_fixed, (_, rows, cols) = repairs.kinds == Kind.FIXED.value, repairs.places()
        which = fixed.index_of(rows[is_fixed], cols[is_fixed])
        repairs.kinds[is_fixed], repairs.confidence[is_fixed] = (
            fixed.kinds[which],
            fixed.confidence[which],
        )


def _complete_confidence(repairs: Repairs, noise: Noise | None) -> None:
    """Give a confidence to the repairs that have no posterior."""
    repairs.confidence[_IS_CERTAIN[repairs.kinds]] = 1
    if noise is not None:
        rest = np.flatnonzero((repairs.confidence == 0) & is_repaired(repairs.kinds))
        repairs.confidence[rest] = _chance_beyond_noise(repairs.old[rest], repairs.new[rest], noise)


def _chance_beyond_noise(old: Array, new: Array, noise: Noise) -> Floats:
    """Return the chance that noise alone would lie nearer to the new value than the old one."""
    with np.errstate(all="ignore"):
        sigmas = np.abs(old.astype(float) - new.astype(float)) / noise.sigma(new)
        return erf(np.nan_to_num(sigmas) / 2**0.5)
