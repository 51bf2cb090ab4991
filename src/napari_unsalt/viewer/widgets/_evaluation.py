"""The evaluation widget."""

from typing import Any

import numpy as np
from magicgui.widgets import SpinBox, Table
from qtpy.QtWidgets import QHeaderView, QStyledItemDelegate

from ..._api.evaluation import Evaluation, evaluate
from ..._api.planting import HEIGHTS, SENSITIVITIES, SHAPES, Limit, detection_limit
from .. import _layers, _looks
from .._access import unwrapped
from .._job import Report, watched
from .._request import Request
from ._choosers import ImageChooser
from ._curves import Curves
from ._panel import LayerPanel, button, column, row


class EvaluationWidget(LayerPanel):
    """Compare the methods on a noisy copy of a layer, or find its detection limit."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__(unwrapped(napari_viewer))
        self.image = ImageChooser(
            self.viewer, label="Image", tooltip="Of a stack, the slice on show is used."
        )
        self.density = SpinBox(
            value=30, min=1, max=95, label="Noise, %", tooltip="How much salt and pepper to add."
        )
        self.run_button = button("Compare", "Run each method on a noisy copy.", self.run)
        self.plant_button = button(
            "Detection limit",
            "Plant hot pixels and tracks in a copy of the slice, and count how many are found.",
            self.plant,
        )
        self._starters = [self.run_button, self.plant_button]
        self.table = Table(tooltip="Click a row to see that method's error.")
        self.table.read_only = True
        # magicgui's own delegate would print our numbers again, in its own way.
        self.table.native.setItemDelegate(QStyledItemDelegate(self.table.native))
        self.table.native.cellClicked.connect(self._show_error)
        self.table.native.setMinimumHeight(150)
        self.table.native.horizontalHeader().setSectionResizeMode(QHeaderView.ResizeMode.Stretch)
        self.curves = Curves()
        self._errors: list[str] = []
        buttons = row(self.run_button, self.plant_button, self.cancel_button)
        self.extend(
            [column(self.image, self.density), buttons, self.progress, self.status, self.table]
        )
        self.native.layout().addWidget(self.curves, 1)
        self.watch_layers(self.image)

    def run(self) -> None:
        """Do what the Compare button does."""
        layer, density = self.image.layer, self.density.value / 100
        request = Request.of(self.viewer, layer)
        stack = request.shown[:-2]

        def work(report: Report) -> Evaluation:
            plane = np.asarray(request.image[stack])
            return evaluate(plane[..., :3] if request.rgb else plane, density, report)

        def finish(found: Evaluation) -> Evaluation:
            def show(role: str, plane: Any, looks: dict[str, Any]) -> Any:
                data, notes = plane[(None,) * len(stack)], {"density": density}
                corner = (*stack, 0, 0)
                return _layers.show(
                    self.viewer, layer, role, data, looks, notes, visible=False, corner=corner
                )

            show("noisy", found.noisy, _looks.looks_of(layer))
            # One scale for all, so that the images can be compared.
            looks = _looks.diverging(found.trials["framelet"].error)
            errors = [
                show(f"error, {n.split()[0]}", t.error, looks) for n, t in found.trials.items()
            ]
            self._errors = [str(error.unique_id) for error in errors]
            return found

        self.speak_of([layer])
        self.follow(watched(self.viewer, [layer], work, finish).start(), self._fill_in)

    def plant(self) -> None:
        """Do what the Detection limit button does."""
        request = Request.of(self.viewer, layer := self.image.layer)
        whole = request.layout.selection(
            request.planes_on_show[request.rgb], slice(None), slice(None)
        )

        def work(report: Report) -> Limit:
            return detection_limit(request.image[whole], report)

        self.speak_of([layer])
        self.follow(
            watched(self.viewer, [layer], work, lambda limit: limit).start(), self._tabulate
        )

    def _tabulate(self, limit: Limit) -> str:
        shares = limit.found.reshape(-1, len(SENSITIVITIES))
        found = [["-" if np.isnan(s) else f"{100 * s:.0f} %" for s in own] for own in shares]
        rows = [f"{shape}, {height} \u03c3" for shape in SHAPES for height in HEIGHTS]
        self._errors = []
        self.curves.hide()
        self.table.value = {
            "data": [*found, [f"{100 * share:.2g} %" for share in limit.others]],
            "index": [*rows, "others changed"],
            "columns": [f"at {sensitivity:g}" for sensitivity in SENSITIVITIES],
        }
        return (
            "the share of planted pixels that is found, by their height and by sensitivity, from "
            f"this slice alone. Its noise, \u03c3, is about {limit.sigma:.3g}. The last row is "
            "the share of the other pixels that would change: good ones, and any defects of its own"
        )

    def _forget(self) -> None:
        super()._forget()
        self.table.clear()
        self.curves.show_curves({})

    def _fill_in(self, found: Evaluation) -> str:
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
        best = int(np.argmax([trial.scores.psnr for trial in trials]))
        self._show_error(best)
        return f"best: {list(found.trials)[best]}. Click a row to see its error"

    def _show_error(self, row: int, column: int = 0) -> None:
        for layer in self.viewer.layers:
            if str(layer.unique_id) in self._errors:
                layer.visible = str(layer.unique_id) == self._errors[row]
