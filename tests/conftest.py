import os
import shutil
import subprocess
import sys

import pytest
from hypothesis import settings

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")


def pytest_configure(config):
    """On Linux without a display, start a virtual one: napari needs OpenGL."""
    if sys.platform != "linux" or os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY"):
        return
    if not shutil.which("Xvfb"):
        pytest.exit("The viewer's tests need a display or Xvfb. The README says what to install.")
    command = ["Xvfb", "-displayfd", "1", "-screen", "0", "1400x1000x24", "-terminate"]
    server = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
    with server.stdout:
        os.environ["DISPLAY"] = f":{int(server.stdout.readline())}"
    os.environ.pop("QT_QPA_PLATFORM", None)
    config.virtual_display = server


def pytest_unconfigure(config):
    # With -terminate, the server ends after Qt has let go of it, which is after pytest.
    server = getattr(config, "virtual_display", None)
    if server is not None:
        if not (
            "qtpy.QtCore" in sys.modules and sys.modules["qtpy.QtCore"].QCoreApplication.instance()
        ):
            server.terminate()
        server.returncode = 0


@pytest.fixture
def small_blocks(monkeypatch):
    """Put the seams between blocks, and between lazy chunks, at 512 pixels."""
    monkeypatch.setattr("napari_unsalt._core.block.BLOCK", 512)
    monkeypatch.setattr("napari_unsalt._run.source.CHUNK", 512)
