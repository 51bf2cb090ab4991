"""The widget that checks a cleaning on the user's own image."""

from dataclasses import replace
from functools import partial

import numpy as np
from magicgui.widgets import FloatSpinBox, show_file_dialog
from napari.components import ViewerModel
from napari.layers import Labels

from ..._api.check import check_run, measure_objects
from ..._api.check_result import Check
from ..._base.errors import InputError
from ..._base.words import counted
from .._access import full_resolution, unwrapped
from .._cleaning import Cleaning
from .._job import Report, watched
from .._outputs import cleaning_of
from .._request import Request
from ._choosers import ImageChooser, RegionChooser
from ._panel import LayerPanel, button, column, row
from ._table import figures_table


def _percent(share: float, digits: int) -> str:
    return "-" if np.isnan(share) else f"{100 * share:.{digits}f} %".replace("100.0", "100")


class CheckWidget(LayerPanel):
    """Check what cleaning would remove from a layer, and what it would keep."""

    def __init__(self, napari_viewer: ViewerModel) -> None:
        super().__init__(unwrapped(napari_viewer))
        self.image = ImageChooser(self.viewer, label="Image", tooltip="The raw layer.")
        self.spot_sigma = FloatSpinBox(
            max=8,
            step=0.1,
            label="Spot sigma, px",
            tooltip="The width of the planted spots: their FWHM over 2.355.",
        )
        self.spot_sigma.native.setSpecialValueText("as in the image")
        self.objects = RegionChooser(
            self.viewer,
            "none",
            Labels,
            label="Objects",
            tooltip="Measure each label's summed and peak intensity, before and after.",
        )
        self.plant_button = button(
            "Check",
            "Add artificial defects and spots to a copy, and see what the last run's settings do.",
            self.plant,
        )
        self.export_button = button("Export…", "Save the check as a figure and CSV.", self.export)
        self._start_buttons = [self.plant_button, self.export_button]
        self.check: Check | None = None
        self.table = figures_table()
        fields = column(self.image, self.spot_sigma, self.objects)
        buttons = row(self.plant_button, self.export_button, self.cancel_button)
        self.extend([fields, buttons, self.progress, self.status_block, self.table])
        self.native.layout().setStretch(4, 1)
        self.watch_layers(self.image, self.objects)

    def plant(self) -> None:
        """Do what the Check button does."""
        layer, labels = self.image.require_layer(), self.objects.layer
        width = self.spot_sigma.value or None
        cleaning = cleaning_of(self.viewer, layer)
        settings = "as in its last run" if cleaning else "with the default settings"
        cleaning = cleaning or Cleaning(Request.of(self.viewer, layer))
        numbers = None if labels is None else np.array(full_resolution(labels))

        def work(report: Report) -> Check:
            cleaner = cleaning.result.cleaner
            check = check_run(cleaner, width, lambda share: report(0.8 * share))
            if numbers is None:
                return check
            readers = cleaner.source.values, partial(cleaning.result.read, "denoised")
            objects = measure_objects(
                cleaner.pipeline.layout, numbers, *readers, lambda _: report(0.9)
            )
            return replace(check, objects=objects)

        self.set_status_layers([layer])
        job = watched(self.viewer, [layer], work, lambda check: check).start()
        self.follow(job, lambda check: self._show_check(check, settings))

    def export(self) -> None:
        """Do what the Export button does."""
        if self.check is None:
            raise InputError("There is nothing to export yet. Press Check first.")
        if path := show_file_dialog(
            "w", "Export", "unsalt-check.png", "Figure (*.png *.pdf *.svg)"
        ):
            self.say(f"saved {', '.join(each.name for each in self.check.save(path))}")

    def _show_check(self, check: Check, settings: str) -> str:
        self.check, rows = check, dict[str, list[str]]()
        blank = [""] * len(check.others_changed)
        tables = (check.defects_removed, "DEFECTS REMOVED", 0), (check.light_kept, "LIGHT KEPT", 1)
        for shares, heading, digits in tables:
            rows[heading] = blank
            for (shape, height), values in zip(shares.index, shares.to_numpy(), strict=True):
                rows[f"{shape}, {height} \u03c3"] = [_percent(share, digits) for share in values]
        rows["ALSO CHANGED"] = [f"{100 * share:.3f} %" for share in check.others_changed]
        titles = [
            f"sensitivity\n{each:g}{' (yours)' if each == check.sensitivity else ''}"
            for each in check.others_changed.index
        ]
        self.table.value = {"data": list(rows.values()), "index": list(rows), "columns": titles}
        native = self.table.native
        needed = native.horizontalHeader().sectionSizeHint(0) * (len(titles) + 0.5)
        native.setMinimumWidth(native.verticalHeader().sizeHint().width() + int(needed))
        details = [
            f"The check cleaned {counted(check.planes, 'plane')} {settings}",
            f"Heights are in \u03c3, the image's noise, which is about {check.noise:.3g}",
            f"The width of the spots is {check.spot_sigma_from}",
            "The last row counts all other pixels that change, the image's own defects included",
        ]
        if (objects := check.objects) is not None:
            changes = (objects["sum_after"] / objects["sum_before"] - 1).abs()
            changed = (
                f"{(objects['pixels_repaired'] > 0).sum():,} of {len(objects):,} objects changed"
            )
            details.append(f"{changed}, and no sum by more than {100 * changes.max():.2g} %")
        return "\n".join([str(check), *details])

    def _forget(self) -> None:
        super()._forget()
        self.check = None
        self.table.clear()
