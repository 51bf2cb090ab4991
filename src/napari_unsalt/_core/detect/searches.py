"""The table of the choices of `noise`, and the detectors that each of them runs."""

from .chain import NOISES, Search
from .impulses.detectors import Extremes, RandomValued, SaltPepper
from .profile.detectors import Drawing, Markers
from .rows.detectors import Lines, Streaks
from .specks.detector import HotPixels

_SPARSE = Lines, HotPixels, Streaks
WITH_MASK = Search((Markers,), fit_once=True)
_ALL = Markers, RandomValued, SaltPepper, Drawing, *_SPARSE
NOISES["auto"] = Search(_ALL, expected=False, across_frames=True, fit_once=True, verifies=True)
NOISES["salt-pepper"] = Search((Markers, SaltPepper))
NOISES["hot-pixels"] = Search((Markers, *_SPARSE), across_frames=True, fit_once=True)
NOISES["extremes"] = Search((Extremes,))
NOISES["random-valued"] = Search((Markers, RandomValued, HotPixels))
NOISES["transients"] = NOISES["auto"]._replace(transients=True)
