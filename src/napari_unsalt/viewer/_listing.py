"""The changes of several layers as one table, and those of them that lie on the slice."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ._cleaning import Cleaning
from ._job import Report
from ._marks import Marked
from ._request import shown_place


class Viewed(NamedTuple):
    """A layer's repair, and the part of it that is on show."""

    source: Any
    cleaning: Cleaning
    shown: tuple[int, ...]
    spans: dict[int, tuple[int, int]]  # the first and last place on each axis that is sliced

    @classmethod
    def of(cls, source: Any, cleaning: Cleaning) -> "Viewed":
        """Look at the viewer, on the main thread."""
        shown, cut = shown_place(source), source._data_slice
        is_thick = str(getattr(source, "projection_mode", "none")) != "none"
        margins = np.rint(np.nan_to_num([cut.margin_left, cut.margin_right])).astype(int) * is_thick
        spans = {
            axis: (shown[axis] - margins[0, axis], shown[axis] + margins[1, axis])
            for axis in np.flatnonzero(~np.isnan(cut.point)).tolist()
        }
        return cls(source, cleaning, shown, spans)

    def rows(self, report: Report) -> pd.DataFrame:
        """Return all its changes and doubts if they are at hand, or else those on show."""
        if self.cleaning.listed is not None:
            return self.cleaning.listed
        return self.cleaning.list_planes(
            self.cleaning.request.at(self.shown).planes_on_show, report
        )

    def marked(self, rows: pd.DataFrame) -> Marked:
        """Return those of its `rows` that lie on the slice, as the user's verdicts leave them."""
        shape = self.cleaning.request.layout.shape
        here = np.ones(len(rows), bool)
        for axis, (first, last) in self.spans.items():
            here &= rows.iloc[:, axis].between(first, last).to_numpy()
        places = rows.iloc[:, : len(shape)].to_numpy(int)[here]
        doubtful = (rows["kind"] == "doubtful").to_numpy()[here]
        if verdicts := dict(self.cleaning.verdicts):
            numbers = np.ravel_multi_index(tuple(np.transpose([*verdicts])), shape)
            free = ~np.isin(np.ravel_multi_index(tuple(places.T), shape), numbers)
            taken = [
                pixel
                for pixel, verdict in verdicts.items()
                if verdict and all(a <= pixel[k] <= b for k, (a, b) in self.spans.items())
            ]
            places = np.vstack([places[free], *taken])
            doubtful = np.append(doubtful[free], np.zeros(len(taken), bool))
        places = places[:, : len(self.shown)]
        for axis in self.spans:  # of a thick slice too
            places[:, axis] = self.shown[axis]
        return Marked(self.source, places, doubtful)


def joined(tables: Sequence[pd.DataFrame]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the repaired and the doubtful rows of several layers, the least confident first.

    The columns of the axes are named by their numbers, and hold -1 where a layer has fewer.
    """
    ndim, parts = max(table.shape[1] for table in tables) - 4, []
    for number, table in enumerate(tables):
        own = table.shape[1] - 4
        part = table.set_axis([*range(own), *table.columns[own:]], axis=1).assign(layer=number)
        for axis in range(own, ndim):
            part[axis] = -1
        parts.append(part)
    rows = pd.concat(parts, ignore_index=True).sort_values("confidence", kind="stable")
    left = (rows["kind"] == "doubtful").to_numpy()
    return rows[~left], rows[left]
