"""What MRC, FITS and HDF5 share: they are patched, and hold more than the detector's images."""

import re
from abc import abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager
from pathlib import Path

from . import new_tiff
from .image import Document, Write

_DERIVED = re.compile(
    r"(?<![a-z])(masks?|bpm|dq|flags?|quality|labels?|segmentation|var|variances?|ivar|err|errors?"
    r"|uncert|uncertainty|uncertainties|sigma|wht|weights?|flatfield)(?![a-z])"
)
NOT_MEASURED = "as no image from the detector"


def measured(names: Sequence[str], declared: Sequence[bool]) -> list[bool]:
    """Tell which arrays to clean: those `declared` as data, or else all but masks and errors."""
    return list(declared) if any(declared) else [not _DERIVED.search(n.lower()) for n in names]


class Container(Document):
    """A file that comes back as a patched copy, with TIFFs for its other outputs."""

    @abstractmethod
    def patched(self, path: Path) -> AbstractContextManager[Write]:
        """Start the copy."""

    def writer(self, path: Path, step: str) -> AbstractContextManager[Write]:
        if step == "denoised":
            return self.patched(path)
        return new_tiff.write_plain(path, new_tiff.as_output(self.images, step), step == "mask")
