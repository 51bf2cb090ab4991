"""Asking the user which image to open, and where to save one."""

from pathlib import Path

from qtpy.QtWidgets import QFileDialog, QWidget

from ..._base.errors import InputError
from ...io._export import TARGETS
from ...io._formats import FORMATS, format_named


def ask_for_input(parent: QWidget, is_folder: bool) -> str:
    """Ask for a file in one of our formats, or for a folder. Cancel gives an empty name."""
    if is_folder:
        return QFileDialog.getExistingDirectory(parent, "Open a folder of frames, or an OME-Zarr")
    suffixes = (each for kind in FORMATS.values() for each in kind.suffixes + kind.shared_suffixes)
    patterns = " ".join(f"*{suffix}" for suffix in suffixes)
    return QFileDialog.getOpenFileName(parent, "Open", "", f"Images ({patterns})")[0]


def ask_for_output(parent: QWidget, suggestion: str, formats: list[str]) -> str:
    """Ask for the name of a file to save, and give it the suffix of the chosen format."""
    endings = {name: TARGETS[name].suffixes[0] for name in formats}
    filters = {f"{name} (*{ending})": ending for name, ending in endings.items()}
    path, chosen = QFileDialog.getSaveFileName(parent, "Save", suggestion, ";;".join(filters))
    suffixes = tuple(suffix for target in TARGETS.values() for suffix in target.suffixes)
    if not path or path.lower().endswith(suffixes):
        return path
    if format_named(Path(path)):
        raise InputError(
            f"Save cannot write {Path(path).suffix} files. Choose {', '.join(formats)}; or use "
            "Clean a folder, which keeps most formats."
        )
    path += filters.get(chosen, endings[formats[0]])
    if Path(path).exists():  # the dialog has not asked about this name
        raise InputError(f"{path} exists. To replace it, choose it by its whole name.")
    return path
