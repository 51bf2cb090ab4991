"""The widget that checks a cleaning on the user's image, and compares the methods."""

from collections.abc import Generator
from dataclasses import replace
from functools import partial

import numpy as np
from magicgui.widgets import FloatSpinBox, SpinBox, Table, show_file_dialog
from napari.components import ViewerModel
from napari.layers import Labels
from qtpy.QtWidgets import QHeaderView, QStyledItemDelegate

from ..._api.check import check_run, measure_objects
from ..._api.check_result import Check
from ..._api.evaluation import Evaluation, evaluate
from ..._base.errors import InputError
from ..._base.words import counted
from .._access import full_resolution, unwrapped
from .._cleaning import Cleaning
from .._comparison import show_comparison
from .._job import Report, watched
from .._outputs import cleaning_of
from .._request import Request
from ._choosers import ImageChooser, RegionChooser
from ._curves import Curves
from ._panel import LayerPanel, button, column, row


def _percent(share: float, digits: int) -> str:
    return "-" if np.isnan(share) else f"{100 * share:.{digits}f}".replace("100.0", "100")


class EvaluationWidget(LayerPanel):
    """Check what cleaning would remove from a layer and keep, or compare the methods on it."""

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
        self.density = SpinBox(
            value=30, min=1, max=95, label="Noise, %", tooltip="How much salt and pepper to add."
        )
        self.run_button = button(
            "Compare", "Run each method on a noisy copy of the current slice.", self.run
        )
        self._start_buttons = [self.run_button, self.plant_button, self.export_button]
        self.check: Check | None = None
        self.table = Table()
        self.table.read_only = True
        # magicgui's own delegate would print our numbers again, in its own way.
        self.table.native.setItemDelegate(QStyledItemDelegate(self.table.native))
        self.table.native.setMinimumHeight(130)
        self.table.native.horizontalHeader().setSectionResizeMode(QHeaderView.ResizeMode.Stretch)
        self.table.native.verticalHeader().setDefaultSectionSize(20)
        self.curves = Curves()
        self.curves.hide()
        checking = row(self.plant_button, self.export_button)
        checking.label, comparing = " ", row(self.density, self.run_button)
        comparing.label = self.density.label
        fields = column(self.image, self.spot_sigma, self.objects, checking, comparing)
        self.extend([fields, row(self.progress, self.cancel_button), self.status_block, self.table])
        self.native.layout().setStretch(3, 1)
        self.native.layout().addWidget(self.curves, 2)
        self.watch_layers(self.image, self.objects)

    def run(self) -> None:
        """Do what the Compare button does."""
        layer, density = self.image.require_layer(), self.density.value / 100
        request = Request.of(self.viewer, layer)
        stack = request.shown[:-2]

        def work(report: Report) -> Evaluation:
            plane = np.asarray(request.image[stack])
            return evaluate(plane[..., :3] if request.rgb else plane, density, report)

        def finish(found: Evaluation) -> Generator[None, None, Evaluation]:
            yield from show_comparison(self.viewer, layer, stack, found, density)
            return found

        self.set_status_layers([layer])
        self.follow(watched(self.viewer, [layer], work, finish).start(), self._show_scores)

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
        for shares, digits in ((check.light_kept, 1), (check.defects_removed, 0)):
            for (shape, height), values in zip(shares.index, shares.to_numpy(), strict=True):
                rows[f"{shape}, {height} \u03c3"] = [_percent(share, digits) for share in values]
        rows["others"] = [f"{100 * share:.3f}" for share in check.others_changed]
        self.curves.hide()
        self.table.value = {
            "data": list(rows.values()),
            "index": list(rows),
            "columns": [f"at {sensitivity:g}" for sensitivity in check.others_changed.index],
        }
        details = [
            f"{check}",
            f"The check cleaned {counted(check.planes, 'plane')} {settings}",
            "The table has the % of each spot's light kept, and of each defect removed",
            "Its columns are sensitivities",
            f"The noise, \u03c3, is about {check.noise:.3g}",
            f"The width of the spots is {check.spot_sigma_from}",
            "The last row counts all other pixels that change, the image's own defects included",
        ]
        if (objects := check.objects) is not None:
            changes = (objects["sum_after"] / objects["sum_before"] - 1).abs()
            changed = (
                f"{(objects['pixels_repaired'] > 0).sum():,} of {len(objects):,} objects changed"
            )
            details.append(f"{changed}, and no sum by more than {100 * changes.max():.2g} %")
        removed, kept = (_percent(share, 1) for share in (check.share_removed, check.least_kept))
        return "\n".join(
            [f"{removed} % of defects removed; {kept} % of spots' light kept", *details]
        )

    def _forget(self) -> None:
        super()._forget()
        self.check = None
        self.table.clear()
        self.curves.show_curves({})

    def _show_scores(self, found: Evaluation) -> str:
        trials = list(found.trials.values())
        self.table.value = {
            "data": [
                [f"{t.scores.psnr:.2f}", *(f"{s:.4f}" for s in t.scores[1:]), f"{t.seconds:.2f}"]
                for t in trials
            ],
            "index": list(found.trials),
            "columns": ["PSNR", "SSIM", "GMSD", "time, s"],
        }
        self.curves.show()
        self.curves.show_curves(found.curves)
        best = max(found.trials, key=lambda name: found.trials[name].scores.psnr)
        return f"best: {best}. Each result has its error below it"
