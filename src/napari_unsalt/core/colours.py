"""The one rule for finding the colours of an array whose axes have no names."""

_LEAST_SIDE = 16


def ends_in_colours(shape: tuple[int, ...]) -> bool:
    """Tell whether the last axis holds colours, and not the few columns of narrow planes.

    Parameters
    ----------
    shape : tuple of int
        It does if it is up to four long, behind two axes of 16 or more.
    """
    return len(shape) > 2 and shape[-1] <= 4 and min(shape[-3:-1]) >= _LEAST_SIDE
