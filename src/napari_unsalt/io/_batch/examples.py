"""What a reviewer is shown of one file: the light that it lost, and crops of a few changes."""

import base64
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._base.findings import KIND_NAMES, is_repaired
from ..._model.repairs import Repairs
from ..._run.changes import grey_crops, light
from ...core._types import Array

SIDE = 15  # of a crop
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


@dataclass
class Examples:
    """Follows the planes of a file, and keeps the first `count` changes of each ranking."""

    count: int
    light: Array = field(default_factory=lambda: np.zeros(2))
    kept: dict[str, list[Example]] = field(default_factory=lambda: {name: [] for name in RANKINGS})

    def add_plane(
        self, where: str, before: Array, after: Array, repairs: Sequence[Repairs]
    ) -> None:
        """Take a plane, which the user knows by the words `where`."""
        self.light += light(after, repairs)
        for block in repairs:
            with np.errstate(all="ignore"):
                sizes = np.abs(block.old.astype(float) - block.new)
            if not len(changed := np.flatnonzero((sizes > 0) & np.isfinite(sizes))):
                continue
            self._offer("largest", where, before, after, block, changed[sizes[changed].argmax()])
            # Dense noise is not judged pixel by pixel, and has no posterior.
            judged = changed[(block.posterior[changed] > 0) & is_repaired(block.kinds[changed])]
            if len(judged):
                least = judged[block.posterior[judged].argmin()]
                self._offer("least_certain", where, before, after, block, least)

    def _offer(
        self, ranking: str, where: str, before: Array, after: Array, block: Repairs, k: int
    ) -> None:
        example: Example = {"old": float(block.old[k]), "new": float(block.new[k])}
        example["confidence"] = round(float(block.posterior[k]), 3)
        kept, rank = self.kept[ranking], RANKINGS[ranking]
        if len(kept) == self.count and rank(example) >= rank(kept[-1]):
            return
        row, col = (int(places[k]) for places in block.places()[1:])
        sides = zip((row, col), before.shape, strict=True)
        top, left = (max(min(at - SIDE // 2, n - SIDE), 0) for at, n in sides)
        box = np.s_[top : top + SIDE, left : left + SIDE]
        crops = np.stack(grey_crops(before[box], after[box]))
        example |= {"where": where, "y": row, "x": col, "kind": KIND_NAMES[block.kinds[k]]}
        example |= {"shape": crops.shape[1:], "at": (row - top, col - left)}
        example["crops"] = base64.b64encode(crops.tobytes()).decode()
        # A hot pixel is in every frame, and one picture of it is enough.
        ranked = sorted([*kept, example], key=rank)
        by_site = {(each["y"], each["x"]): each for each in reversed(ranked)}
        self.kept[ranking] = sorted(by_site.values(), key=rank)[: self.count]

    def entry(self) -> dict[str, Any]:
        """Return its part of the file's entry in the record."""
        return {"light": np.nan_to_num(self.light).tolist(), "examples": self.kept}
