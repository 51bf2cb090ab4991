"""Opening a second widget of ours as a tab, since two do not fit above each other on a laptop."""

from qtpy.QtWidgets import QDockWidget, QMainWindow, QWidget

_MARK = "unsalt"  # a Qt property of the docks that have been placed


def join_tabs(widget: QWidget) -> None:
    """Put a new widget's dock in front of one of ours that is on the same side of the window."""
    dock = widget.parentWidget()
    while dock is not None and not isinstance(dock, QDockWidget):
        dock = dock.parentWidget()
    if dock is None or dock.property(_MARK):
        return
    if not isinstance(window := dock.parentWidget(), QMainWindow):
        return
    for other in window.findChildren(QDockWidget):
        is_shown = other.property(_MARK) and not other.isHidden() and not other.isFloating()
        if is_shown and window.dockWidgetArea(other) == window.dockWidgetArea(dock):
            window.tabifyDockWidget(other, dock)
            dock.show()
            dock.raise_()
            break
    dock.setProperty(_MARK, True)
