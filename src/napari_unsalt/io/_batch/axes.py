"""From the letters that name a file's axes to the roles that they play."""

from ..._base.errors import InputError
from ..._base.layout import Axis, Layout
from .._formats.image import Image


def checked_letters(axes: str) -> str:
    """Return `axes` in capitals, if they could name the axes of an image."""
    letters = axes.upper()
    named = letters.replace("Q", "")
    if not {*"YX"} <= {*letters} <= {*"TZCYXSQ"} or len({*named}) < len(named):
        raise InputError(
            f"The axes are {axes!r}. Give Y, X and any of T, Z, C, S (RGB) once each, and Q for "
            "any other: TCYX, for example."
        )
    return letters


def letters_for(image: Image, override: str | None, channel_axis: Axis) -> str:
    """Return a letter for each axis: the user's, or else the file's."""
    axes, shape = image.axes, image.shape
    if override is None:
        if not {*"YX"} <= {*axes}:
            raise InputError(f"Its axes are {axes}, without Y and X. Name them with --axes.")
        if isinstance(channel_axis, int) and -len(axes) <= channel_axis < len(axes):
            place = channel_axis % len(axes)
            if axes[place] == "Q" and "C" not in axes:
                return f"{axes[:place]}C{axes[place + 1 :]}"
        return axes
    if len(override) == len(shape):
        return override
    if len(override) != sum(n > 1 for n in shape):
        raise InputError(
            f"--axes {override} does not fit its shape {shape} ({axes}). Give one for each axis."
        )
    letters = iter(override)
    return "".join(next(letters) if n > 1 else "Q" for n in shape)


def layout_for(
    image: Image, axes: str, link_channels: bool, volume: bool, frame_axis: Axis
) -> Layout:
    """Return the layout; RGB colours always inform each other."""
    first, second = sorted(map(axes.index, "YX"))
    linked = tuple(k for k, a in enumerate(axes) if a == "S" or (a == "C" and link_channels))
    stacks = [k for k, a in enumerate(axes) if a in "TZQ" and image.shape[k] > 1]
    stacks = [k for k in stacks if axes[k] == "Z"] or stacks
    alpha = None
    if image.alpha and "S" in axes:
        alpha = axes.index("S"), image.shape[axes.index("S")] - 1
    depth = stacks[-1] if volume and stacks else None
    return Layout(image.shape, (first, second), linked, depth, alpha).with_frames(
        frame_axis, [*axes]
    )
