"""Reading an `Instrument` from the terms that the formats share."""

import math
from collections.abc import Iterable
from contextlib import suppress

from ..._base.instrument import Instrument
from .units import MICROMETRES, Steps

# OME's names, which Zeiss uses too.
_SCANNING_MODES = {"LaserScanningConfocalMicroscopy", "MultiPhotonMicroscopy", "STED"}
_POINT_DETECTORS = {"PMT", "APD", "Photodiode"}
_WAVELENGTH = 0.52  # micrometres; that of other colours differs by up to a quarter
_AIRY_SIGMA = 0.21  # of the Gaussian that fits an Airy disc best, in wavelengths over the aperture
_MAX_APERTURE = 1.7


def names_point_scanning(modes: Iterable[str | None], detectors: Iterable[str | None] = ()) -> bool:
    """Tell whether all the channels' acquisition `modes` say so, or all the `detectors`."""
    named = (({*modes}, _SCANNING_MODES), ({*detectors}, _POINT_DETECTORS))
    return any(given and given <= known for given, known in named)


def instrument(is_point_scanning: bool, apertures: Iterable[object], steps: Steps) -> Instrument:
    """Describe an instrument. The aperture counts only if the file names a single one."""
    sigma = math.inf
    with suppress(KeyError, TypeError, ValueError):
        (aperture,) = {float(str(each)) for each in apertures if each}
        size, unit = steps["X"]
        if 0 < aperture <= _MAX_APERTURE and size > 0:
            sigma = _AIRY_SIGMA * _WAVELENGTH / aperture / (size * MICROMETRES[unit])
    return Instrument(is_point_scanning, sigma)
