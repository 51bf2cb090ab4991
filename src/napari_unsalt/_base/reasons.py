"""A pixel's `Evidence` in plain words, for the review table and the batch page."""

from typing import NamedTuple

from .findings import Evidence

_PROVED_BY = {
    Evidence.UNKNOWN: "not recorded",
    Evidence.CAMERA: "known camera defect",
    Evidence.OTHER_FRAMES: "only in this frame",
    Evidence.SHARPNESS: "too sharp for light",
    Evidence.IMPULSE_STATISTICS: "falls at random",
    Evidence.GIVEN: "you asked, or NaN",
}
_LACKING = {
    Evidence.CAMERA: "no camera proves it",
    Evidence.OTHER_FRAMES: "may be a real event",
    Evidence.SHARPNESS: "may be real detail",
    Evidence.IMPULSE_STATISTICS: "may be the scene",
}


class Sighting(NamedTuple):
    """How often a defect of the camera was repaired."""

    seen: int
    total: int
    among: str = "planes"


def in_words(evidence: int, is_doubtful: bool = False, sighting: Sighting | None = None) -> str:
    """Say why a pixel was repaired or, for a doubtful one, why it was not.

    >>> in_words(Evidence.CAMERA, sighting=Sighting(46, 48, "fields"))
    'in 46 of 48 fields'
    """
    if is_doubtful:
        return _LACKING.get(Evidence(evidence), _PROVED_BY[Evidence.UNKNOWN])
    # Once is no evidence: such a pixel is known from dark frames, or from other images.
    if evidence == Evidence.CAMERA and sighting is not None and sighting.seen > 1:
        return f"in {sighting.seen:,} of {sighting.total:,} {sighting.among}"
    return _PROVED_BY[Evidence(evidence)]
