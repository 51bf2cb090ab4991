"""Changing many layers without crashing or stalling napari 0.9.

On removing a layer, napari runs its queued OpenGL commands in whichever context is current.
Once any other widget has been painted, that is Qt's context, and a later draw then crashes.
"""

import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from napari.components import ViewerModel
from napari.utils.events import Event

_guarded: weakref.WeakSet[ViewerModel] = weakref.WeakSet()


def guard(viewer: ViewerModel) -> None:
    """From now on, make the canvas current before a layer is removed."""
    if viewer in _guarded:
        return
    _guarded.add(viewer)
    reference: Any = weakref.ref(viewer)

    def make_current(event: Event) -> None:
        with suppress(AttributeError, RuntimeError):  # no window, or no longer
            reference().window._qt_viewer.canvas.native.makeCurrent()

    viewer.layers.events.removing.connect(make_current)


@contextmanager
def changing(viewer: ViewerModel) -> Iterator[None]:
    """Stop napari from updating its scene and redrawing after each of many changes.

    napari's `batched_update` does the same, but ends with a garbage collection that takes seconds.
    """
    canvas = getattr(getattr(getattr(viewer, "window", None), "_qt_viewer", None), "canvas", None)
    if canvas is None or getattr(canvas, "_pause_scene_graph", True):
        yield
        return
    canvas._pause_scene_graph = True
    canvas.native.setUpdatesEnabled(False)
    try:
        yield
    finally:
        canvas._pause_scene_graph = False
        with suppress(RuntimeError):  # the window has been closed
            canvas.native.setUpdatesEnabled(True)
            canvas._update_scenegraph()
