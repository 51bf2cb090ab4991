"""Find and repair salt-and-pepper noise and hot pixels, and leave every other pixel alone."""

from ._add_noise import add_noise
from ._defects import find_defects
from ._denoise import denoise, detect
from ._findings import Findings
from ._result import Result
from ._settings_file import load_settings, save_settings
from .core.metrics import gmsd, psnr, ssim

__all__ = [
    "Findings",
    "Result",
    "add_noise",
    "denoise",
    "detect",
    "find_defects",
    "gmsd",
    "load_settings",
    "psnr",
    "save_settings",
    "ssim",
]
