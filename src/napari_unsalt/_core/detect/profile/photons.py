"""How high one photon can be at most, from how the noise grows with the light.

Light that arrives in photons of height `h` adds `h` to the variance for each unit of brightness. So
a plane that gets brighter, but hardly noisier, has small photons, and its specks are no photons.
"""

import numpy as np

from ...._base.types import Floats

# Unless a comment derives them, these values were tuned on the benchmark images.
_CELL = 8  # pixels
_GROUPS = 6  # of cells, by their brightness
_MIN_CELLS = 20  # in a group
_SIGMAS = 3  # standard errors that are allowed for
_MIN_NOISE_RATIO = 0.85  # of a brighter group to the darkest; below it, values were compressed


def max_photon_height(plane: Floats) -> float:
    """Return an upper bound on the height of a photon; infinity if the plane does not show one."""
    rows, cols = (length // _CELL for length in plane.shape)
    top, left = (length % _CELL // 2 for length in plane.shape)
    box = plane[top : top + rows * _CELL, left : left + cols * _CELL]
    cells = box.reshape(rows, _CELL, cols, _CELL).swapaxes(1, 2).reshape(-1, _CELL, _CELL)
    cells = cells[np.isfinite(cells.sum(axis=(1, 2)))]
    if len(cells) < _GROUPS * _MIN_CELLS:
        return np.inf
    # Sort by one half of the rows and measure on the other, so that noise does not pick the groups.
    sorting, measured = cells[:, [0, 3, 4, 7]], cells[:, [1, 2, 5, 6]]
    groups = np.array_split(np.argsort(sorting.mean(axis=(1, 2)), kind="stable"), _GROUPS)
    steps = np.diff(measured, axis=2)
    columns = measured.mean(axis=(1, 2)), np.square(steps).mean(axis=(1, 2)) / 2
    levels, variances = (np.array([each[group].mean() for group in groups]) for each in columns)
    level_errors, variance_errors = (
        np.array([each[group].std() / len(group) ** 0.5 for group in groups]) for each in columns
    )
    usual_steps = np.array([np.median(np.abs(steps[group[::4]])) for group in groups])
    if not usual_steps[0] > 0 or usual_steps.min() < _MIN_NOISE_RATIO * usual_steps[0]:
        return np.inf
    gained = levels[1:] - levels[0] - _SIGMAS * np.hypot(level_errors[1:], level_errors[0])
    added = np.maximum(variances[1:] - variances[0], 0)
    added += _SIGMAS * np.hypot(variance_errors[1:], variance_errors[0])
    return float(np.min(added[gained > 0] / gained[gained > 0], initial=np.inf))
