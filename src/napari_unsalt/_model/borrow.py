"""Taking the values of bad pixels from the nearest frames, where those know better."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._base.findings import Kind
from .._base.scale import Scale
from .._base.tiles import Box
from ..core._types import Array, Floats
from ..core.detection.windows import patches_at
from ..core.inpainting.temporal import RADIUS, from_frames, resembles

_DENSE = 0.08  # among more bad pixels than this, too few are left to compare the frames by


class Frame(NamedTuple):
    """A part of another frame."""

    values: Array
    marks: Array | None = None

    def cut(self, box: Box) -> "Frame":
        """Return a part of it."""
        return Frame(self.values[box], None if self.marks is None else self.marks[box])


def borrow(
    filled: Floats, values: Array, kinds: Array, others: Sequence[Frame], scale: Scale, sites: Array
) -> None:
    """Refill the `sites` of a tile, in `filled`, wherever the `others` predict what is around."""
    if not others or len(sites) > _DENSE * kinds.size or min(kinds.shape) <= 2 * RADIUS:
        return
    places = np.divmod(sites, kinds.shape[1])

    def around(plane: Array, marks: Array | None) -> Floats:
        patches = patches_at(plane, *places, RADIUS)
        unknown = ~np.isfinite(patches)
        if marks is not None:
            near = patches_at(marks, *places, RADIUS)
            unknown |= (near != 0) & (near != Kind.DOUBTFUL.value)
        return np.where(unknown, np.float32(np.nan), scale.reduce(patches))

    own = around(values, kinds)
    if not (alike := resembles(own, around(*others[0]))).any():
        return
    own, places = own[alike], (places[0][alike], places[1][alike])
    # What lies under a mask of the user's must have no effect.
    found = np.isin(kinds[places], (Kind.GIVEN, Kind.NON_FINITE, Kind.MAPPED), invert=True)
    suspect = np.where(found, scale.reduce(values[places]), np.float32(np.nan))
    near = np.array([around(*other) for other in others])
    helped, better = from_frames(own, near, suspect)
    filled[places[0][helped], places[1][helped]] = better[helped]
