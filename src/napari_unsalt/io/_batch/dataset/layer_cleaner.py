"""Cleaning a layer exactly as the command cleans the files that it shows."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...._base.cache import Cache
from ...._base.layout import Index, Part
from ...._base.threads import Tick, no_tick
from ...._base.types import Array
from ...._core.pipeline import Pipeline
from ...._core.repairs import Repairs
from ...._run.cleaner import ImageCleaner
from ...._run.slabs import slab_of_plane
from ...._run.source import Reader, Source
from ...._run.steps import fitted_together
from .dataset import Dataset, SharedStack
from .file_stack import without_file_axis
from .origin import Origin


def cleaner_in_dataset(
    pipeline: Pipeline, source: Source, origin: Origin, dataset: Dataset, has_usual_frames: bool
) -> ImageCleaner:
    """Return the cleaner of a layer. `has_usual_frames` is false if the user has named an axis."""
    stack, layout = origin.stack, pipeline.layout
    pipeline = replace(pipeline, pools_channels=False)  # the dataset has done that
    if has_usual_frames and stack.are_files and layout.frames == 0:
        return _Files(pipeline, source, origin, dataset)
    is_one_frame = has_usual_frames and not stack.is_joined and layout.frames is None
    if is_one_frame and dataset.stack_of(stack.members[0][0], stack.image, layout):
        return _OneFile(pipeline, source, origin, dataset)
    return ImageCleaner(
        replace(pipeline, camera=dataset.learned_defects(stack.image, source)), source
    )


class _Group(NamedTuple):
    """Files that the command cleans together."""

    cleaner: ImageCleaner
    frames: tuple[int | None, ...]  # the layer's frame for each; None if it does not show the file

    def renumbered(self, block: Repairs) -> Repairs:
        """Give the repairs of one of its frames the layer's frame number."""
        frame, filler = self.frames[block.frames[0]], block.filler
        assert frame is not None
        if filler is not None:
            filler = filler._replace(helpers=[(frame, *plane[1:]) for plane in filler.helpers])
        return replace(block, frames=np.array([frame]), filler=filler)


def _at_frame(part: Part, frame: int) -> Part:
    return part._replace(frames=range(frame, frame + 1))


class _Files(ImageCleaner):
    """Cleans a layer whose first axis runs over files.

    The command stacks the files of one recording, or the fields of one camera, and cleans any
    other file alone. So each frame is passed to the cleaner of its own group of files.
    """

    def __init__(
        self, pipeline: Pipeline, source: Source, origin: Origin, dataset: Dataset
    ) -> None:
        super().__init__(pipeline, source)
        self._origin, self._dataset = origin, dataset
        self._paths = [path for path, _ in origin.stack.members]
        self._frame_of = {path: frame for frame, path in enumerate(self._paths)}
        self._by_frame = Cache[_Group](math.inf)
        self._by_stack = Cache[_Group](math.inf)

    @property
    def evidence(self) -> tuple[str, ...]:
        """The names of its inputs. They include a camera if any frame cleaned so far had one."""
        cameras = (group.cleaner.pipeline.camera for group in self._by_frame.values())
        return replace(self.pipeline, camera=next(filter(None, cameras), {})).evidence

    def clean_all(self, tick: Tick = no_tick) -> list[Repairs]:
        groups: dict[_Group, list[int]] = {}
        for frame in range(len(self._paths)):
            groups.setdefault(self._group_of(frame), []).append(frame)
        repairs = []
        for group, frames in groups.items():
            if len(frames) == len(group.frames):  # in slabs, which is faster
                for block in group.cleaner.clean_all(tick):
                    repairs += [group.renumbered(block.of_frame(k)) for k in block.frames.tolist()]
                continue
            for channel in self.pipeline.layout.channels():
                for frame in frames:
                    repairs += self.repairs_of((frame, *channel[1:]), tick)
        return repairs

    def repairs_in(self, part: Part, tick: Tick = no_tick) -> list[Repairs]:
        group = self._group_of(part.frames.start)
        in_group = _at_frame(part, group.frames.index(part.frames.start))
        return list(map(group.renumbered, group.cleaner.repairs_in(in_group, tick)))

    def is_fixed_defect(self, plane: Index, row: int, col: int) -> bool:
        group = self._group_of(plane[0])
        return group.cleaner.is_fixed_defect((group.frames.index(plane[0]), *plane[1:]), row, col)

    def _group_of(self, frame: int) -> _Group:
        def find() -> _Group:
            image, layout = self._origin.stack.image, self.pipeline.layout
            stack = self._dataset.stack_of(self._paths[frame], image, layout)
            if stack is None:
                return self._alone(frame)
            return self._by_stack.get(stack.paths[0], partial(self._group_like, stack))

        return self._by_frame.get(frame, find)

    def _source_of(self, frames: Sequence[int | None], stack: SharedStack | None) -> Source:
        """Return the source of a group. A file that the layer lacks is read from the `stack`."""
        layout = replace(self.source.layout, shape=(len(frames), *self.source.layout.shape[1:]))

        def read_frame(name: str, part: Part) -> Array:
            frame = frames[part.frames.start]
            if frame is None and name == "source":
                assert stack is not None
                values = stack.pixels[self._origin.region(layout.region(part))]
                return layout.as_frames(self._origin.as_in_layer(values)).astype(
                    self.pipeline.dtype
                )
            return self.source.readers[name](_at_frame(part, frame or 0))

        def read(name: str, part: Part) -> Array:
            return np.concatenate([read_frame(name, _at_frame(part, k)) for k in part.frames])

        readers = {name: partial(read, name) for name in self.source.readers}
        return Source(layout, readers, self.source.reserved)

    def _alone(self, frame: int) -> _Group:
        source = self._source_of([frame], None)
        source = replace(source, layout=replace(source.layout, frames=None))
        camera = self._dataset.learned_defects(self._origin.stack.image, source)
        pipeline = replace(self.pipeline, layout=source.layout, camera=camera)
        return _Group(ImageCleaner(pipeline, source), (frame,))

    def _group_like(self, stack: SharedStack) -> _Group:
        """Return a group with the camera and the models of the command's stack."""
        frames = tuple(map(self._frame_of.get, stack.paths))
        source, file_pipeline = self._source_of(frames, stack), stack.cleaner.pipeline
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
            has_related_frames=file_pipeline.has_related_frames,
        )
        cleaner = ImageCleaner(pipeline, source)
        for channel in models:
            for group in fitted_together(pipeline, slab_of_plane(pipeline, channel)):
                if {*group} <= {*models}:
                    cleaner.use_models({member: models[member] for member in group})
        return _Group(cleaner, frames)


def _read_without_file_axis(read: Reader, part: Part) -> Array:
    return read(part._replace(channel=part.channel[1:]))


class _OneFile(ImageCleaner):
    """Cleans a layer of one file, which the command stacks with files that it does not show."""

    def __init__(
        self, pipeline: Pipeline, source: Source, origin: Origin, dataset: Dataset
    ) -> None:
        super().__init__(pipeline, source)
        layout = source.layout.in_stack(1)
        readers = {n: partial(_read_without_file_axis, read) for n, read in source.readers.items()}
        axes = (None if axis is None else axis + 1 for axis in origin.axes)
        self._files = _Files(
            replace(pipeline, layout=layout),
            Source(layout, readers, source.reserved),
            replace(origin, axes=(0, *axes), place=(0, *origin.place)),
            dataset,
        )

    @property
    def evidence(self) -> tuple[str, ...]:
        return self._files.evidence

    def clean_all(self, tick: Tick = no_tick) -> list[Repairs]:
        return list(map(without_file_axis, self._files.clean_all(tick)))

    def repairs_in(self, part: Part, tick: Tick = no_tick) -> list[Repairs]:
        blocks = self._files.repairs_in(part._replace(channel=(0, *part.channel)), tick)
        return list(map(without_file_axis, blocks))
