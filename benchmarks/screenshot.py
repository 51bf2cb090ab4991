"""The README's screenshot. It needs a display: on a server, run it under ``xvfb-run -a``."""

import napari
from common import arguments
from qtpy.QtTest import QTest

if __name__ == "__main__":
    args = arguments(__doc__, ["viewer"])
    viewer = napari.Viewer()
    viewer.window.resize(1280, 820)
    viewer.open_sample("napari-unsalt", "channels")
    viewer.layers.select_all()
    _, widget = viewer.window.add_plugin_dock_widget("napari-unsalt", "Remove impulse noise")
    widget.run()
    widget.job.result()
    QTest.qWait(1500)
    rows = widget.review.model.rows
    widget.review.table.selectRow(int((rows[0] == 3).to_numpy().argmax()))  # in the sharp slice
    viewer.reset_view()
    QTest.qWait(1500)
    viewer.screenshot(args.figures / "viewer.png", canvas_only=False, flash=False)
    viewer.close()
