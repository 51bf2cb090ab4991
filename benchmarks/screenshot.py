"""The manual's pictures. They need a display: on a server, run this under ``xvfb-run -a``."""

import matplotlib.pyplot as plt
import napari
import numpy as np
from common import arguments
from qtpy.QtTest import QTest

from napari_unsalt import denoise
from napari_unsalt.viewer._access import camera_of
from napari_unsalt.viewer.samples import worn_camera


def before_after(args):
    stacks = [stack for stack, _, _ in worn_camera()]
    results = [denoise(stack) for stack in stacks]
    shown = np.s_[len(stacks[0]) // 2, -200:, -200:]
    raw = np.dstack([stack[shown] for stack in stacks])
    cleaned = np.dstack([result.denoised[shown] for result in results])
    low, high = np.percentile(cleaned, [1, 99.8], axis=(0, 1))
    # The three channels are shown in blue, green and red.
    before, after = (((x - low) / (high - low)).clip(0, 1)[..., ::-1] for x in (raw, cleaned))
    is_changed = (raw != cleaned).any(axis=-1)
    pictures = {
        "Before": before,
        "After": after,
        f"The pixels that changed ({100 * is_changed.mean():.1f} %)": is_changed,
    }
    figure, axes = plt.subplots(1, 3, figsize=(12, 4.3), layout="constrained")
    for ax, (title, picture) in zip(axes, pictures.items(), strict=True):
        ax.imshow(picture, cmap="gray", interpolation="nearest")
        ax.set_title(title)
        ax.set_axis_off()
    figure.savefig(args.figures / "before-after.png", dpi=100)


def window(args):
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


if __name__ == "__main__":
    parts = {part.__name__: part for part in (window, before_after)}
    args = arguments(__doc__, parts)
    for part in args.only:
        parts[part](args)
