"""The rule for finding the colour axis of an array whose axes have no names."""

_MIN_SIDE = 16  # pixels; smaller axes are more likely frames or slices than a picture's sides


def ends_in_colours(shape: tuple[int, ...]) -> bool:
    """Tell whether the last axis holds colours: it is at most 4 long, after two of 16 or more."""
    return len(shape) > 2 and shape[-1] <= 4 and min(shape[-3:-1]) >= _MIN_SIDE
