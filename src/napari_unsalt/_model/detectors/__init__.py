"""The table of the choices of `noise`, and the detectors that each of them runs."""

from ..detect import NOISES, Search
from .hot_pixels import HotPixels
from .impulses import Extremes, RandomValued, SaltPepper
from .lines import Lines, Streaks
from .processed import Drawing, Markers, Threshold

_SPARSE = Threshold, Lines, HotPixels, Streaks
WITH_MASK = Search((Markers,), fit_once=True)
_ALL = Markers, RandomValued, SaltPepper, Drawing, *_SPARSE
NOISES["auto"] = Search(_ALL, expected=False, across_frames=True, fit_once=True, verifies=True)
NOISES["salt-pepper"] = Search((Markers, SaltPepper))
NOISES["hot-pixels"] = Search((Markers, *_SPARSE), across_frames=True, fit_once=True)
NOISES["extremes"] = Search((Extremes,))
NOISES["random-valued"] = Search((Markers, RandomValued, HotPixels))
NOISES["transients"] = NOISES["auto"]._replace(transients=True)
