"""Learning cameras from the images of a batch, whose planes have one shape and dtype."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from ...._api.defects import ReadOnDemand
from ...._base.layout import Layout
from ...._base.settings import Settings
from ...._base.threads import Tick, parallel_map
from ...._base.types import Array
from ...._core.camera.average import MIN_AVERAGED
from ...._core.camera.fixed import FixedDefects
from ...._core.camera.learn import find_fixed_defects
from ...._core.camera.locate import FALSE_MATCH, check, colour_step, heights_of
from ...._core.camera.resemblance import lone_peaks, sensors_of
from ...._core.detect.chain import NOISES
from ...._core.survey import survey_plane
from ..._formats.image import Image
from ..darks import read_plane

_SAMPLED = (24, 64)  # the fewest and the most planes that are read
_SAMPLED_PIXELS = 25_000_000  # the wanted total size of those planes
# Larger planes are stitched from several fields, and too big to hold.
_MAX_PLANE_PIXELS = 40_000_000
_FALSE_MATCH_LEARNED = 1e-4  # stricter than `FALSE_MATCH`, since no user has named this camera
_FEW_DEFECTS = 4  # so few give little evidence, and get the usual limit


class LearnedCamera(NamedTuple):
    """The defects that some of the images share."""

    defects: FixedDefects
    frames: int  # that they were found in
    step: int  # 2 in a colour mosaic

    def is_in(self, plane: Array) -> bool:
        """Tell whether a plane shows them. One that is too bright to tell needs no repair."""
        false_match = _FALSE_MATCH_LEARNED if len(self.defects.rows) > _FEW_DEFECTS else FALSE_MATCH
        return check(self.defects, plane, self.step, false_match).verdict == "matches"


class _SampledPlane(NamedTuple):
    read: Callable[[], Array]
    peaks: Array
    pixels: int  # that those were sought among
    step: int


def _sample(images: Sequence[tuple[Image, Layout]]) -> list[Callable[[], Array]]:
    """Choose planes at random, since a fixed stride could fall on one channel or one camera."""
    counts = [int(np.prod(layout.stack_shape)) for _, layout in images]
    wanted = np.clip(_SAMPLED_PIXELS // np.prod(images[0][1].plane_shape), *_SAMPLED)
    starts, readers = np.cumsum([0, *counts]), []
    chosen = np.random.default_rng(0).choice(starts[-1], min(wanted, starts[-1]), replace=False)
    for number in np.sort(chosen):
        k = int(np.searchsorted(starts, number, "right")) - 1
        image, layout = images[k]
        plane = tuple(map(int, np.unravel_index(number - starts[k], layout.stack_shape)))
        if not layout.is_alpha(plane):
            readers.append(partial(read_plane, image, layout, plane))
    return list(readers)


def learn_cameras(
    images: Sequence[tuple[Image, Layout]], settings: Settings, tick: Tick
) -> list[LearnedCamera]:
    """Group a sample of the planes by the peaks that they share, and fit a camera to each group."""

    def find_peaks(read: Callable[[], Array]) -> _SampledPlane | None:
        tick(0)
        with suppress(Exception):  # a file's own job will say what is wrong with it
            values, _, low, high = survey_plane(read())
            if low < high:
                step = colour_step(settings, values)
                return _SampledPlane(read, lone_peaks(heights_of(values, step)), values.size, step)
        return None

    is_too_large = np.prod(images[0][1].plane_shape) > _MAX_PLANE_PIXELS
    if is_too_large or len(readers := _sample(images)) < MIN_AVERAGED:
        return []
    sampled = [plane for plane in parallel_map(find_peaks, readers) if plane]
    if len(sampled) < MIN_AVERAGED:
        return []
    labels = sensors_of([plane.peaks for plane in sampled], sampled[0].pixels)
    sizes, cameras = np.bincount(labels), list[LearnedCamera]()
    groups = [labels == label for label in np.argsort(-sizes, kind="stable")]
    # Planes may fail to link because their defects are faint, or lie outside of the samples.
    for is_member in (*groups, sizes[labels] < MIN_AVERAGED):
        members = [plane for plane, is_in in zip(sampled, is_member, strict=True) if is_in]
        for camera in cameras if len(members) >= MIN_AVERAGED else ():
            members = [plane for plane in members if not camera.is_in(plane.read())]
        if len(members) >= MIN_AVERAGED:
            frames = ReadOnDemand([plane.read for plane in members], lambda _: tick(0))
            found = find_fixed_defects(settings, NOISES[settings.noise], frames, tick)
            if len(found.rows):
                step = max(plane.step for plane in members)
                cameras.append(LearnedCamera(found, len(members), step))
    return cameras
