"""A guard against a crash in napari 0.9, which our passing layers would often provoke.

On removing a layer, napari runs its queued OpenGL commands in whichever context is current.
After any other widget has been painted that is Qt's own, and a later draw ends the process.
"""

import weakref
from contextlib import suppress
from typing import Any

_guarded: weakref.WeakSet[Any] = weakref.WeakSet()


def guard(viewer: Any) -> None:
    """From now on, make the canvas current before a layer is removed."""
    if viewer in _guarded:
        return
    _guarded.add(viewer)
    reference: Any = weakref.ref(viewer)

    def make_current(event: Any) -> None:
        with suppress(AttributeError, RuntimeError):  # no window, or no longer
            reference().window._qt_viewer.canvas.native.makeCurrent()

    viewer.layers.events.removing.connect(make_current)
