"""The README's screenshot. It needs a display: on a server, run it under ``xvfb-run -a``."""

import napari
from common import arguments
from qtpy.QtTest import QTest

if __name__ == "__main__":
    args = arguments(__doc__, ["viewer"])
    viewer = napari.Viewer()
    viewer.window.resize(1240, 720)
    viewer.open_sample("napari-unsalt", "tissue")
    _, widget = viewer.window.add_plugin_dock_widget("napari-unsalt", "Remove impulse noise")
    widget.run()
    for layer in widget.job.result()[:3]:
        layer.visible = True
    viewer.canvas.grid.enabled = True
    QTest.qWait(500)
    viewer.reset_view()
    QTest.qWait(500)
    viewer.screenshot(args.figures / "viewer.png", canvas_only=False, flash=False)
    viewer.close()
