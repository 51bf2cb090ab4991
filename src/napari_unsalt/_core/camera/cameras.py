"""Learning the cameras of many planes, which have one shape and dtype."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._base.settings import Settings
from ..._base.threads import Tick, parallel_map
from ..._base.types import Array
from ..survey import survey_plane
from .fixed import FixedDefects
from .learn import MIN_EXPOSURES, learn
from .locate import FALSE_MATCH, check, colour_step, heights_of
from .resemblance import lone_peaks, sensors_of

MIN_PLANES = MIN_EXPOSURES + 1  # to look for a camera; one may be blank
# These values were tuned on the benchmark images.
_SAMPLED = 20, 48  # the fewest and the most planes that are read
_CALIBRATION_PLANES = 100
_SAMPLED_PIXELS = 8_500_000  # the wanted total size of those planes
# All of them are in memory at once. Larger planes are stitched from several fields.
_MAX_PIXELS, _MAX_PLANE_PIXELS = 110_000_000, 40_000_000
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
    values: Array
    peaks: Array
    pixels: int  # that those were sought among
    step: int


def sample_size(plane_pixels: int, is_calibration: bool = False) -> int:
    """Return how many planes of that size are read at most."""
    wanted = np.clip(_SAMPLED_PIXELS // plane_pixels, *_SAMPLED)
    wanted = _CALIBRATION_PLANES if is_calibration else wanted
    return int(min(wanted, max(_MAX_PIXELS // plane_pixels, MIN_PLANES)))


def sampled(count: int, plane_pixels: int) -> list[int]:
    """Choose among `count` planes at random, since a stride could fall on one channel or camera."""
    if count < MIN_PLANES or plane_pixels > _MAX_PLANE_PIXELS:
        return []
    wanted = min(sample_size(plane_pixels), count)
    # One from each stretch, so that they are spread evenly.
    edges = np.arange(wanted + 1) * count // wanted
    chosen: list[int] = np.random.default_rng(0).integers(edges[:-1], edges[1:]).tolist()
    return chosen


def learn_cameras(planes: Sequence[Array], settings: Settings, tick: Tick) -> list[LearnedCamera]:
    """Group some planes by the peaks that they share, and fit a camera to each group."""

    def find_peaks(plane: Array) -> _SampledPlane | None:
        tick(0)
        values, _, low, high = survey_plane(plane)
        if low >= high:
            return None
        step = colour_step(settings, values)
        return _SampledPlane(plane, lone_peaks(heights_of(values, step)), values.size, step)

    sample = [plane for plane in parallel_map(find_peaks, planes) if plane]
    if len(sample) < MIN_PLANES:
        return []
    labels = sensors_of([plane.peaks for plane in sample], sample[0].pixels)
    sizes, cameras = np.bincount(labels), list[LearnedCamera]()
    groups = [labels == label for label in np.argsort(-sizes, kind="stable")]
    # Planes may fail to link because their defects are faint, or lie outside of the samples.
    for is_member in (*groups, sizes[labels] < MIN_PLANES):
        members = [plane for plane, is_in in zip(sample, is_member, strict=True) if is_in]
        for camera in cameras if len(members) >= MIN_PLANES else ():
            members = [plane for plane in members if not camera.is_in(plane.values)]
        if len(members) >= MIN_PLANES:
            found = learn(settings, [plane.values for plane in members], None, tick)
            if len(found.rows):
                step = max(plane.step for plane in members)
                cameras.append(LearnedCamera(found, len(members), step))
    return cameras
