"""Formats such as MRC, FITS and HDF5, which are patched, and hold more than images."""

import math
import re
from abc import abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager
from pathlib import Path

from . import new_tiff
from .image import Document, Write
from .limits import Limits

_DERIVED = re.compile(
    r"(?<![a-z])(masks?|bpm|dq|flags?|quality|labels?|segmentation|var|variances?|ivar|err|errors?"
    r"|uncert|uncertainty|uncertainties|sigma|wht|weights?|flatfield)(?![a-z])"
)
NOT_MEASURED = "as they are not images from the detector"


def measured(names: Sequence[str], declared: Sequence[bool]) -> list[bool]:
    """Tell which arrays to clean: those `declared` as data, or else all but masks and errors."""
    return list(declared) if any(declared) else [not _DERIVED.search(n.lower()) for n in names]


class Container(Document):
    """A file that comes back as a patched copy, with TIFFs for its other outputs."""

    @abstractmethod
    def patched(self, path: Path) -> AbstractContextManager[Write]:
        """Start the copy."""

    def check_held(self, limits: Limits) -> None:
        """Refuse a file that is far too small for all its images together."""
        size = sum(math.prod(image.shape) * image.dtype.itemsize for image in self.images)
        if self.images:
            limits.check_held(self.images[0].shape, size, lambda _: self.path.stat().st_size)

    def writer(self, path: Path, step: str) -> AbstractContextManager[Write]:
        if step == "denoised":
            return self.patched(path)
        return new_tiff.write_plain(path, new_tiff.as_output(self.images, step), step == "mask")
