"""Cleaning one block with models that are already fitted: detect, verify, inpaint."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._base.findings import Kind, is_doubtful, is_repaired
from .._base.layout import Index
from .._base.threads import Tick, parallel_map
from ..core._kernels.raw import marked_sites
from ..core._types import Array
from .block import Block, detection_box
from .correct import correct_fixed_defects
from .detect import Pixels
from .fit_frames import FittedFrames
from .inpaint import inpaint
from .naming import refine_kinds
from .neighbours import Neighbours
from .pipeline import Pipeline
from .repairs import Repairs
from .restrict import clip_to_polarity, may_change
from .temporal import rebuild_bands
from .verify import verify, verify_beside


class _Detected(NamedTuple):
    """The detected pixels of some frames of a block, including its halo."""

    defects: Pixels  # in which doubtful pixels count as good, for the fill
    near: Neighbours
    sites: Array  # those to repair, and the doubtful ones
    kinds: Array

    @classmethod
    def of(cls, defects: Pixels, near: Neighbours) -> "_Detected":
        sites = marked_sites(defects.kinds)
        kinds = defects.kinds.take(sites)
        defects.kinds.put(sites[is_doubtful(kinds)], Kind.GOOD)
        is_listed = is_repaired(kinds) | is_doubtful(kinds)
        return cls(defects, near, sites[is_listed], kinds[is_listed])


def clean_block(
    pipeline: Pipeline, block: Block, fits: Sequence[FittedFrames], tick: Tick
) -> list[Repairs]:
    """Return the repairs of one block of the fixed grid, for each of the `fits`."""
    polarity = pipeline.settings.polarity

    def find(fitted: FittedFrames) -> _Detected:
        tick(0)
        defects = detect(block, fitted)
        near = Neighbours.of(block.channels[fitted.channel], fitted.frames, pipeline)
        if not fitted.is_skipped:
            channels = (
                block.channels[other] for other in pipeline.compared_channels(fitted.channel)
            )
            other_channels = [channel.pick(fitted.frames)[0] for channel in channels]
            verify(pipeline, fitted.model, defects, near, other_channels)
        return _Detected.of(defects, near)

    # Detect in every channel first, since a plane's fill also uses the good pixels of its helpers.
    found = parallel_map(find, fits)

    def defects_of(plane: Index) -> Pixels:
        channel, frame = pipeline.layout.channel_of(plane), pipeline.layout.frame_of(plane)
        (k,) = (k for k, fit in enumerate(fits) if fit.channel == channel and frame in fit.frames)
        return found[k].defects[fits[k].frames == frame]

    def repair(k: int) -> Repairs:
        fitted, (defects, near, sites, kinds) = fits[k], found[k]
        frames, model = block.channels[fitted.channel], fitted.model
        kinds = refine_kinds(frames, fitted, defects, sites, kinds)
        is_allowed = may_change(frames, fitted, polarity, defects, sites, kinds)
        sites, kinds = sites[is_allowed], kinds[is_allowed]
        inside, inner_sites = block.without_halo(sites, defects.kinds.shape)
        sites, kinds = sites[inside], kinds[inside]
        old, posterior = defects.values.take(sites), np.zeros(len(sites), np.float32)
        is_detected = kinds != Kind.FIXED.value
        posterior[is_detected] = defects.confidence.take(sites[is_detected])
        new, bad = old.copy(), is_repaired(kinds)
        if model.filler is not None:
            planes = [defects, *map(defects_of, model.filler.helpers)]
            new[bad] = inpaint(block, fitted, model.filler, planes, near, sites[bad], tick)
            rebuild_bands(new, near, sites, kinds == Kind.BAND.value)
        place = fitted.channel, fitted.frames, block.rows, block.cols, inner_sites.astype(np.int32)
        columns = old, new, kinds, posterior
        flags = fitted.is_skipped, model.chain.is_drawn, pipeline.is_too_narrow
        repairs = Repairs(*place, *columns, model.filler, model.noise, *flags)
        if model.fixed is not None:
            correct_fixed_defects(repairs, fitted, model.fixed, defects, sites)
        clip_to_polarity(polarity, repairs)
        tick(len(fitted.frames) * len(block.rows) * len(block.cols))
        return repairs

    return parallel_map(repair, [k for k, fitted in enumerate(fits) if not fitted.is_helper])


def detect(block: Block, fitted: FittedFrames) -> Pixels:
    """Mark the model's fixed defects, then run the detectors on each frame."""
    frames, model = block.channels[fitted.channel], fitted.model
    pixels, (_, _, rows, cols) = Pixels.of(*frames.pick(fitted.frames)), frames.part
    if fitted.is_skipped:
        pixels.kinds[:] = Kind.SKIPPED
        return pixels
    if fitted.labelled_sample is not None:
        box = np.s_[rows.start : rows.stop, cols.start : cols.stop]
        pixels.kinds[0] = fitted.labelled_sample.kinds[box]
        pixels.confidence[0] = fitted.labelled_sample.confidence[box]
    lines = (np.arange(span.start, span.stop) for span in (rows, cols))
    if fixed := model.fixed and model.fixed.on_lines(*lines):
        fixed.mark(pixels.kinds)
    if fitted.labelled_sample is None:
        model.chain.apply(replace(pixels, box=detection_box(block.inner)))
    if fixed:
        verify_beside(fixed, pixels, fitted.scales, model.chain.step)
    return pixels
