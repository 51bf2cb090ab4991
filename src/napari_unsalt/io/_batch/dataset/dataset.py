"""What the files of a batch can tell each other: their camera, and their neighbours in time.

All of it follows from the inputs alone, whichever have been done already. So a run that is resumed
gives the same pixels.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date
from functools import cached_property, partial
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ...._api.camera import Camera
from ...._base.layout import NO_FRAMES, Index, Layout
from ...._base.threads import Tick
from ...._base.types import Array
from ...._core.camera.cameras import MIN_PLANES, LearnedCamera
from ...._core.camera.fixed import FixedDefects
from ...._core.camera.learn import Calibration
from ...._core.camera.locate import check, colour_step
from ...._core.detect.chain import NOISES
from ...._core.pipeline import Pipeline
from ...._run.cleaner import ImageCleaner
from ...._run.learning import CameraPool, camera_in, mean_plane
from ...._run.source import Source
from ..._formats import open_document
from ..._formats.image import Image
from .. import identity
from ..darks import read_part, read_plane
from ..options import Options
from .file_stack import FileStack, stacked_inputs
from .series import find_series

Key: TypeAlias = tuple[tuple[int, int], str, str, bool]  # the images of one camera have the same


class Context(NamedTuple):
    """What the options and the other files add to one image."""

    pipeline: Pipeline  # with its camera
    cameras: dict[Index, str]  # the name of that, by channel
    warnings: list[str]
    stack: tuple[FileStack, int] | None = None  # that it is cleaned in, and as which frame


class SharedStack(NamedTuple):
    """Files that are cleaned as the frames of one stack."""

    cleaner: ImageCleaner
    paths: list[Path]
    pixels: Any  # of them all, to be indexed with a `Region`


class Member(NamedTuple):
    """One image of a file."""

    path: Path
    image: Image
    layout: Layout
    is_frame: bool  # whether it is all of its file, and has no frames of its own
    stamp: dict[str, int]


class _Cameras(NamedTuple):
    """The defects of each channel that has a camera, the name of that, and any warnings."""

    defects: dict[Index, FixedDefects]
    names: dict[Index, str]
    warnings: list[str]


class _PreparedRun(NamedTuple):
    """What is known of a run once its first file is due."""

    stack: FileStack
    cameras: _Cameras  # by the channels of one file
    step: int  # 2 in a colour mosaic

    def accepts(self, source: Source, is_movie_frame: bool) -> bool:
        """Tell whether an image has the run's camera. A frame need only not contradict it."""
        verdicts = {
            check(defects, source.values(source.layout.whole_plane(channel))[0], self.step).verdict
            for channel, defects in self.cameras.defects.items()
        }
        return "contradicts" not in verdicts if is_movie_frame else verdicts == {"matches"}


@dataclass
class _Run:
    """Files that are cleaned as one stack."""

    members: list[Member]
    are_related: bool
    prepared: _PreparedRun | None = None


class _Group:
    """The images that may be from one camera, by their shape, their dtype and their metadata."""

    def __init__(self, options: Options, tick: Tick) -> None:
        self.members: list[Member] = []
        self._options, self._tick = options, tick

    @cached_property
    def cameras(self) -> list[LearnedCamera]:
        """Those that they share. The frames of a single channel find their own defects."""
        is_teacher = may_teach(self.members[0].image, self._options)
        return cameras_of(self.members, self._options, self._tick) if is_teacher else []

    @cached_property
    def runs(self) -> dict[Path, tuple[_Run, int]]:
        """The run of each file that has one, and its place in that."""
        alike: dict[Any, dict[Path, Member]] = {}
        for member in self.members:
            if member.is_frame:
                alike.setdefault((member.layout, member.image.reserved), {})[member.path] = member
        runs = []
        for members in alike.values():
            series = find_series(
                {path: partial(self._first_plane, m) for path, m in members.items()}
            )
            runs += [_Run([members.pop(path) for path in paths], True) for paths in series]
            if len(members) >= MIN_PLANES and self._fields_share_a_model():
                runs.append(_Run(list(members.values()), False))
        return {member.path: (run, k) for run in runs for k, member in enumerate(run.members)}

    def _fields_share_a_model(self) -> bool:
        has_one_camera = len(self.cameras) == 1 or self._options.camera is not None
        return has_one_camera and not NOISES[self._options.settings.noise].transients

    def _first_plane(self, member: Member) -> Array:
        self._tick(0)
        with suppress(Exception):  # its own job will say what is wrong with it
            return read_plane(member.image, member.layout, next(member.layout.indices()))
        return np.zeros(member.layout.plane_shape, member.image.dtype)


class Dataset:
    """The images of a batch. Nothing is read until the first of them is to be cleaned."""

    def __init__(self, paths: Sequence[Path], options: Options, tick: Tick) -> None:
        self._options, self._tick = options, tick
        is_wanted = NOISES[options.settings.noise].across_frames and options.mask is None
        is_alone = options.each_file_alone or options.frame_axis == NO_FRAMES
        self._learns = is_wanted and not is_alone
        self._paths = paths if self._learns else []

    @cached_property
    def _groups(self) -> dict[Key, _Group]:
        groups: dict[Key, _Group] = {}
        for path in self._paths:
            self._tick(0)
            for member in self._members_of(path):
                key = key_of(member.image, member.layout)
                groups.setdefault(key, _Group(self._options, self._tick)).members.append(member)
        return groups

    def _members_of(self, path: Path) -> list[Member]:
        options, members = self._options, []
        with suppress(Exception):  # its own job will say what is wrong with it
            stamp, images = identity.stamp(path), open_document(path, options.limits).images
            for image, layout in zip(images, map(options.layout, images), strict=True):
                options.limits.check(image.shape, image.dtype, math.prod(layout.plane_shape))
                if min(layout.plane_shape) >= 3:
                    is_frame = len(images) == 1 and layout.frames is None and image.no_data is None
                    members.append(Member(path, image, layout, is_frame, stamp))
        return members

    def _keys(self) -> list[Key]:
        return list(self._groups)

    def _learned(self, key: Key) -> dict[str, LearnedCamera]:
        """Return the cameras of one kind of image, by name."""
        if key not in self._groups or not (cameras := self._groups[key].cameras):
            return {}
        earlier = takewhile(lambda other: other != key, self._groups)
        first = 1 + sum(len(self._groups[other].cameras) for other in earlier)
        return {f"learned {number}": camera for number, camera in enumerate(cameras, first)}

    def learned(self) -> dict[str, LearnedCamera]:
        """Return all the cameras that were learned, by name."""
        return {name: each for key in self._keys() for name, each in self._learned(key).items()}

    def cameras(self) -> dict[str, Camera]:
        """Return the same as `Camera` objects."""
        today = date.today().isoformat()
        return {
            name: Camera([Calibration(camera.defects)], key[0], (0, 1), camera.frames, today)
            for key in self._keys()
            for name, camera in self._learned(key).items()
        }

    def context(self, path: Path, image: Image, source: Source, marks: dict[str, Any]) -> Context:
        """Find the camera of an image of the file at `path`, and any stack that it belongs to."""
        key, settings = key_of(image, source.layout), self._options.settings
        runs = self._groups[key].runs if key in self._groups else {}
        (run, place), stack, cameras = runs.get(path, (None, 0)), None, None
        if run is not None and run.members[place].stamp == identity.stamp(path):
            run.prepared = run.prepared or self._prepare(run, key, marks)
            if run.prepared.accepts(source, run.are_related):
                stack, cameras = (run.prepared.stack, place), run.prepared.cameras
                # Only the stack has the frames that transients need; this pipeline finds nothing.
                if NOISES[settings.noise].transients:
                    settings = replace(settings, noise="auto")
        defects, names, warnings = cameras or self._cameras_of(source, key)
        pipeline = Pipeline(source.layout, settings, image.dtype, tuple(marks), camera=defects)
        pipeline = replace(pipeline, instrument=image.calibration.instrument, **self._sharing(key))
        return Context(pipeline, names, warnings, stack)

    def stack_of(self, path: Path, image: Image, layout: Layout) -> SharedStack | None:
        """Return the stack in which a file is cleaned; None if it is cleaned alone."""
        key = key_of(image, layout)
        if key not in self._groups or path not in self._groups[key].runs:
            return None
        run, place = self._groups[key].runs[path]
        run.prepared = run.prepared or self._prepare(run, key, {})
        member = run.members[place]
        source = Source.of(member.layout, {"source": member.image.cached(member.layout)})
        if not run.prepared.accepts(source, run.are_related):
            return None
        stack, paths = run.prepared.stack, [each.path for each in run.members]
        return SharedStack(stack.cleaner, paths, stack.pixels)

    def learned_defects(self, image: Image, source: Source) -> dict[Index, FixedDefects]:
        """Return the learned camera of each channel of a `source` that is cut from an `image`."""
        return self._cameras_of(source, key_of(image, source.layout)).defects

    def _prepare(self, run: _Run, key: Key, marks: dict[str, Any]) -> _PreparedRun:
        images = [member.image for member in run.members]
        layout, inputs = stacked_inputs(images, run.members[0].layout, marks)
        source = Source.of(layout, inputs, images[0].reserved)
        defects, names, warnings = self._cameras_of(source, key)
        pipeline = replace(
            Pipeline(layout, self._options.settings, images[0].dtype, tuple(marks), camera=defects),
            **self._sharing(key),
            has_related_frames=run.are_related,
            instrument=images[0].calibration.instrument,
        )
        file_cameras = _Cameras(
            {channel[1:]: each for channel, each in defects.items()},
            {channel[1:]: name for channel, name in names.items()},
            warnings,
        )
        step = colour_step(pipeline.settings, mean_plane(source, layout.channels()[:1]))
        return _PreparedRun(FileStack(pipeline, source, inputs), file_cameras, step)

    def _sharing(self, key: Key) -> dict[str, Any]:
        """Return the fields of a `Pipeline` that say where the camera of such an image is from."""
        is_alone = key not in self._keys() and self._options.frame_axis != NO_FRAMES
        return {"is_camera_given": self._options.camera is not None, "pools_channels": is_alone}

    def _cameras_of(self, source: Source, key: Key) -> _Cameras:
        """Place the given camera, or else look for the learned ones in each channel."""
        options, found = self._options, _Cameras({}, {}, [])
        if options.camera is not None:
            defects, warnings = options.camera.place(options.settings, source)
            return _Cameras(defects, dict.fromkeys(defects, options.camera_name), warnings)
        learned = self._learned(key)
        names, cameras = [*learned], [*learned.values()]
        for channel in source.layout.channels() if learned else ():
            self._tick(0)
            if (number := camera_in(source, channel, cameras)) is not None:
                found.defects[channel] = cameras[number].defects.as_detected()
                found.names[channel] = names[number]
        return found


def may_teach(image: Image, options: Options) -> bool:
    """Tell whether a camera is to be learned from such an image."""
    is_scanned = image.calibration.instrument.is_point_scanning
    return options.camera is None and not (is_scanned and NOISES[options.settings.noise].verifies)


def cameras_of(members: Sequence[Member], options: Options, tick: Tick) -> list[LearnedCamera]:
    """Learn the cameras of some images that have one `Key`."""
    images = [(m.layout, partial(read_part, m.image, m.layout)) for m in members]
    return CameraPool(options.settings, images).cameras(tick)


def key_of(image: Image, layout: Layout) -> Key:
    """Return the shape of an image's planes, its dtype, and what its file says of the detector."""
    detector, instrument = image.calibration.detector, image.calibration.instrument
    return layout.plane_shape, image.dtype.name, detector, instrument.is_point_scanning
