"""What `check_cleaning` returns, and its figure."""

import io
import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .._base.errors import InputError
from .._base.files import write_whole
from .._base.words import counted

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame, Series

_FIGURES = ".png", ".pdf", ".svg"
_OBVIOUS = 10  # the height, in sigmas of the noise, from which a defect should be removed


@dataclass(frozen=True, eq=False)
class Check:
    """What cleaning did to defects and spots that were planted in an image.

    Attributes
    ----------
    defects_removed, light_kept : pandas.DataFrame
        The share of the defects' pixels that were repaired, and the share of the spots' light that
        stayed. There is a row for each kind and height, in sigmas of the local noise, and a column
        for each sensitivity. NaN means that none could be planted.
    others_changed : pandas.Series
        The share of the other pixels that were repaired: the image's own defects, and any errors.
    sensitivity : float
        The one among the columns that was asked for.
    spot_sigma : float
        Of the planted spots, in pixels.
    spot_sigma_from : {"given", "measured", "assumed"}
        It is assumed if the image has too few spots to measure.
    noise : float
        The image's typical noise, in its own units.
    planes : int
        How many were sampled.
    objects : pandas.DataFrame or None
        For each label: its pixels, and its summed and peak intensity before and after.
    """

    defects_removed: "DataFrame"
    light_kept: "DataFrame"
    others_changed: "Series[float]"
    sensitivity: float
    spot_sigma: float
    spot_sigma_from: str
    noise: float
    planes: int
    objects: "DataFrame | None" = None

    @property
    def share_removed(self) -> float:
        """The share removed of the defects of 10 sigmas or more, at the chosen sensitivity."""
        return float(self.defects_removed.query(f"height >= {_OBVIOUS}")[self.sensitivity].mean())

    @property
    def least_kept(self) -> float:
        """The lowest share of light kept at the chosen sensitivity, rounded down to 0.1 %."""
        return float(np.floor(1000 * np.minimum(self.light_kept[self.sensitivity].min(), 1)) / 1000)

    def __str__(self) -> str:
        parts = []
        if not np.isnan(removed := 100 * self.share_removed):
            parts.append(
                f"{removed:.0f} % of the planted defects of {_OBVIOUS} sigmas or more were removed"
            )
        if not np.isnan(kept := 100 * self.least_kept):
            spots = f"spots of sigma {self.spot_sigma:.2f} px"
            parts.append(f"{spots} kept {kept:.4g} % of their light at the least")
        return ", and ".join(parts) or "too little could be planted to tell"

    def table(self) -> "DataFrame":
        """Return all that was planted as one table, with a row for each sensitivity."""
        import pandas as pd

        shares = {"defects_removed": self.defects_removed, "light_kept": self.light_kept}
        rows = [
            t.reset_index().melt(["planted", "height"], value_name=n) for n, t in shares.items()
        ]
        table = pd.concat(rows, ignore_index=True).rename(columns={"height": "height_in_sigmas"})
        return table.assign(
            others_changed=table["sensitivity"].map(self.others_changed),
            noise=self.noise,
            spot_sigma=self.spot_sigma,
            spot_sigma_from=self.spot_sigma_from,
        )

    def figure(self) -> "Figure":
        """Return a matplotlib figure of it, at the sensitivity that was asked for."""
        from matplotlib.figure import Figure

        count = 2 if self.objects is None else 4
        figure = Figure(figsize=(8, 3.4 * count / 2 + 0.3), layout="constrained")
        plots = figure.subplots(count // 2, 2).ravel()
        spots = f"Spots of sigma {self.spot_sigma:.2f} px ({self.spot_sigma_from})"
        for plot, shares, title, label in (
            (plots[0], self.defects_removed, "Defects", "removed, %"),
            (plots[1], self.light_kept, spots, "light kept, %"),
        ):
            by_kind = shares[self.sensitivity].groupby(level="planted", sort=False)
            for (name, rows), style in zip(by_kind, ("o-", "s--"), strict=True):
                heights = rows.index.get_level_values("height")
                plot.semilogx(heights, 100 * rows, style, label=name)
            plot.set(title=title, ylabel=label, xlabel="planted height, in sigmas of the noise")
            plot.set_xticks(heights, map(str, heights))
            plot.minorticks_off()
            plot.legend(frameon=False, loc="lower right")
        plots[0].set_ylim(-3, 103)
        kept = 100 * self.light_kept[self.sensitivity]
        plots[1].set_ylim(np.fmin(kept.min(), 96) - 1, np.fmax(kept.max(), 100) + 0.5)
        for plot, measure in zip(plots[2:], ("sum", "peak"), strict=False):
            assert self.objects is not None
            before, after = (self.objects[f"{measure}_{when}"] for when in ("before", "after"))
            plot.plot(before, 100 * (after - before) / before.abs(), "o", markersize=4, alpha=0.6)
            plot.axhline(0, color="grey", linewidth=0.5)
            plot.set(
                title=f"{measure.capitalize()} of each object", xlabel="before", ylabel="change, %"
            )
        figure.suptitle(
            f"Unsalt at sensitivity {self.sensitivity:g}, on "
            f"{counted(self.planes, 'sampled plane')} with a noise of {self.noise:.3g}"
        )
        return figure

    def save(self, path: str | os.PathLike[str]) -> list[Path]:
        """Save the figure as PNG, PDF or SVG, with ``NAME.csv`` and any ``NAME_objects.csv``.

        Returns the paths of those files. Any that exist are replaced.
        """
        if (path := Path(path)).suffix.lower() not in _FIGURES:
            raise InputError(f"{path.name} is not a figure's name. Use .png, .pdf or .svg.")
        picture = io.BytesIO()
        self.figure().savefig(picture, format=path.suffix[1:].lower(), dpi=150)
        files = {path: picture.getvalue()}
        for table, ending in ((self.table(), ".csv"), (self.objects, "_objects.csv")):
            if table is not None:
                files[path.with_name(path.stem + ending)] = table.to_csv(index=False).encode()
        for target, content in files.items():
            write_whole(target, content)
        return list(files)
