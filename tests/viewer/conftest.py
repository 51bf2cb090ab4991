import threading

import pytest
from napari.utils.notifications import notification_manager


@pytest.fixture
def viewer(make_napari_viewer, qtbot):
    yield make_napari_viewer(show=True)
    qtbot.waitUntil(
        lambda: not any(thread.name == "unsalt-job" for thread in threading.enumerate()),
        timeout=60_000,
    )


@pytest.fixture
def notices():
    """The messages that napari was asked to show."""
    messages = []

    def note(notification):
        messages.append(notification.message)

    notification_manager.notification_ready.connect(note)
    yield messages
    notification_manager.notification_ready.disconnect(note)
