"""The compiled form of `sft_lp.split_step`, for float32."""

from typing import Any

import numpy as np

from ..._base.types import Floats
from ..compiled.jit import inlined, kernel

_F = np.float32
_BITS_OF_ROOT_HALF = 0x3F3504F3  # sqrt(1/2) as a float32
_LN_2, _TWO_OVER_LN_2 = 0.69314718, 2.88539008
_MIN_POWER = -60  # of two; a smaller result would be lost in 1 - result


def split_step(R: Floats, U: Floats, threshold: float, p: float, gamma: float) -> Floats:
    """Update `U` in place, and return ``Q - U`` in the memory of `R`."""
    R = np.ascontiguousarray(R)
    _step(R.reshape(-1), U.reshape(-1), _F(max(threshold, 1e-30)), _F(2 - p), _F(gamma))
    return R


@kernel
def _step(R: Floats, U: Floats, threshold: Any, exponent: Any, gamma: Any) -> None:
    for i in range(len(R)):
        x = R[i] + U[i]
        q = x * (_F(1) - _power(threshold / max(abs(x), threshold), exponent))
        U[i] += gamma * (R[i] - q)
        R[i] = q - U[i]


@inlined
def _power(base: Any, exponent: Any) -> Any:
    """Raise a base up to 1 to a positive power, in plain arithmetic so that it vectorises."""
    # base = 2^whole m, with m between sqrt(1/2) and sqrt(2); then the series of artanh.
    bits = _F(base).view(np.int32)
    whole = np.int32((bits - _BITS_OF_ROOT_HALF) >> 23)
    m = np.int32(bits - (whole << 23)).view(_F)
    s = (m - _F(1)) / (m + _F(1))
    series = _F(1) + s * s * (_F(1 / 3) + s * s * (_F(1 / 5) + s * s * _F(1 / 7)))
    power = max(exponent * (_F(whole) + _F(_TWO_OVER_LN_2) * s * series), _F(_MIN_POWER))
    # 2^power = 2^nearest exp(t), with the series of exp.
    nearest = np.floor(power + _F(0.5))
    t = (power - nearest) * _F(_LN_2)
    tail = _F(1 / 6) + t * (_F(1 / 24) + t * (_F(1 / 120) + t * _F(1 / 720)))
    return (_F(1) + t * (_F(1) + t * (_F(0.5) + t * tail))) * np.int32(
        (np.int32(nearest) + 127) << 23
    ).view(_F)
