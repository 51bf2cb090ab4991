"""Files and their metadata."""

from ._batch.run import Outcome, clean_files
from ._masks import load_mask, save_mask

__all__ = ["Outcome", "clean_files", "load_mask", "save_mask"]
