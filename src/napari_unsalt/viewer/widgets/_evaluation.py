"""The widget that compares the methods."""

from collections.abc import Generator

import numpy as np
from magicgui.widgets import SpinBox
from napari.components import ViewerModel

from ..._api.evaluation import Evaluation, evaluate
from .._access import unwrapped
from .._comparison import show_comparison
from .._job import Report, watched
from .._request import Request
from ._choosers import ImageChooser
from ._curves import Curves
from ._panel import LayerPanel, button, column, row
from ._table import figures_table


class EvaluationWidget(LayerPanel):
    """Add salt and pepper to a layer's slice, and score each method on that."""

    def __init__(self, napari_viewer: ViewerModel) -> None:
        super().__init__(unwrapped(napari_viewer))
        self.image = ImageChooser(
            self.viewer,
            label="Image",
            tooltip="A layer without impulse noise: the scores compare with it.",
        )
        self.density = SpinBox(
            value=30, min=1, max=95, label="Noise, %", tooltip="How much salt and pepper to add."
        )
        self.run_button = button(
            "Compare", "Run each method on a noisy copy of the current slice.", self.run
        )
        self._start_buttons = [self.run_button]
        self.table = figures_table()
        self.curves = Curves()
        self.curves.hide()
        fields, buttons = column(self.image, self.density), row(self.run_button, self.cancel_button)
        self.extend([fields, buttons, self.progress, self.status_block, self.table])
        self.native.layout().setStretch(4, 1)
        self.native.layout().addWidget(self.curves, 2)
        self.watch_layers(self.image)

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

    def _forget(self) -> None:
        super()._forget()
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
