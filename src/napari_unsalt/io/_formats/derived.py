"""Telling the images of a container from what has been worked out about them."""

import re
from collections.abc import Sequence

_DERIVED = re.compile(
    r"(?<![a-z])(masks?|bpm|dq|flags?|quality|labels?|segmentation|var|variances?|ivar|err|errors?"
    r"|uncert|uncertainty|uncertainties|sigma|wht|weights?|flatfield)(?![a-z])"
)
REASON = "as no image from the detector"


def measured(names: Sequence[str], declared: Sequence[bool]) -> list[bool]:
    """Tell which arrays to clean: those `declared` as data, or else all but masks and errors."""
    return list(declared) if any(declared) else [not _DERIVED.search(n.lower()) for n in names]
