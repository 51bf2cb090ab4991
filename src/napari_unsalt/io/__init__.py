"""Cleaning files and folders, and reading and writing masks."""

from ._batch.outcome import Outcome, Outcomes
from ._batch.run import clean_files
from ._masks import load_mask, save_mask

__all__ = ["Outcome", "Outcomes", "clean_files", "load_mask", "save_mask"]
