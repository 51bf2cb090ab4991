"""A camera's health and history, in words."""

import numpy as np

from .._base.words import counted, percent
from .camera import Camera


def health_of(camera: Camera) -> str:
    """Sum up a sensor in a few lines."""
    exposure = f" of {camera.exposure:g} s" if camera.exposure else ""
    lines = [f"{camera}, from {counted(camera.frames, 'frame')}{exposure}"]
    lines.append(f"{percent(len(camera), camera.defects.size)} of the sensor, on {camera.date}")
    if camera.offset is not None and camera.variance is not None:
        offset, noise = np.nanmedian(camera.offset), np.nanmedian(camera.variance) ** 0.5
        lines.append(f"the median pixel has an offset of {offset:.4g} and a noise of {noise:.3g}")
    if len(warm := camera.table.query("kind == 'warm'")["offset"]):
        lines.append(f"warm pixels read {warm.median():.4g} too high, and at most {warm.max():.4g}")
    return "\n  ".join(lines)


def history_of(camera: Camera, earlier: Camera) -> str:
    """Count the defects that have changed since an `earlier` calibration, and list them."""
    table = camera.compare(earlier)
    counts = (f"{sum(table['change'] == word):,} {word}" for word in ("new", "healed", "changed"))
    summary = f"Since {earlier.date}: {', '.join(counts)}"
    rows = table.to_string(index=False, float_format="{:.4g}".format)
    return f"{summary}\n{rows}" if len(table) else summary
