"""How long the viewer stalls, and its memory (Linux). On a server, use ``xvfb-run -a``."""

import re
import tempfile
import time
from pathlib import Path

import dask.array as da
import napari
import numpy as np
import zarr
from common import arguments, table
from qtpy.QtCore import QTimer
from qtpy.QtTest import QTest
from qtpy.QtWidgets import QFileDialog
from skimage import data

from napari_unsalt import add_noise
from napari_unsalt.viewer import samples


def lazy(viewer, folder):
    """1.5 GB: 50 times, two channels, seven slices of 1024 x 1024."""
    shape, rng = (50, 2, 7, 1024, 1024), np.random.default_rng(0)
    stored = zarr.create_array(folder / "a", shape=shape, chunks=(1, 1, 1, 1024, 1024), dtype="u2")
    for c, (stack, *_) in enumerate(samples.channels()[1:3]):
        for t, z in np.ndindex(shape[0], shape[2]):
            plane = np.roll(np.tile(stack[z], (2, 2)), 3 * t, axis=1)
            stored[t, c, z] = plane + rng.integers(0, 8, plane.shape, np.uint16)
    viewer.add_image(da.from_zarr(stored), channel_axis=1, contrast_limits=[(100, 900)] * 2)


def four(viewer, folder):
    viewer.open_sample("napari-unsalt", "channels")


def dense(viewer, folder):
    viewer.add_image(add_noise(np.tile(data.camera(), (4, 4)), 0.3))


def forty(viewer, folder):
    planes = np.concatenate([stack[2:5] for stack, *_ in samples.channels()] * 4)
    viewer.add_image(planes[:40], channel_axis=0)


def measure(viewer, widget, action):
    """Return the seconds of an action, and the longest gap between two turns of the viewer."""
    turns, clock = [time.perf_counter()], QTimer()
    clock.timeout.connect(lambda: turns.append(time.perf_counter()))
    clock.start(5)
    action()
    QTest.qWait(100)
    while widget.busy or not widget.review.is_settled:
        QTest.qWait(20)
    turns.append(time.perf_counter())
    return f"{turns[-1] - turns[0]:.1f}, {np.diff(turns).max():.2f}"


def job(name, open_image):
    viewer = napari.Viewer()
    _, widget = viewer.window.add_plugin_dock_widget("napari-unsalt", "Remove impulse noise")
    with tempfile.TemporaryDirectory() as folder:
        open_image(viewer, Path(folder))
        viewer.layers.select_all()
        QTest.qWait(3000)
        QFileDialog.getSaveFileName = lambda *_: (f"{folder}/a.ome.tif", "")
        review = widget.review
        actions = widget.run, lambda: review.table.selectRow(0), review.overrule, review.flip
        row = [measure(viewer, widget, action) for action in (*actions, widget.save)]
    peak = int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) // 1000
    viewer.close()
    return [name, *row, peak]


def napari_alone():
    """Add as many empty, hidden layers to the four channels as Run does, without our code."""
    viewer = napari.Viewer()
    four(viewer, None)
    QTest.qWait(3000)
    like, start = viewer.layers[0], time.perf_counter()
    empty, place = np.zeros(like.data.shape, np.uint8), {"scale": like.scale, "units": like.units}
    for add in [viewer.add_image] * 12 + [viewer.add_labels] * 4:
        add(empty, visible=False, **place)
        QTest.qWait(1)
    seconds = time.perf_counter() - start
    viewer.close()
    return ["16 empty layers", f"{seconds:.1f}", *[""] * 5]


if __name__ == "__main__":
    parts = {part.__name__: part for part in (lazy, four, dense, forty)}
    peers = {"napari": napari_alone}
    chosen = arguments(__doc__, [*parts, *peers]).only
    rows = [job(name, parts[name]) if name in parts else peers[name]() for name in chosen]
    header = ["image", "Run", "a row", "Reject", "flip", "Save", "peak MB so far"]
    table("Seconds, and the longest stall", header, rows)
