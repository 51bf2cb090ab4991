"""Checking what a frame shows by itself against its neighbours in the stack."""

import numpy as np

from .._base.findings import Kind
from ..core._kernels.raw import marked_sites
from ..core.detection.frames import recurs
from ..core.detection.windows import patches_in
from .detect import Pixels, Search
from .fit import Model
from .neighbours import Neighbours


def verify(defects: Pixels, near: Neighbours, model: Model, search: Search) -> None:
    """Correct the kinds of some frames by the two best neighbours of each, in place."""
    kinds = defects.kinds
    sites = marked_sites(kinds)
    sites = sites[np.isin(kinds.take(sites), (Kind.HOT, Kind.DOUBTFUL))]
    places, was_doubtful = np.unravel_index(sites, kinds.shape), kinds.take(sites) == Kind.DOUBTFUL
    others = [patches_in(near.values, near.around(rank, places), 2) for rank in (0, 1)]
    stays_put, is_spot, is_lasting = recurs(patches_in(defects.values, places, 2), others)
    defects.confidence.put(sites[stays_put & was_doubtful], 0)  # its posterior is overruled
    kinds.put(sites[stays_put], Kind.HOT)
    if model.fixed is not None and not search.expected:
        # Were something that lasts a defect, the average would have shown it more clearly.
        kinds.put(sites[is_lasting], Kind.DOUBTFUL)
    kinds.put(sites[is_spot], Kind.GOOD)
    if model.hits is not None:
        model.hits.mark(defects, near, sites[kinds.take(sites) == Kind.HOT])
    if model.excursions is not None:
        model.excursions.mark(defects, near)
