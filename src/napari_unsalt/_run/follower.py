"""Cleaning a live image, whose light and noise may change for good, as with another channel."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from .._base.findings import Findings
from .._base.threads import Tick
from .._base.types import Array
from .._core.pipeline import Pipeline
from . import changes
from .frame_cleaner import FrameCleaner


class Follower:
    """Fits to the first frame, and again once its model has stopped describing them.

    The `pipeline` and the `inputs` are those of one frame. Only one thread may use it at a time.
    """

    def __init__(self, pipeline: Pipeline, inputs: Mapping[str, Any]) -> None:
        camera = {(0, *channel): defects for channel, defects in pipeline.camera.items()}
        self._pipeline = replace(pipeline, layout=pipeline.layout.in_stack(1), camera=camera)
        self._marks = {name: marks[None] for name, marks in inputs.items() if name != "source"}
        self._cleaner: FrameCleaner | None = None
        self._misses = 0  # frames in a row that the model has not described

    def clean(self, frame: Array, tick: Tick) -> Findings:
        """Repair a frame in place."""
        if self._cleaner is not None:
            self._misses = 0 if self._cleaner.describes(frame) else self._misses + 1
        # One miss may be a flash. Dense noise is never described, so try ever more rarely.
        if self._cleaner is None or (self._misses > 1 and self._misses.bit_count() == 1):
            inputs = {"source": frame[None], **self._marks}
            self._cleaner = FrameCleaner(self._pipeline, inputs, tick)
        repairs = self._cleaner.repairs(frame)
        self._cleaner.apply(repairs, frame)
        return changes.count(repairs, math.prod(frame.shape))
