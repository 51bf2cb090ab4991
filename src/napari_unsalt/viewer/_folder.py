"""Cleaning a layer that shows a folder of frames exactly as the command cleans those files."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from .._base.cache import Cache
from .._base.layout import Index, Part
from .._base.threads import Tick, no_tick
from .._base.types import Array
from .._core.camera.fixed import FixedDefects
from .._core.repairs import Repairs
from .._run.cleaner import Cleaner
from .._run.slabs import slab_of_plane
from .._run.source import Reader, Source
from .._run.steps import fitted_together
from ..io._batch.experiment import Experiment, SharedStack
from ._origin import Origin


def _read_frames(read: Reader, frames: Sequence[int], part: Part) -> Array:
    """Read a part of the stack that consists of these `frames` of the layer."""
    parts = (part._replace(frames=range(frames[k], frames[k] + 1)) for k in part.frames)
    return np.concatenate([read(each) for each in parts])


def _renumbered(block: Repairs, frames: Sequence[int]) -> Repairs:
    """Give the repairs of one frame of such a stack the layer's frame numbers."""
    filler = block.filler
    if filler is not None:
        filler = filler._replace(helpers=[(frames[p[0]], *p[1:]) for p in filler.helpers])
    return replace(block, frames=np.take(frames, block.frames), filler=filler)


class FolderCleaner(Cleaner):
    """Cleans a layer whose first axis runs over files.

    The command stacks the files of one recording, or the fields of one camera, and cleans any
    other file alone. So each frame is passed to the cleaner of its own group of frames.
    """

    def __init__(self, layer: Cleaner, origin: Origin, experiment: Experiment) -> None:
        super().__init__(layer.pipeline, layer.source)
        self._origin, self._experiment = origin, experiment
        self._paths = [path for path, _ in origin.stack.members]
        self._frame_of = {path: frame for frame, path in enumerate(self._paths)}
        self._groups = Cache[tuple[Cleaner, tuple[int, ...]]](math.inf)
        self._cleaners = Cache[Cleaner](math.inf)

    @property
    def evidence(self) -> tuple[str, ...]:
        """The names of its inputs. They include a camera if any frame cleaned so far had one."""
        cameras = (cleaner.pipeline.camera for cleaner, _ in self._groups.values())
        return replace(self.pipeline, camera=next(filter(None, cameras), {})).evidence

    def clean_all(self, tick: Tick = no_tick) -> list[Repairs]:
        groups = [self._group_of(frame) for frame in range(len(self._paths))]
        return [
            _renumbered(block.of_frame(k), frames)
            for cleaner, frames in dict(groups).items()
            for block in cleaner.clean_all(tick)
            for k in block.frames.tolist()
            if groups[frames[k]][0] is cleaner
        ]

    def repairs_in(self, part: Part, tick: Tick = no_tick) -> list[Repairs]:
        cleaner, frames = self._group_of(part.frames.start)
        k = frames.index(part.frames.start)
        blocks = cleaner.repairs_in(part._replace(frames=range(k, k + 1)), tick)
        return [_renumbered(block, frames) for block in blocks]

    def fixed_defects(self, plane: Index) -> FixedDefects | None:
        cleaner, frames = self._group_of(plane[0])
        return cleaner.fixed_defects((frames.index(plane[0]), *plane[1:]))

    def _group_of(self, frame: int) -> tuple[Cleaner, tuple[int, ...]]:
        """Return the cleaner of a frame, and the frames of the layer that it reads."""

        def find() -> tuple[Cleaner, tuple[int, ...]]:
            image, layout = self._origin.stack.image, self.pipeline.layout
            stack = self._experiment.stack_of(self._paths[frame], image, layout)
            if stack is None:
                return self._cleaner_alone(frame), (frame,)
            frames = tuple(self._frame_of[path] for path in stack.paths if path in self._frame_of)
            return self._cleaners.get(frames, partial(self._cleaner_like, stack, frames)), frames

        return self._groups.get(frame, find)

    def _source_of(self, frames: Sequence[int]) -> Source:
        layout = self.source.layout
        layout = replace(layout, shape=(len(frames), *layout.shape[1:]))
        readers = self.source.readers.items()
        chosen = {name: partial(_read_frames, read, frames) for name, read in readers}
        return Source(layout, chosen, self.source.reserved)

    def _cleaner_alone(self, frame: int) -> Cleaner:
        source = self._source_of([frame])
        source = replace(source, layout=replace(source.layout, frames=None))
        camera = self._experiment.learned_defects(self._origin.stack.image, source)
        return Cleaner(replace(self.pipeline, layout=source.layout, camera=camera), source)

    def _cleaner_like(self, stack: SharedStack, frames: Sequence[int]) -> Cleaner:
        """Return a cleaner with the camera and the models of the command's stack."""
        source, file_pipeline = self._source_of(frames), stack.cleaner.pipeline
        layout, camera, models = source.layout, {}, {}
        for channel in layout.channels():
            region = self._origin.region(layout.region(layout.whole_plane(channel)))
            in_file = tuple(region[axis].start for axis in file_pipeline.layout.other_axes)
            if in_file in file_pipeline.camera:
                camera[channel] = file_pipeline.camera[in_file]
            # The model of a linked channel names its helpers by their indices in the file.
            if in_file == channel or not layout.linked:
                groups = stack.cleaner.models(slab_of_plane(file_pipeline, in_file))
                models[channel] = next(group[in_file] for group in groups if in_file in group)
        pipeline = replace(
            self.pipeline,
            layout=layout,
            camera=camera,
            finds_fixed=file_pipeline.finds_fixed,
            has_related_frames=file_pipeline.has_related_frames,
        )
        cleaner = Cleaner(pipeline, source)
        for channel in models:
            for group in fitted_together(pipeline, slab_of_plane(pipeline, channel)):
                if {*group} <= {*models}:
                    cleaner.use_models({member: models[member] for member in group})
        return cleaner
