"""p-shrinkage, the thresholding rule for an Lp penalty."""

import numpy as np

from ..._base.types import Floats


def shrink(x: Floats, threshold: float, p: float) -> Floats:
    """Return ``sign(x) max(|x| - t^(2-p) |x|^(p-1), 0)``; the soft threshold at p = 1.

    `t` is the `threshold`, and `p` is from 0 to 1.
    """
    if threshold == 0:
        return x.copy()
    # The same, as x (1 - (t / max(|x|, t))^(2-p)), which needs no case for x = 0.
    return x * (1 - (threshold / np.maximum(np.abs(x), threshold)) ** (2 - p))
