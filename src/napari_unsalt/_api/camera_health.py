"""A camera's health and history, in words."""

from typing import TYPE_CHECKING

import numpy as np

from .._base.words import counted, percent
from .camera import Camera

if TYPE_CHECKING:
    from pandas import DataFrame


def health_of(camera: Camera) -> list[str]:
    """Sum up a sensor in a few lines."""
    exposure = f" of {camera.exposure:g} s" if camera.exposure else ""
    lines = [f"{camera}, from {counted(camera.frames, 'frame')}{exposure}"]
    lines.append(f"{percent(len(camera), camera.defects.size)} of the sensor, on {camera.date}")
    if camera.offset is not None and camera.variance is not None:
        offset, noise = np.nanmedian(camera.offset), np.nanmedian(camera.variance) ** 0.5
        lines.append(f"the median pixel has an offset of {offset:.4g} and a noise of {noise:.3g}")
    if len(warm := camera.table.query("kind == 'warm'")["offset"]):
        lines.append(f"warm pixels read {warm.median():.4g} too high, and at most {warm.max():.4g}")
    return lines


def changes_in_words(table: "DataFrame", earlier: Camera) -> str:
    """Count the rows of a comparison with an `earlier` calibration."""
    counts = (f"{sum(table['change'] == word):,} {word}" for word in ("new", "healed", "changed"))
    return f"Since {earlier.date}: {', '.join(counts)}"


def history_of(camera: Camera, earlier: Camera) -> str:
    """Count the defects that have changed since an `earlier` calibration, and list them."""
    table = camera.compare(earlier)
    summary = changes_in_words(table, earlier)
    rows = table.to_string(index=False, float_format="{:.4g}".format)
    return f"{summary}\n{rows}" if len(table) else summary
