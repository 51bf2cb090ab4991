"""The verdict on each proposed pixel: repair it, list it as doubtful, or keep it.

A verdict is a `Kind`, and `Kind.GOOD` keeps the pixel. It comes with the `Evidence` that proves it
or, for a doubtful pixel, that was lacking.
"""

from typing import NamedTuple

import numpy as np

from ..._base.findings import Evidence, Kind
from ..._base.instrument import Instrument
from ..._base.types import Array, Floats, Mask
from ..statistics import ramp
from .evidence import AlongRuns, InOtherPlanes, Sharpness
from .frames.transients import MIN_EXTENDED, MIN_SHARP_SHARE, CosmicRayModel, Events
from .impulses.dense_check import DENSE

# Unless a comment derives them, these values were tuned on the benchmark images.
_MIN_MOVE = 3.5  # times the fill's own error, by which a repair must move a pixel
_MIN_SECOND_MOVE = 4.5  # the same for the lower pixel of a pair, which is often the scene
_MIN_FRINGE_MOVE = 1.5  # and in a larger speck, whose fainter fringes add to that error
_LONG_TAIL_MOVE = 14  # that noise with a long tail may reach
_PLAIN_MOVE = 20  # from which a speck looks wrong to anyone
_UNDERSAMPLED = 0.45, 0.3  # sigmas in pixels, over which a real spot loses its wings
# Shifts of the log odds.
_MAX_ODDS = 9.0  # that the classifier is trusted with, for one or two pixels
_MAX_GROUP_ODDS = 2.9  # and for larger shapes
_DOUBT = 2.25  # leaves only what the classifier gives 95 % or more
_SOME_DOUBT = 0.8  # leaves what it gives about 80 %
_SOME_EDGES = 1, 6  # similar edges around one or two pixels, that raise it
_PER_EDGE = 0.7  # for each similar edge beyond the limit, where there is no noise
_TWO_EDGES = 50  # similar edges that two long ones give; more are a texture
_SCENE = 12.0  # leaves nothing
_MIN_HEIGHT_OVER_PATTERN = 20  # of a line, where the other rows differ from each other too
_MIN_MEAN_POSTERIOR = 0.2  # of a frame's doubtful specks, for them to be listed
_MIN_LIKELY = 5  # expected defects in a frame, for the same


class Verdicts(NamedTuple):
    """Both fields are (N,) bytes."""

    kinds: Array
    evidence: Array


class Known(NamedTuple):
    """What holds for all the specks of some frames."""

    instrument: Instrument
    has_frames: bool  # whether they were compared with their neighbours
    has_camera: bool  # whether fixed defects were sought


def _first_that_holds(*cases: tuple[Mask, Kind, Evidence]) -> Verdicts:
    """Give each pixel the verdict of the first case that it is in. Other pixels are kept."""
    conditions, kinds, evidence = zip(*cases, strict=True)
    return Verdicts(*(np.select(conditions, each).astype(np.uint8) for each in (kinds, evidence)))


def _odds_against(own: Sharpness) -> Floats:
    """Return by how much the scene lowers the log odds that each speck is too sharp for light."""
    # These overlap, so only the strongest of them counts.
    against = _SOME_DOUBT * ramp(own.edges, _SOME_EDGES) * own.is_small
    against += _SOME_DOUBT * (own.is_fringe & (own.is_small | (own.edges > 0)))
    against *= 1 - own.crowding
    against = np.maximum(against, _DOUBT * ramp(own.excess_edges, (-2, 0)))
    against = np.maximum(against, _DOUBT * own.misread)
    # Sharpness proves nothing without a sensor's noise, or amid a texture.
    against += _SCENE * own.noiseless * own.misread
    edges = own.excess_edges.clip(0, 1e3)
    against += _PER_EDGE * (own.noiseless * edges + own.misread * (edges - _TWO_EDGES).clip(0))
    against += 2 * _DOUBT * (own.move < _LONG_TAIL_MOVE * own.long_tail)
    against += 2 * _DOUBT * (own.is_cut & ~own.is_small)
    return against + _SCENE * (own.follows_scene + own.is_ruled)


def decide_specks(
    is_likely: Mask,
    own: Sharpness | None,
    others: InOtherPlanes,
    is_scene: Mask,
    known: Known,
) -> Verdicts:
    """Decide on hot and dead pixels, clusters and tracks.

    The classifier gives the `is_likely` ones odds enough for a repair, and the others only if it is
    told that there are hot pixels. `own` is None if the user has said so. `is_scene` marks what is
    drawn, or the flank of a spot.
    """
    is_light = is_scene | others.is_spot
    if own is None:
        return _first_that_holds((~is_light, Kind.HOT, Evidence.GIVEN))
    against = _odds_against(own) + 2 * _DOUBT * others.light_specks
    against += _DOUBT * ramp(known.instrument.spot_sigma, _UNDERSAMPLED)
    odds = np.minimum(own.odds, np.where(own.is_small, _MAX_ODDS, _MAX_GROUP_ODDS))
    is_sharp = is_likely & ((against == 0) | (odds - against > own.threshold))
    is_unopposed = against < _DOUBT / 2
    is_alone = (own.excess_edges < 0) & (own.follows_scene < 0.5)
    min_fringe_move = np.where(own.is_small, _MIN_SECOND_MOVE, _MIN_FRINGE_MOVE)
    is_minor = own.move < np.where(own.is_fringe, min_fringe_move, _MIN_MOVE)
    # A lasting defect would have shown more clearly when the camera was learned.
    is_shared = others.is_object | others.is_unlike_sensor | (others.is_lasting & known.has_camera)
    # A still scene repeats its sharp details too, so repetition proves nothing there.
    recurs = others.is_repeated & others.is_beyond_chance & ~others.is_lasting
    recurs &= not known.has_camera
    # A defect that is too faint to be sure of in one frame would be there in the next.
    is_fleeting = known.has_frames & ~is_likely & ~others.is_repeated
    has_sensor = np.full(len(is_likely), not known.instrument.is_point_scanning)
    return _first_that_holds(
        (is_light | is_minor | own.is_few_counts | is_fleeting, Kind.GOOD, Evidence.UNKNOWN),
        (is_likely & (is_shared | ~has_sensor), Kind.UNPROVEN, Evidence.CAMERA),
        (~has_sensor, Kind.GOOD, Evidence.UNKNOWN),
        (is_sharp & ~own.is_like_photons, Kind.HOT, Evidence.SHARPNESS),
        (recurs & is_alone & ~is_shared, Kind.HOT, Evidence.CAMERA),
        (is_sharp | (is_unopposed & ~is_likely), Kind.DOUBTFUL, Evidence.CAMERA),
        (is_likely, Kind.UNPROVEN, Evidence.SHARPNESS),
    )


def worth_listing(
    kinds: Array, frames: Array, posteriors: Floats, moves: Floats, area: int
) -> Array:
    """Return the verdicts on specks, without the doubtful ones of frames that seem to have none.

    They stay if they are likely defects, or their frame has several hot pixels. Dense ones and
    several plain ones stay too, but without the advice to repair them.
    """
    is_hot, is_doubtful = kinds == Kind.HOT.value, kinds == Kind.DOUBTFUL.value
    counts = np.bincount(frames, is_hot | is_doubtful)
    expected = np.bincount(frames, posteriors * (is_hot | is_doubtful))
    is_likely = expected >= np.maximum(_MIN_LIKELY, _MIN_MEAN_POSTERIOR * counts)
    is_likely |= np.bincount(frames, is_hot) >= _MIN_LIKELY
    is_unlikely = is_doubtful & ~is_likely[frames] & (posteriors < 0.5)
    is_plain = is_unlikely & (moves > _PLAIN_MOVE)
    is_plain &= np.bincount(frames, is_plain)[frames] >= _MIN_LIKELY
    instead = np.where(is_plain | (counts > DENSE * area)[frames], Kind.UNPROVEN, Kind.GOOD)
    return np.where(is_unlikely, instead, kinds).astype(np.uint8)


def decide_runs(kinds: Array, along: AlongRuns, needs_proof: bool) -> Verdicts:
    """Decide on lines and streaks, which have been proposed as these `kinds`."""
    is_unproven = along.is_ruled | (along.height_over_pattern < _MIN_HEIGHT_OVER_PATTERN)
    is_unproven |= along.is_lasting & (kinds != Kind.LINE.value)  # a scanner's streaks do not last
    verdicts = np.where(is_unproven & needs_proof, Kind.UNPROVEN, kinds)
    verdicts = np.where(along.is_drawn, Kind.GOOD, verdicts).astype(np.uint8)
    reason = Evidence.SHARPNESS if needs_proof else Evidence.GIVEN
    return Verdicts(verdicts, np.full(len(kinds), reason, np.uint8))


def are_cosmic_rays(events: Events, model: CosmicRayModel) -> Mask:
    """Tell which one-frame events are repaired. Their sharp pixels are the repaired specks."""
    is_sharp = events.sharp >= MIN_SHARP_SHARE * events.sizes
    if model.are_frequent:
        return is_sharp | ~events.is_round | model.repair_all
    return (is_sharp & (events.sharp >= MIN_EXTENDED)) | model.repair_all
