"""Whether two images show the same scene, and whether they come from the same sensor."""

from collections.abc import Sequence

import numpy as np
import scipy
from scipy.special import pdtrc

from ..._base.types import Array, Floats
from ..windows import box_sum

# Unless a comment derives them, these values were tuned on the benchmark images.
_CELL = 4  # pixels; an even side keeps the colours of a mosaic together
_CHECKERS = np.kron([[1, -1], [-1, 1]], np.ones((2, 2), np.float32))
_QUANTILE = 0.9  # of the cells; the rest may hold cosmic rays and hot pixels
_PEAK_SIGMAS = 3.2  # by which a pixel must stand out to be compared between planes
_FALSE_ALARM = 1e-6  # the chance that two different sensors share so many peaks
_MAX_CHANGE = 0.5  # the detail of the difference, over that of the sum
_NOISE_MARGIN = 1.3  # the detail of the difference, over that of noise alone
_CHANCE_MARGIN = 3  # allows for peaks that cluster where the image is bright
_SHADING_CELLS = 5  # the side of the square whose mean counts as shading


def same_scene(first: Floats, second: Floats) -> bool:
    """Tell whether two planes differ by far less than their detail, or by little more than noise.

    They are finite, and on one scale of about unit range.
    """
    height, width = (length // _CELL for length in first.shape)
    if min(height, width) < 2:
        return False

    def detail(plane: Floats, weights: Array | int = 1) -> float:
        cells = plane[: height * _CELL, : width * _CELL].reshape(height, _CELL, width, _CELL)
        means = (cells.swapaxes(1, 2) * weights).mean(axis=(2, 3))
        # Remove the broad shading, which the illumination gives to every field.
        return float(
            np.quantile(
                np.abs(means - scipy.ndimage.uniform_filter(means, _SHADING_CELLS)), _QUANTILE
            )
        )

    noise = detail(first - second, _CHECKERS)
    return detail(first - second) <= max(
        _MAX_CHANGE * detail(first + second), _NOISE_MARGIN * noise
    )


def lone_peaks(heights: Floats) -> Array:
    """Return the flat indices of the pixels that stand out, and have no such pixel near them.

    `heights` is from `fingerprint.standing_out`.
    """
    is_peak = heights > _PEAK_SIGMAS
    return np.flatnonzero(is_peak & (box_sum(is_peak.view(np.uint8), 2) == 1))


def sensors_of(peaks: Sequence[Array], pixels: int) -> Array:
    """Label planes by sensor: two are linked if they share more peaks than chance allows.

    `peaks` holds the `lone_peaks` of each plane, and `pixels` is the size of a plane.
    """
    counts = np.array([len(sites) for sites in peaks])
    places = np.repeat(range(len(peaks)), counts), np.concatenate(peaks)
    marks = scipy.sparse.csr_array((np.ones(counts.sum()), places), (len(peaks), pixels))
    shared = (marks @ marks.T).toarray()
    expected = _CHANCE_MARGIN * np.outer(counts, counts) / pixels
    is_linked = (shared > 0) & (pdtrc(np.maximum(shared - 1, 0), expected) < _FALSE_ALARM)
    labels: Array = scipy.sparse.csgraph.connected_components(scipy.sparse.csr_array(is_linked))[1]
    return labels
