"""A sentence for the methods section of a paper."""

from collections.abc import Collection, Mapping
from importlib.metadata import version
from typing import Any

from .._base.findings import Findings
from .._base.settings import Settings
from .._base.words import percent


def methods_sentence(
    settings: Settings,
    axes: Mapping[str, Any],
    marks: Collection[str],
    found: Findings | None = None,
    software: str = "",
) -> str:
    """Say what was done, and to how many pixels if known. `axes` are arguments that name some."""
    named = dict.fromkeys(["noise", "sensitivity", "method", *settings.changed])
    named.pop("texture_scale", None)
    how = "detected"
    if "defects" in marks:
        how = "detected (with a map of the camera's defects)"
    if "camera" in marks:
        how = "detected (with a calibration of the camera)"
    if "given" in marks:
        how = "marked by a mask"
        del named["noise"], named["sensitivity"]
    if "protect" in marks:
        how += ", outside of a protected area,"
    chosen = {name: getattr(settings, name) for name in named}
    chosen |= {name: axis for name, axis in axes.items() if axis is not None and axis is not False}
    values = ", ".join(f"{name} = {value}" for name, value in chosen.items())
    count = ""
    rebuilt = "interpolated from their surroundings"
    if "given" not in marks or "camera" in marks:
        rebuilt += ", or corrected for a fixed offset,"
    if found and found.pixels:
        share = percent(found.repaired, found.pixels)
        count = f"{found.repaired:,} of {found.pixels:,} pixels ({share}) were replaced, and "
    software = software or f"napari-unsalt {version('napari-unsalt')}"
    return (
        f"Defective pixels were {how} and {rebuilt} with {software} ({values}); {count}all other "
        "pixels kept their values."
    )
