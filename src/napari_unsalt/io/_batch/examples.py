"""What a reviewer is shown of one file: the light that it lost, and crops of a few changes."""

import base64
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from ..._base.crops import grey_crops
from ..._base.findings import KIND_NAMES
from ..._base.types import Array
from ..._core.repairs import Repairs
from ..._run.changes import light

SIDE, SHOWN = 15, 6  # the pixels along a crop; how many of each ranking the page shows
Example = dict[str, Any]  # as it stands in the record
# The orders in which changes are shown, by their names in the record.
RANKINGS: dict[str, Callable[[Example], float]] = {
    "largest": lambda example: -abs(example["old"] - example["new"]),
    "least_certain": lambda example: example["confidence"],
}


def crops_of(example: Example) -> Array:
    """Return an example's grey crops before and after, with shape (2, rows, columns)."""
    grey = np.frombuffer(base64.b64decode(example["crops"]), np.uint8)
    return grey.reshape(2, *example["shape"])


def ranked(examples: Iterable[Example], ranking: str) -> list[Example]:
    """Return the first few in a ranking. A hot pixel is in every frame, and is shown only once."""
    by_site: dict[tuple[int, int], Example] = {}
    for example in sorted(examples, key=RANKINGS[ranking]):
        by_site.setdefault((example["y"], example["x"]), example)
    return list(by_site.values())[:SHOWN]


class Examples:
    """Follows the planes of a file, and keeps the changes that outrank those of `earlier` files."""

    def __init__(self, earlier: "Examples | None" = None) -> None:
        self._earlier = earlier.kept if earlier else {name: [] for name in RANKINGS}
        self.kept: dict[str, list[Example]] = dict(self._earlier)
        self.light = np.zeros(2)

    def add_plane(
        self, where: str, before: Array, after: Array, repairs: Sequence[Repairs]
    ) -> None:
        """Take a plane, which the user knows by the words `where`."""
        self.light += light(after, repairs)
        for block in repairs:
            with np.errstate(all="ignore"):
                sizes = np.abs(block.old.astype(float) - block.new)
            is_changed = (sizes > 0) & np.isfinite(sizes)
            # Dense noise is not classified pixel by pixel, and has no posterior.
            candidates = {
                "largest": (-sizes, is_changed),
                "least_certain": (block.posterior.round(3), is_changed & (block.posterior > 0)),
            }
            for ranking, (ranks, is_candidate) in candidates.items():
                if len(kept := self.kept[ranking]) == SHOWN:
                    is_candidate = is_candidate & (ranks < RANKINGS[ranking](kept[-1]))
                numbers = np.flatnonzero(is_candidate)
                for k in numbers[np.argsort(ranks[numbers])[:SHOWN]]:
                    self._offer(ranking, where, before, after, block, k)

    def _offer(
        self, ranking: str, where: str, before: Array, after: Array, block: Repairs, k: int
    ) -> None:
        example: Example = {"old": float(block.old[k]), "new": float(block.new[k])}
        example["confidence"] = round(float(block.posterior[k]), 3)
        row, col = divmod(int(block.sites[k]), len(block.cols))
        row, col = row + block.rows.start, col + block.cols.start
        example |= {"where": where, "y": row, "x": col, "kind": KIND_NAMES[block.kinds[k]]}
        example |= {"evidence": int(block.evidence[k]), "plane": before.shape}
        self.kept[ranking] = ranked([*self.kept[ranking], example], ranking)
        if not any(kept is example for kept in self.kept[ranking]):
            return
        sides = zip((row, col), before.shape, strict=True)
        top, left = (max(min(at - SIDE // 2, n - SIDE), 0) for at, n in sides)
        box = np.s_[top : top + SIDE, left : left + SIDE]
        crops = np.stack(grey_crops(before[box], after[box]))
        example |= {"shape": crops.shape[1:], "at": (row - top, col - left)}
        example["crops"] = base64.b64encode(crops.tobytes()).decode()

    def entry(self) -> dict[str, Any]:
        """Return its part of the file's entry in the record."""
        new = {
            ranking: [each for each in kept if not any(each is e for e in self._earlier[ranking])]
            for ranking, kept in self.kept.items()
        }
        return {"light": np.nan_to_num(self.light).tolist(), "examples": new}
