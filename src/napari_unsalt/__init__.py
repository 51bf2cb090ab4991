"""Find and repair salt-and-pepper noise and hot pixels, and leave every other pixel alone."""

from . import _startup  # noqa: F401 (it must come before the slow imports)

# isort: split
from . import _released
from ._api.add_noise import add_noise
from ._api.camera import Camera
from ._api.check import check_cleaning
from ._api.check_result import Check
from ._api.defects import find_defects
from ._api.denoise import denoise, detect
from ._api.settings_file import load_settings, save_settings
from ._base.findings import Findings
from ._calibrate import calibrate
from ._run.result import Result
from ._run.unused_settings import UnusedSettingWarning
from .core._errors import InputError
from .core.metrics import gmsd, psnr, ssim

__all__ = [
    "Camera",
    "Check",
    "Findings",
    "InputError",
    "Result",
    "UnusedSettingWarning",
    "add_noise",
    "calibrate",
    "check_cleaning",
    "denoise",
    "detect",
    "find_defects",
    "gmsd",
    "load_settings",
    "psnr",
    "save_settings",
    "ssim",
]

_released.install()


def __getattr__(name: str) -> object:
    """Import the subpackages when they are first used: they are slow to load, and one needs Qt."""
    if name in ("io", "viewer"):
        from importlib import import_module

        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
