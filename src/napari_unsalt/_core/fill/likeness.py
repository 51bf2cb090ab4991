"""How alike the details of several planes are, measured on trusted pixels alone."""

from collections.abc import Sequence

import numpy as np

from ..._base.types import Floats, Mask

# Unless a comment derives them, these values were tuned on the benchmark images.
_MIN_PAIRS = 50  # of trusted neighbours, to measure a correlation
_MIN_VARIANCE = 0.03  # no plane is assumed to predict another better than this
_MIN_SLOPE_PAIRS = 8  # of trusted neighbours, to measure a slope
_CACHED_PIXELS = 500_000  # of all the planes together, in one band of rows


def _steps(planes: Floats, missing: Mask) -> tuple[Floats, Mask]:
    """Return the differences between neighbours, zero unless both are trusted."""
    count = len(planes)
    down, across = ~(missing[:, 1:] | missing[:, :-1]), ~(missing[..., 1:] | missing[..., :-1])
    valid = np.hstack([down.reshape(count, -1), across.reshape(count, -1)])
    steps = np.hstack([np.diff(planes, axis=axis).reshape(count, -1) for axis in (1, 2)])
    steps *= valid
    return steps, valid


def slope(plane: Floats, missing: Mask) -> float:
    """Return the root mean square difference between trusted neighbours; 0 if there are few."""
    energy = pairs = 0
    for after, before in (np.s_[1:], np.s_[:-1]), (np.s_[:, 1:], np.s_[:, :-1]):
        steps, valid = plane[after] - plane[before], ~(missing[after] | missing[before])
        steps *= valid
        energy += np.square(steps, out=steps).sum()
        pairs += int(np.count_nonzero(valid))
    return float(np.sqrt(energy / pairs)) if pairs >= _MIN_SLOPE_PAIRS else 0.0


def correlation(planes: Floats, missing: Mask) -> Floats:
    """Return the K x K correlation of the planes' slopes; 0 where too few are trusted.

    Both arrays are (K, H, W).
    """
    steps, valid = _steps(planes, missing)
    both = valid.astype(np.float32)
    energy = np.einsum("kn,hn->kh", steps * steps, both).astype(np.float64)
    products, pairs = (np.einsum("kn,hn->kh", x, x) for x in (steps, both))
    return _normalised(products, energy, pairs)


def correlation_of_many(planes: Sequence[Floats], missing: Sequence[Mask]) -> Floats:
    """Return `correlation` for any number of planes, at the speed of a matrix product.

    Its last digits depend on the BLAS library, so it serves to rank planes and not to fill them.
    Both sequences have K arrays of (H, W).
    """
    sums = np.zeros((3, len(planes), len(planes)))
    height, width = planes[0].shape
    band = max(_CACHED_PIXELS // (len(planes) * width), 1)  # rows
    for top in range(0, height, band):
        rows = slice(top, top + band + 1)
        x, is_missing = np.stack([p[rows] for p in planes]), np.stack([m[rows] for m in missing])
        steps, valid = _steps(x, is_missing)
        if x.shape[1] > band and width > 1:  # the last row's own steps belong to the next band
            steps, valid = steps[:, : 1 - width], valid[:, : 1 - width]
        both = valid.astype(np.float32)
        sums += steps @ steps.T, (steps * steps) @ both.T, both @ both.T
    return _normalised(*sums)


def _normalised(products: Floats, energy: Floats, pairs: Floats) -> Floats:
    result: Floats = products / (np.sqrt(energy * energy.T) + 1e-30)
    result[pairs < _MIN_PAIRS] = 0
    np.fill_diagonal(result, 1)
    return result


def whitening(likeness: Floats) -> Floats:
    """Return the matrix that turns planes of this correlation into unrelated ones.

    `likeness`, (K, K), is from `correlation`.
    """
    values, vectors = np.linalg.eigh(likeness)
    return (vectors / np.sqrt(np.maximum(values, _MIN_VARIANCE))).T
