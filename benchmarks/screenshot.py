"""The README's screenshot. It needs a display: on a server, run it under ``xvfb-run -a``."""

import napari
from common import arguments
from qtpy.QtTest import QTest

from napari_unsalt.viewer._access import camera_of

if __name__ == "__main__":
    args = arguments(__doc__, ["viewer"])
    viewer = napari.Viewer()
    viewer.window.resize(1366, 768)
    viewer.open_sample("napari-unsalt", "worn_camera")
    viewer.layers.select_all()
    _, widget = viewer.window.add_plugin_dock_widget("napari-unsalt", "Remove impulse noise")
    widget.run()
    widget.job.result()
    QTest.qWait(1500)
    widget.review.table.selectRow(0)
    QTest.qWait(500)
    camera_of(viewer).zoom /= 2.5
    QTest.qWait(1500)
    viewer.screenshot(args.figures / "viewer.png", canvas_only=False, flash=False)
    viewer.close()
