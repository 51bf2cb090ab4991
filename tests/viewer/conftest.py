import pytest
from napari.utils.notifications import notification_manager
from qtpy.QtCore import Qt, QThreadPool

from napari_unsalt.viewer.widgets import DenoiseWidget


@pytest.fixture
def viewer(make_napari_viewer, qtbot):
    yield make_napari_viewer(show=True)
    qtbot.waitUntil(lambda: not QThreadPool.globalInstance().activeThreadCount(), timeout=60_000)
    qtbot.wait(5)  # for the workers' last signals


@pytest.fixture
def widget(viewer):
    viewer.window.add_dock_widget(widget := DenoiseWidget(viewer))
    return widget


@pytest.fixture
def click(qtbot):
    """Click a button, and wait for what it starts in a panel."""

    def click(button, panel=None):
        qtbot.mouseClick(button.native, Qt.MouseButton.LeftButton)
        if panel is not None:
            qtbot.waitUntil(lambda: not panel.busy, timeout=60_000)
        if isinstance(panel, DenoiseWidget):
            qtbot.waitUntil(lambda: panel.review.is_settled, timeout=60_000)

    return click


@pytest.fixture
def notices():
    """The messages that napari was asked to show."""
    messages = []

    def note(notification):
        messages.append(notification.message)

    notification_manager.notification_ready.connect(note)
    yield messages
    notification_manager.notification_ready.disconnect(note)
