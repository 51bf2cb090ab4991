"""What a file says of the instrument, as far as that bears on which pixels can be defects."""

import math
from typing import NamedTuple


class Instrument(NamedTuple):
    """By default, nothing is known."""

    is_point_scanning: bool = False  # then it has one detector, and no sensor with pixels
    spot_sigma: float = math.inf  # in pixels, of the sharpest spot that the objective can form
