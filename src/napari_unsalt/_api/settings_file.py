"""Settings as a small, versioned JSON file."""

import json
import os
from pathlib import Path
from typing import Any

from .._base.errors import InputError
from .._base.files import write_whole
from .._base.layout import checked_axis
from .._base.settings import Settings

FORMAT, VERSION = "napari-unsalt settings", 1
_MAX_BYTES = 1 << 20  # a settings file is far smaller; an image given by mistake is not read whole


def _checked(channel_axis: Any = None, frame_axis: Any = None, **options: Any) -> dict[str, Any]:
    frames = {} if frame_axis is None else {"frame_axis": checked_axis(frame_axis, "frame_axis")}
    return {
        **Settings.of(**options).as_dict(),
        "channel_axis": checked_axis(channel_axis),
        **frames,
    }


def save_settings(path: str | os.PathLike[str], **settings: Any) -> None:
    """Save settings as a JSON file, which the widget and ``unsalt --settings`` can read.

    Parameters
    ----------
    path : str or path
        The file to write. One that exists is replaced.
    **settings
        Keyword arguments of `denoise`, except arrays, the camera and `progress`. Settings that are
        left out are saved with their defaults.
    """
    content = {"format": FORMAT, "version": VERSION, "settings": _checked(**settings)}
    write_whole(Path(path), (json.dumps(content, indent=2) + "\n").encode())


def load_settings(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Read a settings file.

    Parameters
    ----------
    path : str or path
        A file from `save_settings` or from the widget.

    Returns
    -------
    dict
        Keyword arguments, for ``denoise(image, **load_settings(path))``.
    """
    with open(path, "rb") as file:
        raw = file.read(_MAX_BYTES)
    remedy = "Save the settings again from the Unsalt widget."
    try:
        content = json.loads(raw, object_pairs_hook=_without_repeats)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {error}. {remedy}") from error
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise InputError(f"{path} is not a file of Unsalt settings. {remedy}")
    version = content.get("version")
    if type(version) is not int or version < 1 or not isinstance(content.get("settings"), dict):
        raise InputError(f"{path} lacks its version or its settings. {remedy}")
    if version > VERSION:
        raise InputError(
            f"{path} has format version {version}, and this release reads up to {VERSION}. "
            "Update napari-unsalt."
        )
    try:
        return _checked(**content["settings"])
    except (TypeError, ValueError) as error:
        raise InputError(f"In {path}: {error}") from error


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    names = [name for name, _ in pairs]
    for name in set(names):
        if names.count(name) > 1:
            raise InputError(f"{name!r} is given twice")
    return dict(pairs)
